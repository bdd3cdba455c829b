# %% [markdown]
# # Irregular and sparse curves
#
# The Mayo Clinic followed 312 patients with primary biliary cirrhosis (Murtaugh et al. 1994).
# Their serum bilirubin, which rises as the liver fails, was measured 1 to 16 times, on days
# of each patient's own. Does the disease take distinct courses, and can we tell early which
# one a patient is on?

# %%
import pandas as pd

import fdaclust as fc

patients = fc.datasets.load_pbcseq()
print(patients.summary().round(1))

# %% [markdown]
# ## Random effects
#
# Patients on one course still differ in level and pace. `(1 + year | id)` gives each a
# random intercept and slope, as in lme4. No curve is interpolated, and a patient with one
# visit counts for what that visit tells.

# %%
fit = fc.regmix("log(bili) ~ year + (1 + year | id)", patients)
print(fit.summary())
fit.plot(panels=True)

# %% [markdown]
# The fit has three courses. Most patients start near 1 mg/dl and rise by 7% a year. Cluster 2
# starts six times higher. Cluster 3 starts almost as low as cluster 1, but rises by 60% a
# year. Each mean is drawn only as far as its patients were seen.
#
# Three is no law of nature. The summary finds no gap between the clusters, and other shapes of
# mean cut the same population otherwise:

# %%
for terms in [
    "year + (1 + year | id)",
    "ns(year, df=2) + (1 + year | id)",
    "ns(year, df=3)",
    "s(year)",
]:
    print(f"K = {fc.regmix(f'log(bili) ~ {terms}', patients).k} with {terms}")

# %% [markdown]
# The model never saw who survived, so that makes a fair check.

# %%
outcome = patients.dataset["status"].to_series().map({0: "alive", 1: "transplant", 2: "died"})
print(pd.crosstab(fit.labels.values, outcome, rownames=["cluster"], normalize="index").round(2))

# %% [markdown]
# A quarter of cluster 1 died, against three quarters of the others. Visits end at death, so
# the late part of those two means rests on few patients. The fit assumes that leaving the
# study depends only on what was observed before.
#
# ## Covariates
#
# A covariate can play three roles. In the formula, it has an effect for each cluster. In
# `common=`, it shifts all clusters alike. In `membership=`, it changes the odds of belonging
# to a cluster. Do age, sex or the trial's drug predict the course?

# %%
adjusted = fc.regmix(
    "log(bili) ~ year + (1 + year | id)",
    patients,
    k=3,
    shared=True,
    common="~ scale(age)",
    membership="~ sex + trt",
)
tables = adjusted.summary().tables
print(tables["common"].round(3))
print(tables["membership"][["odds_ratio", "lower", "upper", "p"]].round(2))
print(fc.compare({"plain": fit, "adjusted": adjusted})[["loglik", "df", "bic"]].round(1))

# %% [markdown]
# Neither age nor the drug shows an effect. Men have about four times the odds of the fast
# course, with a wide interval, and BIC still prefers the model without covariates. The errors
# count the uncertainty about who belongs where, but take K = 3 as known.
#
# ## Does the model hold?

# %%
fit.plot("residuals")
fit.plot("qq")

# %% [markdown]
# The residuals have no trend, but their tails are heavier than the normal's: some patients
# are noisier than others, as the summary hinted. `fit.summary(sandwich=True)` gives errors
# that allow for this.
#
# ## Forecasting one patient
#
# Take patient 2 as known after the first four visits, and compare the forecast with what
# followed. (The fit has seen this patient, as one of 312; for a strict test, refit without.)

# %%
visits = patients.sel(2).to_long()
early, later = visits[:4], visits[4:]
print(fit.predict_proba(early).to_pandas().round(2))

ax = fit.plot("forecast", new=early, t=range(10))
ax.plot(later["year"], later.eval("log(bili)"), "kx")

# %% [markdown]
# The forecast weighs the three courses by their probabilities, so its interval is lopsided:
# the patient is probably stable, but might be on the fast course. The later visits (crosses)
# fall inside it. `fit.forecast(early, t)` returns the numbers.
