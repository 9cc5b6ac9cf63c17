# %% [markdown]
# # Alamagan shrimp: two gears
#
# How many deepwater shrimp lived off Alamagan Island? Ralston (1986) fished there for 15 days with
# standard traps, and sometimes with one large pyramid trap. The standard traps measure the catch
# rate, but both gears remove shrimp.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import depletion_formula as dpl

shrimp = dpl.datasets.load("alamagan", units=True)
print(shrimp.depletion.strip_units().head(3))

fit = shrimp.depletion.model(
    "cpue ~ leslie(standard, effort, removals=standard + pyramid)", time="date"
)
print(fit.summary())

fit.plot()
plt.show()

# %% [markdown]
# The stock was about 1,700 kg, and fishing removed 45% of it.
#
# ## Density
#
# The grounds covered 312 ha, and a shrimp weighs about 28 g.

# %%
columns = ["density", "density_low", "density_high"]
print(fit.estimates().depletion.density("312 ha")[columns].depletion.strip_units())

numbers = fit.estimates().depletion.density("312 ha", mean_weight="28 g")
print(f"{(1 / numbers['density'].iloc[0]).to('m**2 / shrimp'):.0f~P}")

# %% [markdown]
# There were 5.5 kg per hectare, or one shrimp per 51 m².
#
# ## Compare the gears
#
# How efficient is the pyramid trap? Each of its eight sets counts as one trap-night.

# %%
daily = dpl.datasets.load("alamagan")
sets = pd.concat(
    [
        daily.assign(gear="standard", catch=daily["standard"]),
        daily.query("pyramid > 0").assign(gear="pyramid", catch=lambda d: d["pyramid"], effort=1),
    ]
)
power = sets.depletion.fishing_power("catch", "effort", "gear", reference="standard")
print(power[["gear", "power", "power_low", "power_high"]])

# %% [markdown]
# The pyramid trap caught 5.8 times as much as a standard trap. We can also give each gear its own
# catchability, so that both catch rates inform the estimate.

# %%
fleets = sets.depletion.model("catch ~ generalized(catch, effort, fleet=gear)", time="date")
print(fleets.tidy()[["term", "estimate", "conf_low", "conf_high"]])
fleets.plot()
plt.show()

# %% [markdown]
# The estimate falls to about 1,400 kg, well inside the first confidence interval.
#
# ## Did the stock recover?
#
# Four months later, 42 traps averaged 1.91 kg, with a standard deviation of 1.33.

# %%
later = fit.recovery(cpue=1.91, sd=1.33, n=42)
print(later[["cpue_end", "change", "p_value", "recovered"]].depletion.strip_units())

# %% [markdown]
# The catch rate had not risen significantly since fishing ended (p = 0.80), which suggests that few
# shrimp moved in.
