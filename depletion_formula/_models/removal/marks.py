"""Sites at some of which a known number of animals was marked before the first pass.

Of M marked animals R are recaptured, and U others are caught. The marked are multinomial with a
last cell for those never caught, and the others multinomial given U::

    ℓ = Σ C[j] ln π[j] + (M - R) ln(1 - P) - U ln P        n0 = M + U / P

for the whole catch C[j] of pass j, and P = Σπ. Every pass has a term of its own in the formula, so
the decline gives only the ratios of the π, and the marks give P. For one site that is Petersen's
estimate. Its error is normal on the scale of arcsin √P. Arrays have a value for each site.

References
----------
Peterson, Thurow and Guzevich (2004), Transactions of the American Fisheries Society 133, 462-475,
doi:10.1577/03-044, for marks as the check on removal. The degrees of freedom are our own.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from ..._engine.panel import Panel
from ..._numerics.arrays import Array, ArrayDict, dot, safe_divide
from .pooled import RemovalLikelihood, reshape_by_pass

# The share caught differs between sites, and only the marked ones show by how much. The declines
# tell a little of it too, and count for so many degrees of freedom.
_DF_FROM_DECLINES = 4


@dataclass(frozen=True)
class MarkRecaptureLikelihood(RemovalLikelihood):
    """Sites with their marks."""

    marked: Array
    recaptured: Array  # a row a pass

    @classmethod
    def from_sites(cls, sites: RemovalLikelihood, panel: Panel) -> Self:
        """Add a panel's marks to its sites."""
        assert panel.inputs.n_marked is not None
        assert panel.inputs.n_recaptured is not None
        marked = panel.inputs.n_marked[panel.starts]
        df = np.count_nonzero(marked) - 1 + _DF_FROM_DECLINES if panel.n_groups > 1 else np.inf
        fields = vars(replace(sites, df=np.full(panel.n_groups, 1.0 * df)))
        return cls(
            **fields, marked=marked, recaptured=reshape_by_pass(panel, panel.inputs.n_recaptured)
        )

    @property
    def can_bound_abundance(self) -> bool:
        """Whether any marked animal was recaptured."""
        return bool(self.recaptured.any())

    @cached_property
    def _adjusted_recaptures(self) -> Array:
        """R. If none or all were recaptured, half an animal keeps P from being certain."""
        again, half = self.recaptured.sum(axis=0), safe_divide(self.marked, 2 * self.marked.sum())
        return half if not again.any() else again - half * np.allclose(again, self.marked)

    @cached_property
    def unmarked_catch(self) -> Array:
        """U."""
        return np.maximum(self.total_catch - self._adjusted_recaptures, 0)

    @cached_property
    def marked_uncaught(self) -> Array:
        """M - R."""
        return self.marked - self._adjusted_recaptures

    @property
    def known_present(self) -> Array:
        """The animals that are sure to have been there."""
        return self.marked + self.total_catch - np.round(self.recaptured.sum(axis=0))

    def capture_information(self, shares: Array, moves: Array, by_share: Array, z: Array) -> Array:
        """Count the marked by their expected catch, and add what their share recaptured tells."""
        whole = self.total_hazard(z)
        split = np.einsum("jg,jsg,jrg->srg", shares, moves, moves)
        of_marks = self.marked * np.expm1(whole) * by_share * by_share[:, None]
        return (self.unmarked_catch - self.marked * np.expm1(-whole)) * split + of_marks

    def pearson_statistic(self, z: Array) -> tuple[Array, Array]:
        """Add Pearson's χ² for the share recaptured."""
        (statistic, df), left = super().pearson_statistic(z), np.exp(-self.total_hazard(z))
        expected = self.marked * left
        statistic += safe_divide((self.marked_uncaught - expected) ** 2, expected * (1 - left))
        return statistic, df + (self.marked > 0)

    def _arcsine_sqrt_capture(self, level: Array) -> Array:
        return np.arctan(self._odds_uncaught(level) ** -0.5)

    def shift_eta(self, level: Array, change: Array) -> Array:
        """Move arcsin √P."""
        angle = np.clip(
            self._arcsine_sqrt_capture(level) * (1 + change / self.distance_to_zero_q(level)),
            0,
            np.pi / 2 - 1e-6,
        )
        return np.log(np.expm1(np.log1p(np.tan(angle) ** 2) / self.used.sum(axis=0)))

    def distance_to_zero_q(self, level: Array) -> Array:
        """Give that over its derivative."""
        slope = (
            self.used.sum(axis=0) * self.q_from_eta(level) * np.sqrt(self._odds_uncaught(level)) / 2
        )
        return self._arcsine_sqrt_capture(level) / slope

    def full_log_likelihood(self, value: Array) -> tuple[Array, Array]:
        """Add the multinomial coefficients of the marked and of the others."""
        factorial = scipy.special.gammaln(
            1
            + np.vstack(
                [
                    self.marked,
                    self.known_present - self.marked,
                    self.total_catch,
                    self.known_present - self.total_catch,
                ]
            )
        )
        cells = np.stack([self.catch, self.recaptured, self.catch - self.recaptured])
        whole, marked, others = scipy.special.gammaln(1 + cells).sum(axis=1)
        ways = np.array([1, 1, -1, -1]) @ factorial + whole - marked - others
        return super().full_log_likelihood(value + ways.sum())

    def run_tests(self, z: Array, dispersion: Array) -> dict[str, ArrayDict]:
        """Test the marks in place of the first pass, which has a term of its own."""
        tests = super().run_tests(z, dispersion)
        del tests["first_pass"]
        return tests | {"marks": self._test_marked_vs_unmarked()}

    def _test_marked_vs_unmarked(self) -> ArrayDict:
        """Test whether the marked come in other passes than the rest, by Mantel's (1963) test."""
        total, number = self.total_catch, np.arange(len(self.catch))[:, None]
        apart = number - safe_divide(dot(self.catch, 1.0 * number), total)
        pairs = (again := self.recaptured.sum(axis=0)) * (total - again)
        variance = safe_divide(pairs * dot(self.catch, apart**2), total * (total - 1)).sum()
        each = dot(self.recaptured, apart)
        # Recaptures that came as one total were spread as the catch is, and show nothing.
        spread = (self.recaptured % 1).any()
        statistic = np.full(len(total), np.nan if spread else each.sum() / np.sqrt(variance))
        return {"statistic": statistic, "p_value": 2 * scipy.special.ndtr(-np.abs(statistic))}
