"""The likelihood of a line through catch rates, with each group's height left free.

A group's weighted regression has coefficients of its own, of which the intercept a is the last,
and n_x coefficients x that the pool sets: the line's fall b, and then any shared terms. With the
own ones profiled out, by Gram-Schmidt::

    sum of squares = sse + |target - root x|²                                     (1)
    own            = own₀ - tilt x
    n0             = a / b,  or exp(a) / b for a line through logarithms

x follows from z: ``b = (1 - exp(-q X̄)) / X̄`` for q = exp(z[0]), which is q itself unless a
period's own depletion flattens the line; the rest is z less the point of linearisation.

The level of q is ln b. That of the stock is ``ln b - ln(1 - lost / height)``, where the height is
a at x = 0, and `lost` is what the shared terms take off it. So the stock is a function of that
one level, and of the normal error in the height. If the shared terms are confounded with b, they
take a further ``d (b - b̂)`` off as it moves from b̂. That drift counts as part of b's own tilt, and
not as lost, or the stock's level would be far from linear in b.

Each group's variance is a weighted mean of its pool's and its own. Its own has the weight
``df v / (df v + 2 (1 + v))``, where v is the moment estimate of the variance between groups'
relative variances. That is the credibility of
Bühlmann (1967), ASTIN Bulletin 4, 199-207, doi:10.1017/S0515036100008989.

For G groups, `root` is n_x×n_x×G and `target` n_x×G: the last blocks of the regression's QR
factors. own₀ is n_own×G, and `tilt`, the own coefficients of each x's column, is n_own×n_x×G.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from .._numerics.arrays import Array, dot, safe_divide
from .._numerics.linalg import LeastSquaresFit
from .likelihood import (
    GroupLikelihood,
    LinearPredictor,
    MixedDesign,
    ModelDetails,
    sum_within_pools,
)

_MIN_RELATIVE_VARIANCE = (
    1e-14  # of the mean square of the catch rates: an exact fit still needs a width
)
_MIN_DISPERSION = 1e-6  # and so does a group that fits exactly
_MAX_LOG_CPUE = 200  # of a catch rate; its square must not overflow
_MIN_HEIGHT_FRACTION = 1e-3  # the share of it that shared terms leave, so that it has a logarithm


@dataclass(frozen=True)
class ProfiledRegressions:
    """Each group's regression, as a function of x."""

    r_factor: Array
    qty: Array
    group_coef: Array
    group_coef_slope: Array
    group_coef_var: Array  # given x, for errors of unit variance
    sse: Array
    n_obs: Array
    rank: Array  # without x
    log_weight_jacobian: Array
    min_variance: Array  # the errors' least variance

    @classmethod
    def from_solution(
        cls, solution: LeastSquaresFit, shared: int, n: Array, log_scale: Array
    ) -> Self:
        """Reduce a fit on covariates, the constant, the predictor and `shared` more columns."""
        first = len(solution.squared_norms) - shared - 1
        signs = np.array([-1, *[1] * shared])[:, None]
        loadings = (solution.r_factor + np.eye(len(solution.squared_norms))[..., None])[
            :, first:
        ] * signs
        inverse, lengths = (
            solution.r_inverse[:first, :first],
            np.sqrt(solution.squared_norms[first:]),
        )
        blank = np.where(solution.squared_norms[:first] > 0, 0, np.nan)
        return cls(
            r_factor=loadings[first:] * lengths[:, None],
            qty=solution.effects[first:] * lengths,
            group_coef=(inverse * solution.effects[:first]).sum(axis=1) + blank,
            group_coef_slope=np.einsum("ijg,jkg->ikg", inverse, loadings[:first]),
            group_coef_var=safe_divide(inverse**2, solution.squared_norms[:first]).sum(axis=1),
            sse=solution.sse,
            n_obs=n,
            rank=(solution.squared_norms[:first] > 0).sum(axis=0),
            log_weight_jacobian=log_scale,
            min_variance=np.zeros(len(n)),
        )

    def group_coef_at(self, x: Array) -> Array:
        """Give the covariates' coefficients, and then the intercept."""
        return self.group_coef - np.einsum("ijg,jg->ig", self.group_coef_slope, x)

    def rescale_errors(self, scale: Array) -> Self:
        """Divide each group's errors by a scale."""
        return replace(
            self,
            r_factor=self.r_factor / scale,
            qty=self.qty / scale,
            group_coef_var=self.group_coef_var * scale**2,
            sse=self.sse / scale**2,
            log_weight_jacobian=self.log_weight_jacobian - self.n_obs * np.log(scale),
            min_variance=self.min_variance / scale**2,
        )

    def pooled_variance(self, pools: Array) -> tuple[Array, Array]:
        """Give the variance of each pool's errors, and its degrees of freedom."""
        own_df = np.maximum(self.n_obs - self.rank - self.r_factor.any(axis=1).sum(axis=0), 0)
        sse, df = sum_within_pools(self.sse, pools), sum_within_pools(own_df, pools)
        # If no group has a period left over, only the scatter of their slopes is left.
        root, target = self.r_factor[0, 0], self.qty[0]
        fall = safe_divide(sum_within_pools(root * target, pools), sum_within_pools(root**2, pools))
        sse = np.where(df > 0, sse, sum_within_pools((target - root * fall) ** 2, pools))
        df = np.where(df > 0, df, sum_within_pools(root != 0, pools) - 1)
        whole = np.nan_to_num(self.group_coef[-1] ** 2 / self.group_coef_var[-1])
        rounding = (
            _MIN_RELATIVE_VARIANCE
            * sum_within_pools(whole, pools)
            / sum_within_pools(self.n_obs, pools)
        )
        return np.maximum(sse / np.maximum(df, 1), rounding + 1e-100), df


