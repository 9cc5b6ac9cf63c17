"""Did experiments end early, or were their last, empty passes never written down?

Let r be the ratio of one pass's catch to that of the pass before. Of T animals caught in
K passes, none comes after pass k with probability ((1 - r^k) / (1 - r^K))^T. That gives
two signs of zeros left out, either of which is enough:

- The groups that end early are those that would have caught nothing more. This is set
  against lengths that have nothing to do with the catch, as a ratio of likelihoods.
- Far fewer groups end in a zero than should.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import pdtr

from ..._errors import warn
from ..._numerics.arrays import Array
from ..._table.keys import format_group_list
from ..._table.time.numbering import MAX_PLAUSIBLE_PASSES

_MIN_LIKELIHOOD_RATIO = 3  # of the likelihoods, from which on zeros seem to be left out
_MIN_EMPTY_PASS_PROB = (
    0.2  # a probability of empty passes that is enough where no zero at all is written
)
_RECORDED_ZERO_PENALTY = 0.25  # what each group with a written zero multiplies that ratio by
_ZERO_TEST_ALPHA = 0.01  # of the test for too few zeros


@dataclass(frozen=True)
class CatchSummary:
    """How each group's passes end. All are whole numbers, so that Dask can carry them."""

    n_rows: Array
    total_catch: Array
    first_catch: Array  # the catch of its first row
    last_catch: Array
    has_zero: Array  # whether any of its catches is written as zero
    end_is_stated: Array  # whether the table says that it ended there

    @classmethod
    def from_catches(cls, catch: Array, starts: Array, stated: Array | bool = False) -> Self:
        """Take the catches of groups that lie end to end. A last blank is a pass not fished."""
        rows = np.diff(starts, append=len(catch))
        group_index, known = np.repeat(np.arange(len(starts)), rows), np.nan_to_num(catch)
        total, zeros = (np.bincount(group_index, v, len(starts)) for v in (known, catch == 0))
        ends = starts + rows - 1
        counts = (v.astype(np.int64) for v in (total, known[starts], known[ends], zeros > 0))
        total, first, last, zero = counts
        return cls(rows, total, first, last, zero, np.isnan(catch[ends]) | stated)

    def has_omitted_zeros(self, passes: Array) -> bool:
        """Tell whether empty last passes seem to be left out, given the number of each last."""
        open_ = self.end_is_stated == 0
        if not (open_ & (passes < passes.max(initial=0))).any():
            return False
        zeros = (self.has_zero > 0)[open_].sum()
        if (passes > self.n_rows)[open_].sum() > zeros:  # those before the last are left out
            return True
        later, earlier = (
            (self.total_catch - self.first_catch)[open_],
            (self.total_catch - self.last_catch)[open_],
        )
        k, total = passes[open_], self.total_catch[open_]
        r = np.clip((later.sum() + 1) / (earlier.sum() + 2), 0.05, 0.9)
        could = (k > 1) & (total > 0)
        expected = (((1 - r ** (k - 1)) / (1 - r**k)) ** total)[could].sum()
        if pdtr((could & (self.last_catch[open_] == 0)).sum(), expected) < _ZERO_TEST_ALPHA:
            return True
        # A few sites may have had an extra pass, so try each length as the usual one.
        for usual in np.unique(passes)[1:][-MAX_PLAUSIBLE_PASSES:]:
            ends = np.minimum(k, usual)
            counts = np.unique(np.minimum(passes, usual), return_counts=True)[1]
            by_design = counts @ np.log(counts / len(passes)) * open_.mean()
            left_out = total @ np.log((1 - r**ends) / (1 - r**usual)) + zeros * np.log(
                _RECORDED_ZERO_PENALTY
            )
            least = np.log(_MIN_LIKELIHOOD_RATIO) + by_design
            if (ends < usual).any() and left_out > (
                least if zeros else min(least, np.log(_MIN_EMPTY_PASS_PROB))
            ):
                return True
        return False


def warn_if_missing_means_zero(table: Array, keys: pd.DataFrame) -> None:
    """Warn of a pivot, a row a group, whose last blanks seem to stand for zeros."""
    known = ~np.isnan(table)
    passes = (known * np.arange(1, table.shape[1] + 1)).max(axis=1, initial=0)
    rows = known.sum(axis=1)[passes > 0]
    if CatchSummary.from_catches(table[known], np.cumsum(rows) - rows).has_omitted_zeros(
        passes[passes > 0]
    ):
        warn_if_zeros_omitted((passes > 0) & (passes < passes.max()), keys)


def warn_if_zeros_omitted(short: Array, keys: pd.DataFrame) -> None:
    """Warn of the experiments that end early, in a table that seems to lack its zeros."""
    if short.any():
        warn(
            f"Some groups end at an earlier pass than others "
            f"({format_group_list(keys, np.flatnonzero(short))}), as if catches of zero were left out. "
            "If so, n0 is too high or missing: put them in with .depletion.tally(). If those "
            "passes were not fished, say so in a column n_passes."
        )
