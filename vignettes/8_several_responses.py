# %% [markdown]
# # Several responses
#
# As the liver fails, bilirubin rises and albumin falls. Do the two together tell more about the
# course of the Mayo Clinic's [312 patients](2_irregular_curves.md) than bilirubin alone?

# %%
import pandas as pd

import fdaclust as fc

patients = fc.datasets.load_pbcseq()
formulas = ["log(bili) ~ year + (1 + year | id)", "albumin ~ year + (1 + year | id)"]
both = fc.regmix(formulas, patients)
print(both)
both.plot("means")

# %% [markdown]
# A list of formulas gives one partition, with a mean curve of each response in each cluster.
# Patient 150 is set aside for one albumin of 8 g/dl, twice the usual.
# Bilirubin alone gave three clusters. How do the five relate to them?

# %%
alone = fc.regmix(formulas[0], patients)
print(
    pd.crosstab(alone.labels.values, both.labels.values, rownames=["alone"], colnames=["both"])
)

# %% [markdown]
# The large, stable course is parted into patients who stay well (cluster 1) and those who
# decline slowly (2). Those who start with high bilirubin are parted by whether albumin then
# holds (3) or falls fast (4). Survival, which the model never saw, is a fair check:

# %%
died = pd.Series(patients.dataset["status"].values == 2, name="died")
print(died.groupby(both.labels.values).mean().round(2).to_frame().T)

# %% [markdown]
# The first parting matters for survival, and the second hardly.
#
# But be careful with K. The model takes the
# responses for independent within a cluster, so any correlation between them is explained by
# more clusters. These five are better read as grades of one disease than as five diseases, and
# the summary finds no gap between most of them.
#
# ## Borrowing from the other response
#
# Each response has its own results under `responses`. A forecast of albumin also uses the
# patient's bilirubin, which helps to tell the cluster. Here are the first three visits of
# patient 5, with both responses and with albumin alone.

# %%
early = patients.sel(5).to_long()[:3]
for name, seen in [("both", early), ("albumin alone", early.drop(columns="bili"))]:
    forecast = both.responses["albumin"].forecast(seen, [4]).squeeze()
    print(f"{name:>14}:", both.predict_proba(seen).values[0].round(2), end="  ")
    print(
        "year 4: {:.2f} ({:.2f} to {:.2f})".format(
            *forecast[["mean", "lower", "upper"]].to_array().values
        )
    )

# %% [markdown]
# With bilirubin, the model settles on the slow decline, and the interval is narrower.
#
# Each response may have [its own family and times](../docs/extensions.md).
