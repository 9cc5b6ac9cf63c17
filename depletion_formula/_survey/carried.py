"""The other columns of a table: which describe the fishing, and which only what was caught."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._numerics.arrays import Array
from .._table import names
from .._table.constants import GroupValues, take_rows
from .schedule import Schedule


@dataclass(frozen=True)
class CarriedColumn:
    """A value for each period."""

    values: pd.Series
    record_mask: Array | None = None  # the records whose cells alone have it; None for every cell


@dataclass(frozen=True)
class CatchRecords:
    """The rows that lie within the schedule."""

    schedule: Schedule
    period: Array
    category: Array
    amounts: Array
    are_daily_landings: (
        bool  # each is a day's catch, beside which a logbook notes the day's fishing
    )

    def carry_column(self, every: pd.Series, always: bool) -> CarriedColumn | None:
        """Carry a column that has one value in each period."""
        plan, inside = self.schedule, self.schedule.period_of_row >= 0
        column = every if inside.all() else every[inside].reset_index(drop=True)
        values = GroupValues.values_if_constant(column, self.period, len(plan.visit_index))
        if values is None:
            return None
        whole = GroupValues.values_if_constant(values, plan.visit_index, len(plan.visit_keys))
        known = column.notna().to_numpy()
        owner = self.period if whole is None else plan.visit_index[self.period]
        if not (always or self._describes_fishing(column.name, column[known], known, owner[known])):
            return CarriedColumn(values, known)
        if whole is not None and not (always or inside.all()):  # an empty site's row has no pass
            wider = GroupValues.values_if_constant(every, plan.visit_of_row, len(plan.visit_keys))
            whole = whole if wider is None else wider
        # What holds throughout each visit, as its area does, holds in its empty passes.
        return CarriedColumn(values if whole is None else take_rows(whole, plan.visit_index))

    def _describes_fishing(
        self, name: Hashable, column: pd.Series, known: Array, owner: Array
    ) -> bool:
        """Tell a column of the fishing from one of the animals, of which each period had one."""
        if not names.is_trait_name(name) and (
            self.are_daily_landings
            or names.is_site_condition_name(name)
            or (self.amounts[known] == 0).any()
        ):
            return True
        category, group_index = self.category[known], int(np.count_nonzero(np.bincount(owner)))
        kinds = category.max(initial=0) + 1
        of_kind = GroupValues.values_if_constant(column, category, kinds)
        if of_kind is not None and of_kind.nunique() > 1:  # it may be a Latin name
            return len(np.unique(owner * kinds + category)) > group_index
        return len(owner) - group_index > 1  # two fish may well be of one length
