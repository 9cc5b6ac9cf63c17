# %% [markdown]
# # An electrofishing survey, and planning the next
#
# Each reach is fished three times with equal effort. The counts are made up, to show the kinds of
# row that a survey brings.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import depletion_formula as dpl

survey = pd.DataFrame(
    [
        ("Ford", 77, 45, 14),
        ("Gorge", 23, 13, 14),
        ("Mill", 58, 21, None),
        ("Pool", 9, 7, 21),
        ("Spring", 4, 0, 0),
        ("Weir", 0, 0, 0),
    ],
    columns=["reach", "first", "second", "third"],
)

# %% [markdown]
# ## Every reach at once
#
# The Weir has no fish and so no estimate; `errors="ignore"` leaves that to the status column.

# %%
fit = survey.depletion.model("~ removal(passes(first, second, third))", by="reach", errors="ignore")
print(fit)
fit.plot("estimates")
plt.show()

# %% [markdown]
# No lower limit is under the number caught. The Pool's catches rose: its `n0` comes from the prior
# of the default method, Carle-Strub, and only its lower limit means anything.
#
# ## Was capture as likely in every pass?

# %%
checks = fit.diagnose().query("check == 'goodness_of_fit'")
print(checks[["reach", "p_value", "passed"]])

# %% [markdown]
# ## How many passes next time?
#
# Suppose 150 fish, of which a pass takes a third: `q * effort` is then 0.4.

# %%
passes = dpl.plan(150, 0.4, 1, periods=6, formula="~ removal(catch)", noise="binomial", seed=1)
print(passes.round(2))

# %% [markdown]
# ## How many days of trapping?
#
# The same for a stock like Alamagan's, with its noisier catches. `p_precise` is the chance that the
# limits come within ±25%.

# %%
days = dpl.plan("1700 kg", 0.002, "20 trap-nights", periods=45, sigma=0.25, seed=1)
print(days.query("p_precise >= 0.8").head(1).depletion.strip_units().round(2).to_string())
days.plot(x="periods", y=["p_bounded", "p_precise"], xlabel="days", ylabel="chance")
plt.show()
