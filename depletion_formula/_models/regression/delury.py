"""DeLury (1947): the logarithm of catch rate falls in a line with cumulative effort."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._engine.estimate import LineEstimate
from ..._engine.panel import Batch
from ..._engine.protocol import from_response, to_response
from ..._engine.summaries import estimate_from_line
from ..._numerics.arrays import Array, cumulative_before, safe_divide, take_groups
from ..._numerics.least_squares import least_squares
from ..._numerics.line import FittedLine
from ..._numerics.search import evaluate_on_grid, minimise_brent
from .base import DepletionRegression

_EFFORT_ITERATIONS = 30


@dataclass(frozen=True)
class DeLury(DepletionRegression):
    """``ln U = ln(q n0) - q F``."""

    name: ClassVar = "delury"
    title: ClassVar = "DeLury"
    scale: ClassVar = "log"

    def to_scale(self, rate: Array) -> Array:
        """Take the logarithm; a period without a rate is not used, and gets zero."""
        return to_response(self.scale, rate)

    def to_rate(self, value: Array) -> Array:
        """Undo the logarithm."""
        return from_response(self.scale, value)

    def predictor_increments(self, batch: Batch) -> Array:
        """Accumulate the effort that the removals stand for.

        That is the effort itself, unless something was removed without it: by other
        gear, or on a day whose effort is unknown. Such removals count as the effort
        that would have taken them at the fitted catch rate.
        """
        removals, effort = batch.removals, batch.effort
        catch = np.where(effort > 0, batch.catch, 0)
        if np.array_equal(removals, catch):
            return effort
        # Animals put back are a known share of the catch, and so of the effort.
        own = np.where(removals < catch, effort * safe_divide(removals, catch), effort)
        others = np.maximum(removals - catch, 0)
        rows = np.where(catch > 0, np.arange(len(catch))[:, None], -1)
        latest = np.maximum.accumulate(rows, axis=0)
        latest = np.where(latest < 0, (catch > 0).argmax(axis=0), latest)
        cost = np.take_along_axis(safe_divide(effort, catch), latest, axis=0)
        # The latest rate is only a start: one poor day would make much effort of a catch.
        root, known = batch.sqrt_weights * (catch > 0), [*batch.centred_covariates(), np.ones(1)]
        response = (self.to_scale(safe_divide(catch, effort)) - batch.centred_offset) * root
        for _ in range(0 if batch.inputs.legacy_delury_predictor else _EFFORT_ITERATIONS):
            spent = cumulative_before(own + others * cost, 0.5)
            line = FittedLine.from_solution(
                least_squares([c * root for c in (*known, spent)], response)
            )
            fitted = np.exp(-np.clip(line.predict(spent), line.height - 10, line.height + 10))
            # Half steps, since a steeper line adds effort, which makes it shallower.
            cost = np.where(np.isfinite(fitted), np.sqrt(cost * fitted), cost)
        return own + others * cost

    def estimate_from_line(self, line: FittedLine, t: Array | None, df: Array) -> LineEstimate:
        """Read the stock off the line, with profile limits."""
        found = estimate_from_line(line, t, df)
        q, start = found.q.value, found.cpue0
        cpue0 = np.exp(start.value)
        n0 = replace(found.n0, value=cpue0 / q, se=cpue0 / q * line.predict_se(1 / q))
        if t is not None:
            bounded = found.q.low > 0
            n0 = n0.with_ci(
                _find_n0_ci_bound(line, t, -1),
                np.where(bounded, _find_n0_ci_bound(line, t, 1), np.inf),
            )
        rate = start.exponentiate()
        return replace(found, n0=n0, cpue0=rate, covariance=cpue0 * found.covariance)

    def abundance_t_statistic(self, line: FittedLine, n0: Array) -> Array:
        """Give the signed root of the rise in the sum of squares at `n0`."""
        fitted_q, offset = -line.slope, line.height - np.log(n0)
        parts = np.broadcast_arrays(
            offset, line.centre, fitted_q, 1 / line.height_var, 1 / line.slope_var
        )
        # Lines for this stock lie on a curve, which may pass the fit on either side.
        starts = offset, np.log(np.maximum(fitted_q, np.sqrt(line.slope_var)))
        least = np.fmin(
            *(_minimise_sse_increase(np.reshape(parts, (5, -1)), x.ravel()) for x in starts)
        )
        larger = (fitted_q <= 0) | (np.exp(line.predict(0)) > fitted_q * n0)
        return np.where(larger, 1, -1) * np.sqrt(least).reshape(offset.shape)

    def min_search_abundance(self, line: FittedLine, removed: Array) -> Array:
        """Go far below the catch, since effort alone does not bound the stock."""
        return removed / 1000


def _minimise_sse_increase(parts: Array, log_q: Array) -> Array:
    """Find by Newton's method the least rise in the sum of squares along a stock's curve."""
    found, at = np.empty(len(log_q)), np.arange(len(log_q))
    least = np.full(len(log_q), np.inf)
    for _ in range(10):
        offset, centre, fitted_q, level_weight, slope_weight = parts
        q = np.exp(log_q)
        lean = centre * q
        level_gap, q_gap, tilt = offset - log_q + lean, q - fitted_q, lean - 1
        a, b = level_gap * level_weight, q_gap * slope_weight
        least = np.fmin(least, a * level_gap + b * q_gap)
        b *= q
        first, slope = tilt * tilt * level_weight + q * q * slope_weight, a * tilt + b
        step = slope / np.maximum(first + a * lean + b, first / 2)
        log_q = log_q - np.minimum(np.maximum(step, -1), 1)
        # Most are found in three steps. They are set aside once that is worth a copy.
        if 2 * (moving := step * slope > 1e-14 * least + 1e-20).sum() <= len(at):
            found[at] = least
            at, parts, log_q, least = (v.compress(moving, -1) for v in (at, parts, log_q, least))
            if not len(at):
                break
    found[at] = least
    return found


def _find_n0_ci_bound(line: FittedLine, t: Array, sign: int) -> Array:
    """Find the largest (1) or smallest (-1) stock on the line's confidence ellipse."""
    q_margin, level_margin = t * np.sqrt(line.slope_var), t * np.sqrt(line.height_var)
    parts = np.stack([-line.slope, q_margin, level_margin, line.centre])

    def objective(angle: Array, at: Array) -> Array:
        fitted_q, q_margin, level_margin, centre = take_groups(parts, at)
        cosine = np.cos(angle)
        q = fitted_q + q_margin * cosine
        value = sign * (np.log(q) - q * centre) - level_margin * np.sqrt(1 - cosine**2)
        return np.where(q > 0, value, np.inf)

    # Only the part of the ellipse with a positive q holds a stock.
    arc = np.arccos(np.clip(np.nan_to_num(line.slope / q_margin), -1, 1))
    grid = np.linspace(0, 1, 9)[:, None] * arc
    _, lowest = minimise_brent(objective, grid, evaluate_on_grid(objective, grid), tolerance=1e-6)
    return np.exp(line.height - sign * lowest)
