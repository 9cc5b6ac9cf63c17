# %% [markdown]
# # Quick start
#
# How many lobsters lived on three Hawaiian banks before fishing? We answer from a real logbook of
# catch and effort, first saved as a spreadsheet. To use your own CSV or Excel file, change `path`.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

import depletion_formula as dpl

folder = tempfile.TemporaryDirectory()
path = Path(folder.name) / "logbook.xlsx"
headers = ["Bank", "Date", "Catch (lobster)", "Effort (trap-nights)"]
dpl.datasets.load("lobster_banks").set_axis(headers, axis="columns").to_excel(path, index=False)

logbook = dpl.read(path)
print(logbook.depletion.strip_units().head())

# %% [markdown]
# ## Fit every bank
#
# Leslie's model says that catch per unit effort (`cpue`) falls linearly with cumulative catch. It
# estimates the initial abundance, `n0`, and the catchability, `q`: the fraction of the stock caught
# by one trap in one night.

# %%
fit = logbook.depletion.model("cpue ~ leslie(catch, effort)", by="bank", time="date")
print(fit)

fit.plot()
plt.show()

# %% [markdown]
# Laysan held about 285,000 lobsters, with a 95% confidence interval of 175,000 to 1.48 million.
# Necker II is marked `weak` because its decline is too faint to give an upper limit. Report only
# its lower limit.
#
# ## Check the assumptions

# %%
print(fit.diagnose().query("not passed")[["Bank", "check", "p_value"]])

# %% [markdown]
# The table lists the [checks](../reference/diagnostics.md) that failed. Laysan's errors are
# autocorrelated (`durbin_watson`), so its interval is too narrow. The Laysan tutorial corrects
# this.
#
# ## Save the results
#
# This writes a CSV file of the estimates, and an HTML report for colleagues.

# %%
(
    fit.estimates()
    .query("status == 'ok'")
    .depletion.strip_units()
    .to_csv(path.with_name("stocks.csv"), index=False)
)
print(dpl.read(path.with_name("stocks.csv")).depletion.strip_units().iloc[:, :3])

print(fit.report(path.with_name("stocks.html")).name)
folder.cleanup()
