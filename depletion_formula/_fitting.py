"""Choose how a model is fitted, and hold the fit from which every result is made."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from . import _units as units
from ._engine.abilities import SupportsSharedQ
from ._engine.estimate import Outcome
from ._engine.intervals.limits import Inference
from ._engine.panel import Block, Panel
from ._engine.protocol import Model, require_support
from ._engine.run import estimate
from ._engine.status import Status, has_fit
from ._errors import DataError, DepletionError, suggestion
from ._formula.across import Across
from ._logbook.across import join
from ._logbook.implied import share
from ._logbook.tabulate import Logbook
from ._numerics.arrays import Array, scatter
from ._numerics.records import map_arrays, select
from ._pooling.likelihood import Poolable
from ._pooling.run import estimate_pool
from ._pooling.summaries.estimates import Pooled
from ._pooling.sums.components import Components
from ._pooling.sums.weather import Weather
from ._table.columns import Columns
from ._table.groups import By, group, key_names


@dataclass(frozen=True)
class Record:
    """How a fit was made, for a reader who did not make it."""

    version: str
    arguments: dict[str, str]  # as Python, without those that were left at their defaults
    warnings: list[str]


@dataclass(frozen=True)
class Solved:
    """What was found for each group, without units."""

    formula: str
    model: Model
    logbook: Logbook
    inference: Inference
    found: Outcome
    pools: Array | None
    pooled: Pooled | None = None  # none for groups alone, or for a shared q in closed form
    formulas: dict[str, str] = field(default_factory=dict)  # across groups, by argument
    env: Mapping[str, Any] = field(default_factory=dict)  # for at=; it is not stored
    record: Record | None = None  # a fit of stored format 1 has none

    @property
    def fitted_panel(self) -> Panel:
        """The data beside any effects that a mixed model estimated, as fitted values need them.

        To refit, use `logbook.panel`, which holds the data alone.
        """
        panel = self.logbook.panel
        return panel if self.pooled is None else panel.with_effects(self.pooled.period_effects)

    @property
    def keys(self) -> pd.DataFrame:
        """The keys, a row a group."""
        return self.logbook.keys

    @property
    def fitted(self) -> Array:
        """Which groups have a fit."""
        return has_fit(self.found.status)

    @property
    def statuses(self) -> pd.Index:
        """Each group's status, as text."""
        return pd.Index([status.name for status in Status]).take(self.found.status)

    @property
    def fitted_unit(self) -> units.Unit | None:
        """The unit of the scale on which the model was fitted."""
        known = self.logbook.units
        return {"rate": known.rate, "catch": known.catch, "log": None}[self.model.scale]

    @property
    def cumulative_unit(self) -> units.Unit | None:
        """The unit of the predictor."""
        known = self.logbook.units
        return known.effort if self.model.scale == "log" else known.catch

    def select(self, groups: Array) -> Self:
        """Keep some groups."""
        kept = self.logbook.kept
        logbook = replace(
            self.logbook,
            panel=self.logbook.panel.select(groups),
            keys=self.keys.iloc[groups].reset_index(drop=True),
            kept=None if kept is None else kept.iloc[groups].reset_index(drop=True),
        )
        return replace(
            self,
            logbook=logbook,
            found=select(self.found, groups),
            pools=None if self.pools is None else self.pools[groups],
            pooled=self.pooled and self.pooled.select(groups),
        )

    def without_keys(self) -> Self:
        """Drop the keys, so that no name of the user's can meet one of ours."""
        return replace(self, logbook=replace(self.logbook, keys=self.keys[[]], kept=None))

    def components(self, found: Outcome) -> Components:
        """Give the stocks' errors by their source."""
        if self.pooled is not None:
            return self.pooled.components
        return Components.of(self.model, found, self.pools, self.inference.level)

    def weather(self, groups: Array) -> Weather | None:
        """Match the groups' periods by their times or, without any, by their numbers."""
        logbook, panel = self.logbook, self.fitted_panel.select(groups)
        dated = isinstance(logbook.times, pd.DatetimeIndex | pd.PeriodIndex)
        # Passes of one number are not one day, and what they have in common is a bias.
        if panel.size < 2 or (self.model.data_needs.passes and not dated):
            return None
        owners = np.flatnonzero(groups)[panel.owners]
        times = pd.factorize(logbook.time_of(panel.rows, owners), sort=True)[0]
        return Weather.of(self.model, panel, select(self.found, groups), owners, times, self.pools)

    def over_fits[Found](
        self, kernel: Callable[[Block, Any], Found], label: str, known: Any = None
    ) -> Found:
        """Run a kernel on the groups that have a fit; the others get NaN.

        It is given their estimates, or else their part of what is `known`.
        """
        fitted, cells = self.fitted, self.model.data_needs.batch_cells
        known = select(self.found if known is None else known, fitted)
        results = self.fitted_panel.select(fitted).map(kernel, known, cells=cells, label=label)
        return map_arrays(lambda values: scatter(values, fitted), results)

    def project[Found](self, method: Callable[..., Found], level: float, given: Any) -> Found:
        """Run one of the model's methods for later stocks."""
        known = self.found, given
        return self.over_fits(lambda b, k: method(b, k[0], level, k[1]), "projecting", known)


