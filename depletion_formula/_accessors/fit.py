"""Write down how a fit was made.

`fit` and `model`, as functions.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pint

from .._fitting import CallRecord
from .._frames.groups import By
from .._frames.periods import TimeSpec
from .._messages import FormulaError, collect_warnings
from .._results.fit import Fit
from .._results.summary import report_failed_groups
from .._results.tables import estimates
from .._version import __version__
from .pipeline import FitRequest, as_frame

_MAX_RECORDED_ITEMS = 50


def record_call(
    function: Callable[..., Any], given: Mapping[str, Any], notes: list[str]
) -> CallRecord:
    """Keep the options that differ from a function's defaults, and the warnings."""
    options = inspect.signature(function).parameters
    arguments = {
        name: text
        for name, value in given.items()
        if options[name].default is not inspect.Parameter.empty
        and (text := _format_argument(value)) not in (repr(options[name].default), "{}")
    }
    return CallRecord(__version__, arguments, list(dict.fromkeys(notes)))


def _format_argument(value: Any) -> str:
    """Write a value as Python or, if it holds data, say what it was."""
    if isinstance(value, Mapping) and len(value) <= _MAX_RECORDED_ITEMS:
        return (
            "{"
            + ", ".join(f"{_format_argument(k)}: {_format_argument(v)}" for k, v in value.items())
            + "}"
        )
    if isinstance(value, list | tuple) and len(value) <= _MAX_RECORDED_ITEMS:
        return f"[{', '.join(map(_format_argument, value))}]"
    if isinstance(value, np.generic):
        return repr(value.item())
    if isinstance(value, pint.Unit) or (isinstance(value, pint.Quantity) and not np.ndim(value.m)):
        return repr(str(value))
    if isinstance(value, pd.Grouper):
        freq = getattr(value.freq, "freqstr", None)
        parts = {"key": value.key, "level": value.level, "freq": freq}
        return f"pd.Grouper({', '.join(f'{k}={v!r}' for k, v in parts.items() if v is not None)})"
    if isinstance(value, pd.Timestamp):
        return f"pd.{value!r}"
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    name = getattr(value, "name", None) or getattr(value, "__name__", None)
    return f"<{type(value).__name__}{f' {name}' if name else ''}>"


Method = Callable[..., Any]


def fit(
    data: Any,
    formula: str | Sequence[str],
    *,
    by: By = None,
    time: TimeSpec = None,
    freq: str | None = None,
    subset: str | None = None,
    units: Mapping[Any, Any] | None = None,
    share_q: By = False,
    q: str | None = None,
    abundance: str | None = None,
    level: float = 0.95,
    ci: str = "profile",
    n_boot: int = 2000,
    seed: int | None = None,
    env: Mapping[str, Any] | None = None,
    errors: str = "warn",
    keep: By = None,
    checks: bool = False,
) -> pd.DataFrame:
    """Estimate the stock and the catchability of every group.

    Parameters
    ----------
    data : pandas.DataFrame, DataFrameGroupBy, dict of columns, or Polars or Arrow table
        The logbook. It is never changed.
    formula : str or list of str
        Such as ``"cpue ~ leslie(catch, effort)"``. The results of a list are stacked,
        with a ``formula`` column.
    by : key or list of keys, optional
        What makes the groups: a column or an index level, a part of a date such as
        ``"year(date)"``, an expression such as ``"depth > 10"``, a Series or a
        ``pd.Grouper``. A formula may end in ``| bank + year`` instead.
    time : column name or list of them, optional
        Orders each group; rows with the same time are added up into one period.
        Without it each row is a period, in the order given.
    freq : str, optional
        A pandas period alias, such as ``"W"``: aggregate dates into regular intervals.
    subset : str, optional
        A condition such as ``"day > 2"``. Other rows are not fitted, but their catch
        still counts as removed.
    units : dict, optional
        Units by column, as for ``with_units``.
    share_q : bool, key or list of keys, default False
        One catchability for all groups, or within each level of these keys.
    q : str, optional
        A formula for catchability across groups, so that they inform each other, such as
        ``"~ species + log(width) + (1 | .)"``. It is for log q or, under ``removal``, the
        logit of a pass's capture probability, and may have one random intercept.
    abundance : str, optional
        For ``removal``, a formula for the logarithm of each group's expected stock, such as
        ``"~ depth + offset(log(area))"``.
    level : float, default 0.95
        The confidence level.
    ci : {"profile", "wald", "bootstrap"}, default "profile"
        How the limits are set.
    n_boot : int, default 2000
        The number of bootstrap replicates.
    seed : int, optional
        Makes the bootstrap repeatable.
    env : dict, optional
        Values and functions that the formula may name. One with a value for each row
        acts as a column.
    errors : {"warn", "raise", "ignore"}, default "warn"
        What to do about groups that are left without an estimate.
    keep : column name or list of them, optional
        Columns with one value in each group, such as its area, to carry into the
        estimates after ``status``. Blanks are passed over.
    checks : bool, default False
        Adds a last column, ``failed``: the names of the checks of `Fit.diagnose` that
        the group fails, joined by commas, or ``""``.

    Returns
    -------
    pandas.DataFrame
        A row a group: the keys, ``model``, ``n0`` and ``q`` each with ``_se``,
        ``_low`` and ``_high``, ``cpue0``, ``removed``, ``exploitation``, ``n_obs``,
        ``r_squared``, ``p_value`` and ``status``. pandas does not print the units of
        pint columns; ``.depletion.strip_units()`` moves them to the headers.

    Raises
    ------
    FormulaError, DataError, UnitError
        With the cause and the cure.

    Examples
    --------
    >>> import depletion_formula as dpl
    >>> banks = dpl.datasets.load("lobster_banks")
    >>> found = banks.depletion.fit("cpue ~ leslie(catch, effort)", by="bank")
    >>> found[["bank", "n0", "status"]].round()
            bank        n0 status
    0     Laysan  285020.0     ok
    1   Necker I  167680.0     ok
    2  Necker II    4025.0   weak
    """
    data, by = as_frame(data, by)
    return FitRequest.from_arguments(**_drop_data_argument(locals())).compute_estimates(data)


