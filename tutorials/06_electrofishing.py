# %% [markdown]
# # An electrofishing survey, and planning the next
#
# A field crew brings back two tables: a row for each fish, and a row for each pass. These are made
# up. Nobody wrote down a catch of nothing, so the Weir and the Spring's later passes have no fish
# rows at all, and only the first ten fish of a kind in each pass were weighed.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import depletion_formula as dpl

caught = {
    ("Ford", "trout"): [77, 45, 14],
    ("Ford", "salmon"): [20, 15],
    ("Gorge", "trout"): [23, 13, 14],
    ("Mill", "trout"): [58, 21],
    ("Mill", "salmon"): [12, 3],
    ("Spring", "trout"): [4],
}
rng = np.random.default_rng(1)
fish = pd.DataFrame(
    [
        (reach, f"Pass {number}", species, rng.lognormal(3, 0.4) if one < 10 else None)
        for (reach, species), counts in caught.items()
        for number, count in enumerate(counts, start=1)
        for one in range(count)
    ],
    columns=["reach", "pass", "species", "weight"],
).depletion.with_units(weight="g")

reaches = [
    ("Ford", 3, 410),
    ("Gorge", 3, 150),
    ("Mill", 2, 260),
    ("Spring", 3, 45),
    ("Weir", 3, 90),
]
effort = pd.DataFrame(
    [(reach, n + 1, area) for reach, passes, area in reaches for n in range(passes)],
    columns=["reach", "pass", "area"],
).depletion.with_units(area="m2")
print(fish.head(3).depletion.strip_units().round(1))
print(effort.head(3).depletion.strip_units())

# %% [markdown]
# ## Count the fish, zeros included
#
# The effort table says what was fished. The Ford's salmon get their empty third pass, without which
# their estimate would be half as high again.

# %%
counts = fish.depletion.tally("reach", "pass", by="species", fished=effort, weight="weight")
print(counts.head(6).depletion.strip_units().round(1).to_string())

# %% [markdown]
# ## Every reach and species at once

# %%
fit = counts.depletion.model(
    "~ removal(catch)",
    by=["reach", "species"],
    time="pass",
    keep=["area", "mean_weight", "mean_weight_se"],
)
print(fit)
fit.plot("estimates")
plt.show()

# %% [markdown]
# No lower limit is under the number caught. Where nothing was caught, `n0` is 0, so that a mean
# over reaches counts the empty ones; nothing sets an upper limit there.
#
# ## Was capture as likely in every pass?

# %%
checks = fit.diagnose().query("check == 'goodness_of_fit'").dropna()
print(checks[["reach", "species", "p_value", "passed"]])

# %% [markdown]
# ## How many passes next time?
#
# Suppose 150 fish, of which a pass takes a third. That capture probability is `q`.

# %%
passes = dpl.plan(150, 0.33, 1, periods=6, formula="~ removal(catch)", noise="binomial", seed=1)
print(passes.round(2))

# %% [markdown]
# ## How many days of trapping?
#
# The same for a stock like Alamagan's, with its noisier catches. `p_precise` is the probability
# that the limits come within ±25%.

# %%
days = dpl.plan("1700 kg", 0.002, "20 trap-nights", periods=45, sigma=0.25, seed=1)
print(days.query("p_precise >= 0.8").head(1).depletion.strip_units().round(2).to_string())
days.plot(x="periods", y=["p_bounded", "p_precise"], xlabel="days", ylabel="probability")
plt.show()

# %% [markdown]
# ## The report: fish and grams per 100 m²

# %%
report = (
    fit.estimates()
    .depletion.density("area", per="100 m2")
    .depletion.biomass("mean_weight", se="mean_weight_se")
)
wanted = ["reach", "species", "density", "density_low", "density_high", "biomass_density"]
print(report[wanted].depletion.strip_units().round(1).to_string())
