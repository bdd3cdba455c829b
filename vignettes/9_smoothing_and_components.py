# %% [markdown]
# # Smoothing and principal components
#
# Victoria, in Australia, recorded its demand for electricity every half hour of 2014. Take each
# day as a curve. In what ways do days differ, and are there kinds of day?

# %%
import warnings

import matplotlib.pyplot as plt
import pandas as pd

import fdaclust as fc

days = fc.datasets.load_elecdemand()
pca = fc.fpca(days)
print(pca.summary())
pca.plot()

# %% [markdown]
# Each panel shows the mean day, plus and minus one component. The first is the level of demand
# in the daytime. The next two move demand between the morning, the afternoon and the evening.
#
# ## Kinds of day

# %%
fit = fc.regmix(days)
fit.plot()
pca.plot("scores", by=fit)

# %% [markdown]
# The warning names some days of extreme heat, such as the heatwave of 14 to 17 January. The
# four clusters are easy to name, though the model saw no dates:

# %%
dates = pd.to_datetime(days.ids)
workday = days.dataset["workday"].values
print(
    pd.crosstab(
        fit.labels.values,
        [workday, dates.quarter],
        rownames=["cluster"],
        colnames=["workday", "quarter"],
    )
)

# %% [markdown]
# They are days off, and workdays in the cold and in the warm half of the southern year. Does
# the answer depend on the basis or the seed?

# %%
warnings.simplefilter("ignore", fc.DataWarning)  # the same hot days again
terms = ["bs(hour, df=6)", "bs(hour, df=8)", "bs(hour, df=20)", "fourier(hour, 4, 24)"]
for seed, term in enumerate(terms):
    other = fc.regmix(f"demand ~ {term}", days, seed=seed)
    agreement = fc.adjusted_rand_index(fit.labels, other.labels)
    print(f"{term:>20}: K = {other.k}, adjusted Rand index {agreement:.2f}")

# %% [markdown]
# It hardly does.
#
# ## Slopes
#
# Generators must follow the morning's rise. `derivative=1` gives it in GW an hour.

# %%
fit.plot("means", derivative=1)

# %% [markdown]
# Winter workdays rise fastest, by 0.8 GW an hour.
#
# ## Sparse curves
#
# The same functions serve curves with few points. `smooth` then borrows from the other curves,
# and its band widens where a curve was not seen. Here are three of the Mayo Clinic's patients.

# %%
patients = fc.datasets.load_pbcseq()
smoothed = fc.smooth(patients, range(11), model="log(bili) ~ s(year)")
_, axes = plt.subplots(1, 3, figsize=(9, 2.8), sharey=True, layout="constrained")
for ax, patient in zip(axes, [2, 3, 4], strict=True):
    own, visits = smoothed.sel(curve=patient), patients.sel(patient).to_long()
    ax.fill_between(own["time"], own["lower"], own["upper"], alpha=0.2)
    ax.plot(own["time"], own["mean"])
    ax.plot(visits["year"], visits.eval("log(bili)"), "k.")
    ax.set(title=f"Patient {patient}", xlabel="year")
axes[0].set_ylabel("log(bili)")
