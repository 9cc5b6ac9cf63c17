# %% [markdown]
# # Alamagan shrimp: two gears, density and recovery
#
# Ralston (1986) fished a shelf off Alamagan Island for 15 days with standard traps, and on some
# days with one large pyramid trap as well.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import depletion_formula as dpl

shrimp = dpl.datasets.load("alamagan", units=True)
print(shrimp.depletion.strip_units().head(3))

# %% [markdown]
# ## One gear measures, both deplete
#
# The standard traps give the catch rate. Everything that was caught counts as removed.

# %%
fit = shrimp.depletion.model(
    "cpue ~ leslie(standard, effort, removals=standard + pyramid)", time="date"
)
print(fit.summary())

# %%
fit.plot()
plt.show()

# %% [markdown]
# ## Density
#
# Fishing was concentrated on 312 ha. A mean weight turns kilograms into animals.

# %%
limits = ["density", "density_low", "density_high"]
print(fit.estimates().depletion.density("312 ha")[limits].depletion.strip_units())

numbers = fit.estimates().depletion.density("312 ha", mean_weight="28 g")
print(f"{(1 / numbers['density'].iloc[0]).to('m**2 / shrimp'):.0f~P}")

# %% [markdown]
# ## How much better is the pyramid trap?
#
# Each of its eight sets is one trap-night.

# %%
plain = dpl.datasets.load("alamagan")
sets = pd.concat(
    [
        plain.assign(gear="standard", catch=plain["standard"]),
        plain.query("pyramid > 0").assign(gear="pyramid", catch=lambda d: d["pyramid"], effort=1),
    ]
)
power = sets.depletion.fishing_power("catch", "effort", "gear", reference="standard")
print(power[["gear", "power", "power_low", "power_high"]])

# %% [markdown]
# ## Both gears as fleets
#
# With a row for each gear and day, both catch rates measure the stock, each with its own q.

# %%
fleets = sets.depletion.model("catch ~ generalized(catch, effort, fleet=gear)", time="date")
print(fleets.tidy()[["term", "estimate", "conf_low", "conf_high"]])
fleets.plot()
plt.show()

# %% [markdown]
# ## Had the stock recovered?
#
# Four months later, 42 traps averaged 1.91 kg with a standard deviation of 1.33. That is no
# different from the rate at the end of fishing, which suggests that few shrimp moved in.

# %%
later = fit.recovery(cpue=1.91, sd=1.33, n=42)
print(later[["cpue_end", "change", "p_value", "recovered"]].depletion.strip_units())
