"""What every method of a `Fit` works from.

The methods that tabulate what was fitted.

The methods that look past the end of the data.

The methods that show a fit to people, or hand it to other libraries.

`Fit`: the public face of a fitted model. Pickles name it here, so it must stay.
"""

from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from .._diagnostics.run import DEFAULT_END_FRACTION, diagnose
from .._fitting import FitState
from .._frames.groups import By
from .._messages import DepletionWarning, issue_warning
from . import storage
from .convert import to_statsmodels, to_xarray
from .predict import predict, recovery, surplus
from .projection import forecast, quota
from .sensitivity import ViolationSizes, fit_scenarios, sensitivity
from .summary import format_repr, format_repr_html, summary
from .tables import augment, coefficients, estimates, glance, random_effects, retrospective, tidy
from .totals import DensityOptions, total


class FitBase:
    """A solved logbook that cannot be changed."""

    __slots__ = ("_pending_warnings", "_stored_state")
    _stored_state: FitState
    _pending_warnings: list[
        DepletionWarning
    ]  # warnings from opening a stored fit, for its first use

    def __init__(self, state: FitState) -> None:
        object.__setattr__(self, "_stored_state", state)
        object.__setattr__(self, "_pending_warnings", [])

    @property
    def _state(self) -> FitState:
        while self._pending_warnings:
            issue_warning(self._pending_warnings.pop())
        return self._stored_state

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A Fit cannot be changed. Fit again with other arguments.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)


