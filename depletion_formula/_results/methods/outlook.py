"""The methods that look past the end of the data."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..tables import forecasts, predictions, quotas
from ..tables.sensitivity import ViolationSizes, fit_scenarios, sensitivity
from .state import FitBase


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
        return predictions.predict(self._state, removed, at)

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
        return predictions.recovery(self._state, cpue, sd, n)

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
        return predictions.surplus(self._state, periods)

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
        return forecasts.forecast(self._state, effort, periods, mean_weight, at)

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
        return quotas.quota(self._state, escapement, exploitation, risk, periods, mean_weight)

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
