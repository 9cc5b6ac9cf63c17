"""Logbooks and independent calculations that several tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
LESLIE = "cpue ~ leslie(catch, effort)"
SHRIMP = "cpue ~ leslie(standard, effort, removals=standard + pyramid)"
NUMBERS = ["n0", "n0_se", "n0_low", "n0_high", "q", "q_se", "q_low", "q_high"]
TABLES = ["estimates", "tidy", "glance", "augment", "predict", "diagnose", "retrospective"]
KINDS = ["fit", "residuals", "catch", "stock", "estimates", "composition", "retrospective"]
FORMULAS = [
    LESLIE,
    "~ delury(catch, effort)",
    "~ leslie(catch, effort, ar1=True)",
    "~ delury(catch, effort, ar1=True)",
    "~ leslie(catch, effort, ar1='prais-winsten')",
    "~ delury(catch, effort, ar1='cochrane-orcutt')",
    "~ allen(catch, effort)",
    "~ allen(catch, effort, ratio=1.01)",
    "~ gould_pollock(catch, effort)",
    "~ generalized(catch, effort)",
]
# For covariates that are pure noise, which now and then look large.
ANY_EFFECT = pytest.mark.filterwarnings("ignore:.*the covariates have a large effect")
# For a q that is shared among groups which were not made alike.
ANY_Q = pytest.mark.filterwarnings("ignore:The groups differ in q")
# For catches that were not made to fall by a constant share, or to leave any animals.
ANY_DECLINE = pytest.mark.filterwarnings(
    "ignore:The passes in .* clearly reject", "ignore:In .* n0 is no more than the catch"
)
# For experiments that are of different lengths on purpose.
UNEQUAL_PASSES = pytest.mark.filterwarnings("ignore:Some groups end at an earlier pass")


def reference(name):
    return pd.read_csv(ROOT / "tests" / "reference" / f"{name}.csv")


def bare(frame):
    """Drop the units, but keep the names."""
    return frame.depletion.strip_units().set_axis(frame.columns, axis="columns")


def only(frame):
    """Give the one row of a result, as plain numbers."""
    assert len(frame) == 1
    return bare(frame).iloc[0]


def refuse_to_compute(*args, **kwargs):
    """Stand in for Dask's scheduler where work must stay lazy."""
    raise AssertionError("computed too early")


def logbook(lengths=(12,), seed=0, noise=0.1):
    """Make a stock of 10,000 for each length, of which about half is caught."""
    rng = np.random.default_rng(seed)
    parts = []
    for bank, n in enumerate(lengths):
        effort = rng.uniform(40, 160, n)
        hazard = 0.7 * effort / effort.sum() * rng.lognormal(0, noise, n)
        catch = -np.diff(10_000 * np.exp(-np.cumsum(hazard)), prepend=10_000)
        columns = {"bank": bank, "day": np.arange(1, n + 1), "catch": catch, "effort": effort}
        columns |= {"temp": rng.normal(20, 2, n), "moon": rng.choice(["new", "half", "full"], n)}
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def series(catch, effort=1.0, **more):
    return pd.DataFrame({"catch": catch, "effort": effort, **more})


def midpoint(values):
    values = np.asarray(values, dtype=float)
    return np.cumsum(values) - values / 2


def allen_catch(n0, q, ratios, removals, effort):
    """Step the stock forward, as Allen's appendix does."""
    ratios = np.broadcast_to(ratios, len(effort))
    expected = []
    rows = np.column_stack([ratios, removals, effort]).tolist()
    for r, removed, spent in rows:
        expected.append((n0 - removed / 2) * q * spent)
        n0 = (n0 - removed) * r
    return np.array(expected), n0


def open_stock(n0, q, ratios, effort):
    """Make catches that follow Allen's model exactly."""
    catch = []
    for r, spent in zip(np.broadcast_to(ratios, len(effort)), effort, strict=True):
        catch.append(n0 * q * spent / (1 + q * spent / 2))
        n0 = (n0 - catch[-1]) * r
    return series(catch, effort)