class TableMethods(FitBase):
    """Estimates, parameters, periods and checks."""

    __slots__ = ()

    def estimates(self) -> pd.DataFrame:
        """Give each group's stock and catchability, as `fit` does.

        Returns
        -------
        pandas.DataFrame
            A row a group.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> fit = dpl.datasets.load("laysan").depletion.model("~ leslie(legal, effort)")
        >>> fit.estimates()[["n0", "n0_low", "n0_high", "status"]].round()
                 n0    n0_low    n0_high status
        0  285020.0  174863.0  1483320.0     ok
        """
        return estimates(self._state)

    def tidy(self) -> pd.DataFrame:
        """Give every parameter, as floats with a text unit.

        Returns
        -------
        pandas.DataFrame
            A row a group and parameter: ``term``, ``estimate``, ``std_error``,
            ``conf_low``, ``conf_high``, ``statistic``, ``p_value`` and ``unit``.
            The p-value of ``q`` is the one-sided test of a decline; the others are
            two-sided, against 1 for ``ratio`` and against 0 otherwise.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> laysan = dpl.datasets.load("laysan", units=True)
        >>> laysan.depletion.model("~ leslie(legal, effort)").tidy()[["term", "unit"]]
            term               unit
        0     n0            lobster
        1      q        1/trap_haul
        2  cpue0  lobster/trap_haul
        """
        return tidy(self._state)

    def glance(self) -> pd.DataFrame:
        """Give each group's goodness of fit.

        Returns
        -------
        pandas.DataFrame
            A row a group: ``n_obs``, ``df_resid``, ``mse``, ``r_squared``,
            ``log_likelihood``, ``aic``, and what the model adds.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> fit = dpl.datasets.load("laysan").depletion.model("~ leslie(legal, effort)")
        >>> fit.glance()[["n_obs", "df_resid", "r_squared"]].round(3)
           n_obs  df_resid  r_squared
        0     34      32.0      0.157
        """
        return glance(self._state)

    def coefficients(self) -> pd.DataFrame:
        """Give what the groups share, in a fit with ``q=``, ``abundance=`` or ``share_q=``.

        Returns
        -------
        pandas.DataFrame
            A row a term: ``part``, ``term``, ``estimate``, ``std_error``, ``conf_low``,
            ``conf_high``, ``statistic`` and ``p_value``. Terms of ``"q"`` and ``"abundance"`` are
            on the scale of their formula; ``sd[site]`` is a random term's standard deviation, or
            ``sd`` that of a lone intercept in ``q=``, and ``size`` the negative binomial's. Those
            of ``"season"`` are estimated options.

        Examples
        --------
        >>> import pandas as pd
        >>> import depletion_formula as dpl
        >>> sites = pd.DataFrame({"p1": [40, 9, 22], "p2": [19, 5, 12], "p3": [11, 1, 5]})
        >>> fit = sites.depletion.model("~ removal(passes(p1, p2, p3))", q="~ 1")
        >>> fit.coefficients()[["part", "term", "estimate"]].round(1)
          part       term  estimate
        0    q  Intercept       0.0
        """
        return coefficients(self._state)

    def random_effects(self) -> pd.DataFrame:
        """Give the levels of the random terms in ``q=`` and ``abundance=``.

        Returns
        -------
        pandas.DataFrame
            A row a level: ``part``, ``term``, the ``level`` as text, and its ``estimate`` and
            ``std_error``, as a departure from the formula and on its scale.

        Examples
        --------
        >>> import pandas as pd
        >>> import depletion_formula as dpl
        >>> sites = pd.DataFrame({"p1": [90, 40, 62], "p2": [19, 25, 32], "p3": [4, 16, 15]})
        >>> fit = sites.depletion.model("~ removal(passes(p1, p2, p3))", q="~ (1 | .)")
        >>> (fit.random_effects()["estimate"] > 0).tolist()
        [True, False, False]
        """
        return random_effects(self._state)

    def total(
        self,
        by: By = None,
        *,
        strata: By = None,
        size: Any = None,
        extent: Any = None,
        complete: bool | pd.DataFrame = False,
        weight: Any = None,
        weight_se: Any = None,
        area: Any = None,
        place: By = None,
        per: Any = None,
    ) -> pd.DataFrame:
        """Add the stocks up, with limits that allow for the errors which they share.

        Those are a pool's q, and the weather of groups that were fished at the same times and
        whose residuals move together.

        Parameters
        ----------
        by : name or list of names, optional
            A total for each level of these keys, of columns with one value in each group, or
            of a Series of labels indexed by the keys.
        strata : name or list of names, optional
            With `size` and `extent`: the parts, such as streams, that were each sampled.
        size, extent : column name, expression, number, quantity or str, optional
            Each group's length or area, and that of its whole stratum. The groups are then
            taken as a random sample of sites, and the total is for the whole.
        complete : bool or pandas.DataFrame, default False
            A table with one row for each unit to count. It holds the fit's keys and the columns
            that ``abundance=`` reads. Units that were sampled contribute their estimates, the
            others are predicted, and groups that are not listed are left out. ``True`` stands
            for every site in every period, so that years with different sites can be compared.
            Either adds ``n_predicted``.
        weight, weight_se : column name, expression, number, quantity or str, optional
            Each group's mean weight and its standard error or, under ``huggins``, each animal's
            own weight. Adds ``biomass`` with ``_se``, ``_low`` and ``_high``.
        area : column name, expression, number, quantity or str, optional
            Each group's area or length. Adds ``density`` with ``_se``, ``_low`` and ``_high``,
            and with `weight` the same for ``biomass_density``. The area is taken as exact.
        place : name or list of names, optional
            The keys that identify a piece of water, so that its area counts once in a total
            however many species it holds. Required with `area` if the fit has several keys.
        per : str or quantity, optional
            The area or length that the density is for, such as ``"100 m2"``.

        Returns
        -------
        pandas.DataFrame
            A row a level: ``n_groups``, ``n0`` with ``_se``, ``_low`` and ``_high``,
            ``removed``, and the worst ``status``. A group without an estimate is never
            skipped: the total then has only its lower limit. One that was not fished is left
            out, with a warning.

        Examples
        --------
        >>> import pandas as pd
        >>> import depletion_formula as dpl
        >>> sites = pd.DataFrame({"p1": [40, 9, 22], "p2": [19, 5, 12], "p3": [11, 1, 5]})
        >>> fit = sites.depletion.model("~ removal(passes(p1, p2, p3))", q="~ 1")
        >>> fit.total()[["n_groups", "n0", "removed", "status"]].round()
           n_groups     n0  removed status
        0         3  141.0    124.0     ok
        >>> fit.total(size="100 m", extent="3 km")["n0"].round(-1).tolist()
        [1410.0]
        >>> fit.total(weight="20 g").depletion.strip_units()["biomass [g]"].round(-2).tolist()
        [2800.0]
        >>> found = fit.total(area="50 m2", per="100 m2").depletion.strip_units()
        >>> found.filter(like="density").round().iloc[0].tolist()[0]
        94.0
        """
        sample, ground = (strata, size, extent), DensityOptions(area, place, per)
        return total(self._state, by, *sample, complete, weight, weight_se, ground)

    def augment(self) -> pd.DataFrame:
        """Give every period with what the model makes of it.

        Returns
        -------
        pandas.DataFrame
            A row a period: the time, ``catch``, ``effort``, ``cpue``, ``cumulative``,
            ``fitted``, ``residual``, ``leverage``, ``stock`` at its start, and
            ``used``. ``fitted`` and ``residual`` are catch rates for Leslie, their
            logarithms for DeLury, and catches for the other models.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> fit = dpl.datasets.load("laysan").depletion.model("~ leslie(legal, effort)")
        >>> fit.augment()[["period", "cpue", "cumulative"]].head(2).round(2)
           period  cpue  cumulative
        0       1  1.90      1066.5
        1       2  1.49      2970.5
        """
        return augment(self._state)

    def diagnose(
        self, grounds: Hashable | None = None, *, ends: float = DEFAULT_END_FRACTION
    ) -> pd.DataFrame:
        """Check the model's assumptions in every group.

        Parameters
        ----------
        grounds : column name, optional
            Where each row was fished. Adds the check that effort did not move.
        ends : float, default 0.4
            The share of periods at each end that ``goldfeld_quandt`` compares.

        Returns
        -------
        pandas.DataFrame
            A row a group and check: ``check``, ``assumption``, ``statistic``,
            ``p_value``, ``passed`` (missing if it could not be run) and ``advice``.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> fit = dpl.datasets.load("laysan").depletion.model("~ leslie(legal, effort)")
        >>> fit.diagnose().query("not passed")["check"].tolist()[:2]
        ['durbin_watson', 'goldfeld_quandt']
        """
        return diagnose(self._state, grounds, ends)

    def retrospective(self) -> pd.DataFrame:
        """Give the estimates as they stood after each period.

        Returns
        -------
        pandas.DataFrame
            A row a period: the time, then the columns of `estimates`.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> fit = dpl.datasets.load("laysan").depletion.model("~ leslie(legal, effort)")
        >>> fit.retrospective()[["period", "n0", "status"]].tail(1).round()
            period        n0 status
        33      34  285020.0     ok
        """
        return retrospective(self._state)


