from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import depletion_formula as dpl
from depletion_formula._results.report.html import render_plot
from tests.support import KINDS, LESLIE, SHRIMP, logbook


def test_the_line_is_carried_to_the_stock(alamagan):
    axes = alamagan.depletion.model(SHRIMP).plot()
    assert (axes.get_xlabel(), axes.get_ylabel()) == (
        "Cumulative catch [kg]",
        "Catch rate [kg/trap_night]",
    )
    assert_allclose(axes.lines[0].get_xydata()[0], [0, 3.333358], atol=1e-6)
    assert_allclose(axes.lines[1].get_xydata()[-1], [1712.5496, 0], atol=1e-4)
    assert "1,100 to 6,000" in axes.texts[0].get_text()


def test_delury_draws_the_logarithm_on_effort(alamagan):
    axes = alamagan.depletion.model("~ delury(standard, effort)").plot()
    assert axes.get_xlabel() == "Cumulative effort [trap_night]"
    assert_allclose(axes.collections[0].get_offsets()[0], [10, np.log(62.52 / 20)])


def test_unused_points_are_hollow():
    filled, hollow, _ = logbook().depletion.model(LESLIE, subset="day > 2").plot().collections
    assert (len(filled.get_offsets()), len(hollow.get_offsets())) == (10, 2)
    assert len(hollow.get_facecolors()) == 0


def test_an_unbounded_limit_is_an_arrow(banks):
    axes = banks.depletion.model(LESLIE, by="bank").plot("estimates")
    (arrows,) = (line for line in axes.lines if line.get_marker() == ">")
    assert list(arrows.get_ydata()) == [2]


def test_composition_is_each_categorys_share(laysan):
    axes = laysan.depletion.model("~ leslie([legal, sublegal, berried], effort)").plot(
        "composition"
    )
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [
        "berried",
        "sublegal",
        "legal",
    ]
    assert (
        np.isclose(axes.collections[0].get_paths()[0].vertices, [1, 2133 / 4133]).all(axis=1).any()
    )
    with pytest.raises(dpl.DepletionError, match="needs categories"):
        laysan.depletion.model("~ leslie(legal, effort)").plot("composition")


@pytest.mark.slow
def test_facets_are_capped_and_can_be_chosen():
    fit = logbook([8] * 30).depletion.model(LESLIE, by="bank")
    with pytest.warns(dpl.DepletionWarning, match="first 24 of 30.*groups="):
        assert len(fit.plot()) == 24
    own = plt.subplots(2)[1]
    assert list(fit.plot(groups=[29, 3], ax=own)) == list(own)
    assert [axes.get_title() for axes in own] == ["29", "3"]
    with pytest.raises(dpl.DepletionError, match="2 panels"):
        fit.plot(groups=[1, 2], ax=own[0])
    with pytest.raises(dpl.DepletionError, match="Did you mean 'residuals'"):
        fit.plot("resid")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_dollars_stay_text_and_a_failed_group_is_drawn(kind):
    name = r"$\nonsense{$"  # fails to draw if it is read as mathematics
    log = (
        logbook((10, 10, 1))
        .assign(bank=lambda d: name + d.bank.astype(str))
        .rename(columns={"day": name})
    )
    log.loc[3, "catch"] = np.nan
    figure = np.ravel(
        log.depletion.model(LESLIE, by="bank", time=name, errors="ignore").plot(kind)
    )[0].figure
    figure.canvas.draw()
    assert any(name in text.get_text() for text in figure.findobj(plt.Text))


@pytest.mark.slow
def test_a_retrospective_keeps_its_lower_limit_in_the_frame_and_has_one_legend(banks):
    fit = banks.depletion.model(LESLIE, by="bank")
    grid, lows = fit.plot("retrospective"), fit.retrospective().groupby("bank").n0_low.max()
    assert all(axes.get_ylim()[1] > low for axes, low in zip(grid, lows, strict=True))
    grid[0].figure.canvas.draw()
    (legend,) = filter(None, (axes.get_legend() for axes in grid))
    assert not any(legend.get_window_extent().overlaps(axes.bbox) for axes in grid)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fit", "stock", "retrospective"])
def test_long_texts_keep_to_their_panels(banks, kind):
    banks = banks.assign(bank=banks.bank.astype(str) + " bank" * 12, catch=1e4 * banks.catch)
    units = {"catch": "lobster", "effort": "trap_night"}
    grid = banks.depletion.model(LESLIE, by="bank", units=units).plot(kind)
    figure = grid[0].figure
    figure.canvas.draw()
    boxes = [t.get_window_extent() for a in grid for t in (a.title, a.yaxis.label, *a.texts)]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_an_open_stock_has_limits(necker):
    for options in ("", ", ratio=1.01"):
        fit = necker.depletion.model(f"~ allen(catch, effort{options})")
        x, y = fit.plot("stock").collections[0].get_paths()[0].vertices.T
        limits = fit.estimates().loc[0, ["n0_low", "n0_high"]].tolist()
        assert_allclose([y[x == 1].min(), y[x == 1].max()], limits, rtol=1e-3)


def test_what_is_on_the_axes_keeps_its_label():
    axes = plt.Figure().subplots()
    own = axes.axhline(80, label="quota"), axes.scatter([1], [1], label="survey")
    dpl.model(logbook(), LESLIE).plot("catch", ax=axes)
    assert [artist.get_label() for artist in own] == ["quota", "survey"]
    assert {"observed", "predicted"} < set(axes.get_legend_handles_labels()[1])


def test_points_are_light_on_a_dark_style():
    with plt.style.context("dark_background"):
        axes = dpl.model(logbook(), LESLIE).plot(ax=plt.Figure().subplots())
    assert axes.collections[0].get_facecolor()[0, :3].min() > 0.7


@pytest.mark.slow
def test_a_reports_pictures_are_the_same_under_any_style():
    solved = dpl.model(logbook(), LESLIE)._state
    with plt.style.context(["dark_background", {"text.usetex": True, "savefig.bbox": "tight"}]):
        styled = render_plot(solved, "fit")
    assert styled == render_plot(solved, "fit")


def test_the_separate_estimates_beside_a_mixed_model_use_the_data_alone():
    log, formula = logbook((12, 12, 12)), "~ generalized(catch, effort)"
    log["catch"] *= np.exp(0.1 * (log.temp - log.temp.mean()))
    axes = log.depletion.model(formula, by="bank", q="~ temp").plot("pooling")
    (separate,) = (line for line in axes.lines if line.get_label() == "alone")
    assert_allclose(separate.get_xdata(), log.depletion.fit(formula, by="bank").n0)
