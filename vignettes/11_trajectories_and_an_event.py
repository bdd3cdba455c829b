# %% [markdown]
# # Trajectories and an event
#
# Of the Mayo Clinic's [312 patients](2_irregular_curves.md), 140 died during the study, and
# those whose bilirubin rose fastest left the fewest points. Which course is at risk, and how
# does one patient's risk change with each visit?

# %%
import matplotlib.pyplot as plt

import fdaclust as fc

visits = fc.datasets.load_pbcseq().to_long()
visits = visits.assign(end=visits["futime"] / 365.25, died=visits["status"] == 2)
course = "log(bili) ~ year + (year | id)"
fit = fc.regmix([course, "Surv(end, died) ~ age + sex"], visits)
print(fit)
fit.plot()

# %% [markdown]
# The event is one more formula. Each cluster has its own line of bilirubin and its own Weibull
# hazard, and both decide who belongs to it. The thin steps are Kaplan-Meier curves, in which
# patients count by their posterior. They assume no hazard, so they are a check of this one.
#
# No gap parts the clusters. They are grades of the disease, from stable to grave. Within
# a cluster, age still matters:

# %%
death = fit.responses["died"]
print(fit.summary().tables["died: common"][["hazard_ratio", "lower", "upper", "p"]].round(3))
survival = death.survival([2, 5], at={"age": 50, "sex": "f"})
print(survival.to_dataframe().round(2).unstack("time"))

# %% [markdown]
# ## One patient's changing risk
#
# `risk` gives the probability of dying within a horizon, for someone who is alive at `t`. It
# uses the points up to `t` and no others, so it is what could have been said at that visit.

# %%
figure, axes = plt.subplots(2, 1, sharex=True, figsize=(7, 5), layout="constrained")
for id in (2, 7, 11):
    own = visits.query("id == @id")
    risk = fit.risk(own, t=own["year"], horizon=3).squeeze()
    axes[0].semilogy(own["year"], own["bili"], "o-", label=f"patient {id}")
    axes[1].step(own["year"], risk, "o-", where="post")
axes[0].set(ylabel="bilirubin (mg/dl)")
axes[0].legend(frameon=False)
axes[1].set(xlabel="year", ylabel="risk within 3 years")

# %% [markdown]
# The last value of patient 11 hardly moves the risk. A point counts only for what it says of
# the cluster, and that was already sure.
#
# Are such risks right? Here are the patients who were alive at year 2 and whose fate by year 5
# is known, in four groups by their predicted risk. The model has seen them, so this flatters
# it a little.

# %%
people = visits.groupby("id").first().query("end > 2 and (end > 5 or died)")
people["predicted"] = fit.risk(visits, t=2, horizon=3).squeeze().to_series()
people["observed"] = people["end"] <= 5
quarter = (4 * people["predicted"].rank(pct=True)).apply("ceil").astype(int).rename("quarter")
print(people.groupby(quarter)[["predicted", "observed"]].mean().round(2))

# %% [markdown]
# ## A transplant competes with death
#
# So far a transplant counted as censoring. With a formula for each, the two compete, and the
# plot shows each one's cumulative incidence.

# %%
events = ["Surv(end, status == 2) ~ age", "Surv(end, status == 1) ~ age"]
both = fc.regmix([course, *events], visits, k=3, shared=True)
both.plot("survival")

# %% [markdown]
# The [manual](../docs/events.md) has delayed entry, other hazards, and dropout as the event.