class ProjectionMethods(FitBase):
    """The stock that is left, and what more can be taken from it."""

    __slots__ = ()

    def predict(self, removed: Any = None, *, at: Mapping[Any, Any] | None = None) -> pd.DataFrame:
        """Give the catch rate and the stock that a removal leaves.

        Parameters
        ----------
        removed : float, quantity, str or a sequence of floats, optional
            The total removed since the start; bare numbers are in the unit of the
            catch. By default, what each group's fishing removed.
        at : dict, optional
            Values for the columns behind the covariates, as in ``{"temperature": 14}``: one,
            or a Series indexed by the groups' keys. The other terms stay at their means.

        Returns
        -------
        pandas.DataFrame
            A row a group and removal: ``removed``, then ``cpue`` and ``stock``, each
            with ``_low`` and ``_high``. None is ever negative.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> fit = dpl.datasets.load("laysan").depletion.model("~ leslie(legal, effort)")
        >>> fit.predict([0, 100_000])[["removed", "cpue", "stock"]].round(1)
            removed  cpue     stock
        0       0.0   2.8  285020.4
        1  100000.0   1.8  185020.4
        """
        return predict(self._state, removed, at)

    def recovery(self, cpue: Any, sd: Any, n: Any) -> pd.DataFrame:
        """Test whether a later survey differs from the catch rate at the end.

        This is Welch's t test, with the uncertainty of both the survey and the fit.

        Parameters
        ----------
        cpue, sd : float, quantity or str
            The survey's mean catch rate, and its standard deviation between sets.
            Bare numbers are in the fit's unit. For several groups, give a sequence
            in their order or a Series indexed by their keys.
        n : int
            The number of sets in the survey.

        Returns
        -------
        pandas.DataFrame
            A row a group: ``cpue_end``, ``cpue_later``, ``change`` with ``_se``,
            ``_low`` and ``_high``, ``statistic``, ``df``, the two-sided ``p_value``,
            and ``recovered``, true if the whole interval is above zero.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> formula = "~ leslie(standard, effort, removals=standard + pyramid)"
        >>> fit = dpl.datasets.load("alamagan").depletion.model(formula)
        >>> fit.recovery(1.91, 1.33, 42)[["cpue_end", "p_value", "recovered"]].round(2)
           cpue_end  p_value  recovered
        0      1.82      0.8      False
        """
        return recovery(self._state, cpue, sd, n)

    def surplus(self, periods: float) -> pd.DataFrame:
        """Give an open stock's surplus production, for ``allen`` or ``generalized``.

        Parameters
        ----------
        periods : float
            How many steps ahead, from the end of the data.

        Returns
        -------
        pandas.DataFrame
            A row a group: ``periods``, ``ratio``, the last ``stock``, and ``surplus``
            with its profile limits ``surplus_low`` and ``surplus_high``.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> necker = dpl.datasets.load("necker").query("region == 'I'").iloc[1:]
        >>> fit = necker.depletion.model("~ allen(catch, effort, ratio=1.0116)")
        >>> fit.surplus(12)[["stock", "surplus"]].round(-2)
             stock  surplus
        0  60000.0   8900.0
        """
        return surplus(self._state, periods)

    def forecast(
        self,
        effort: Any,
        periods: int = 1,
        mean_weight: Any = None,
        *,
        at: Mapping[Any, Any] | None = None,
    ) -> pd.DataFrame:
        """Give the catch that more fishing should bring, and the stock that it leaves.

        Parameters
        ----------
        effort : float, quantity, str, sequence, pandas.Series or dict
            One effort for every coming period, a sequence with one for each, or a Series
            indexed by the groups' keys. With fleets, a dict of these by fleet.
        periods : int, default 1
            How many periods, if `effort` does not say.
        mean_weight : column name, quantity, str, float or pandas.Series, optional
            Reports a stock in numbers, and its catch, in weight. A fit with
            ``mean_weight=`` has its last one by default.
        at : dict, optional
            Values for the columns behind the covariates, as in ``{"temperature": 14}``: one,
            or a Series indexed by the groups' keys. The other terms stay at their means.

        Returns
        -------
        pandas.DataFrame
            A row a group and coming period: ``step``, ``effort``, ``catch``, and the
            ``stock`` after it, with ``_low`` and ``_high``.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> log = dpl.simulate(1000, 0.001, 100, periods=8, noise="none")
        >>> fit = log.depletion.model("~ generalized(catch, effort)")
        >>> fit.forecast([100, 200])[["step", "catch", "stock"]].round()
           step  catch  stock
        0     1   43.0  407.0
        1     2   74.0  333.0
        """
        return forecast(self._state, effort, periods, mean_weight, at)

    def quota(
        self,
        escapement: Any = None,
        exploitation: Any = None,
        risk: float = 0.05,
        periods: float = 0,
        mean_weight: Any = None,
    ) -> pd.DataFrame:
        """Give the further catch that keeps to a target, at a stated risk.

        Parameters
        ----------
        escapement : float, quantity, str, column name or pandas.Series, optional
            The stock to leave. A bare number is in the unit of the catch, and ``"40%"`` is
            that share of n0 and any arrivals.
        exploitation : float, column name or pandas.Series, optional
            The largest share to take over the whole season, of n0 and any arrivals. With
            both targets, the stricter holds.
        risk : float, default 0.05
            The probability of missing the target.
        periods : float, default 0
            The steps for which the escapement must still die or grow. The quota is taken
            before them.
        mean_weight : column name, quantity, str, float or pandas.Series, optional
            For a stock in numbers: `escapement` and the results are then weights. A fit with
            ``mean_weight=`` has its last one by default.

        Returns
        -------
        pandas.DataFrame
            A row a group: the ``stock`` now, its one-sided ``stock_low`` at `risk`,
            ``quota``, ``status``, and the checks that clearly ``failed``. The quota is never
            negative. It is NaN unless the stock has an estimate and the status is ``ok`` or
            ``weak``.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> log = dpl.simulate(1000, 0.001, 100, periods=8, noise="none")
        >>> log.depletion.model("~ generalized(catch, effort)").quota("30%").round()
           stock  stock_low  quota status failed
        0  449.0      449.0  149.0     ok
        """
        return quota(self._state, escapement, exploitation, risk, periods, mean_weight)

    def sensitivity(
        self,
        arrivals: float = ViolationSizes.arrivals,
        losses: float = ViolationSizes.losses,
        drift: float = ViolationSizes.drift,
        avoidance: float = ViolationSizes.avoidance,
    ) -> pd.DataFrame:
        """Refit under each fault that no check can see. An argument of 0 leaves its fault out.

        Parameters
        ----------
        arrivals : float, default 0.25
            For effort models: animals arrived evenly, in all this share of the removals.
        losses : float, default 0.25
            Likewise, animals died, left or went unreported.
        drift : float, default 0.2
            For effort models: catchability rose, or fell, steadily by a factor of 1 + `drift`.
        avoidance : float, default 0.3
            For passes without marks: the logit of capture fell by this much more in each.

        Returns
        -------
        pandas.DataFrame
            A row a group and ``scenario``: ``n0`` with ``_low`` and ``_high``, the ``stock``
            now, its ``change`` from the fit's as a share, and the ``status``.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> fit = dpl.datasets.load("laysan").depletion.model("~ leslie(legal, effort)")
        >>> fit.sensitivity(drift=0)[["scenario", "change"]].round(2)
            scenario  change
        0  as fitted    0.00
        1   arrivals   -0.23
        2     losses    0.23
        """
        return sensitivity(
            fit_scenarios(self._state, ViolationSizes(arrivals, losses, drift, avoidance))
        )


