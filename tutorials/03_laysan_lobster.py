# %% [markdown]
# # Laysan lobster: from one bank to a fishery
#
# Can one bank tell us the size of a whole fishery? Clarke and Yoshimoto (1990) recorded 34 days of
# fishing for slipper lobster at Laysan. The vessel released undersized (sublegal) and egg-bearing
# (berried) animals.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import depletion_formula as dpl

laysan = dpl.datasets.load("laysan", units=True)

categories = laysan.depletion.model(
    "cpue ~ leslie([legal, sublegal, berried], effort, removals=[legal, 0, 0])",
    time="day",
    errors="ignore",
)
print(categories)
categories.plot("composition")
plt.show()

# %% [markdown]
# Only legal lobsters were removed, so only their abundance can be estimated: about 285,000. We
# expect the two missing estimates, so `errors="ignore"` silences the warning.
#
# ## Check the assumptions
#
# Leslie's confidence interval assumes independent errors with constant variance.

# %%
fit = laysan.depletion.model("cpue ~ leslie(legal, effort)", time="day")
print(fit.diagnose()[["check", "statistic", "p_value", "passed"]])

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
fit.plot("residuals", ax=left)
fit.plot("retrospective", ax=right)
plt.show()

# %% [markdown]
# The errors are autocorrelated, because each day's catch guided the next day's fishing. Two poor
# days of exploring at the start also resemble curvature and recruitment. We compare the ordinary
# fit with three fits that allow for autocorrelation.

# %%
paper = "cpue ~ leslie(legal, effort, ar1='durbin-watson')"
alternatives = ["cpue ~ leslie(legal, effort, ar1=True)", "~ generalized(legal, effort)"]
compared = laysan.depletion.fit(["cpue ~ leslie(legal, effort)", paper, *alternatives], time="day")
print(compared[["formula", "n0", "n0_low", "n0_high"]].depletion.strip_units().round().to_string())

# %% [markdown]
# The paper's correction gives 204,000 lobsters, but treats the autocorrelation as known. The last
# two fits allow for its uncertainty, and find no upper limit.
#
# ## Extrapolate to the fishery
#
# First, assume that all 8,876 km² of habitat has the density found on Laysan's 482.2 km².

# %%
density = laysan.depletion.fit(paper, time="day").depletion.density("482.2 km2")
islands = pd.DataFrame({"name": ["all banks"]})
print(density.depletion.extrapolate(islands, area="8876 km2").depletion.strip_units().round())

# %% [markdown]
# Alternatively, scale each bank by its catch rate. Those rates include released lobsters, so
# `fraction` gives the legal share. The banks share one catchability estimate, so their confidence
# limits can be summed.

# %%
by_rate = (
    density.depletion.extrapolate(
        dpl.datasets.load("nwhi_banks", units=True), cpue="cpue", fraction=84_647 / 126_127
    )
    .depletion.strip_units()
    .set_index("year")
    .filter(regex="^stock")
    .groupby("year")
    .sum()
)
print(by_rate.round())

# %% [markdown]
# We recover the paper's two estimates, about 3.8 and 1.2 million. Each confidence interval is wider
# than the gap between them.
