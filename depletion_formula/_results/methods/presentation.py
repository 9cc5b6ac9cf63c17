"""The methods that show a fit to people, or hand it to other libraries."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from ..._table.groups import By
from .. import export, text
from .state import FitBase


class PresentationMethods(FitBase):
    """Text, plots, the report and exports."""

    __slots__ = ()

    def __repr__(self) -> str:
        return text.format_repr(self._state)

    def _repr_html_(self) -> str:
        return text.format_repr_html(self._state)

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
        return text.summary(self._state)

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
        from ..plots import plot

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
        from ..report.page import ReportOptions, write_report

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
        return export.to_statsmodels(self._state, group)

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
        return export.to_xarray(self._state)