class PresentationMethods(FitBase):
    """Text, plots, the report and exports."""

    __slots__ = ()

    def __repr__(self) -> str:
        return format_repr(self._state)

    def _repr_html_(self) -> str:
        return format_repr_html(self._state)

    def summary(self) -> str:
        """Describe the first 20 groups in words, with units and any failed checks.

        Returns
        -------
        str

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> laysan = dpl.datasets.load("laysan", units=True)
        >>> print(laysan.depletion.model("~ leslie(legal, effort)").summary())
        Leslie fit: ~ leslie(legal, effort)
        1 group; 95% profile limits
        <BLANKLINE>
        all rows: ok
          n0       290,000 lobster (170,000 to 1.5 million)
        ...
        """
        return summary(self._state)

    def plot(
        self,
        kind: str = "fit",
        *,
        groups: Sequence[Any] | Any = None,
        ax: Any = None,
        by: By = None,
    ) -> Any:
        """Draw the fit with matplotlib, a panel for each group.

        Parameters
        ----------
        kind : str, default "fit"
            ``"fit"``, ``"residuals"``, ``"catch"``, ``"stock"``, ``"estimates"``,
            ``"pooling"``, ``"composition"``, ``"retrospective"``, ``"totals"``,
            ``"sensitivity"`` or, under ``huggins``, ``"capture"``.
        groups : key or list of keys, optional
            The groups to draw; a tuple gives several keys of one group. By default
            the first 24, or the first 60 for ``"estimates"`` and ``"pooling"``.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw: one for each panel.
        by : name or list of names, optional
            For ``"totals"``: as in `total`, with the last along the axis. With ``abundance=``
            the totals are complete, and have its trend. For ``"capture"``: the column along the
            axis, by default the first measurement in ``q=``.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes, or a flat array of them if there are several.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> banks = dpl.datasets.load("lobster_banks", units=True)
        >>> fit = banks.depletion.model("~ leslie(catch, effort)", by="bank")
        >>> fit.plot(groups="Laysan").get_xlabel()
        'Cumulative catch [lobster]'
        """
        from .plots import plot

        return plot(self._state, kind, groups, ax, by)

    def report(
        self,
        path: str | PathLike[str],
        *,
        title: str | None = None,
        total_by: By = None,
        escapement: Any = None,
        exploitation: Any = None,
        risk: float = 0.05,
        periods: float = 0,
        mean_weight: Any = None,
        area: Any = None,
        place: By = None,
        weight: Any = None,
        weight_se: Any = None,
        complete: bool | pd.DataFrame | None = None,
    ) -> Path:
        """Write one self-contained HTML page, for someone who will not open Python.

        It has the estimates with a verdict on each, totals, what the checks cannot see, plots,
        the rows left out, and the call that redoes the fit.

        Parameters
        ----------
        path : str or path
            The file, ending in ``.html``. It is written whole or not at all.
        title : str, optional
            The page's heading.
        total_by : name or list of names, optional
            As `by` in `total`; ``[]`` adds up every group. By default, the keys in
            `place` are added up or, without it, those whose names are those of places.
        escapement, exploitation, risk, periods, mean_weight
            As for `quota`. With a target, the page has the quota.
        area, place, weight, weight_se
            As for `total`. They add density and biomass. Without `area` or `weight`, a column in
            the fit's ``keep=`` is used if it is the only one of its kind, and the page names it.
        complete : bool or pandas.DataFrame, optional
            As for `total`. By default, totals over time are complete where that is possible.

        Returns
        -------
        pathlib.Path

        Examples
        --------
        >>> import tempfile
        >>> import depletion_formula as dpl
        >>> fit = dpl.datasets.load("laysan", units=True).depletion.model("~ leslie(legal, effort)")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     "290,000 lobster" in fit.report(f"{folder}/laysan.html").read_text("utf-8")
        True
        """
        from .report.page import ReportOptions, write_report

        target = {"escapement": escapement, "exploitation": exploitation, "risk": risk}
        target |= {"periods": periods, "mean_weight": mean_weight}
        declared = area, place, weight, weight_se, complete
        return write_report(
            self._state, path, ReportOptions(title, total_by, target, None, *declared)
        )

    def to_statsmodels(self, group: Any = None) -> Any:
        """Give one group's Leslie or DeLury regression as statsmodels' results.

        Parameters
        ----------
        group : key or tuple of keys, optional
            Needed if there are several groups.

        Returns
        -------
        statsmodels.regression.linear_model.RegressionResults
            With the terms ``Intercept``, ``cumulative`` and the centred covariates.
            With ``ar1``, the transformed regression at the reported ρ; with
            ``share_q``, the regression of the group's whole pool.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> fit = dpl.datasets.load("laysan").depletion.model("~ leslie(legal, effort)")
        >>> print(round(fit.to_statsmodels().tvalues["cumulative"], 2))
        -2.45
        """
        return to_statsmodels(self._state, group)

    def to_xarray(self) -> Any:
        """Give the estimates with a dimension for each key.

        Returns
        -------
        xarray.Dataset
            Units are in each variable's ``attrs["units"]``. A combination of keys
            that is not in the data has NaN, and an empty ``status``.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> banks = dpl.datasets.load("lobster_banks", units=True)
        >>> n0 = banks.depletion.model("~ leslie(catch, effort)", by="bank").to_xarray().n0
        >>> n0.dims, n0.attrs
        (('bank',), {'units': 'lobster'})
        """
        return to_xarray(self._state)


class Fit(TableMethods, ProjectionMethods, PresentationMethods):
    """A depletion model, fitted to every group. `model` makes one.

    It is immutable and can be pickled. Every frame that it gives is a new one, and
    starts with the key columns.

    Examples
    --------
    >>> import depletion_formula as dpl
    >>> banks = dpl.datasets.load("lobster_banks")
    >>> banks.depletion.model("cpue ~ leslie(catch, effort)", by="bank")
    Leslie fit: cpue ~ leslie(catch, effort)
    3 groups; 95% profile limits
         bank      n0  n0_low   n0_high         q n_obs status
       Laysan 285,020 174,863 1,483,320 9.859e-06    34     ok
     Necker I 167,680 115,459   408,127  2.66e-05     8     ok
    Necker II   4,025   1,581       inf 0.0004912     6   weak
    """

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.restore, (Fit, storage.dump(self._state))
