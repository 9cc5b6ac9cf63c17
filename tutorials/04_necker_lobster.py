# %% [markdown]
# # Necker lobster: an open stock
#
# Over two and a half years, lobster die and recruit (Polovina and Tagami 1979).

# %%
import matplotlib.pyplot as plt

import depletion_formula as dpl

necker = (
    dpl.datasets.load("necker", units=True)
    .query("region == 'I' and month >= '1976-11'")
    .assign(year=lambda d: d["month"].dt.year)
)

# %% [markdown]
# ## Is the catch rate falling?

# %%
trends = necker.query("year in [1977, 1978]").depletion.trend("catch", "effort", "month", by="year")
print(trends[["year", "slope", "p_value"]].depletion.strip_units())

# %% [markdown]
# ## Three models on one summer
#
# Four months of hard fishing are short enough to count as closed, and too short to say much.

# %%
compared = necker.query("'1977-05' <= month <= '1977-08'").depletion.fit(
    [
        "cpue ~ leslie(catch, effort)",
        "log(cpue) ~ delury(catch, effort)",
        "catch ~ allen(catch, effort, ratio=1.0116)",
    ]
)
print(compared[["model", "n0", "n0_low", "n0_high", "status"]].depletion.strip_units().round())

# %% [markdown]
# ## The whole series
#
# `ratio` is what mortality and recruitment together make of the stock in one step. The report took
# 1.0116, and a step for each month that was fished, which is each row here.

# %%
fit = necker.depletion.model("catch ~ allen(catch, effort, ratio=1.0116)")
print(fit)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
fit.plot("catch", ax=left)
fit.plot("stock", ax=right)
plt.show()

# %% [markdown]
# Those are the report's unweighted least squares. Effort varied sixtyfold, so their limits are far
# too narrow, and the `even_effort` check fails. Weights widen them:

# %%
print(necker.depletion.model("catch ~ allen(catch, effort, ratio=1.0116, weights=1 / effort^2)"))

# %% [markdown]
# ## Surplus production
#
# With the ratio taken as known, a year's surplus looks well determined.

# %%
print(fit.surplus(12).depletion.strip_units().round(3).to_string())

# %% [markdown]
# But the data say little about the ratio. Estimate it, count the unfished months too, and even the
# sign of the surplus is in doubt.

# %%
calendar = necker.depletion.model("catch ~ allen(catch, effort)", time="month", freq="M")
print(calendar.tidy().query("term == 'ratio'")[["estimate", "conf_low", "conf_high"]])
print(calendar.surplus(12).depletion.strip_units().round(3).to_string())

# %% [markdown]
# ## The generalized model beside Allen's
#
# `generalized` fits the scatter as well, and does not let each catch predict itself. With the
# report's ratio it agrees with Allen's weighted fit. Asked for the ratio too, it says that these
# months cannot tell fishing from a natural decline.

# %%
both = necker.depletion.fit(
    [
        "catch ~ allen(catch, effort, ratio=1.0116, weights=1 / effort^2)",
        "catch ~ generalized(catch, effort, ratio=1.0116)",
        "catch ~ allen(catch, effort)",
        "catch ~ generalized(catch, effort, ratio=estimate())",
    ],
    time="month",
    freq="M",
)
print(both[["model", "n0", "n0_low", "n0_high", "status"]].depletion.strip_units().round())
