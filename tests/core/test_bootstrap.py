import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import depletion_formula as dpl
from tests.support import ANY_DECLINE, LESLIE, NUMBERS, UNEQUAL_PASSES, logbook, only

MODELS = [
    LESLIE,
    "~ delury(catch, effort) + temp",
    "~ allen(catch, effort, ratio=1)",
    "~ gould_pollock(catch, effort)",
    "~ removal(floor(catch))",
]


def boot(log, formula=LESLIE, **options):
    return log.depletion.fit(
        formula, **{"by": "bank", "ci": "bootstrap", "seed": 1, "n_boot": 200} | options
    )


def test_the_seed_decides_the_limits():
    log = logbook()
    pd.testing.assert_frame_equal(boot(log), boot(log))
    assert only(boot(log, seed=2)).n0_low != only(boot(log)).n0_low


@pytest.mark.parametrize("formula", MODELS)
@UNEQUAL_PASSES
@ANY_DECLINE
def test_a_group_does_not_depend_on_the_others(formula):
    log = logbook((20, 18, 7, 19), seed=3)
    alone = boot(log.query("bank == 1").assign(bank="other"), formula, errors="ignore")
    assert_allclose(
        boot(log, formula, errors="ignore")[NUMBERS].iloc[[1]], alone[NUMBERS], rtol=1e-6
    )


@pytest.mark.parametrize("formula", MODELS)
def test_limits_are_near_the_profiles_when_the_data_are_good(formula):
    log = dpl.simulate(10_000, 0.06, 1, periods=20, seed=0).assign(bank=0, temp=np.arange(20) % 3)
    found, profile = (only(boot(log, formula, n_boot=2000)), only(log.depletion.fit(formula)))
    width = profile.n0_high - profile.n0_low
    assert_allclose(
        [found.n0_low, found.n0_high], [profile.n0_low, profile.n0_high], atol=0.15 * width
    )


def test_replicates_without_a_decline_are_unbounded(banks):
    row = boot(banks).iloc[2]
    assert (row.n0_low, row.n0_high, row.status) == (row.removed, np.inf, "weak")


@pytest.mark.slow
def test_memory_does_not_grow_with_groups_times_replicates():
    log = logbook([20] * 300)  # 12 million resampled periods
    tracemalloc.start()
    boot(log, n_boot=2000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12e6 * 8 / 2


def test_too_few_replicates_are_refused():
    with pytest.raises(dpl.DepletionError, match="n_boot must be a whole number of at least 39"):
        boot(logbook(), n_boot=10)


def test_removals_bootstrap_is_never_narrower_than_its_profile():
    log = dpl.simulate(50, -np.log(0.7), 1, periods=3, replicates=300, seed=0)
    options = {"by": "replicate", "errors": "ignore", "n_boot": 199, "seed": 0}
    profile, boot = (
        log.depletion.fit("~ removal(catch)", ci=ci, **options) for ci in ("profile", "bootstrap")
    )
    assert ((boot.n0_low <= profile.n0_low) & (boot.n0_high >= profile.n0_high)).all()
