"""A term's name, and a term that cannot be identified, change nothing about the other terms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import depletion_formula as dpl
from tests.support import logbook

WIDE = "~ removal(cbind(p1, p2, p3))"


def sites(chances=(0.5, 0.5, 0.5), size=30, seed=0):
    """Make sites whose log stock falls by 0.4 for each unit of x."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"site": range(size), "x": np.linspace(-1.5, 1.5, size)})
    left = rng.poisson(200 * np.exp(-0.4 * table.x))
    for number, chance in enumerate(chances, 1):
        table[f"p{number}"] = rng.binomial(left, chance)
        left = left - table[f"p{number}"].to_numpy()
    return table


@pytest.mark.slow
@pytest.mark.parametrize("name", ["size", "sd", "m"])
@pytest.mark.parametrize("formulas", [{"abundance": "~ x"}, {"q": "~ x + (1 | .)"}])
def test_a_covariate_may_have_the_name_of_a_parameter(name, formulas):
    plain = sites().depletion.model(WIDE, by="site", **formulas)
    renamed = {part: text.replace("x", name) for part, text in formulas.items()}
    fit = sites().rename(columns={"x": name}).depletion.model(WIDE, by="site", **renamed)
    found = fit.coefficients()
    assert_allclose(found.iloc[:, 2:], plain.coefficients().iloc[:, 2:])
    assert not found.duplicated(["part", "term"]).any()

    def printed(fit):
        rows = fit.summary().split("\n\n")[1].splitlines()[1:]
        return [row.split()[-4:] for row in rows]

    assert printed(fit) == printed(plain)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["q", "n0", "cpue0", "rho"])
def test_a_summary_lists_a_covariate_beside_the_parameter_of_its_name(name):
    def printed(covariate):
        log = logbook((20,)).rename(columns={"temp": covariate})
        text = log.depletion.model(f"~ generalized(catch, effort) + {covariate}").summary()
        return [line.split()[1:] for line in text.splitlines()[3:]]

    assert printed(name) == printed("temp")


def test_a_stored_coefficient_that_was_taken_for_the_size_is_repaired():
    fit = sites().rename(columns={"x": "size"}).depletion.model(WIDE, by="site", abundance="~ size")
    restore, (kind, state) = pickle.loads(pickle.dumps(fit)).__reduce__()
    table, row = state["pooled"]["coefficients"], state["pooled"]["kinds"].index("size") - 1
    table[[0, 2, 3], row] = np.exp(table[[0, 2, 3], row])  # as format 4 held it
    table[1, row] *= table[0, row]
    del state["pooled"]["kinds"]
    found = restore(kind, state | {"format": 4}).coefficients()
    assert_allclose(found.iloc[:, 2:6], fit.coefficients().iloc[:, 2:6])


@pytest.mark.parametrize("mixture", ["poisson", "negative-binomial"])
def test_a_slope_is_right_although_the_intercept_cannot_be_identified(mixture):
    table = sites((0.4, 0.3, 0.5)).melt(["site", "x"], var_name="pass", value_name="catch")
    formulas = {"q": "~ 0 + factor(pass)", "abundance": "~ x", "errors": "ignore"}
    with pytest.warns(dpl.DepletionWarning, match="cannot identify"):
        fit = table.depletion.model(
            f"~ removal(catch, mixture={mixture!r})", by="site", time="pass", **formulas
        )
    found = fit.coefficients().query("part == 'abundance'").set_index("term").estimate
    assert np.isnan(found["Intercept"])
    assert found["x"] == pytest.approx(-0.4, abs=0.05)


@pytest.mark.parametrize("term", ["offset(log(seconds / 60))", "log(seconds)"])
def test_a_last_pass_without_effort_or_catch_was_not_fished(term):
    table = sites(size=8).melt(["site", "x"], var_name="pass", value_name="catch")
    table["seconds"] = np.random.default_rng(0).uniform(55, 65, len(table))
    table.loc[table.eval("site < 3 and `pass` == 'p3'"), ["catch", "seconds"]] = 0
    options = {"by": "site", "time": "pass", "q": f"~ {term}"}
    fished = table.assign(
        catch=table.catch.where(table.seconds > 0), seconds=table.seconds.replace(0, 60)
    )
    found, known = (t.depletion.fit("~ removal(catch)", **options) for t in (table, fished))
    assert_allclose(found[["n0", "n0_high", "n_obs"]], known[["n0", "n0_high", "n_obs"]], rtol=1e-6)
