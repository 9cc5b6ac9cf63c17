# %% [markdown]
# # From small sites to a river's total (simulated)
#
# How many trout and bullhead live in a river with two branches? **These data are simulated.** Forty
# 50 m sites were electrofished, half with three passes and half with one. Bullhead are harder to
# catch than trout, and wide sites are harder to fish.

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
remaining, passes = fished["truth"], []
for number in (1, 2, 3):
    catch = rng.binomial(remaining, fished["p"])
    passes.append(fished.assign(**{"pass": number, "catch": catch}))
    remaining = remaining - catch
survey = pd.concat(passes).query("`pass` == 1 or site % 20 == 0").drop(columns=["truth", "p"])
print(survey.head(4))

# %% [markdown]
# ## Fit each site separately

# %%
options = {"by": ["site", "species"], "time": "pass"}
separate = survey.depletion.fit("~ removal(catch)", errors="ignore", **options)
print(separate["status"].value_counts())

# %% [markdown]
# Only 24 of the 80 combinations of site and species give a usable estimate. A single pass cannot
# show a decline.
#
# ## Fit the sites together
#
# A [mixed model](../reference/mixed-models.md) shares information about capture probability. `q=`
# lists its predictors, and `(1 | .)` adds a random effect for each combination of site and species.

# %%
fit = survey.depletion.model("~ removal(catch)", q="~ species + log(width) + (1 | .)", **options)
print(fit.coefficients().round(2).to_string())
print(fit.estimates()["status"].value_counts())
fit.plot("pooling", groups=[0, 10, 20, 30, 40, 50, 60])
plt.show()

# %% [markdown]
# All 80 estimates are now usable. Trout are clearly easier to catch, while the effect of width is
# uncertain.
#
# Fish that escape the first pass often become harder to catch, which makes estimates too low. We
# check for that next.

# %%
print(fit.diagnose().query("check == 'first_pass'")[["p_value", "passed"]].head(1))

# %% [markdown]
# The check passes. If it failed, we would add `I(pass > 1)` to `q=`.
#
# ## Estimate the total
#
# The sites are a sample of each branch, so `total` expands them from 50 m to the branch's full
# length.

# %%
total = fit.total("species", strata="branch", size=50, extent="1000 * km")
total["truth"] = total["species"].map(river.groupby("species")["truth"].sum())
print(total[["species", "n0", "n0_low", "n0_high", "truth"]].round())

# %% [markdown]
# Both totals are within 2% of the truth. Their confidence intervals allow for the fish missed at
# each site, and for differences between sites.
