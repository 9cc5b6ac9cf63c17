"""Agreement with FSA and fishmethods; see reference/README.md."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import reference

WALD = ["n0", "n0_se", "n0_low", "n0_high", "q"]


@pytest.mark.parametrize("model", ["leslie", "delury"])
@pytest.mark.parametrize("cumulative", ["start", "midpoint"])
def test_regressions(model, cumulative):
    formula = f"~ {model}(catch, effort, cumulative={cumulative!r})"
    found = reference("effort_cases").depletion.fit(formula, by="case", time="period", ci="wald")
    expected = reference("effort_results").query("model == @model and cumulative == @cumulative")
    assert_allclose(found[[*WALD, "q_se"]], expected[[*WALD, "q_se"]], rtol=1e-8)


@pytest.mark.slow
def test_gould_pollock():
    found = reference("effort_cases").depletion.fit("~ gould_pollock(catch, effort)", by="case")
    expected = reference("effort_results").query("model == 'gould_pollock'")
    # fishmethods rounds n0, and its optimiser stops at about five digits.
    assert_allclose(found.n0, expected.n0, atol=0.5, rtol=1e-5)
    assert_allclose(found.q, expected.q, rtol=1e-4)


def removal(method, **options):
    expected = reference("pass_results").query("method == @method")
    cases = reference("pass_cases").query("case in @expected.case")
    return cases.depletion.fit(
        f"~ removal(catch, method={method!r})", by="case", **options
    ), expected


@pytest.mark.parametrize(
    "method", ["carle-strub", "zippin", "burnham", "seber2", "seber3", "robson-regier"]
)
def test_removal_with_wald_limits(method):
    found, expected = removal(method, ci="wald")
    assert_allclose(found[WALD], expected[WALD], rtol=1e-8)


@pytest.mark.parametrize("method", ["moran", "schnute"])
def test_removal_with_profile_limits(method):
    found, expected = removal(method)
    assert_allclose(found.n0, expected.n0, atol=2e-4)
    assert_allclose(found.q, expected.q, rtol=1e-4)
    limits = ["n0_low", "n0_high"]
    assert_allclose(found[limits], expected[limits], atol=0.1)  # one step of FSA's grid
    assert ((found.status == "weak") == np.isinf(expected.n0_high).to_numpy()).all()
