"""What a formula gives a model beyond the catch, the effort and the covariates.

What every model reads: the periods of many groups, as plain arrays.

A `Panel` keeps groups end to end. Models see it as `Batch`s: rectangles with a row
a period and a column a group, small enough to stay in the processor's cache.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._numerics.arrays import (
    Array,
    concat_ranges,
    cumulative_before,
    dot,
    map_arrays,
    reorder_rows,
    safe_divide,
    select_groups,
)
from .._utils import progress_bar


@dataclass(frozen=True)
class NumericOption:
    """A numeric option: one number, or one for each period."""

    value: Array | float  # NaN where it is unknown
    sd: Array | float | None = None  # None for a value that is exact, and so is no parameter

    @property
    def is_estimated(self) -> bool:
        """Whether it is a parameter of the fit."""
        return self.sd is not None

    @property
    def has_prior(self) -> bool:
        """Whether it is a parameter of which something is known from outside, in any block."""
        return self.sd is not None and (np.ndim(self.sd) > 0 or not np.isnan(self.sd))


@dataclass(frozen=True)
class ModelInputs:
    """Each array has a value for each period. What was not given is None."""

    m: NumericOption | None = None
    ratio: NumericOption | None = None
    recruits: NumericOption | None = None
    alpha: NumericOption | None = None
    beta: NumericOption | None = None
    n0: NumericOption | None = None
    offset: Array | None = None
    within_period_var: Array | None = None  # each covariate's variance among the rows of a period
    fleet: Array | None = None  # numbered from 0
    n_fleets: int = 1
    max_pulses: int = 0  # the most in any group
    pulse_marks: Array | None = None  # the marks of `mark_pulses`; None if searched for
    effort_before_pulse: Array | None = (
        None  # the share of a period's effort that came before its pulse
    )
    # Where a step holds several dates: the steps' worth of recruits by which each period's last
    # date is further into it than the one before's, and of those that its effort came before.
    recruit_accrual: Array | None = None
    mean_weight: Array | None = None  # the group's last, where catches were weights
    # Where mean weights were interpolated, three rows: how many periods later the next sample came,
    # and the factors that turn the catch and the removals into what they were taken for until then.
    weight_lookahead: Array | None = None
    n_marked: Array | None = None  # the group's, before its first pass
    n_recaptured: Array | None = None  # the marked animals in the period's catch
    legacy_delury_predictor: bool = False  # DeLury's predictor is that of stored format 1

    @property
    def options(self) -> dict[str, NumericOption]:
        """The numeric options that were given, by name."""
        return {
            name: value for name, value in vars(self).items() if isinstance(value, NumericOption)
        }

    def with_option(self, name: str, option: NumericOption) -> Self:
        """Change a numeric option."""
        changes: dict[str, Any] = {name: option}
        return replace(self, **changes)

    @property
    def searches_pulse_dates(self) -> bool:
        """Whether the dates of pulses are to be found."""
        return self.max_pulses > 0 and self.pulse_marks is None


BATCH_CELLS = 2**16  # in a block, unless one group alone has more


@dataclass(frozen=True)
class PeriodEffects:
    """What a mixed model estimated for each period, which its fitted values need.

    These are results and not data, so the panel that a model is fitted to has none. Each array is
    laid out as the catch is.
    """

    offset: Array | None = None  # the effect of the terms of q= on ln q, plus any offset()
    capture_prob: Array | None = None  # the fraction of the initial stock that the pass catches


@dataclass(frozen=True)
class Batch:
    """Groups of about the same length, padded with unfished periods."""

    lengths: Array
    catch: Array
    effort: Array
    removals: Array
    rate: Array  # zero where it is unknown
    used: Array
    sqrt_weights: Array  # zero where a period is not used
    has_weights: bool
    step: Array | None  # elapsed intervals; None when every row is one step
    covariates: Array
    inputs: ModelInputs
    catch_is_weight: bool = False
    effects: PeriodEffects = field(default_factory=PeriodEffects)

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self.lengths)

    @property
    def is_period(self) -> Array:
        """Where a cell is a period, not padding."""
        return np.arange(len(self.used))[:, None] < self.lengths

    @property
    def fleet_mask(self) -> Array:
        """Which periods are each fleet's, with a row for each. Without fleets there is one."""
        fleet = 0 if self.inputs.fleet is None else self.inputs.fleet
        return (fleet == np.arange(self.inputs.n_fleets)[:, None, None]) & self.is_period

    @property
    def elapsed_steps(self) -> Array:
        """Steps since each group's first period. Time stands still in the padding."""
        rows = np.minimum(np.arange(len(self.used))[:, None], self.lengths - 1)
        if self.step is None:
            return rows
        return np.take_along_axis(self.step, rows, axis=0) - self.step[0]

    @property
    def removed_before(self) -> Array:
        """The removals before each period."""
        return cumulative_before(self.removals, 0)

    @property
    def total_removed(self) -> Array:
        """Each group's removals."""
        return self.removals.sum(axis=0)

    @property
    def catch_is_count(self) -> Array:
        """Which groups' catches are counts: whole numbers, in no unit of weight."""
        return (self.catch * self.used % 1 == 0).all(axis=0) & (not self.catch_is_weight)

    @property
    def log_weight_jacobian(self) -> Array:
        """What the weights add to each group's log-likelihood."""
        if not self.has_weights:
            return np.zeros(self.n_groups)
        return np.log(self.sqrt_weights + ~self.used).sum(axis=0)

    def compute_gaps(self, order: Array) -> Array:
        """Give the steps from each period used to the one before, once they are packed."""
        elapsed = reorder_rows(self.elapsed_steps, order)
        return np.diff(elapsed, axis=0, prepend=elapsed[:1]) * reorder_rows(self.used, order)

    def centred_covariates(self) -> list[Array]:
        """Centre each covariate on its weighted mean over the periods used."""
        return [self._centre(values) for values in self.covariates]

    @property
    def centred_offset(self) -> Array | float:
        """What is added with a coefficient of 1, centred as a covariate is."""
        offset = self.inputs.offset if self.effects.offset is None else self.effects.offset
        return 0.0 if offset is None else self._centre(offset)

    def _centre(self, values: Array) -> Array:
        weights, known = self.sqrt_weights**2, np.nan_to_num(values)
        total = weights.sum(axis=0)
        mean = safe_divide(dot(weights, known), total)
        centred = np.where(np.isnan(values), 0, known - mean)
        # Centring a constant leaves rounding error, which must not be fitted.
        return centred * (dot(weights, centred**2) > 1e-26 * total * mean**2)

    def take(self, at: Array) -> Self:
        """Select groups, or repeat them, by position."""
        return map_arrays(lambda values: values.take(at, axis=-1), self)