def fit_model(
    formula: str,
    model: Model,
    logbook: Logbook,
    inference: Inference,
    pools: Array | None,
    across: Mapping[str, Across],
    env: Mapping[str, Any],
) -> Solved:
    """Fit a model to each group separately, with a shared q in closed form, or as a mixed model.

    Parameters
    ----------
    formula
        The text from which `model` was read.
    model
        The estimator, with its settings.
    logbook
        The prepared data of G groups.
    inference
        The kind of confidence interval, and its level.
    pools
        From share_q=, with shape (G,): groups with the same number share q. None if none do.
    across
        The mixed-model formulas, under the keys "q" and "abundance".
    env
        The user's variables that the formulas may name.
    """
    pool = None
    if list(across) == ["q"] and across["q"].is_constant and not model.assumptions.q_by_pass:
        pools = np.zeros(len(logbook.keys), dtype=np.intp)
    elif across:
        logbook, pool = join(logbook, model, across, env)
        pools = pool.pools
    if pools is not None:
        require_support(model, "share_q")
    if inference.ci == "bootstrap":
        require_support(model, "bootstrap")
        if pools is not None:
            raise DepletionError(
                "The bootstrap resamples each group alone, so it cannot honour "
                "share_q, q or abundance. Use ci='profile', which allows for them."
            )
    if pool is None and (pools is None or isinstance(model, SupportsSharedQ)):
        found, pooled = estimate(model, logbook.panel, inference, pools), None
    else:
        assert isinstance(model, Poolable)  # any other model has refused share_q
        pool = pool or share(logbook, model, np.asarray(pools))
        found, pooled = estimate_pool(model, logbook.panel, pool, inference)
    texts = {name: each.text for name, each in across.items()}
    return Solved(formula, model, logbook, inference, found, pools, pooled, texts, dict(env))


def refit(solved: Solved, model: Model, panel: Panel) -> Solved:
    """Fit another `model` or a changed `panel`, with the groups joined as they are in `solved`."""
    env, logbook = solved.env, replace(solved.logbook, panel=panel)
    across = {name: Across.parse(name, text, env) for name, text in solved.formulas.items()}
    return fit_model(solved.formula, model, logbook, solved.inference, solved.pools, across, env)


def shared_within(keys: pd.DataFrame, share_q: By) -> Array | None:
    """Give each group the number of the pool whose q it shares."""
    if isinstance(share_q, bool | np.bool_) or share_q is None:
        return np.zeros(len(keys), dtype=np.intp) if share_q else None
    columns = Columns(keys)
    for name in key_names(share_q):
        if columns.find(name) is None:
            raise DataError(
                f"share_q={name!r} must be True, or among the keys in by=. "
                f"{suggestion(name, keys.columns)}"
            )
    return group(columns, share_q, quiet=True).codes
