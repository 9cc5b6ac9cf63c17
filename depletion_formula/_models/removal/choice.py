"""Choose the number of free passes by AIC, with errors and limits that allow for the choice."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._engine.estimate import LineEstimate, ParamEstimate
from ..._numerics.arrays import Array, pick_rows, safe_divide
from ..._numerics.records import map_arrays


@dataclass(frozen=True)
class AicSelection:
    """How the candidates rank in each experiment."""

    free_pass_counts: range
    delta_aic: Array  # of AIC over the best, a row a candidate; infinite if it needs more passes

    @classmethod
    def from_log_likelihoods(cls, frees: range, peaks: list[Array], passes: Array) -> Self:
        """Rank the candidates by their log-likelihoods."""
        if len(frees) == 1:
            return cls(frees, np.zeros((1, len(passes))))
        free = np.array(frees)[:, None]
        aic = 2 * (free - np.array(peaks))
        aic = np.where((free <= passes - 2) & ~np.isnan(aic), aic, np.inf)
        return cls(frees, aic - aic.min(axis=0))

    @property
    def best_n_free(self) -> Array:
        """The number chosen; of two that tie, the smaller."""
        return self.free_pass_counts[0] + self.delta_aic.argmin(axis=0)

    def select_best[Record](self, records: list[Record]) -> Record:
        """Take each experiment's values from its best candidate's record."""
        if len(records) == 1:
            return records[0]
        rows = self.delta_aic.argmin(axis=0)
        return map_arrays(lambda *values: pick_rows(np.array(values), rows), *records)

    def critical_values(self, z: float) -> Array:
        """Give each candidate's critical value, or NaN if it is out of the running.

        Together their limits are the profile of AIC, with the number of free passes as one
        more parameter: a candidate has already spent its excess of the χ² that is allowed.
        """
        return np.sqrt(z * z - self.delta_aic)

    def combine_estimates(self, readings: list[LineEstimate], criticals: Array) -> LineEstimate:
        """Give the best candidate's values, with the errors and the limits of them all."""
        if len(readings) == 1:
            return readings[0]
        best, running = self.select_best(readings), ~np.isnan(criticals)
        n0 = self._combine_parameter([reading.n0 for reading in readings], running)
        q = self._combine_parameter([reading.q for reading in readings], running)
        cpue0 = self._combine_parameter([reading.cpue0 for reading in readings], running)
        correlation = safe_divide(best.covariance, best.q.se * best.cpue0.se)
        return LineEstimate(n0, q, cpue0, correlation * q.se * cpue0.se, best.p_value)

    def _combine_parameter(self, terms: list[ParamEstimate], running: Array) -> ParamEstimate:
        best = self.select_best(terms).value
        value, se, low, high = np.array([term.as_tuple for term in terms]).swapaxes(0, 1)
        # Each candidate's error about the estimate, averaged with Akaike's weights.
        error = np.hypot(se, value - best)
        weights = np.exp(-self.delta_aic / 2) * np.isfinite(error)
        return ParamEstimate(
            best,
            np.where(weights > 0, weights * error, 0).sum(axis=0) / weights.sum(axis=0),
            np.fmin.reduce(np.where(running, low, np.nan)),
            np.fmax.reduce(np.where(running, high, np.nan)),
        )