def model(
    data: Any,
    formula: str,
    *,
    by: By = None,
    time: TimeSpec = None,
    freq: str | None = None,
    subset: str | None = None,
    units: Mapping[Any, Any] | None = None,
    share_q: By = False,
    q: str | None = None,
    abundance: str | None = None,
    level: float = 0.95,
    ci: str = "profile",
    n_boot: int = 2000,
    seed: int | None = None,
    env: Mapping[str, Any] | None = None,
    errors: str = "warn",
    keep: By = None,
) -> Fit:
    """Fit one formula to every group, and keep the fit for checks and plots.

    Parameters
    ----------
    data : pandas.DataFrame, DataFrameGroupBy, dict of columns, or Polars or Arrow table
        The logbook. The fit keeps a copy.
    formula : str
        Such as ``"cpue ~ leslie(catch, effort)"``.
    by, time, freq, subset, units, share_q, q, abundance, level, ci, n_boot, seed, env, errors, keep
        As for `fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import depletion_formula as dpl
    >>> banks = dpl.datasets.load("lobster_banks")
    >>> fit = banks.depletion.model("cpue ~ leslie(catch, effort)", by="bank")
    >>> fit.glance()["n_obs"].tolist()
    [34, 8, 6]
    """
    # A Fit is immutable, so it must share no memory with what the caller can change.
    if isinstance(env, Mapping):
        env = {name: _copy_if_mutable(value) for name, value in env.items()}
    data, by = as_frame(data, by)
    given = _drop_data_argument(locals())
    with collect_warnings() as notes:
        request = FitRequest.from_arguments(**given)
        if request.is_formula_list:
            raise FormulaError("model() takes one formula. To compare a list of them, use fit().")
        (state,) = request.fit_formulas(data.copy(), keep_rows=True)
    report_failed_groups(estimates(state), errors)
    return Fit(replace(state, call_record=record_call(model, given, [str(note) for note in notes])))


def with_fit_options(*, but: Sequence[str] = ()) -> Callable[[Method], Method]:
    """Give a method the keywords of `fit`, with their defaults, in place of its ``**options``."""
    every = inspect.signature(fit).parameters.values()
    shared = [p for p in every if p.kind is p.KEYWORD_ONLY and p.name not in but]
    defaults = {p.name: p.default for p in shared}

    def decorate(method: Method) -> Method:
        own = inspect.signature(method)
        signature = own.replace(parameters=[*list(own.parameters.values())[:-1], *shared])

        @functools.wraps(method)
        def checked(*args: Any, **kwargs: Any) -> Any:
            if unknown := [name for name in kwargs if name not in signature.parameters]:
                problem = f"got an unexpected keyword argument {unknown[0]!r}"
                raise TypeError(f"{method.__qualname__}() {problem}")
            return method(*args, **defaults | kwargs)

        vars(checked)["__signature__"] = signature
        return checked

    return decorate


def _drop_data_argument(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name != "data"}


def _copy_if_mutable(value: Any) -> Any:
    mutable = isinstance(getattr(value, "m", value), np.ndarray | pd.Series | np.generic)
    return value.copy() if mutable else value
