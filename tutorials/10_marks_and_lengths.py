# %% [markdown]
# # Marks and lengths (simulated)
#
# What can you do when capture probability is not constant? **These two surveys are simulated**, so
# we can compare each correction with the truth.
#
# ## Fish that learn
#
# Thirty sites hold 4,500 trout in all. The first pass catches 45%, and the logit of capture
# probability then falls by 0.5 with each pass. At six sites, 25 fish were marked beforehand. We fit
# the passes with and without the marks.

# %%
import numpy as np
import pandas as pd

import depletion_formula as dpl

fishing = {"n0": 150, "q": 0.6, "effort": 1, "periods": 3, "avoidance": 0.5}
marked = dpl.simulate(**fishing, replicates=6, marked=25, seed=1)
others = dpl.simulate(**fishing, replicates=24, seed=2).eval("replicate = replicate + 6")
survey = pd.concat([marked, others]).rename(columns={"replicate": "site", "period": "pass"})
print(survey[["site", "pass", "catch", "marked", "recaptured"]].head(3))

columns = ["n0", "n0_low", "n0_high"]
options = {"by": "site", "time": "pass"}
plain = survey.depletion.model("~ removal(catch)", q="~ (1 | .)", **options)
marks = survey.depletion.model("~ removal(catch, marked=marked, recaptured=recaptured)", **options)
totals = pd.concat({"removal": plain.total(), "with marks": marks.total()})
print(totals[columns].round(-1))

# %% [markdown]
# The removal model mistakes the falling catches for a nearly empty stream, and its narrow
# confidence interval misses the truth. With marks, the interval contains 4,500.

# %%
print(marks.coefficients()[["term", "estimate", "conf_low", "conf_high"]].round(2))
avoidance_fit = survey.depletion.model("~ removal(catch, avoidance=0.5)", q="~ (1 | .)", **options)
print(avoidance_fit.total()[columns].round(-1))

# %% [markdown]
# The pass coefficients measure the learning, at about −0.5 a pass. A later survey without marks can
# supply that value as `avoidance=`, which is then treated as known. Here it gives 4,580 trout.
#
# ## Small fish are missed
#
# In the second survey, 20 sites hold 200 fish each. Large fish are easier to catch, and every
# captured fish is measured. Huggins's model lets capture probability depend on length.

# %%
lengths = np.random.default_rng(3).lognormal(np.log(110), 0.35, 200).round()
fish = dpl.simulate(200, 0.7, 1, periods=3, replicates=20, lengths=lengths, selectivity=2, seed=4)
fish = fish.rename(columns={"replicate": "site", "period": "pass"}).eval("grams = 1e-5 * length**3")
print(f"The truth is 4,000 fish that weigh {20 * (1e-5 * lengths**3).sum():,.0f} g.")

constant = fish.depletion.model("~ huggins(pass, fished=3)", by="site")
by_length = fish.depletion.model("~ huggins(pass, fished=3)", by="site", q="~ log(length)")
totals = pd.concat(
    {"alike": constant.total(weight="grams"), "by length": by_length.total(weight="grams")}
)
print(totals[[*columns, "biomass", "biomass_low", "biomass_high"]].round(-1))

# %% [markdown]
# Ignoring length underestimates abundance. It also overestimates biomass, because the missed fish
# are assumed to weigh as much as the captured fish. Using length corrects both errors.

# %%
by_length.plot("capture")

# %% [markdown]
# The points show the share of each size's catch taken in the first pass. They should follow the
# fitted line.
