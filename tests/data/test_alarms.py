"""Warnings of lost passes: they come when zeros were left out, and seldom otherwise."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import depletion_formula as dpl
import depletion_formula.dask
from tests.support import logbook

OPTIONS = {"formula": "~ removal(catch)", "by": "site", "time": "pass", "errors": "ignore"}


def table(runs):
    rows = [(site, n, c) for site, run in enumerate(runs) for n, c in enumerate(run, 1)]
    return pd.DataFrame(rows, columns=["site", "pass", "catch"])


def survey(seed, stock, passes):
    rng = np.random.default_rng(seed)
    stocks, chances = stock * rng.lognormal(0, 0.7, 15), rng.beta(9, 6, 15)
    lengths = rng.choice(passes, 15)
    sites = zip(stocks, chances, lengths, strict=True)
    return table(rng.poisson(n * p * (1 - p) ** np.arange(k)) for n, p, k in sites)


def is_doubted(rows):
    with warnings.catch_warnings(record=True, action="always") as caught:
        dpl.fit(rows, **OPTIONS)
    return any("earlier pass" in str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.parametrize("stock", [6, 25, 100])
def test_passes_that_differ_by_design_seldom_draw_it(stock):
    assert np.mean([is_doubted(survey(seed, stock, [2, 3, 3, 4])) for seed in range(60)]) <= 0.05


@pytest.mark.slow
def test_one_written_zero_does_not_silence_it():
    tables = (survey(seed, 8, [3]) for seed in range(40))
    kept = (t[(t.catch > 0) | (t.index == t.catch.idxmin())] for t in tables)
    assert np.mean(list(map(is_doubted, kept))) > 0.85


def test_a_tally_is_never_sent_back():
    rows = table([(30, 12, 5), (4, 1), (3,), (5, 1)])
    assert is_doubted(rows)
    made = rows.depletion.tally("site", "pass", count="catch", fished=rows[["site", "pass"]])
    assert made.n_passes.tolist() == [3, 3, 3, 2, 2, 1, 2, 2]
    assert not is_doubted(made)
    assert not is_doubted(pd.concat([made, table([(9, 4, 2)]).assign(site=9)]))
    lazy = dd.from_pandas(made, 2).depletion.fit(**OPTIONS)
    assert lazy.compute(scheduler="sync").removed.tolist() == [47, 5, 3, 6]


def test_species_may_be_pooled_and_days_taken_off():
    rows = table([(30, 12, 5), (4, 1)]).rename(columns={"site": "species"}).assign(site="x")
    assert dpl.fit(rows, **OPTIONS).removed[0] == 52
    log = logbook([20], noise=0.02).assign(day=lambda d: d.day + d.day // 6)
    assert dpl.fit(log, "~ generalized(catch, effort)", time="day").n_obs[0] == 20
    with pytest.warns(dpl.DepletionWarning, match="unevenly spaced"):
        dpl.fit(log, "~ generalized(catch, effort, m=0.01)", time="day")
