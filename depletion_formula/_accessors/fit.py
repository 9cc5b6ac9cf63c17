"""The public functions `fit` and `model`, which are also methods of ``DataFrame.depletion``.

The function forms are for use with ``DataFrame.pipe`` and with type checkers. Neither function
changes the data.
"""

import inspect
from annotationlib import Format
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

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
from .pipeline import FitRequest, as_frame, select_fit_arguments

_MAX_RECORDED_ITEMS = 50  # a longer list or dict is recorded by its type alone


def _with_written_annotations[Function: Callable[..., Any]](function: Function) -> Function:
    """Keep a signature's annotations as they were written, as the accessors' methods have them."""
    vars(function)["__signature__"] = inspect.signature(function, annotation_format=Format.STRING)
    return function


@_with_written_annotations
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
    ci: Literal["profile", "wald", "bootstrap"] = "profile",
    n_boot: int = 2000,
    seed: int | None = None,
    env: Mapping[str, Any] | None = None,
    errors: Literal["warn", "raise", "ignore"] = "warn",
    keep: By = None,
    checks: bool = False,
) -> pd.DataFrame:
    """Estimate the initial abundance and the catchability of every group, and return a table.

    The formula names one of eight models. ``help(dpl.models)`` compares them, and
    ``help(dpl.models.leslie)``, for example, gives one model's options and equations.

    ================================  =====================================================
    model                             data and method
    ================================  =====================================================
    ``generalized(catch, effort)``    Catch and effort over time. Start here for a fishery.
    ``removal(catch)``                Equal-effort passes. Start here for electrofishing.
    ``huggins(pass, fished=3)``       Equal-effort passes, with one row for each animal.
    ``chao_chang(catch, effort)``     Animals that differ in catchability.
    ``leslie(catch, effort)``         Regression of catch rate on cumulative catch.
    ``delury(catch, effort)``         Regression of log catch rate on cumulative effort.
    ``allen(catch, effort)``          Least squares, with mortality and recruitment.
    ``gould_pollock(catch, effort)``  Maximum likelihood for a closed population.
    ================================  =====================================================

    For diagnostic checks, plots, totals or quotas, use `model` instead.

    Parameters
    ----------
    data : pandas.DataFrame, DataFrameGroupBy, dict of columns, or Polars or Arrow table
        The catch records, which are not modified.
    formula : str or list of str
        The model and its columns, such as ``"cpue ~ leslie(catch, effort)"``. The results of a
        list of formulas are stacked, with a ``formula`` column. That column follows ``model``.
    by : key or list of keys, optional
        The keys that divide the rows into groups, each of which is a separate population. A key is
        a column, an index level, a part of a date such as ``"year(date)"``, an expression such as
        ``"depth > 10"``, a Series or a ``pd.Grouper``. Alternatively, end the formula with the
        keys, as in ``| bank + year``.
    time : column name or list of column names, optional
        The date, time or pass number that orders each group. Rows with the same time are summed
        into one period. By default each row is a period, in the order of the table.
    freq : str, optional
        A pandas period alias, such as ``"W"``, to aggregate the dates into regular periods. A
        multiple, such as ``"3D"`` or ``"1.5D"``, starts at each group's first date. Times with a
        UTC offset are aggregated by the local day.
    subset : str, optional
        A condition that selects the rows to fit, such as ``"day > 2"``. The catch of the other
        rows still counts as removed from the population.
    units : dict, optional
        A unit for each named column, such as ``{"catch": "kg"}``. See ``with_units``.
    share_q : bool, key or list of keys, default False
        ``True`` estimates one catchability for all groups. Keys from `by` estimate one
        catchability for each level of those keys.
    q : str, optional
        A mixed-model formula for catchability, so that the groups inform each other, such as
        ``"~ species + log(width) + (1 | site) + (1 | year)"``. It models log q or, for
        ``removal`` and ``huggins``, the logit of the capture probability in one pass. Random
        intercepts may be crossed, or nested as in ``(1 | river/site)``, and ``(1 | .)`` gives one
        to every group. ``(1 + year || site)`` adds an independent random slope.
    abundance : str, optional
        For ``removal``, a formula for the logarithm of each group's expected abundance, such as
        ``"~ depth + offset(log(area)) + (1 | site)"``. This makes the fit an N-mixture model.
        Random effects are written as in `q`.
    level : float, default 0.95
        The confidence level.
    ci : {"profile", "wald", "bootstrap"}, default "profile"
        The method for confidence intervals. ``"profile"`` selects each model's recommended
        interval, which its help describes. ``"wald"`` is symmetric about the estimate. With
        ``"wald"``, a fit is ``weak`` only if an estimated option is unbounded.
    n_boot : int, default 2000
        The number of bootstrap replicates.
    seed : int, optional
        A random seed that makes the bootstrap reproducible. A group's confidence limits depend only
        on that group's data and on the seed.
    env : dict, optional
        Variables and functions that the formula may name. A variable with a value for each row
        acts as a column.
    errors : {"warn", "raise", "ignore"}, default "warn"
        What to do if a group gets no estimate. The ``status`` column gives the reason.
    keep : column name or list of column names, optional
        Columns to copy into the result, after ``status``. Each must have one value in each group,
        such as the group's area. Missing values are ignored.
    checks : bool, default False
        Whether to add a last column, ``failed``, with the names of the checks of `Fit.diagnose`
        that each group fails. The names are joined by commas, and ``""`` means that none failed.

    Returns
    -------
    pandas.DataFrame
        One row for each group, with the keys and these columns:

        - ``model``: the name of the model.
        - ``n0``: the initial abundance, in the unit of the catch.
        - ``q``: the catchability per unit of effort, or the capture probability in one pass.
        - ``n0_se``, ``n0_low``, ``n0_high``, and the same for ``q``: the standard error and the
          confidence limits.
        - ``cpue0``: the initial catch per unit of effort.
        - ``removed``, ``exploitation``: the total removals, and their ratio to ``n0``.
        - ``n_obs``: the number of periods fitted.
        - ``r_squared``, ``p_value``: the goodness of fit, and the test for a decline.
        - ``status``: ``"ok"``, or the reason that the estimate is doubtful or missing.

        pandas does not print the units of columns. To see them in the headers, call
        ``.depletion.strip_units()`` on the result.

    Raises
    ------
    FormulaError
        If a formula cannot be read, or its model does not support an option.
    DataError
        If a column is missing or has values that cannot be used.
    UnitError
        If a unit is unknown, or does not fit with the other units.

    Notes
    -----
    **Names and limits.** A column takes precedence over a constant of the same name, such as ``T``.
    A name in a formula, in `by` or in `time` also finds a column that differs only by case or
    surrounding space. The constants ``T``, ``F`` and ``pi``, the prefix ``np.`` and the function
    ``ceil`` are accepted. A formula may have up to 10,000 characters, 50 levels of nesting and 200
    columns in its design matrix.

    **Expressions.** Operators have R's precedence, except that valid Python is read as Python, with
    a warning where R would differ. ``round`` follows R 4, and ``week`` follows lubridate.
    ``as.Date`` drops the time of day, and dates cannot be used in arithmetic.

    **Comparisons.** Values of different types are converted or refused, and are never simply
    unequal. A quoted month or year covers all of its dates. A quoted day covers the whole day with
    ``==`` and ``in``, but with ``<=`` it means the first moment of that day. Ambiguous dates such
    as ``'12/06/2023'`` are refused.

    **Covariates.** A factor may be written as ``C(x)``, with ``Treatment``, ``Sum`` or ``levels=``.
    If a group lacks the reference level, the last level takes its place. Between columns,
    ``a %in% b`` means ``a:b``. Within each group, covariates and offsets are centred on their
    weighted mean, and any aliased column is dropped.

    **Splines and polynomials.** ``scale()``, ``poly()``, ``bs()`` and ``ns()`` give the same
    columns as in R, up to 30 of them, and are built from each group's own rows. ``knots=`` and
    ``Boundary.knots=`` fix a spline's knots. In `q` and `abundance`, the columns are built across
    groups, and a covariate with one value per group counts each group once.

    **Keys.** If the passes are in columns, `by` must tell the rows apart. Without `by`, the key is
    then the index, which is called ``row`` if it has no name. An unnamed array is called ``key``,
    and an expression is named by its text. Rows with a missing key form a group, regardless of a
    groupby's ``dropna``. A key with the name of a result column is an error. If the column of a
    ``pd.Grouper`` is also the time, tables of periods call the time ``period``.

    **Times in several columns.** A year makes dates when it is listed with a month, a month and a
    day, an ISO week or a day of the year. So does a date with a time of day. `freq` can aggregate
    these dates, whereas other lists only order the rows. Calendar columns are used from the
    coarsest to the finest. The number in a label such as ``Nov-20`` is read as a year or as a day,
    whichever puts the rows in order or, failing that, fills their span.

    **Aggregation.** When rows are combined into a period, a response on the formula's left side is
    averaged, weighted by effort. An offset becomes the sum of the efforts that it multiplies, or
    its mean under ``leslie``. The options ``ratio``, ``m`` and ``recruits`` are averaged, except
    that the ``recruits`` of ``allen`` compound, and the largest is used among rows of the same
    time. Weights that name only the catch and the effort are computed from the period's totals, and
    other weights are summed. Several values of ``n0`` in one group are an error.

    The warning that separate visits were added up relies on overlapping dates, or on recognised
    column names such as ``reach`` or ``survey_id``. It can miss sites under other names.

    **Units.** A response is converted to the catch's unit per unit of effort, and a response
    without a unit is assumed to be in that unit. Stacked formulas and catch categories take the
    units of the first. If their units cannot be converted, stack the tables from `Fit.tidy`
    instead. Temperatures are put on one scale before they are compared or subtracted. Adding a
    column without a unit to a column with a unit raises `UnitError`. For a column in percent,
    ``catch * (1 + discard)`` and ``catch * (1 + discard / 100)`` are the same.

    **Confidence limits.** For a closed population, profile and bootstrap lower limits are not below
    the total removals, unless the estimate is too. Counts that fit exactly by chance get the limits
    of binomial sampling. With ``ci="wald"``, ``n0_low`` is NaN for a group with no estimate. The
    bootstrap gives percentile limits from resampled residuals or, for ``removal``, from simulated
    passes.

    **Terms of a mixed model.** The terms of `q` may name columns and keys, including ``category``.
    ``pass`` is the pass number, unless a column has that name. A column with one value in a group
    needs that value on only one row. Write a known catchability as ``"~ 0 + offset(log(0.002))"``.
    A random slope is centred on its covariate's mean over the groups, and a year that is used as a
    trend need not be centred. A random term that has one level, or is also a fixed factor, gets a
    standard deviation of NaN and a warning. A fixed factor may have thousands of levels if it has
    one value in each group, is in no interaction, and keeps the default coding. If the site is a
    fixed factor in `abundance`, drop any site that never had a catch, because such a site leaves
    totals without an upper confidence limit.

    **Results of a mixed model.** A group can get an estimate even with one period, or with a rising
    catch. ``p_value`` tests the decline that the whole model gives at each group's terms. A group
    with a missing catch is left out of the model. Groups that depend on an unidentified term have
    the status ``too_few_periods``. If the model does not converge, every group has the status
    ``no_convergence``, and every coefficient is NaN.

    Examples
    --------
    >>> import depletion_formula as dpl
    >>> banks = dpl.datasets.load("lobster_banks")
    >>> result = banks.depletion.fit("cpue ~ leslie(catch, effort)", by="bank")
    >>> result[["bank", "n0", "status"]].round()
            bank        n0 status
    0     Laysan  285020.0     ok
    1   Necker I  167680.0     ok
    2  Necker II    4025.0   weak
    """
    data, by = as_frame(data, by)
    return FitRequest.from_arguments(**select_fit_arguments(locals())).compute_estimates(data)


