"""The parameters that the groups of a fit share."""

import numpy as np
import pandas as pd

from ..._engine.estimate import Term
from ..._errors import DepletionError
from ..._fitting import Solved
from ..._logbook.implied import pool_names
from ..._numerics.arrays import Array
from ..._numerics.distributions import t_two_sided
from ..._pooling.summaries.coefficients import Coefficients
from .frames import HEADERS


@np.errstate(all="ignore")
def coefficients(solved: Solved) -> pd.DataFrame:
    """Give a row for each parameter that groups share."""
    if solved.pools is None:
        raise DepletionError(
            "These groups were fitted alone, and share no coefficient. Fit with q=, share_q= "
            "or abundance=, or see each group's own terms in tidy()."
        )
    found = _of_one_slope(solved) if solved.pooled is None else solved.pooled.coefficients
    labels = found.distinct_labels
    if len(labels) != len(found.p_value):
        labels = [("q", name) for name in pool_names(solved.keys, solved.pools, _firsts(solved))]
    statistic = np.where(np.isnan(found.p_value), np.nan, found.terms.value / found.terms.se)
    names = {"part": [part for part, _ in labels], "term": [term for _, term in labels]}
    figures = zip(HEADERS, (*found.terms.parts, statistic, found.p_value), strict=True)
    return pd.DataFrame(names | dict(figures))


def kinds_of_coefficients(solved: Solved) -> list[str]:
    """Give the kind of each row of `coefficients`, as `Coefficients` defines them."""
    kinds = [] if solved.pooled is None else solved.pooled.coefficients.kinds
    return kinds or ["fixed"] * len(coefficients(solved))


def random_effects(solved: Solved) -> pd.DataFrame:
    """Give a row for each level of each random term."""
    effects = solved.pooled.effects if solved.pooled else []
    if effects is None:
        raise DepletionError("This fit was stored without its random effects. Fit it again.")
    if not effects:
        raise DepletionError(
            "This fit has no random term with a fitted group. Add one to q= or abundance=, as "
            "in q='~ (1 | site)'."
        )
    headers = "part", "term", "level", "estimate", "std_error"
    tables = (
        pd.DataFrame(dict(zip(headers, vars(each).values(), strict=True))) for each in effects
    )
    return pd.concat(tables, ignore_index=True)


def _firsts(solved: Solved) -> Array:
    """Give a group from each pool of a shared q that had any to fit."""
    assert solved.pools is not None
    joined = solved.fitted if solved.pooled is None else solved.pooled.components.clusters >= 0
    groups = np.flatnonzero(joined)
    return groups[np.unique(solved.pools[groups], return_index=True)[1]]


def _of_one_slope(solved: Solved) -> Coefficients:
    """Put the slope of each pool's regression on the scale of log q."""
    first, q = _firsts(solved), solved.found.q
    value, low, high = (np.log(np.maximum(part[first], 0)) for part in (q.value, q.low, q.high))
    se, df = np.abs(q.se / q.value)[first], solved.found.goodness.df_resid[first]
    return Coefficients([], Term(value, se, low, high), t_two_sided(value / se, df), [])
