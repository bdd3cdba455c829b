# %% [markdown]
# # Bases, formulas and knots
#
# How flexible must a chick's growth curve be? A basis that is too stiff leaves a pattern in
# the residuals, which extra clusters will then try to absorb.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fdaclust as fc

chicks = fc.datasets.load_chickweight()

# %% [markdown]
# ## The bases
#
# A mean curve is a weighted sum of these functions.

# %%
t = np.linspace(0, 1, 200)
bases = [fc.Monomial(3), fc.BSpline(3, n_knots=3), fc.NaturalSpline(n_knots=3), fc.Fourier(2)]
_, axes = plt.subplots(2, 2, figsize=(8, 4.5), layout="constrained")
for ax, basis in zip(axes.flat, bases, strict=True):
    ax.plot(t, basis.design_matrix(t))
    ax.set_title(str(basis), fontsize="medium")

# %% [markdown]
# Polynomials suit gentle trends, and B-splines almost anything. Natural splines are straight
# at the ends, which helps where few curves last. Fourier terms suit cycles. `TruncatedPower`
# spans the same curves as `BSpline`, with coefficients that read as changes at the knots.
#
# ## A basis or a formula
#
# These three calls fit one model. A basis object has evenly spaced knots, and `bs(df=)` has
# them at quantiles as in R. Formulas also take transformations, covariates and random
# effects; see the [grammar](../docs/formulas.md).

# %%
models = [
    fc.BSpline(3, n_knots=2),
    "weight ~ bs(Time, n_knots=2)",
    "weight ~ tp(Time, knots=c(7, 14))",
]
for model in models:
    print(f"{fc.regmix(model, chicks, k=2, method='em').loglik:.4f}  {model}")

# %% [markdown]
# ## Choosing the knots
#
# You need not: `s(Time)`, or `fc.regmix(chicks)` with no model at all, is a penalised spline
# whose smoothness comes from the data. To compare bases of your own,
# `choose_basis` fits each model and ranks them by BIC or, with `by="cv"`, by how well they
# predict whole curves that were held out.

# %%
candidates = ["weight ~ poly(Time, 2)"] + [f"weight ~ bs(Time, n_knots={n})" for n in range(6)]
choice = fc.choose_basis(candidates, chicks, by="cv", k=1)
print(choice.table[["df", "bic", "cv", "chosen"]].round())

# %% [markdown]
# Both criteria improve quickly up to three knots, and then change little. The parabola is by
# far the worst, and its residuals show why.

# %%
parabola = fc.regmix("weight ~ poly(Time, 2)", chicks, k=1)
_, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
for ax, fit, title in zip(axes, [parabola, choice.fit], ["Parabola", "Spline"], strict=True):
    fit.plot("residuals", ax=ax).set_title(title, loc="left")

# %% [markdown]
# The parabola cannot follow S-shaped growth. Clusters would take up that misfit, so choose the
# basis before you believe a number of them.
#
# A basis that the data cannot support is refused, with one that would work.

# %%
try:
    fc.regmix(fc.BSpline(3, n_knots=12), chicks)
except fc.ModelError as error:
    print(error)