@dataclass(frozen=True)
class BatchLayout:
    """Where a block's cells lie in the panel."""

    groups: Array
    starts: Array
    lengths: Array

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return int(self.lengths.max(initial=1))

    @property
    def group_selector(self) -> Array | slice:
        """Its groups; as a slice if they lie together, which is quicker to fill."""
        groups = self.groups
        together = len(groups) and groups[-1] - groups[0] + 1 == len(groups)
        return slice(groups[0], groups[-1] + 1) if together else groups

    def make_reader(self) -> Callable[[Array], Array]:
        """Make the function that lays a column of the panel out as a rectangle."""
        height, size = self.n_rows, len(self.groups)
        if size and (self.lengths == height).all() and (np.diff(self.starts) == height).all():
            span = slice(self.starts[0], self.starts[0] + height * size)

            def read(values: Array) -> Array:
                rows = values[..., span].reshape(*values.shape[:-1], size, height)
                return np.ascontiguousarray(rows.swapaxes(-1, -2))

            return read
        rows = np.arange(height)[:, None]
        index, padding = self.starts + rows, rows >= self.lengths

        def gather(values: Array) -> Array:
            cells = values.take(index, axis=-1, mode="clip")
            cells[..., padding] = 0
            return cells

        return gather


def round_up_length(lengths: Array) -> Array:
    """Round lengths up to 4, 5, 6 or 7 times a power of two: under 25% of padding."""
    bits = np.maximum(np.frexp(lengths)[1] - 3, 0)
    return -(-lengths >> bits) << bits


