# %% [markdown]
# # Timing and depth
#
# Victoria's [workdays](9_smoothing_and_components.md) differ in how much electricity they use.
# Do they also differ in *when* they use it? And which days are unlike the rest?

# %%
import matplotlib.pyplot as plt
import pandas as pd

import fdaclust as fc

days = fc.datasets.load_elecdemand()
workdays = days.sel(days.ids[days.dataset["workday"].values == "yes"])
dates = pd.to_datetime(workdays.ids)
aligned = fc.register(workdays, "elastic")
print(aligned)
aligned.plot()

# %% [markdown]
# Each day's clock is stretched a little, so that its rises and peaks meet the template's. The
# values are untouched. Nearly all the variance is in the level, so the two panels look alike.
# But the warps are data too. Here is how far each day ran ahead of the template, in the morning
# and in the evening.

# %%
warps = aligned.warps([7, 19])
ahead = 60 * (warps - warps["time"])
_, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
ax.plot(dates, ahead, ".", label=["at 7:00", "at 19:00"])
for change in pd.to_datetime(["2014-04-06", "2014-10-05"]):
    ax.axvline(change, color="grey", linestyle="--")
ax.set(ylabel="minutes ahead", ylim=(-60, 60))
ax.legend(frameon=False)

# %% [markdown]
# The warps jump at the dashed lines, where daylight saving ended and began, though the model
# saw no dates. In between, the evening follows the dusk: it comes earliest in June.
#
# `aligned.curves` goes to any other function, and `fc.regmix(workdays, align="elastic")` aligns
# and clusters in one call. That helps if timing hides the shapes, and
# [harms](../docs/accuracy.md#alignment) if timing is what the clusters differ in.
#
# ## Typical and outlying days
#
# A curve is *deep* if it lies between many pairs of others. The functional boxplot shows the
# deepest curve, a box around the deeper half, and the curves that leave it far behind.

# %%
season = pd.Series(dates.month.isin(range(4, 11)), workdays.ids)
box = fc.boxplot(
    workdays, by=season.map({True: "April to October", False: "November to March"})
)
heat = pd.Series(workdays.dataset["max_temperature"].values, workdays.ids)
print(heat[box.outliers.values].to_string())

# %% [markdown]
# Their highest temperatures, in °C, explain the days above the box: heatwaves. Those below it
# are the workdays around the New Year, when many are on holiday.