@dataclass(frozen=True)
class RegressionLikelihood(GroupLikelihood):
    """z is ln q, then each fleet's contrast, then the coefficients of terms that vary by period."""

    design: LinearPredictor
    df: Array
    regressions: ProfiledRegressions  # with errors of unit variance
    pools: Array
    is_log_scale: bool = False  # the line is of the logarithm of the catch rate, on effort
    typical_effort: Array | float = 0.0  # X̄
    linearisation_point: Array | float = 0.0  # the point of linearisation
    confounding_drift: tuple[Array | float, Array | float] = (0.0, 0.0)  # d b̂ and d

    @staticmethod
    def build_predictor(pool: MixedDesign, start: Array) -> LinearPredictor:
        """Give the design for a formula, and a starting ln q."""
        levels, shared = (
            np.vstack([[pool.q.group_means], pool.q.fleet_contrasts]),
            pool.q.orthonormal_deviations[1],
        )
        picks = np.broadcast_to(shared[..., None], (*shared.shape, len(start)))
        zeros = np.zeros((len(shared), len(start)))
        return LinearPredictor(
            labels=[("q", name) for name in pool.q.names],
            matrix=np.concatenate([levels[:, :-1], picks]),
            offset=np.vstack([levels[:, -1], zeros]),
            re_design=np.eye(len(levels) + len(shared))[0],
            start=np.vstack([start, 0 * levels[1:, -1], zeros]),
        )

    def decline_slope(self, z: Array) -> Array:
        """Give b."""
        q = np.exp(z[0])
        return q * scipy.special.exprel(-q * self.typical_effort)

    def shared_coef(self, z: Array) -> Array:
        """Give the regressions' coefficients."""
        x = (z.swapaxes(0, -2) - self.linearisation_point).swapaxes(0, -2)
        x[0] = self.decline_slope(z)
        return x

    def chain_rule_to_z(self, z: Array, by_x: Array) -> Array:
        """Turn derivatives by x into derivatives by z."""
        return np.concatenate(
            [by_x[:1] * np.exp(z[0] - np.exp(z[0]) * self.typical_effort), by_x[1:]]
        )

    def _residuals(self, z: Array) -> Array:
        target = self.regressions.qty[:, None] if z.ndim > 2 else self.regressions.qty
        return target - np.einsum(
            "ijg,j...g->i...g", self.regressions.r_factor, self.shared_coef(z)
        )

    def loglik_and_score(self, z: Array, weight: Array) -> tuple[Array, Array]:
        """Give minus half of the second term of (1), and its derivatives."""
        residuals = self._residuals(z)
        by_x = np.einsum("ijg,i...g->j...g", self.regressions.r_factor, residuals)
        return -weight / 2 * dot(residuals, residuals), weight * self.chain_rule_to_z(z, by_x)

    def information(self, z: Array, weight: Array) -> Array:
        """Give the cross-products of the derivatives."""
        columns = self.chain_rule_to_z(z[:, None], self.regressions.r_factor.swapaxes(0, 1))
        return weight * np.einsum("jig,kig->jkg", columns, columns)

    def pearson_statistic(self, z: Array) -> tuple[Array, Array]:
        """Give (1)."""
        residuals = self._residuals(z)
        return self.regressions.sse + dot(
            residuals, residuals
        ), self.regressions.n_obs - self.regressions.rank

    def estimate_dispersion(self, statistic: Array, df: Array) -> Array:
        """Shrink each group's variance toward its pool's."""
        pools, df = self.pools, np.maximum(df, 0)
        whole = sum_within_pools(df, pools)
        mean = np.maximum(safe_divide(sum_within_pools(statistic, pools), whole), _MIN_DISPERSION)
        mean = np.where(whole > 0.5, mean, 1)  # rounded, it has no degree of freedom
        own, informative = np.maximum(safe_divide(statistic, df * mean), 0), df >= 1
        count = sum_within_pools(informative, pools)
        excess = sum_within_pools(informative * df * (own - 1) ** 2, pools) - 2 * np.maximum(
            count - 1, 0
        )
        between = np.maximum(safe_divide(excess, whole + 2 * count), 0)
        credibility = informative * df * between / (df * between + 2 * (1 + between))
        return np.maximum(mean * (1 + credibility * (own - 1)), self.regressions.min_variance)

    def compute_eta(self, z: Array) -> Array:
        """Give the level of q, and that of the stock."""
        x, fall = self.shared_coef(z), self.decline_slope(z)
        x[0] -= fall
        lost = (
            np.einsum("jg,j...g->...g", self.regressions.group_coef_slope[-1], x)
            - self.confounding_drift[1] * fall
        )
        kept = safe_divide(
            self.regressions.group_coef[-1] - lost,
            self.regressions.group_coef[-1] + self.confounding_drift[0],
        )
        kept = np.maximum(kept, _MIN_HEIGHT_FRACTION)
        return np.log(np.stack([fall, fall / kept]))

    def shift_eta(self, level: Array, change: Array) -> Array:
        """Move the fall itself."""
        return level + np.log1p(np.maximum(change, -1))

    def distance_to_zero_q(self, level: Array) -> Array:
        """Give all of the fall."""
        return np.ones(level.shape)

    def q_from_eta(self, level: Array) -> Array:
        """Give the catchability."""
        return q_from_slope(np.exp(level), self.typical_effort)

    def expected_abundance(self, level: Array) -> Array:
        """Give the stock on the line."""
        return self.abundance_quantile(level, np.zeros(1), level)

    def abundance_quantile(self, level: Array, normal: Array, z: Array) -> Array:
        """Give it for a line that lies higher or lower."""
        fits, fall = self.regressions, np.exp(level)
        a = (
            fits.group_coef[-1]
            + normal * np.sqrt(fits.group_coef_var[-1])
            - fits.group_coef_slope[-1, 0] * fall
        )
        a = a + self.confounding_drift[0] - self.confounding_drift[1] * fall
        return (np.exp(np.minimum(a, _MAX_LOG_CPUE)) if self.is_log_scale else a) / fall

    def full_log_likelihood(self, value: Array) -> tuple[Array, Array]:
        """Give the normal log-likelihood at its best variance."""
        fits, pools = self.regressions, self.pools
        n, sse = sum_within_pools(fits.n_obs, pools), sum_within_pools(fits.sse, pools) - 2 * value
        whole = sum_within_pools(fits.log_weight_jacobian, pools) - n / 2 * (
            np.log(2 * np.pi * sse / n) + 1
        )
        return whole, sum_within_pools(fits.rank, pools)

    def compute_details(
        self, z: Array, dispersion: Array, covariance: Callable[[], Array]
    ) -> ModelDetails:
        """Give the covariates' coefficients."""
        coef = self.regressions.group_coef_at(self.shared_coef(z))[:-1]
        se = np.sqrt(self.regressions.group_coef_var[:-1] * dispersion) + 0 * coef
        return ModelDetails(tuple(coef), tuple(se))


def q_from_slope(fall: Array, typical: Array | float) -> Array:
    """Give the q behind b; infinite if a typical period would take all."""
    taken = np.minimum(fall * typical, 1)
    return fall * np.where(taken == 0, 1, -np.log1p(-taken) / taken)