@_with_written_annotations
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
    ci: Literal["profile", "wald", "bootstrap"] = "profile",
    n_boot: int = 2000,
    seed: int | None = None,
    env: Mapping[str, Any] | None = None,
    errors: Literal["warn", "raise", "ignore"] = "warn",
    keep: By = None,
) -> Fit:
    """Fit one formula to every group, and return a `Fit` for checks, plots, totals and quotas.

    The formula names one of eight models: ``generalized``, ``removal``, ``huggins``,
    ``chao_chang``, ``leslie``, ``delury``, ``allen`` or ``gould_pollock``. Start with
    ``generalized(catch, effort)`` for a fishery, and with ``removal(catch)`` for electrofishing.
    ``help(dpl.models)`` compares the models and gives their options.

    Parameters
    ----------
    data : pandas.DataFrame, DataFrameGroupBy, dict of columns, or Polars or Arrow table
        The catch records. The fit keeps a copy of them.
    formula : str
        The model and its columns, such as ``"cpue ~ leslie(catch, effort)"``.
    by, time, freq, subset, units, share_q, q, abundance, level, ci, n_boot, seed, env, errors, keep
        These have the same meanings as in `fit`.

    Returns
    -------
    Fit
        The fitted model. Its ``estimates()`` method returns the same table as `fit`.

    Examples
    --------
    >>> import depletion_formula as dpl
    >>> banks = dpl.datasets.load("lobster_banks")
    >>> fit = banks.depletion.model("cpue ~ leslie(catch, effort)", by="bank")
    >>> fit.glance()["n_obs"].tolist()
    [34, 8, 6]
    """
    # A Fit is immutable, so it must not share memory with anything that the caller can change.
    if isinstance(env, Mapping):
        env = {name: _copy_if_mutable(value) for name, value in env.items()}
    data, by = as_frame(data, by)
    arguments = select_fit_arguments(locals())
    with collect_warnings() as issued:
        request = FitRequest.from_arguments(**arguments)
        if request.is_formula_list:
            raise FormulaError("model() takes one formula. To compare a list of them, use fit().")
        (state,) = request.fit_formulas(data.copy(), keep_rows=True)
    report_failed_groups(estimates(state), errors)
    return Fit(replace(state, call_record=_record_call(arguments, issued)))


def _copy_if_mutable(value: Any) -> Any:
    magnitude = getattr(value, "m", value)  # of a pint quantity
    return value.copy() if isinstance(magnitude, np.ndarray | pd.Series | np.generic) else value


def _record_call(arguments: Mapping[str, Any], issued: Sequence[Warning]) -> CallRecord:
    """Record the arguments of `model` that differ from its defaults, and the distinct warnings."""
    parameters = inspect.signature(model).parameters
    changed = {
        name: text
        for name, value in arguments.items()
        if parameters[name].default is not inspect.Parameter.empty
        and (text := _format_argument(value)) not in (repr(parameters[name].default), "{}")
    }
    return CallRecord(__version__, changed, list(dict.fromkeys(map(str, issued))))


def _format_argument(value: Any) -> str:
    """Format a value as Python source or, if it holds data, as its type and name."""
    if isinstance(value, Mapping) and len(value) <= _MAX_RECORDED_ITEMS:
        items = (f"{_format_argument(k)}: {_format_argument(v)}" for k, v in value.items())
        return "{" + ", ".join(items) + "}"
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
    type_name = type(value).__name__
    name = getattr(value, "name", None) or getattr(value, "__name__", None)
    return f"<{type_name} {name}>" if name else f"<{type_name}>"
