# %% [markdown]
# # Known classes
#
# Of the Mayo Clinic's [patients](2_irregular_curves.md), take those who were alive after two
# years. Can the blood tests of those years tell who will die within the next five? The outcome
# is unknown for those who left the study, or had a transplant, before then.

# %%
import numpy as np
import statsmodels.formula.api as smf

import fdaclust as fc

visits = fc.datasets.load_pbcseq().to_long().eval("end = futime / 365.25")
visits = visits.query("end > 2 and year <= 2")
fate = np.select([visits["end"] > 7, visits["status"] == 2], ["lived", "died"], None)
visits = visits.assign(fate=fate)

model = ["log(bili) ~ year | id", "albumin ~ year | id"]
rule = fc.classify(model, visits, classes="fate")
print(rule.summary())
rule.plot()

# %% [markdown]
# Every figure in the summary is of held-out patients. The last table asks whether the
# probabilities can be taken at their word.
#
# ## New patients
#
# A prediction uses whatever points a patient has. Here are three whose fate is unknown: from
# their first visit, and from all visits of the two years.

# %%
unknown = visits[visits["fate"].isna()]
some = unknown[unknown["id"].isin(unknown["id"].unique()[:3])]
for seen in (some.query("year == 0"), some):
    print(rule.predict_proba(seen).to_pandas().round(2))

# %% [markdown]
# In a healthier population the same tests would mean less. `priors=` says how common each class
# is.

# %%
print(rule.predict_proba(some, priors={"died": 0.05, "lived": 0.95}).to_pandas().round(2))

# %% [markdown]
# ## Scores in a regression
#
# To adjust for other variables, or to test an effect, reduce the curves to their principal
# scores and hand those to statsmodels. The scores are standardised here.

# %%
pca = fc.fpca(visits, 2, model=model)
pca.plot()
scores = (pca.scores / np.sqrt(pca.variances)).to_pandas().add_prefix("PC")
people = visits.groupby("id").first().join(scores).dropna(subset="fate")
people["died"] = (people["fate"] == "died").astype(int)
print(smf.logit("died ~ PC1 + PC2 + age", people).fit(disp=False).summary().tables[1])

# %% [markdown]
# The first component sets bilirubin against albumin, and carries most of the risk. The
# regression takes the scores as known, which those of patients with one visit are not.
