"""The parameters that the groups of a fit share."""

import numpy as np
import pandas as pd

from ..._engine.estimate import ParamEstimate
from ..._errors import DepletionError
from ..._fitting import FitState
from ..._logbook.implied import make_pool_labels
from ..._numerics.arrays import Array
from ..._numerics.distributions import t_two_sided_p_value
from ..._pooling.summaries.coefficients import CoefficientTable
from .frames import TIDY_COLUMNS


@np.errstate(all="ignore")
def coefficients(state: FitState) -> pd.DataFrame:
    """Give a row for each parameter that groups share."""
    if state.pools is None:
        raise DepletionError(
            "These groups were fitted alone, and share no coefficient. Fit with q=, share_q= "
            "or abundance=, or see each group's own terms in tidy()."
        )
    found = (
        _shared_slope_to_coefficients(state) if state.mixed is None else state.mixed.coefficients
    )
    labels = found.distinct_labels
    if len(labels) != len(found.p_value):
        labels = [
            ("q", name)
            for name in make_pool_labels(state.keys, state.pools, _find_first_group_per_pool(state))
        ]
    statistic = np.where(
        np.isnan(found.p_value), np.nan, found.estimates.value / found.estimates.se
    )
    names = {"part": [part for part, _ in labels], "term": [term for _, term in labels]}
    figures = zip(TIDY_COLUMNS, (*found.estimates.as_tuple, statistic, found.p_value), strict=True)
    return pd.DataFrame(names | dict(figures))


def get_coefficient_kinds(state: FitState) -> list[str]:
    """Give the kind of each row of `coefficients`, as `CoefficientTable` defines them."""
    kinds = [] if state.mixed is None else state.mixed.coefficients.kinds
    return kinds or ["fixed"] * len(coefficients(state))


def random_effects(state: FitState) -> pd.DataFrame:
    """Give a row for each level of each random term."""
    effects = state.mixed.random_effects if state.mixed else []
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


def _find_first_group_per_pool(state: FitState) -> Array:
    """Give a group from each pool of a shared q that had any to fit."""
    assert state.pools is not None
    joined = state.is_fitted if state.mixed is None else state.mixed.components.cluster_index >= 0
    groups = np.flatnonzero(joined)
    return groups[np.unique(state.pools[groups], return_index=True)[1]]


def _shared_slope_to_coefficients(state: FitState) -> CoefficientTable:
    """Put the slope of each pool's regression on the scale of log q."""
    first, q = _find_first_group_per_pool(state), state.estimate.q
    value, low, high = (np.log(np.maximum(part[first], 0)) for part in (q.value, q.low, q.high))
    se, df = np.abs(q.se / q.value)[first], state.estimate.fit_statistics.df_resid[first]
    return CoefficientTable(
        [], ParamEstimate(value, se, low, high), t_two_sided_p_value(value / se, df), []
    )
