# %% [markdown]
# # From many small sites to a river's total
#
# Forty sites on two branches of a river were fished for trout and bullhead. Half were fished three
# times and half only once. The survey is made up, so the answer can be checked: it is drawn from
# every 50 m stretch of the river. Fish are harder to catch where it is wide, and bullhead hide.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import depletion_formula  # noqa: F401

rng = np.random.default_rng(1)
stretches = pd.DataFrame({"branch": ["North"] * 240 + ["South"] * 160, "site": range(400)})
stretches["km"] = stretches["branch"].map({"North": 12, "South": 8})
stretches["width"] = rng.lognormal(1.3, 0.4, 400).round(1)
river = stretches.merge(pd.DataFrame({"species": ["bullhead", "trout"]}), how="cross")
trout = river["species"] == "trout"
river["truth"] = rng.negative_binomial(3, 3 / (3 + np.where(trout, 25, 10)))
river["p"] = expit(0.3 + 0.8 * trout - 0.7 * np.log(river["width"]) + rng.normal(0, 0.3, 800))

fished = river.query("site % 10 == 0")
left, passes = fished["truth"], []
for number in (1, 2, 3):
    catch = rng.binomial(left, fished["p"])
    passes.append(fished.assign(**{"pass": number, "catch": catch}))
    left = left - catch
survey = pd.concat(passes).query("`pass` == 1 or site % 20 == 0").drop(columns=["truth", "p"])
print(survey.head(4))

# %% [markdown]
# ## Each site alone
#
# A site fished once gets no estimate, and many of the others get no upper limit.

# %%
options = {"by": ["site", "species"], "time": "pass"}
alone = survey.depletion.fit("~ removal(catch)", errors="ignore", **options)
print(alone["status"].value_counts())

# %% [markdown]
# ## All together
#
# `q=` says what capture depends on, and `(1 | .)` lets each site and species differ beyond that.

# %%
fit = survey.depletion.model("~ removal(catch)", q="~ species + log(width) + (1 | .)", **options)
print(fit.coefficients().round(2).to_string())
print(fit.estimates()["status"].value_counts())
fit.plot("pooling", groups=[0, 10, 20, 30, 40, 50, 60])
plt.show()

# %% [markdown]
# ## Does capture fall after the first pass?
#
# Fish that escape one pass are often harder to catch in the next, which makes every estimate too
# low. No one site can show that, but the pool can. If this check fails, add `I(pass > 1)` to `q=`.

# %%
print(fit.diagnose().query("check == 'first_pass'")[["p_value", "passed"]].head(1))

# %% [markdown]
# ## The river
#
# The sites are a sample of each branch. The limits take in both what was missed at each site and
# how much sites differ.

# %%
total = fit.total("species", strata="branch", size=50, extent="1000 * km")
total["truth"] = total["species"].map(river.groupby("species")["truth"].sum())
print(total[["species", "n0", "n0_low", "n0_high", "truth"]].round())
