"""Choose how a model is fitted, and hold the fit from which every result is made."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from . import _units as units
from ._core.abilities import SupportsSharedQ
from ._core.estimate import CheckedEstimate, Status, has_fit
from ._core.intervals import IntervalSettings
from ._core.model import Model, require_support
from ._core.panel import Batch, Panel
from ._core.run import fit_panel
from ._data.mixed_design import build_mixed_design, build_shared_q_design
from ._data.model_frame import ModelFrame
from ._formula.mixed_formula import MixedFormula
from ._frames.columns import Columns
from ._frames.groups import By, as_key_list, group_rows
from ._messages import DataError, DepletionError, suggest_choice
from ._mixed.likelihood import Poolable
from ._mixed.run import MixedResult, fit_mixed_model
from ._mixed.totals import ErrorComponents, SharedTimeEffect
from ._numerics.arrays import Array, expand_by_mask, map_arrays, select_groups


@dataclass(frozen=True)
class CallRecord:
    """How a fit was made, for a reader who did not make it."""

    version: str
    arguments: dict[str, str]  # as Python, without those that were left at their defaults
    warnings: list[str]


@dataclass(frozen=True)
class FitState:
    """What was found for each group, without units."""

    formula: str
    model: Model
    model_frame: ModelFrame
    inference: IntervalSettings
    estimate: CheckedEstimate
    pools: Array | None
    mixed: MixedResult | None = None  # none for groups alone, or for a shared q in closed form
    mixed_formulas: dict[str, str] = field(default_factory=dict)  # across groups, by argument
    env: Mapping[str, Any] = field(default_factory=dict)  # for at=; it is not stored
    call_record: CallRecord | None = None  # a fit of stored format 1 has none

    @property
    def fitted_panel(self) -> Panel:
        """The data beside any effects that a mixed model estimated, as fitted values need them.

        To refit, use `logbook.panel`, which holds the data alone.
        """
        panel = self.model_frame.panel
        return panel if self.mixed is None else panel.with_effects(self.mixed.period_effects)

    @property
    def estimator(self) -> str:
        """The name of the method that gave the estimates."""
        return self.model.reporting.estimator

    @property
    def interval_methods(self) -> Array:
        """The name of the method that gave each group's confidence interval for n0."""
        return np.full(len(self.keys), self.model.reporting.interval, dtype=object)

    @property
    def keys(self) -> pd.DataFrame:
        """The keys, a row a group."""
        return self.model_frame.keys

    @property
    def is_fitted(self) -> Array:
        """Which groups have a fit."""
        return has_fit(self.estimate.status)

    @property
    def status_labels(self) -> pd.Index:
        """Each group's status, as text."""
        return pd.Index([status.name for status in Status]).take(self.estimate.status)

    @property
    def fitted_unit(self) -> units.Unit | None:
        """The unit of the scale on which the model was fitted."""
        known = self.model_frame.units
        return {"rate": known.rate, "catch": known.catch, "log": None}[self.model.scale]

    @property
    def cumulative_unit(self) -> units.Unit | None:
        """The unit of the predictor."""
        known = self.model_frame.units
        return known.effort if self.model.scale == "log" else known.catch

    def select(self, groups: Array) -> Self:
        """Keep some groups."""
        kept = self.model_frame.kept_columns
        model_frame = replace(
            self.model_frame,
            panel=self.model_frame.panel.select(groups),
            keys=self.keys.iloc[groups].reset_index(drop=True),
            kept_columns=None if kept is None else kept.iloc[groups].reset_index(drop=True),
        )
        return replace(
            self,
            model_frame=model_frame,
            estimate=select_groups(self.estimate, groups),
            pools=None if self.pools is None else self.pools[groups],
            mixed=self.mixed and self.mixed.select(groups),
        )

    def without_keys(self) -> Self:
        """Drop the keys, so that no name of the user's can meet one of ours."""
        return replace(
            self, model_frame=replace(self.model_frame, keys=self.keys[[]], kept_columns=None)
        )

    def get_error_components(self, estimate: CheckedEstimate) -> ErrorComponents:
        """Give the stocks' errors by their source."""
        if self.mixed is not None:
            return self.mixed.components
        return ErrorComponents.from_estimate(
            self.model, estimate, self.pools, self.inference.conf_level
        )

    def estimate_time_effect(self, groups: Array) -> SharedTimeEffect | None:
        """Match the groups' periods by their times or, without any, by their numbers."""
        model_frame, panel = self.model_frame, self.fitted_panel.select(groups)
        dated = isinstance(model_frame.times, pd.DatetimeIndex | pd.PeriodIndex)
        # Passes of one number are not one day, and what they have in common is a bias.
        if panel.n_groups < 2 or (self.model.data_needs.passes and not dated):
            return None
        group_index = np.flatnonzero(groups)[panel.group_index]
        times = pd.factorize(model_frame.get_times(panel.period_index, group_index), sort=True)[0]
        return SharedTimeEffect.from_fits(
            self.model, panel, select_groups(self.estimate, groups), group_index, times, self.pools
        )

    def map_fitted_groups[Found](
        self, kernel: Callable[[Batch, Any], Found], label: str, known: Any = None
    ) -> Found:
        """Run a kernel on the groups that have a fit; the others get NaN.

        It is given their estimates, or else their part of what is `known`.
        """
        fitted, cells = self.is_fitted, self.model.data_needs.batch_cells
        known = select_groups(self.estimate if known is None else known, fitted)
        results = self.fitted_panel.select(fitted).map_batches(
            kernel, known, cells=cells, label=label
        )
        return map_arrays(lambda values: expand_by_mask(values, fitted), results)

    def project[Found](self, method: Callable[..., Found], conf_level: float, given: Any) -> Found:
        """Run one of the model's methods for later stocks."""
        known = self.estimate, given
        return self.map_fitted_groups(
            lambda b, k: method(b, k[0], conf_level, k[1]), "projecting", known
        )


