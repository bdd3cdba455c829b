# %% [markdown]
# # A first analysis
#
# Fifty chicks on four diets were weighed from hatching to day 21 (Crowder and Hand 1990).
# Do they grow in a few distinct ways, and does diet decide which?

# %%
import pandas as pd

import fdaclust as fc

chicks = fc.datasets.load_chickweight()
print(chicks)
chicks.plot(by="Diet")

# %% [markdown]
# Five chicks left the study early, so the curves differ in length. That needs no special
# care. Your own data can be a long DataFrame, with `| Chick` at the end of the formula, or a
# file read by `fc.read_curves`.
#
# ## Are there clusters at all?
#
# The formula gives each cluster's mean curve, here a cubic spline as in R. Without `k`,
# `regmix` finds the number of clusters, and how a chick strays from its cluster's mean.

# %%
found = fc.regmix("weight ~ bs(Time, df=5)", chicks)
print(found)

# %% [markdown]
# The answer is one cluster. The chicks fan out, but leave no gaps: a single population in
# which each chick has its own growth curve describes them best. A method that takes the
# weighings of one chick for independent must explain the fan by clusters, and cuts it into
# bands:

# %%
bands = fc.regmix("weight ~ bs(Time, df=5)", chicks, method="robust")
print(
    fc.compare({"one population": found, "bands": bands})[["k", "loglik", "df", "bic"]].round()
)

# %% [markdown]
# Lower BIC is better, and the single population wins by about a thousand.
#
# ## Three groups, as a description
#
# Bands can still sum up one population. `method="em"` fits the classical model of
# flexmix and of group-based trajectories, in which a cluster is a mean curve plus noise.
# The summary rightly warns that another 50 chicks would fall into other bands.

# %%
fit = fc.regmix("weight ~ bs(Time, df=5)", chicks, k=3, method="em")
print(fit.summary())

# %% [markdown]
# *Sigma* is how far a weighing lies from its cluster's mean, in grams. *Mean posterior* is how
# sure the labels are; above 0.7, with *Odds correct* above 5, is the usual mark of an adequate
# classification. Spline coefficients mean little one by one, so look at the curves.

# %%
fit.plot()
print(fit.mean_curves([0, 10, 21]).to_pandas().round())

# %% [markdown]
# The chicks hatch alike, and then grow at a middling, a fast or a slow pace. Does that follow
# the diet?

# %%
diet = chicks.dataset["Diet"].to_series().array
print(pd.crosstab(diet, fit.labels.values, rownames=["Diet"], colnames=["cluster"]))

# %% [markdown]
# In part: diet 1 supplies most of the slow growers, but no diet fixes a chick's group.
#
# Before you report groups, see whether they come back when the chicks are resampled.

# %%
print(fc.stability(fit, n_boot=20).round(2))

# %% [markdown]
# A mean Jaccard index above 0.75 marks a stable cluster. These are borderline, as the cuts
# between bands move from sample to sample. Report them as a description, and not as three
# kinds of chick.
#
# `fit.save("chicks.nc")` keeps the fit with its data, and `fc.load` brings it back.
