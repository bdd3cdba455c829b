# %% [markdown]
# # The paper, reproduced
#
# Does `method="robust"` give the results of F. Chamroukhi, "Unsupervised learning of
# regression mixture models with unknown number of components", *Journal of Statistical
# Computation and Simulation* 86 (2016)? The paper's three models are the polynomial (PRM),
# spline (SRM) and B-spline (bSRM) regression mixtures. Our departures from its text are in
# the [manual](../docs/algorithms.md#departures-from-the-paper).

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import fdaclust as fc


def three_models(curves, degree, n_knots, spline_degree=3):
    bases = {
        "PRM": fc.Monomial(degree),
        "SRM": fc.TruncatedPower(spline_degree, n_knots),
        "bSRM": fc.BSpline(spline_degree, n_knots),
    }
    return {name: fc.regmix(basis, curves, method="robust") for name, basis in bases.items()}


def error(fit):
    return 100 * fc.misclassification_rate(fit.data.dataset["label"], fit.labels)


def by_class(fit, values):
    """Put values over clusters in the order of the true classes."""
    likeliest = pd.crosstab(fit.data.dataset["label"].values, fit.labels.values).idxmax(axis=1)
    return values.sel(cluster=likeliest.to_numpy()).values


def beside(ours, paper, decimals=2):
    """Each of our rows, above the paper's."""
    ours = pd.DataFrame(ours).T
    both = {"ours": ours, "paper": pd.DataFrame(paper, ours.index, ours.columns)}
    table = pd.concat(both).swaplevel().loc[ours.index]
    print(table.to_string(float_format=lambda x: f"{x:.{decimals}g}", na_rep=""))


# %% [markdown]
# ## Three simulated classes (the paper's Table 1)

# %%
curves = fc.datasets.make_three_classes()
fits = three_models(curves, degree=4, n_knots=4)
t = np.linspace(0, 1, 50)
truth = [
    0.8 + 0.5 * np.exp(-1.5 * t) * np.sin(1.3 * np.pi * t),
    0.5 + 0.8 * np.exp(-t) * np.sin(0.9 * np.pi * t),
    1.0 + 0.5 * np.exp(-t) * np.sin(1.2 * np.pi * t),
]
ours = {
    name: {"K": fit.k, "error %": error(fit)}
    | {f"σ{k + 1}": x for k, x in enumerate(by_class(fit, fit.sigma))}
    | {f"π{k + 1}": x for k, x in enumerate(by_class(fit, fit.proportions))}
    | {"MSE of means": np.mean((by_class(fit, fit.mean_curves(t)) - truth) ** 2)}
    for name, fit in fits.items()
}
paper = [
    [3, 0, 0.0988, 0.0969, 0.0995, 0.4, 0.3, 0.3, 4.50e-5],
    [3, 0, 0.0987, 0.0968, 0.0994, 0.4, 0.3, 0.3, 6.81e-5],
    [3, 0, 0.0987, 0.0968, 0.0994, 0.4, 0.3, 0.3, 6.49e-5],
]
beside(ours, paper, 3)

# %% [markdown]
# These agree, up to the luck of the sample. The paper's table gives the true σ as 1, where
# its text has 0.1, and it does not define its approximation error; ours is the mean squared
# one. Now its figures: the data, the partition, the true means beside the fitted ones, the
# history, and the partition along the way.

# %%
_, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
curves.plot(left)
fits["PRM"].plot(ax=middle)
right.plot(t, np.transpose(truth), color="#D55E00", linewidth=3)
right.plot(t, fits["PRM"].mean_curves(t).T, "k--")
right.set_title("True (orange) and fitted means", loc="left", fontsize="medium")
fits["PRM"].plot("history")
fits["PRM"].plot("iterations")

# %% [markdown]
# ## Waveforms (Table 2)
#
# Means over 20 samples of 500 curves. σ and π are absolute errors, averaged over the classes.


