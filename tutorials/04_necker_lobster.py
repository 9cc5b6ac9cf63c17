# %% [markdown]
# # Necker lobster: an open stock
#
# What catch could Necker Island's spiny lobsters sustain? Polovina and Tagami (1979) give monthly
# catch and effort for two and a half years, which is long enough for deaths and recruitment to
# matter. We start by testing for a trend within each year.

# %%
import matplotlib.pyplot as plt

import depletion_formula as dpl

necker = (
    dpl.datasets.load("necker", units=True)
    .query("region == 'I' and month >= '1976-11'")
    .assign(year=lambda d: d["month"].dt.year)
)

trends = necker.query("year in [1977, 1978]").depletion.trend("catch", "effort", "month", by="year")
print(trends[["year", "slope", "p_value"]].depletion.strip_units())

# %% [markdown]
# The catch rate fell significantly in 1977, but not in 1978. We first fit one summer, when the
# stock was nearly closed.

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
# All three models give about 100,000 lobsters, but four months cannot set an upper limit.
#
# ## The whole series
#
# Allen's model multiplies the stock by `ratio` at each step, to represent recruitment and natural
# mortality. The report used 1.0116 for each fished month.

# %%
fit = necker.depletion.model("catch ~ allen(catch, effort, ratio=1.0116)")
print(fit)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
fit.plot("catch", ax=left)
fit.plot("stock", ax=right)
plt.show()

# %% [markdown]
# The initial abundance was about 130,000 lobsters. This unweighted confidence interval is too
# narrow, because effort varied sixtyfold. Weighting by effort widens the interval.

# %%
print(necker.depletion.model("catch ~ allen(catch, effort, ratio=1.0116, weights=1 / effort^2)"))

# %% [markdown]
# ## Surplus production
#
# The surplus is the catch that would leave the stock unchanged.

# %%
print(fit.surplus(12).depletion.strip_units().round(3).to_string())

# %% [markdown]
# A year's surplus appears to be about 8,900 lobsters. Now we estimate the ratio, and count the
# unfished months too.

# %%
calendar = necker.depletion.model("catch ~ allen(catch, effort)", time="month", freq="M")
print(calendar.tidy().query("term == 'ratio'")[["estimate", "conf_low", "conf_high"]])
print(calendar.surplus(12).depletion.strip_units().round(3).to_string())

# %% [markdown]
# The surplus could be positive or negative. Does the generalized model agree?

# %%
comparison = necker.depletion.fit(
    [
        "catch ~ allen(catch, effort, ratio=1.0116, weights=1 / effort^2)",
        "catch ~ generalized(catch, effort, ratio=1.0116)",
        "catch ~ allen(catch, effort)",
        "catch ~ generalized(catch, effort, ratio=estimate())",
    ],
    time="month",
    freq="M",
)
print(comparison[["model", "n0", "n0_low", "n0_high", "status"]].depletion.strip_units().round())

# %% [markdown]
# Yes. With the ratio known, both models give 130,000 to 143,000 lobsters. With the ratio estimated,
# neither can distinguish fishing from a natural decline.
