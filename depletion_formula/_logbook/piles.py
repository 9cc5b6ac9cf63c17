"""Notice catches that pile up at their largest, as they do under a trip limit.

Without a limit, catches thin out towards the largest. So a band at the top holds no more of
them than one further down: of the rows in both, the top's share is at most binomial with a
probability of a half. Each band hangs from a catch that occurs, so all span as many
possible values when catches are whole numbers or boxes.

An overage, or a second and higher limit, hides the top. So a group's commonest catch is tried as
its top too, if few lie just above it.
"""

import numpy as np
import pandas as pd
import scipy

from .._errors import format_count, warn
from .._numerics.arrays import Array
from .._table.groups import Groups
from .._table.keys import format_group_list

_HEAP_BAND_WIDTH = 0.05  # of the largest catch, so that small overages do not hide the pile
_OVERAGE_RATIO = 1.3  # times a limit, up to which at most a third as many lie as at it, or under it
_HEAPING_ALPHA = 0.01  # of a false alarm in a whole table
_MIN_HEAP_SIZE = 10  # fewer cannot reach that risk


def warn_if_catches_heaped(name: str, catch: Array, groups: Groups, cure: str) -> None:
    """Warn of the groups whose catches, in sorted rows, seem to stop at a limit."""
    starts, lengths = groups.starts, groups.lengths
    if lengths.max(initial=0) <= _MIN_HEAP_SIZE:
        return None
    for top in (
        np.maximum.reduceat(catch, starts),
        _find_modal_catch(catch, groups.group_index, len(starts)),
    ):
        if len(piled := np.flatnonzero(count := _count_heaped_catches(catch, top, groups))):
            first = piled[0]
            where = (
                f" in {format_group_list(groups.keys, piled)}" if len(groups.keys.columns) else ""
            )
            return warn(
                f"{name} piles up at its largest values{where}: {count[first]:,} of "
                f"{format_count(lengths[first], 'row')}{' in the first' * (len(piled) > 1)} are at "
                f"about {top[first]:g}. That looks like a trip limit, which hides the fall in "
                f"catch rate and makes the stock seem larger. {cure}"
            )


def _find_modal_catch(catch: Array, group_index: Array, size: int) -> Array:
    codes, values = pd.factorize(catch)
    pairs, found = np.zeros(0, dtype=int), np.zeros(size)
    if len(
        shared := np.flatnonzero(
            (np.bincount(codes + 1)[codes + 1] >= _MIN_HEAP_SIZE) & (catch > 0)
        )
    ):
        pairs, counts = np.unique(
            group_index[shared] * len(values) + codes[shared], return_counts=True
        )
        pairs = pairs[np.argsort(counts, kind="stable")]
    found[pairs // max(len(values), 1)] = values[pairs % max(len(values), 1)]
    # Among a few small values, one that people round to looks just like a limit.
    return found * (
        found
        > np.partition(np.append(values, [np.inf] * (_MIN_HEAP_SIZE + 1)), _MIN_HEAP_SIZE)[
            _MIN_HEAP_SIZE
        ]
    )


def _count_heaped_catches(catch: Array, largest: Array, groups: Groups) -> Array:
    """Count the catches that pile up at each group's `largest`, or give 0 if they do not."""
    starts, lengths = groups.starts, groups.lengths
    beyond = catch > (tops := np.repeat(largest, lengths))
    above = np.add.reduceat(beyond & (catch < _OVERAGE_RATIO * tops), starts, dtype=int)
    under = np.add.reduceat(
        (catch < tops) & (catch > (2 - _OVERAGE_RATIO) * tops), starts, dtype=int
    )
    catch = np.where(beyond, 0, catch)

    def band(highest: Array) -> tuple[Array, Array]:
        """Mark and count the rows in the band below a catch, and those above it."""
        within = catch > np.repeat(highest - _HEAP_BAND_WIDTH * largest, lengths)
        return within, np.add.reduceat(within, starts, dtype=int)

    at_top, top = band(largest)
    if top.max() < _MIN_HEAP_SIZE:
        return 0 * top
    second = np.maximum.reduceat(np.where(at_top, 0, catch), starts)
    in_two, two = band(second)
    three = band(np.maximum.reduceat(np.where(in_two, 0, catch), starts))[1]
    # A round number draws from its neighbour, so the band beyond that has its say too.
    below = np.maximum(two - top, three - two)
    rare = scipy.special.bdtrc(top - 1, top + below, 0.5) < _HEAPING_ALPHA / 2 / len(starts)
    # Among very many rows, a slight excess is rare too. And where catches are of one, two or
    # three boxes, the largest may well be the commonest.
    cliff = 3 * above <= np.minimum(top, under)
    return top * (rare & cliff & (top > 2 * below) & (second > 0.7 * largest))
