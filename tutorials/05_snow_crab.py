# %% [markdown]
# # A snow crab season (simulated)
#
# What if crab moult into the legal stock during the season, as Bailey (1983) describes? **These
# data are simulated.** The stock starts at 400,000 crab, and recruits make up 35% of it after the
# eighth week.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import depletion_formula as dpl

rng = np.random.default_rng(1)
trips = dpl.simulate(
    n0="400000 crab",
    q=2.2e-5,
    effort=rng.integers(150, 300, size=14 * 14),  # two trips a day for 14 weeks
    sigma=0.25,
    recruits={8 * 14: 0.35},
    seed=1,
).assign(
    date=lambda d: pd.Timestamp("2024-05-06") + pd.to_timedelta((d["period"] - 1) // 2, "D"),
    square=lambda d: rng.choice(["north", "middle", "south"], len(d)),
)
trips = trips.depletion.with_units(effort="trap hauls")
print(trips[["date", "square", "catch", "effort"]].depletion.strip_units().head(3))

# %% [markdown]
# We sum the trips by week, and fit a Leslie model, which assumes no recruitment.

# %%
formula = "cpue ~ leslie(catch, effort)"
season = trips.depletion.model(formula, time="date", freq="W")
print(season)
checks = season.diagnose(grounds="square").set_index("check")
print(checks.loc[["recruitment", "grounds"], ["p_value", "passed"]])
print(checks.loc["recruitment", "advice"])

# %% [markdown]
# The estimate is more than double the truth. The checks find no shift between fishing grounds, but
# they do detect the recruits.
#
# ## Allow for the moult
#
# `pulses=1` estimates when the recruits arrived, and how many there were.

# %%
pulse_fit = trips.depletion.model(
    "catch ~ generalized(catch, effort, pulses=1)", time="date", freq="W"
)
print(pulse_fit.summary())

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
pulse_fit.plot(ax=left)
pulse_fit.plot("stock", ax=right)
plt.show()

# %% [markdown]
# The model finds the right week and the right initial abundance. Alternatively, fit only the weeks
# before the moult, or supply the recruits' share if you have measured it.

# %%
early_fit = trips.depletion.model(formula, time="date", freq="W", subset="date < '2024-07-01'")
last_day = trips["date"][trips["date"] < "2024-07-01"].max()
moult = trips.assign(moult=0.35 * (trips["date"] == last_day))
share_fit = moult.depletion.model(
    "catch ~ allen(catch, effort, recruits=moult)", time="date", freq="W"
)
print(early_fit, share_fit, sep="\n\n")

# %% [markdown]
# Both estimates are close to 400,000.
#
# ## Compare with tagging
#
# Suppose that 2,000 crab were tagged before the season, and four weeks' catch was searched for
# tags.

# %%
caught = int(trips.query("date < '2024-06-03'")["catch"].sum().magnitude)
recaptured = rng.hypergeometric(2000, 400_000 - 2000, caught)
tagging = pulse_fit.estimates().depletion.petersen(
    marked=2000, caught=caught, recaptured=recaptured
)
print(tagging[["n0", "petersen", "petersen_low", "petersen_high"]].depletion.strip_units().round())

# %% [markdown]
# The Petersen mark-recapture estimate agrees.
#
# ## Set a quota
#
# We want to leave 80 t, with a 5% risk of leaving less.

# %%
forecast = pulse_fit.forecast("3000 trap hauls", periods=2, mean_weight="0.0007 t")
print(forecast.depletion.strip_units().round().to_string())
print(pulse_fit.quota("80 t", risk=0.05, mean_weight="0.7 kg").depletion.strip_units().round())

# %% [markdown]
# The [quota](../reference/seasons.md#quotas) is 45 t. Two more weeks of fishing would take only
# about 20 t.
