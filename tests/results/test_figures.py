"""Figures for people."""

import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import depletion_formula as dpl
from depletion_formula._results.summary import DisplayEstimate, format_rounded_down
from depletion_formula._results.totals import describe_trend

WORDS = {"": 1, "million": 1e6, "billion": 1e9, "trillion": 1e12}


def read(text):
    digits, _, word = text.partition(" ")
    return float(digits.replace(",", "")) * WORDS[word]


@pytest.mark.parametrize(
    ("figure", "text"),
    [
        (DisplayEstimate(9_406_621_746, 7.1e9, 1.34e10), "9.4 billion (7.1 billion to 13 billion)"),
        (DisplayEstimate(1712.5, 1148.8, 6004.3), "1,700 (1,100 to 6,000)"),
        (DisplayEstimate(1712.5, 1705.2, 1720.9), "1,712 (1,705 to 1,721)"),
        (DisplayEstimate(999_700, 8e5, math.inf), "1.0 million (800,000 or more)"),
        (DisplayEstimate(0.00194643, -0.0004, 0.00345, 0), "0.0019 (0 to 0.0034)"),
        (DisplayEstimate(0.97, 0.9, 1.04, 0, 1), "0.97 (0.90 to 1)"),
        (DisplayEstimate(2400, 1581, 9000, 1581), "2,400 (1,581 to 9,000)"),
        (DisplayEstimate(2400, 1543, 9000, 1541), "2,400 (1,543 to 9,000)"),
        (DisplayEstimate(9 + 2e-10, 9, 10, 9), "9 (9 to 10)"),
        (DisplayEstimate(math.nan, 4.1e9, math.inf), "4.1 billion or more"),
        (DisplayEstimate(0.0133, math.nan, math.nan), "0.0133"),
        (DisplayEstimate(0.5, -math.inf, 0.8), "0.50 (up to 0.80)"),
    ],
)
def test_digits_follow_the_limits(figure, text):
    assert figure.format_with_ci() == text


@pytest.mark.slow
@given(st.floats(1e-6, 1e13), st.floats(1e-3, 0.99), st.floats(1e-3, 50), st.floats(0, 1))
def test_rounding_keeps_the_order_the_floor_and_most_of_the_width(value, down, up, floor):
    low, high = value * (1 - down), value * (1 + up)
    figure = DisplayEstimate(value, low, high, low * floor)
    shown = [
        read(each) for each in (figure.low_text, figure.value_text, figure.ci_text.split(" to ")[1])
    ]
    assert low * floor * 0.995 <= shown[0] <= shown[1] <= shown[2]
    assert abs(shown[0] - low) <= (value - low) / 2
    assert abs(shown[2] - high) <= (high - value) / 2
    assert 0.9 * value <= read(format_rounded_down(value)) <= value * (1 + 1e-8)


@pytest.mark.parametrize(
    ("percents", "text"),
    [
        ((-4, -7, -1), "falls 4% a year (1 to 7%)"),
        ((12, 3, 22), "rises 12% a year (3 to 22%)"),
        ((1, -4, 6), "has no clear trend (from a fall of 4% to a rise of 6% a year)"),
    ],
)
def test_a_trend_in_words(percents, text):
    assert describe_trend(np.log1p(np.array(percents) / 100 * 1.001), "Year") == text


@pytest.mark.slow
@pytest.mark.parametrize("model", ["generalized(catch, effort)", "leslie(catch, effort, ar1=True)"])
@pytest.mark.parametrize("ci", ["profile", "wald"])
def test_a_summary_has_nothing_impossible_and_no_end_of_a_grid(banks, model, ci):
    rising = banks.query("bank == 'Laysan'").assign(
        bank="rising", catch=lambda d: d.effort * d.index
    )
    fit = dpl.model(
        banks.merge(rising, "outer").sort_values("date"),
        f"~ {model}",
        by="bank",
        ci=ci,
        errors="ignore",
    )
    assert (fit.tidy().query("term == 'q'").conf_low < 0).any()  # frames keep what was found
    lines = re.findall(r"^  (n0|q|cpue0|rho) +(.*)", fit.summary(), re.MULTILINE)
    assert not any(re.search(r"(?<!e)-\d", text) for term, text in lines if term != "rho")
    # Six months say nothing of ρ, and the frame has the top of its grid for a limit.
    assert fit.tidy().query("term == 'rho' and bank == 'Necker II'").conf_high.item() > 0.84
    assert re.search(r"or more|no limits", [text for term, text in lines if term == "rho"][2])
    assert ("q", "none: fishing did not lower the catch rate") in lines


def test_plots_count_in_billions():
    log = dpl.simulate(9.4e9, 1e-3, 80, periods=12, noise="lognormal", sigma=0.05, seed=0)
    axes = log.depletion.model("~ leslie(catch, effort)").plot()
    axes.figure.canvas.draw()
    assert axes.xaxis.get_offset_text().get_text() == "billions"
    assert re.match(r"n0 \d\.\d billion \(", axes.texts[-1].get_text())
