# %% [markdown]
# # How many clusters?
#
# That depends on what the curves are like. They may fall into distinct groups, be a
# mixture of kinds that overlap, or be one population. The default finds out which, says so, and
# tells how well its answer replicates.
#
# ## Distinct groups
#
# Here are twelve shapes, with 10 to 120 curves each. Their sizes are skewed and their timing
# varies, so no model of ours fits them. But gaps lie between them, and those can be counted.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fdaclust as fc

rng, t = np.random.default_rng(0), np.linspace(0, 1, 60)
kind = np.repeat(np.arange(12), np.arange(10, 130, 10))
delayed = t + rng.normal(0, 0.01, (len(kind), 1))
weights = rng.normal(size=(12, 6))[kind]
shapes = sum(weights[:, [j]] * np.cos(np.pi * j * delayed) for j in range(6))
fit = fc.regmix(rng.normal(shapes * rng.lognormal(0, 0.08, (len(kind), 1)), 0.02))
print(fit)
fit.plot()

# %% [markdown]
# ## One population
#
# Patients with liver disease (Murtaugh et al. 1994) range from stable to failing, with every
# degree between. Slices of that range are a useful summary, but they are not kinds of patient.
# `criterion="gaps"` asks for distinct groups alone.

# %%
patients, formula = fc.datasets.load_pbcseq(), "log(bili) ~ ns(year, df=3)"
fit = fc.regmix(formula, patients)
print(fit)
print("\nDistinct groups:", fc.regmix(formula, patients, criterion="gaps").k)
fit.plot("gaps")

# %% [markdown]
# Each panel places the curves on the line between two neighbouring clusters. Nothing but the
# colour marks where one ends. Why not take the likelihood's own clusters? Where there are none
# to find, it cuts along a direction that chance picks, and another sample gives other ones.
# Slices are cut where the curves differ most, and so come back.
#
# ## Clusters within a group
#
# In a year of demand for electricity, the first look for gaps parts days off from workdays.
# The likelihood then parts the workdays by season. That replicates, so it stands; and once the
# two seasons are fitted, a gap shows between them too.

# %%
fit = fc.regmix("demand ~ s(hour)", fc.datasets.load_elecdemand())
print(fit.separated.to_pandas())
fit.plot("gaps")

# %% [markdown]
# ## Kinds that overlap
#
# Only a likelihood can find these. But curves follow no model exactly, and BIC spends clusters
# on every flaw, so the default's [rule](../docs/choosing-k.md) asks more of a cluster.
# Breiman's waveforms have three classes that meet at their ends, none of them Gaussian:

# %%
for n in (500, 3000):
    waves = fc.datasets.make_waveform(n)
    default, bic = (fc.regmix(fc.BSpline(3, 3), waves, criterion=c) for c in ("auto", "bic"))
    print(f"{n:>5} curves: the default finds {default.k}, plain BIC {bic.k}")
default.plot("criteria")

# %% [markdown]
# `selection` lists what was compared, here for reaction times under sleep deprivation
# (Belenky et al. 2003).

# %%
sleep = fc.datasets.load_sleepstudy()
fit = fc.regmix("Reaction ~ Days", sleep)
print(fit.selection.query("k == 2")[["covariance", "bic", "note"]].round(1).to_string())

# %% [markdown]
# Among Gaussian models, the lowest BIC sets the erratic sleepers apart. Heavy tails explain
# them better, within one population, which is then sliced.
#
# ## A test
#
# The likelihood ratio of K against K + 1 is not χ², so `bootstrap_lrt` simulates it. Is there
# a second group of sleepers, once each has a line of their own?

# %%
options = {"method": "em", "shared": True, "control": fc.Control(n_starts=4, tol=1e-5)}
one, two = (
    fc.regmix("Reaction ~ Days + (Days | Subject)", sleep, k=k, **options) for k in (1, 2)
)
print(fc.bootstrap_lrt(one, two, n_boot=49))

# %% [markdown]
# There is no evidence of one. For a paper, use 999 replicates and `n_jobs=-1`.
#
# ## Beside the robust EM
#
# `method="robust"` is Chamroukhi's algorithm. It starts with a cluster for every curve and lets
# them compete. Its penalty rewards large clusters, so it swallows small ones: here the shares
# are 90, 7 and 3%.

# %%
basis, rng = fc.BSpline(3, n_knots=4), np.random.default_rng(0)
means = rng.normal(0, 1.5, (3, 8)) @ basis.design_matrix(range(30)).T
uneven = rng.normal(np.repeat(means, [900, 70, 30], axis=0))


def side_by_side(model, curves):
    _, axes = plt.subplots(1, 2, figsize=(10, 3.5), sharey=True, layout="constrained")
    for ax, method in zip(axes, ["robust", "auto"], strict=True):
        fit = fc.regmix(model, curves, method=method)
        fit.plot(ax=ax).set_title(f'method="{method}": K = {fit.k}', loc="left")


side_by_side(basis, uneven)

# %% [markdown]
# It also cuts one population into bands. A chick that is heavy on one day is heavy on the next,
# and the paper's model has no other way to say so than with more clusters.

# %%
side_by_side("weight ~ bs(Time, df=5)", fc.datasets.load_chickweight())

# %% [markdown]
# ## Outlying curves
#
# A few broken recordings would otherwise take a cluster. The default gives them little
# weight, says so, and keeps the real cluster of 3%.

# %%
uneven[:20] += rng.normal(0, 10, (20, 30))
fit = fc.regmix(basis, uneven)
print(fit.proportions.values.round(2), int(fit.outliers.sum()))