def fit_model(
    formula: str,
    model: Model,
    model_frame: ModelFrame,
    inference: IntervalSettings,
    pools: Array | None,
    across: Mapping[str, MixedFormula],
    env: Mapping[str, Any],
) -> FitState:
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
    if list(across) == ["q"] and across["q"].is_intercept_only and not model.assumptions.q_by_pass:
        pools = np.zeros(len(model_frame.keys), dtype=np.intp)
    elif across:
        model_frame, pool = build_mixed_design(model_frame, model, across, env)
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
        found, pooled = fit_panel(model, model_frame.panel, inference, pools), None
    else:
        assert isinstance(model, Poolable)  # any other model has refused share_q
        pool = pool or build_shared_q_design(model_frame, model, np.asarray(pools))
        found, pooled = fit_mixed_model(model, model_frame.panel, pool, inference)
    texts = {name: each.text for name, each in across.items()}
    return FitState(formula, model, model_frame, inference, found, pools, pooled, texts, dict(env))


def refit(state: FitState, model: Model, panel: Panel) -> FitState:
    """Fit another `model` or a changed `panel`, with the groups joined as they are in `solved`."""
    env, model_frame = state.env, replace(state.model_frame, panel=panel)
    across = {
        name: MixedFormula.parse(name, text, env) for name, text in state.mixed_formulas.items()
    }
    return fit_model(state.formula, model, model_frame, state.inference, state.pools, across, env)


def assign_q_pools(keys: pd.DataFrame, share_q: By) -> Array | None:
    """Give each group the number of the pool whose q it shares."""
    if isinstance(share_q, bool | np.bool_) or share_q is None:
        return np.zeros(len(keys), dtype=np.intp) if share_q else None
    columns = Columns(keys)
    for name in as_key_list(share_q):
        if columns.find(name) is None:
            raise DataError(
                f"share_q={name!r} must be True, or among the keys in by=. "
                f"{suggest_choice(name, keys.columns)}"
            )
    return group_rows(columns, share_q, quiet=True).codes