@dataclass(frozen=True)
class Panel:
    """Validated, ordered and aggregated periods, without units.

    Groups are given by start and length, so they can overlap or be selected without
    a copy. Unknown catch and effort are zero; an unknown removal is NaN.
    """

    starts: Array
    lengths: Array
    catch: Array
    effort: Array
    removals: Array
    used: Array
    covariates: Array  # a row a covariate
    rate: Array | None = None  # None: catch over effort
    weights: Array | None = None
    step: Array | None = None
    inputs: ModelInputs = field(default_factory=ModelInputs)
    catch_is_weight: bool = False  # the catch has a unit of weight
    effects: PeriodEffects = field(default_factory=PeriodEffects)  # see `with_effects`

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self.starts)

    @property
    def period_index(self) -> Array:
        """The position of every period, group by group."""
        return concat_ranges(self.starts, self.lengths)

    @property
    def group_index(self) -> Array:
        """The group of each of `rows`."""
        return np.repeat(np.arange(self.n_groups), self.lengths)

    def group_index_of(self, periods: Array) -> Array:
        """Give the group of each of some periods, or -1 if it is none of those selected."""
        found = np.full(len(self.used), -1)
        found[self.period_index] = self.group_index
        return found[periods]

    def select(self, groups: Array) -> Self:
        """Keep some groups."""
        return replace(self, starts=self.starts[groups], lengths=self.lengths[groups])

    def with_effects(self, effects: PeriodEffects) -> Self:
        """Return the same data beside a mixed model's effects, to compute fitted values from."""
        return replace(self, effects=effects)

    @property
    def is_last_at_time(self) -> Array:
        """Which of `rows` are the last of their time, as all are unless there are fleets."""
        rows = self.period_index
        last = rows == (self.starts + self.lengths - 1)[self.group_index]
        return last | (
            self.step is None or self.step[rows] != self.step.take(rows + 1, mode="clip")
        )

    def expand_to_prefixes(self) -> Self:
        """Make a group of each group's first period, of its first two, and so on."""
        closing = self.is_last_at_time
        starts = self.starts[self.group_index[closing]]
        prefixes = replace(self, starts=starts, lengths=self.period_index[closing] - starts + 1)
        return (
            prefixes if self.inputs.weight_lookahead is None else prefixes._drop_weight_lookahead()
        )

    def _drop_weight_lookahead(self) -> Self:
        """Give each group its own copy of its periods, weighed by the samples within it alone."""
        rows = self.period_index
        periods = replace(self, starts=None, lengths=None)  # type: ignore[arg-type]
        own = map_arrays(lambda values: values[..., rows], periods)
        wait, *factors = np.asarray(own.inputs.weight_lookahead)
        unseen = rows + wait >= (self.starts + self.lengths)[self.group_index]
        catch, removals = np.where(unseen, factors, 1) * [own.catch, own.removals]
        starts = np.cumsum(self.lengths) - self.lengths
        return replace(
            own, starts=starts, lengths=self.lengths, catch=np.nan_to_num(catch), removals=removals
        )

    def iter_layouts(self, cells: int = BATCH_CELLS) -> Iterator[BatchLayout]:
        """Split the groups into blocks; no groups still make one, empty, block."""
        classes = round_up_length(self.lengths)
        order = np.argsort(classes, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(classes[order])) + 1):
            # Least squares keeps a square matrix for each group.
            each = classes[members[:1]].sum() + len(self.covariates) ** 2 // 16
            width = max(cells // max(int(each), 1), 1)
            for first in range(0, max(len(members), 1), width):
                groups = members[first : first + width]
                yield BatchLayout(groups, self.starts[groups], self.lengths[groups])

    def make_batch(self, layout: BatchLayout) -> Batch:
        """Gather one block."""
        read = layout.make_reader()
        catch = read(self.catch).astype(float, copy=False)
        effort = read(self.effort).astype(float, copy=False)
        used = read(self.used)
        if self.rate is not None:
            rate = read(self.rate)
        else:
            rate = catch / effort if used.all() else safe_divide(catch, effort)
        root_weights = used.astype(float)
        if self.weights is not None:
            root_weights *= np.sqrt(read(self.weights))
        return Batch(
            lengths=layout.lengths,
            catch=catch,
            effort=effort,
            removals=catch if self.removals is self.catch else 1.0 * read(self.removals),
            rate=rate,
            used=used,
            sqrt_weights=root_weights,
            has_weights=self.weights is not None,
            step=None if self.step is None else read(self.step),
            covariates=read(self.covariates),
            inputs=map_arrays(read, self.inputs),
            catch_is_weight=self.catch_is_weight,
            effects=map_arrays(read, self.effects),
        )

    def compute_totals(self) -> tuple[Array, Array]:
        """Give each group's removals, and the number of its periods in use."""
        removed, used = np.empty(self.n_groups), self.lengths.copy()
        complete, edges = self.used.all(), np.append(self.starts, len(self.used))
        end_to_end = self.n_groups and np.array_equal(edges, np.cumsum(np.append(0, used)))
        if complete and end_to_end:
            return np.add.reduceat(self.removals, self.starts, dtype=float), used
        for layout in self.iter_layouts():
            read = layout.make_reader()
            removed[layout.groups] = read(self.removals).sum(axis=0, dtype=float)
            if not complete:
                used[layout.groups] = read(self.used).sum(axis=0)
        return removed, used

    def map_batches[Known, Found](
        self,
        kernel: Callable[[Batch, Known], Found],
        known: Known,
        *,
        by_period: bool = False,
        cells: int = BATCH_CELLS,
        label: str = "fitting",
    ) -> Found:
        """Run `kernel` on every block, with its groups' share of what is `known`.

        It returns a record with a value for each group or, `by_period`, for each cell;
        those come back in the order of `rows`.
        """
        results: Any = None
        offsets = np.cumsum(self.lengths) - self.lengths
        size = int(self.lengths.sum()) if by_period else self.n_groups
        with progress_bar(self.n_groups, label) as advance, np.errstate(all="ignore"):
            for layout in self.iter_layouts(cells):
                batch, groups = self.make_batch(layout), layout.groups
                found, where = kernel(batch, select_groups(known, groups)), layout.group_selector
                if by_period:
                    found = map_arrays(partial(_flatten_periods, batch.is_period.T), found)
                    where = concat_ranges(offsets[groups], layout.lengths)
                if results is None:
                    results = map_arrays(lambda v: np.empty((*v.shape[:-1], size), v.dtype), found)
                map_arrays(partial(_assign_into, where), results, found)
                advance(len(groups))
        return results


def _flatten_periods(present: Array, cells: Array) -> Array:
    return cells.T[present]


def _assign_into(where: Array | slice, whole: Array, part: Array) -> None:
    whole[..., where] = part
