"""Choose the number of free passes by AIC, with errors and limits that allow for the choice."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._engine.estimate import LineEstimate, Term
from ..._numerics.arrays import Array, pick, ratio
from ..._numerics.records import map_arrays


@dataclass(frozen=True)
class Choice:
    """How the candidates rank in each experiment."""

    frees: range
    excess: Array  # of AIC over the best, a row a candidate; infinite if it needs more passes

    @classmethod
    def of(cls, frees: range, peaks: list[Array], passes: Array) -> Self:
        """Rank the candidates by their log-likelihoods."""
        if len(frees) == 1:
            return cls(frees, np.zeros((1, len(passes))))
        free = np.array(frees)[:, None]
        aic = 2 * (free - np.array(peaks))
        aic = np.where((free <= passes - 2) & ~np.isnan(aic), aic, np.inf)
        return cls(frees, aic - aic.min(axis=0))

    @property
    def free(self) -> Array:
        """The number chosen; of two that tie, the smaller."""
        return self.frees[0] + self.excess.argmin(axis=0)

    def best[Record](self, records: list[Record]) -> Record:
        """Take each experiment's values from its best candidate's record."""
        if len(records) == 1:
            return records[0]
        rows = self.excess.argmin(axis=0)
        return map_arrays(lambda *values: pick(np.array(values), rows), *records)

    def criticals(self, z: float) -> Array:
        """Give each candidate's critical value, or NaN if it is out of the running.

        Together their limits are the profile of AIC, with the number of free passes as one
        more parameter: a candidate has already spent its excess of the χ² that is allowed.
        """
        return np.sqrt(z * z - self.excess)

    def reading(self, readings: list[LineEstimate], criticals: Array) -> LineEstimate:
        """Give the best candidate's values, with the errors and the limits of them all."""
        if len(readings) == 1:
            return readings[0]
        best, running = self.best(readings), ~np.isnan(criticals)
        n0 = self._term([reading.n0 for reading in readings], running)
        q = self._term([reading.q for reading in readings], running)
        cpue0 = self._term([reading.cpue0 for reading in readings], running)
        correlation = ratio(best.covariance, best.q.se * best.cpue0.se)
        return LineEstimate(n0, q, cpue0, correlation * q.se * cpue0.se, best.p_value)

    def _term(self, terms: list[Term], running: Array) -> Term:
        best = self.best(terms).value
        value, se, low, high = np.array([term.parts for term in terms]).swapaxes(0, 1)
        # Each candidate's error about the estimate, averaged with Akaike's weights.
        error = np.hypot(se, value - best)
        weights = np.exp(-self.excess / 2) * np.isfinite(error)
        return Term(
            best,
            np.where(weights > 0, weights * error, 0).sum(axis=0) / weights.sum(axis=0),
            np.fmin.reduce(np.where(running, low, np.nan)),
            np.fmax.reduce(np.where(running, high, np.nan)),
        )
