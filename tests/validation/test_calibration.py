"""A quick, seeded slice of tests/benchmarks/calibration.py."""

import pytest

from tests.benchmarks.calibration import cell


@pytest.mark.parametrize("noise", ["binomial", "lognormal"])
@pytest.mark.parametrize(("periods", "removed"), [(5, 0.2), (15, 0.45), (30, 0.7)])
def test_leslie(noise, periods, removed):
    assert 0.93 <= cell("leslie", noise, periods, removed, 4000)["profile_coverage"] <= 0.97


@pytest.mark.parametrize(
    ("model", "noise", "periods", "removed"),
    [
        ("delury", "lognormal", 15, 0.45),
        ("gould_pollock", "binomial", 8, 0.45),
        ("allen, ratio known, weighted", "binomial", 15, 0.7),
        ("allen, ratio estimated, weighted", "binomial", 15, 0.45),
        ("leslie, ar1=True", "lognormal", 8, 0.2),
        ("leslie, ar1=True", "autocorrelated", 8, 0.7),
        ("leslie, ar1=True", "autocorrelated", 30, 0.2),
        ("carle-strub", "binomial", 2, 0.2),
        ("carle-strub", "binomial", 3, 0.7),
        ("schnute", "binomial", 5, 0.7),
    ],
)
def test_other_models_where_their_assumptions_hold(model, noise, periods, removed):
    assert cell(model, noise, periods, removed, 3000)["profile_coverage"] >= 0.93
