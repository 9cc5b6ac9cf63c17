"""Did the effort move to other grounds between the early and the late season?"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import scipy

from .._errors import DepletionError
from .._logbook.tabulate import ModelFrame
from .._numerics.arrays import Array, ArrayDict, safe_divide
from .._numerics.distributions import beta_cdf
from .._table.columns import Columns
from .errors import make_test_result


def effort_shift_test(model_frame: ModelFrame, name: Hashable) -> ArrayDict:
    """Compare where the first and the second half of the periods spent their effort.

    The statistic is the share of effort that moved. Effort is not a count, so the
    periods are the sample: the test asks whether the halves differ more than two
    random halves would. It takes the beta distribution with the mean and variance
    that the halves' share of the sum of squares has under random splits.
    """
    origin, panel = model_frame.source_rows, model_frame.panel
    if origin is None or origin.effort is None:
        raise DepletionError("grounds= needs a row for each pass; use the long form.")
    ground, seen = pd.factorize(Columns(origin.frame).get_series(name))
    known = (ground >= 0) & (origin.effort > 0)
    effort = scipy.sparse.csr_array(
        (origin.effort[known].astype(float), (origin.period_index[known], ground[known])),
        shape=(origin.n_periods, len(seen)),
    )[panel.period_index % max(origin.n_periods, 1)]
    totals = effort.sum(axis=1)
    fished = totals > 0
    effort, owner, totals = effort[fished].tocoo(), panel.group_index[fished], totals[fished]
    # A column for each ground of each group keeps the groups apart in one matrix.
    pairs, column = np.unique(owner[effort.row] * len(seen) + effort.col, return_inverse=True)
    column_owner = pairs // max(len(seen), 1)
    shares = scipy.sparse.csr_array(
        (effort.data / totals[effort.row], (effort.row, column)), (len(owner), len(pairs))
    )

    def by_group(values: Array, group_index: Array) -> Array:
        return np.bincount(group_index, values, minlength=panel.n_groups)

    n = by_group(np.ones(len(owner)), owner)
    late = np.arange(len(owner)) - (np.cumsum(n) - n)[owner] >= n[owner] // 2
    early_sum, late_sum = ((totals * half) @ shares for half in (~late, late))
    early_share, late_share = (
        safe_divide(sums, by_group(sums, column_owner)[column_owner])
        for sums in (early_sum, late_sum)
    )
    moved = by_group(np.abs(early_share - late_share), column_owner) / 2

    contrast = np.where(late, 1 / (n - n // 2)[owner], -1 / (n // 2)[owner])
    between = by_group((contrast @ shares) ** 2, column_owner) / by_group(contrast**2, owner)
    mean = shares.sum(axis=0) / n[column_owner]
    cross, length = shares.T @ shares, by_group(mean**2, column_owner)
    total = by_group(cross.diagonal(), column_owner) - n * length
    square = by_group((cross * cross).sum(axis=0), column_owner) + (n * length) ** 2
    square -= 2 * n * by_group((shares @ mean) ** 2, owner)
    variance = 2 * ((n - 1) * square / total**2 - 1) / ((n - 1) ** 2 * (n + 1))
    p_value = 1 - beta_cdf(between / total, 1 / (n - 1), variance)
    # Effort that keeps its shares has not moved; a new ground every period always has.
    p_value = np.where(total < 1e-12 * n, 1, np.where(variance < 1e-12 / n**2, 0, p_value))
    return make_test_result(moved, p_value, n >= 4)
