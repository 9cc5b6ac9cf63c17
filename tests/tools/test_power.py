"""Gears compared within periods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import depletion_formula as dpl


def trials(count, noise):
    """Fish a falling stock with pots, and ever more with traps of 0.8 their power."""
    rng, day = np.random.default_rng(0), np.tile(np.arange(20), 2 * count)
    log = pd.DataFrame({"trial": np.arange(count).repeat(40), "day": day})
    trap = np.tile(np.arange(40) >= 20, count)
    log["gear"], log["effort"] = np.where(trap, "trap", "pot"), np.where(trap, day, 20 - day)
    rate = np.where(trap, 0.8, 1) * np.exp(-0.06 * day) * rng.lognormal(0, noise, len(log))
    return log.assign(catch=rate * log.effort)


def power(log, **options):
    return log.depletion.fishing_power("catch", "effort", "gear", "pot", "trial", **options)


def test_a_gear_fished_later_keeps_its_power():
    log = trials(1, 0)
    assert power(log).power[1] < 0.6
    found = power(log, time="day")
    assert_allclose(found.power, [1, 0.8])
    assert found.n_obs.tolist() == [20, 19]


def test_its_limits_hold():
    found = power(trials(2000, 0.3), time="day").query("gear == 'trap'")
    assert 0.93 <= found.eval("power_low <= 0.8 <= power_high").mean() <= 0.97


def test_gears_that_never_met_have_no_power():
    log = trials(1, 0).query("(gear == 'pot') == (day < 10)")
    with pytest.warns(dpl.DepletionWarning, match="No period has both"):
        assert np.isnan(power(log, time="day").power[1])


def test_its_limits_hold_on_very_uneven_effort():
    log = trials(2000, 0.3)
    scale = np.random.default_rng(1).lognormal(0, 1.5, len(log))
    log = log.assign(catch=log.catch * scale, effort=log.effort * scale)
    found = power(log, time="day").query("gear == 'trap'")
    assert found.eval("power_low <= 0.8 <= power_high").mean() >= 0.93
