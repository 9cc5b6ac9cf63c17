"""The methods that tabulate what was fitted."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from ..._diagnostics.checks import DEFAULT_END_FRACTION, diagnose
from ..._table.groups import By
from ..tables import coefficients, frames, totals
from ..tables.densities import DensityOptions
from .state import FitBase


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
        return frames.estimates(self._state)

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
        return frames.tidy(self._state)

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
        return frames.glance(self._state)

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
        return coefficients.coefficients(self._state)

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
        return coefficients.random_effects(self._state)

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
        return totals.total(self._state, by, *sample, complete, weight, weight_se, ground)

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
        return frames.augment(self._state)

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
        return frames.retrospective(self._state)