# %%
def waveform_study(u, seed):
    curves = fc.datasets.make_waveform(500, u=u, seed=seed)
    shares = np.bincount(curves.dataset["label"])[1:] / 500
    for name, fit in three_models(curves, degree=4, n_knots=3).items():
        yield {
            "model": name,
            "K": fit.k,
            "error %": error(fit),
            "σ": np.abs(by_class(fit, fit.sigma) - 1).mean(),
            "π": np.abs(by_class(fit, fit.proportions) - shares).mean(),
        }


results = pd.DataFrame(row for seed in range(20) for row in waveform_study("point", seed))
paper = [[3, 4.31, 0.151, 0.0035], [3, 2.94, 0.126, 0.0030], [3, 2.53, 0.108, 0.0027]]
beside(results.groupby("model").mean().T, paper, 3)

# %% [markdown]
# The errors are near the paper's, but only because `u="point"` draws the blend of the two
# triangles anew at every point. That adds to the noise, so our σ is further from 1 than the
# paper reports. Our SRM and bSRM agree exactly, as they must: with equal knots they span the
# same curves. The paper's differ.
#
# In Breiman's benchmark, which the paper's text describes, a curve has one blend. The robust
# EM then fails, and the default comes near the 14% of a classifier that knows the classes.

# %%
breiman = fc.datasets.make_waveform(500, u="curve")
for method in ("robust", "auto"):
    fit = fc.regmix(fc.BSpline(3, 3), breiman, method=method)
    print(f"{method}: K = {fit.k}, error {error(fit):.1f}%")
fit.plot(panels=True)

# %% [markdown]
# ## The real data
#
# These are downloaded on first use, or read from the folder named by `FDACLUST_DATA`. Without
# them the rest is skipped. Phonemes: Hastie, Buja and Tibshirani (1995), and Ferraty and Vieu
# (2003). Yeast: Cho et al. (1998), and Yeung et al. (2001). Satellite: Frappart (2003).

# %%
try:
    phonemes = fc.datasets.fetch_phoneme()
    yeast = fc.datasets.fetch_yeast()
    satellite = fc.datasets.fetch_satellite()
except fc.DataError as problem:
    phonemes = yeast = satellite = None
    print(f"Skipped the real data: {problem}")


def counts(fit):
    return {"K after one iteration": fit.history["k"][1], "K": fit.k}


# %% [markdown]
# ### Phonemes (Table 3)

# %%
if phonemes:
    fits = three_models(phonemes, degree=7, n_knots=7)
    ours = {name: counts(fit) | {"error %": error(fit)} for name, fit in fits.items()}
    beside(ours, [[51, 5, 14.29], [44, 5, 14.09], [44, 5, 14.2]], 4)
    phonemes.plot(by="label")
    fits["bSRM"].plot(panels=True)

# %% [markdown]
# All of it is reproduced, down to the number of clusters after one iteration.
#
# ### Yeast cell cycle

# %%
if yeast:
    fits = three_models(yeast, degree=6, n_knots=7)
    phase = yeast.dataset["label"]
    ours = {
        name: {"K": f.k, "Rand": fc.rand_index(phase, f.labels)} for name, f in fits.items()
    }
    beside(ours, [[4, np.nan], [4, np.nan], [5, 0.7914]], 4)
    fits["bSRM"].plot(panels=True)

# %% [markdown]
# The paper finds four clusters with splines and five with B-splines. Those are one model, and
# we find four with both, at a slightly higher Rand index than its five.
#
# ### Satellite echoes

# %%
if satellite:
    fits = three_models(satellite, degree=9, n_knots=8, spline_degree=1)
    beside({name: counts(fit) for name, fit in fits.items()}, [[59, 3], [95, 5], [95, 5]])
    fits["bSRM"].plot(panels=True)

# %% [markdown]
# The linear splines give the paper's five clusters. The polynomial gives two where the paper
# has three. On these data the proportions oscillate for dozens of iterations, so the final K
# turns on small details of the algorithm: take it as one reading among several.
