"""Marks, avoidance and huggins work with every other option, or say why they do not."""

import pickle
from itertools import combinations

import dask.dataframe as dd
import numpy as np
import pytest

import depletion_formula as dpl
import depletion_formula.dask
from tests.benchmarks.capture import HUGGINS, MARKS, Survey

pytestmark = pytest.mark.filterwarnings("ignore::depletion_formula.DepletionWarning")
SURVEY = Survey(sites=6, fish=150, size=1e6, marked_sites=3, sd_site=0)
FORMULAS = {
    "marks": MARKS,
    "avoidance": "~ removal(cbind(p1, p2, p3), avoidance=0.1)",
    "huggins": HUGGINS,
}
OPTIONS = {
    "q": {"q": "~ x + (1 | river)"},
    "abundance": {"abundance": "~ x"},
    "share_q": {"share_q": True},
    "share_q by key": {"share_q": "river"},
    "wald": {"ci": "wald"},
    "bootstrap": {"ci": "bootstrap", "n_boot": 49, "seed": 0},
    "subset": {"subset": "x > 0"},
    "time": {"time": "x"},
    "keep": {"keep": "x"},
    "method": ", method='zippin'",
    "avoidance": ", avoidance=0.1",
    "mixture": ", mixture='poisson'",
}
ALWAYS_REFUSED = {
    "marks": {"share_q by key", "bootstrap", "subset", "time", "method", "avoidance"},
    "avoidance": {"subset", "time", "method", "avoidance"},
    "huggins": {"abundance", "share_q by key", "bootstrap", "subset", "time", "method", "mixture"},
}
POOLS = {"q", "abundance", "share_q", "share_q by key"}


def table_of(kind):
    table = Survey(**vars(SURVEY) | {"formula": FORMULAS[kind]}).table(SURVEY.fished(0))
    return table.assign(river=table.site % 2, x=np.sin(table.site))


def is_refused(kind, names):
    return bool(
        names & ALWAYS_REFUSED[kind]
        or ("mixture" in names and "abundance" not in names)
        or ("bootstrap" in names and names & POOLS)
        or names in ({"q", "share_q"}, {"q", "share_q by key"}, {"abundance", "share_q by key"})
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", FORMULAS)
def test_every_pair_of_options(kind):
    table, truth = table_of(kind), len(SURVEY.fished(0))
    for pair in combinations(OPTIONS, 2):
        formula, options = FORMULAS[kind], {}
        for given in map(OPTIONS.get, pair):
            if isinstance(given, str):
                formula = f"{formula[:-1]}{given})"
            elif not options.keys() & given.keys():
                options |= given
            else:
                break
        else:
            if is_refused(kind, set(pair)):
                with pytest.raises(dpl.DepletionError):
                    table.depletion.fit(formula, by=["river", "site"], **options)
            else:
                found = table.depletion.fit(formula, by=["river", "site"], **options)
                assert found.n0.sum() == pytest.approx(truth, 0.15), pair


@pytest.mark.slow
@pytest.mark.parametrize("kind", FORMULAS)
def test_every_method_of_the_fit(kind, tmp_path):
    table = table_of(kind)
    fit = table.depletion.model(FORMULAS[kind], by="site")
    again = pickle.loads(pickle.dumps(fit))
    assert again.summary() == fit.summary()
    assert again.total(weight=2).equals(fit.total(weight=2))
    left = fit.estimates().n0 - fit.estimates().removed
    assert np.allclose(fit.predict().stock, left)
    assert (fit.quota(escapement=0).quota < left).all()
    assert FORMULAS[kind] in fit.report(tmp_path / "page.html").read_text("utf-8")
    with pytest.raises(dpl.DepletionError, match="harder to catch"):
        fit.forecast(1)
    lazy = dd.from_pandas(table, 2).depletion
    if kind == "avoidance":
        found = lazy.fit(FORMULAS[kind], by="site").compute().sort_values("site")
        assert np.allclose(found.n0, fit.estimates().n0)
        assert np.allclose(fit.retrospective().n0[2::3], fit.estimates().n0)
    else:
        with pytest.raises(dpl.DepletionError, match="in one place"):
            lazy.fit(FORMULAS[kind], by="site")
