"""Evaluate the formula for q on each animal, where a row is one.

An animal that lacks a term still counts. The measured ones of its group and pass stand for it, in
equal shares. Where there are none, a few of its group stand in, or else a few of the whole table.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors import DataError, collect_warnings, format_count, warn
from .._formula.across import MixedFormula
from .._formula.evaluation.evaluate import Scope
from .._formula.evaluation.functions import CONTRASTS, R_CONSTANTS
from .._numerics.arrays import Array
from .._pooling.terms import AnimalCovariates
from .._table.columns import Columns, normalize_name
from .._table.constants import GroupValues, take_rows
from .._table.keys import format_group_list
from .tabulate import ModelFrame, SourceRows

_N_IMPUTATION_DONORS = 100  # evenly spaced in the order of their terms
_MIN_MATCHING_ANIMALS = 8  # animals that match another of their pass, before a column is the pass's

DesignBuilder = Callable[[MixedFormula, Scope], tuple[list[str], Array]]


@dataclass(frozen=True)
class AnimalRows:
    """The columns that a formula reads, by what they describe."""

    model_frame: ModelFrame
    group_covariates: dict[str, pd.Series]
    animal_covariates: dict[str, pd.Series]
    pass_variables: list[str]  # the names that stand for the number of the pass

    @classmethod
    def from_model_frame(
        cls, model_frame: ModelFrame, formula: MixedFormula, env: Mapping[str, Any]
    ) -> Self:
        """Sort the columns."""
        found = cls(model_frame, {}, {}, [])
        origin = found.source_rows
        columns, keys = Columns(origin.frame), Columns(model_frame.keys)
        for part in (p for written in formula.expressions() for p in written.walk() if p.name):
            name = str(part.name)
            if normalize_name(name) in ("pass", normalize_name(model_frame.time_name)):
                found.pass_variables.append(name)
            elif keys.find(name) is not None or columns.find(name) is not None:
                if not len((constant := model_frame.get_group_values(name)).conflict_rows):
                    found.group_covariates[name] = constant.values
                    continue
                column = found.animal_covariates[name] = columns.get_series(name)
                known = np.asarray(origin.is_animal) & column.notna().to_numpy()
                period = origin.period_index[known]
                alike = len(period) - len(np.unique(period)) >= _MIN_MATCHING_ANIMALS
                by_pass = GroupValues.values_if_constant(column[known], period, origin.n_periods)
                if alike and by_pass is not None:
                    part.fail(
                        "This has one value in each pass, so it describes the fishing, and would "
                        "give away when an animal was caught. Write it in terms of the pass, as "
                        "in I(pass > 1); or tally() the animals and use removal()."
                    )
            elif name not in (*env, *R_CONSTANTS, *CONTRASTS):
                part.fail(columns.format_not_found(name))
        return found

    @property
    def source_rows(self) -> SourceRows:
        """The frame's rows."""
        assert self.model_frame.source_rows is not None
        return self.model_frame.source_rows

    def _build_frame(self, rows: Array, period: Array) -> pd.DataFrame:
        """Give the columns of some rows in some periods, once for each pass if a term reads it."""
        stages = int(self.model_frame.panel.lengths.max(initial=1)) if self.pass_variables else 1
        each, groups = np.tile(rows, stages), np.tile(self.model_frame.group_index[period], stages)
        table: dict[str, Any] = {
            name: take_rows(v, groups) for name, v in self.group_covariates.items()
        }
        table |= {name: take_rows(v, each) for name, v in self.animal_covariates.items()}
        table |= dict.fromkeys(self.pass_variables, np.arange(stages).repeat(len(rows)) + 1)
        frame = pd.DataFrame(table, index=pd.RangeIndex(len(each)))
        return frame.set_axis(self.source_rows.frame.index.to_flat_index().take(each).rename(None))

    def evaluate(
        self, formula: MixedFormula, env: Mapping[str, Any], columns: DesignBuilder
    ) -> tuple[list[str], Array, AnimalCovariates | None]:
        """Give the columns' names, each period's means of them, and what varies about those."""
        origin, panel, group_index = (
            self.source_rows,
            self.model_frame.panel,
            self.model_frame.group_index,
        )

        def values_of(rows: Array, period: Array) -> tuple[list[str], Array]:
            scope = Scope(Columns(self._build_frame(rows, period)), env, inf_as_missing=True)
            names, values = columns(formula, scope)
            return names, values.reshape(len(values), -1, len(rows))

        row = np.flatnonzero(np.asarray(origin.is_animal))
        if not len(row):
            raise DataError("No animal was caught, so q= cannot be fitted. Fit without it.")
        row = row[np.argsort(origin.period_index[row], kind="stable")]
        names, values = values_of(row, origin.period_index[row])
        if not (measured := ~np.isnan(values).any(axis=(0, 1))).any():
            raise DataError(
                f"No animal has a value for every term of q={formula.text!r}. Fill them in, or "
                "drop the term."
            )
        lacking, row, values = row[~measured], row[measured], values[..., measured]
        period = origin.period_index[row]
        counts = np.bincount(period, minlength=origin.n_periods)
        empty = np.isin(np.arange(origin.n_periods), panel.starts[panel.compute_totals()[0] == 0])
        if len(bare := np.flatnonzero(((counts == 0) & (panel.catch > 0)) | empty)):
            row = np.append(
                row, row[_select_donors(values[:, 0], group_index[period], group_index[bare])]
            )
            order = np.argsort(
                period := np.append(period, bare.repeat(_N_IMPUTATION_DONORS)), kind="stable"
            )
            row, period = row[order], period[order]
            with (
                warnings.catch_warnings(action="ignore"),
                collect_warnings(),
            ):  # it has all been said
                names, values = values_of(row, period)

        groups, count = group_index[period], panel.catch[period] / np.bincount(period)[period]
        weight = np.where(empty[period], 1, count)
        means = np.array([np.bincount(groups, v[0] * weight) for v in values]) / np.bincount(
            groups, weight
        )
        means[:, groups[np.isnan(values).any(axis=(0, 1))]] = np.nan
        self._warn_if_imputed(
            lacking[~np.isnan(means[0, group_index[origin.period_index[lacking]]])]
        )
        changes = np.nan_to_num(values - means[:, None, groups])
        varying = np.flatnonzero((np.abs(changes) > 1e-10 * np.abs(values)).any(axis=(1, 2)))
        animals = AnimalCovariates(
            period, row, counts[period] == 0, count, varying, changes[varying]
        )
        return names, means[:, group_index], animals if len(varying) else None

    def _warn_if_imputed(self, rows: Array) -> None:
        model_frame, origin = self.model_frame, self.source_rows
        if len(rows):
            groups = format_group_list(
                model_frame.keys, np.unique(model_frame.group_index[origin.period_index[rows]])
            )
            warn(
                f"A term of q= is blank or infinite for {format_count(len(rows), 'animal')} in "
                f"{groups}. They are counted, and taken to be like the measured ones of their "
                "group and pass. If they were the small ones, n0 is too low: give them a typical "
                "value."
            )


def _select_donors(values: Array, groups: Array, wanted: Array) -> Array:
    """Pick animals that span each `wanted` group's, or those of all groups if it has none."""
    overall = np.lexsort(values)
    within = overall[np.argsort(groups[overall], kind="stable")]
    first, last = (np.searchsorted(groups, wanted, side)[:, None] for side in ("left", "right"))
    places = (np.arange(_N_IMPUTATION_DONORS) + 0.5) / _N_IMPUTATION_DONORS
    own = within.take((first + (last - first) * places).astype(int), mode="clip")
    return np.where(last > first, own, overall[(len(groups) * places).astype(int)]).ravel()
