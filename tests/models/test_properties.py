"""What must hold for any logbook."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.support import ANY_EFFECT, FORMULAS, LESLIE, NUMBERS, bare, logbook, series

logbooks = st.builds(
    logbook,
    st.lists(st.integers(1, 40), min_size=1, max_size=4),
    st.integers(0, 999),
    st.sampled_from([0.05, 0.3]),
)
factors = st.sampled_from([1e-6, 0.37, 1e3, 1e12])
every_model = pytest.mark.parametrize("formula", FORMULAS)
few = settings(max_examples=6)


def fit(log, formula=LESLIE, **options):
    return bare(log.depletion.fit(formula, by="bank", errors="ignore", **options))


def assert_same(a, b, formula, scale=1):
    assert a.status.tolist() == b.status.tolist()
    # A minimum is found to the square root of the precision of a root.
    assert_allclose(a[NUMBERS], b[NUMBERS] * scale, rtol=1e-8 if formula == LESLIE else 1e-4)


@pytest.mark.slow
@every_model
@few
@given(logbooks)
def test_a_group_is_the_same_alone_and_beside_a_giant(formula, log):
    giant = logbook((20,)).assign(bank=-1, catch=lambda d: d.catch * 1e12)
    together = fit(pd.concat([giant, log]), formula).iloc[[1]]
    assert_same(together, fit(log.query("bank == 0"), formula), formula)


@pytest.mark.slow
@every_model
@few
@given(logbooks, factors)
def test_scaling_catch_scales_n0_and_scaling_effort_does_not(formula, log, factor):
    found = fit(log, formula)
    assert_same(
        fit(log.assign(catch=log.catch * factor), formula), found, formula, [factor] * 4 + [1] * 4
    )
    assert_same(
        fit(log.assign(effort=log.effort * factor), formula),
        found,
        formula,
        [1] * 4 + [1 / factor] * 4,
    )


@pytest.mark.slow
@given(logbooks, st.integers(0, 99))
def test_row_order_is_irrelevant_with_time(log, seed):
    shuffled = log.sample(frac=1, random_state=seed)
    pd.testing.assert_frame_equal(fit(shuffled, time="day"), fit(log))


@pytest.mark.slow
@given(logbooks)
def test_kilograms_and_pounds_give_one_stock(log):
    pounds = log.assign(catch=log.catch / 0.45359237).depletion.fit(
        LESLIE, by="bank", units={"catch": "lb"}, errors="ignore"
    )
    assert_allclose(pounds.n0.pint.to("kg").pint.magnitude.astype(float), fit(log).n0, rtol=1e-8)


@pytest.mark.slow
@given(logbooks)
@ANY_EFFECT
def test_the_input_is_never_changed(log):
    before = log.copy()
    fit(log, f"{LESLIE} + temp", time="day", units={"catch": "kg"}, subset="day > 1")
    labelled = log.depletion.with_units(effort="trap")
    labelled.loc[0, "temp"] = -1
    pd.testing.assert_frame_equal(log, before)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::depletion_formula.DepletionWarning")
@pytest.mark.parametrize(
    "formula", [*FORMULAS, "~ removal(catch)", "~ removal(catch, method='schnute')"]
)
def test_no_confident_wrong_number_from_ragged_sparse_data(formula):
    rng = np.random.default_rng(0)
    bank = np.repeat(np.arange(600), rng.integers(1, 9, 600))
    log = series(
        rng.choice([0, 0, 1, 2, 3, 50, 10**6], len(bank)),
        rng.choice([0, 1, 1, 1, 2, 40], len(bank)),
        bank=bank,
    )
    model = log.depletion.model(formula, by="bank", errors="ignore")
    found = model.estimates()
    assert not (found[["n0", "n0_low", "n0_se"]] < 0).any(axis=None)
    assert not ((found.n0 < found.n0_low) | (found.n0 > found.n0_high)).any()
    stated = found[found.status.isin(["ok", "weak", "below_catch"])]
    assert stated[NUMBERS].notna().all(axis=None)
    assert np.isfinite(found.query("status == 'ok'").n0_high).all()
    assert np.isinf(found.query("status in ['weak', 'no_decline']").n0_high).all()
    assert found.query("status == 'no_decline'").n0_low.notna().all()
    if "allen" not in formula:
        assert (
            found.query("status in ['ok', 'weak']").eval("n0_low >= removed * (1 - 1e-9)")
        ).all()
    assert not (model.augment().stock < 0).any()
    assert not model.diagnose().p_value.dropna().between(0, 1).eq(False).any()
    assert not (model.predict().drop(columns="bank") < 0).any(axis=None)
