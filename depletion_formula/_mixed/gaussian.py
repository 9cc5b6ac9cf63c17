"""The normal likelihood of a mixed Leslie, DeLury or generalized depletion model.

Each group has a weighted regression of its catch rates, with two kinds of coefficient. The *group
coefficients* γ belong to that group alone, and the last of them is the intercept a. The *shared
coefficients* x are set by the mixed model: the slope of the decline b, followed by those of any
shared terms. A QR factorisation profiles γ out, and leaves::

    sum of squares = sse + |Q'y - R x|²                                           (1)
    γ              = γ₀ - S x
    n0             = a / b,  or exp(a) / b if the response is a logarithm

x is a function of z. For q = exp(z[0]), the slope is ``b = (1 - exp(-q X̄)) / X̄``, which is q itself
unless depletion within a period flattens the line. The rest of x is z minus the point of
linearisation.

The eta that gives q is ln b. The eta that gives abundance is ``ln b - ln(1 - Δa / a₀)``, where a₀
is the intercept at x = 0, and Δa is the amount by which the shared terms lower the intercept.
Abundance is therefore a function of that one eta, and of the normal error in the intercept. If the
shared terms are confounded with b, they lower the intercept by a further ``d (b - b̂)`` as b moves
from its estimate b̂. That drift is counted with the effect of b in S and not in Δa, because eta
would otherwise be far from linear in b.

Each group's error variance is a weighted mean of its pool's estimate and its separate estimate. The
separate estimate has the weight ``df v / (df v + 2 (1 + v))``, where v is the moment estimate of
the variance, between groups, of their relative variances. This is Bühlmann's (1967) credibility.

=========  ======================================  ===========================================
symbol     name in the code                        shape, for G groups
=========  ======================================  ===========================================
R          `ProfiledRegressions.r_factor`          (shared, shared, G)
Q'y        `ProfiledRegressions.qty`               (shared, G)
γ₀         `ProfiledRegressions.group_coef`        (group coefficients, G)
S          `ProfiledRegressions.group_coef_slope`  (group coefficients, shared, G)
x          ``shared_coef(z)``                      (shared, G)
b          ``decline_slope(z)``                    (G,)
X̄          ``typical_effort``                      (G,), or 0 if b is q itself
d b̂ and d  ``confounding_drift``                   (G,) each
=========  ======================================  ===========================================

References
----------
Bühlmann (1967), ASTIN Bulletin 4, 199-207, doi:10.1017/S0515036100008989.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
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

# Even an exact fit needs an interval of some width. These are the smallest error variance, relative
# to the mean square of the catch rates, and the smallest dispersion.
_MIN_RELATIVE_VARIANCE = 1e-14
_MIN_DISPERSION = 1e-6
# The largest logarithm of a catch rate, chosen so that the rate's square does not overflow.
_MAX_LOG_CPUE = 200
# The smallest value of 1 - Δa / a₀, which must have a logarithm.
_MIN_INTERCEPT_FRACTION = 1e-3


@dataclass(frozen=True)
class ProfiledRegressions:
    """Each group's regression as a function of x, with the group coefficients profiled out."""

    r_factor: Array  # R: the last diagonal block of the triangular QR factor
    qty: Array  # Q'y: the matching elements of the rotated response
    group_coef: Array  # γ₀: the group coefficients at x = 0; NaN for an aliased column
    group_coef_slope: Array  # S: the decrease in γ per unit of x
    group_coef_var: Array  # the variances of γ given x, for errors of unit variance
    sse: Array  # the residual sum of squares if x is free too
    n_obs: Array
    rank: Array  # the number of group coefficients that can be estimated
    log_weight_jacobian: Array  # the term that the weights add to the log-likelihood
    min_variance: Array  # a lower bound on the error variance

    @classmethod
    def from_solution(
        cls, solution: LeastSquaresFit, n_shared: int, n_obs: Array, log_weight_jacobian: Array
    ) -> Self:
        """Profile the group coefficients out of a least-squares fit.

        The fit's columns must be, in order: the group's covariates, the constant, the predictor of
        the decline, and `n_shared` shared terms. The other arrays have shape (G,).
        """
        squared_norms = solution.squared_norms
        n_group = len(squared_norms) - n_shared - 1
        # b is a decline, so it is minus the coefficient of the predictor.
        signs = np.array([-1, *[1] * n_shared])[:, None]
        unit_triangle = solution.r_factor + np.eye(len(squared_norms))[..., None]
        shared_columns = unit_triangle[:, n_group:] * signs
        r_inverse = solution.r_inverse[:n_group, :n_group]
        norms = np.sqrt(squared_norms[n_group:])
        nan_if_aliased = np.where(squared_norms[:n_group] > 0, 0, np.nan)
        return cls(
            r_factor=shared_columns[n_group:] * norms[:, None],
            qty=solution.effects[n_group:] * norms,
            group_coef=(r_inverse * solution.effects[:n_group]).sum(axis=1) + nan_if_aliased,
            group_coef_slope=np.einsum("ijg,jkg->ikg", r_inverse, shared_columns[:n_group]),
            group_coef_var=safe_divide(r_inverse**2, squared_norms[:n_group]).sum(axis=1),
            sse=solution.sse,
            n_obs=n_obs,
            rank=(squared_norms[:n_group] > 0).sum(axis=0),
            log_weight_jacobian=log_weight_jacobian,
            min_variance=np.zeros(len(n_obs)),
        )

    def group_coef_at(self, x: Array) -> Array:
        """Return γ at the shared coefficients x: the covariates' coefficients, then a."""
        return self.group_coef - np.einsum("ijg,jg->ig", self.group_coef_slope, x)

    def rescale_errors(self, scale: Array) -> Self:
        """Return the regressions with each group's errors divided by its `scale`."""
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
        """Return the residual variance of each group's pool, and its degrees of freedom."""
        pool_sum = partial(sum_within_pools, pools=pools)
        group_df = np.maximum(self.n_obs - self.rank - self.r_factor.any(axis=1).sum(axis=0), 0)
        sse, df = pool_sum(self.sse), pool_sum(group_df)
        # If no group has a residual degree of freedom, use the variation between their slopes.
        r, qty = self.r_factor[0, 0], self.qty[0]
        common_slope = safe_divide(pool_sum(r * qty), pool_sum(r**2))
        sse = np.where(df > 0, sse, pool_sum((qty - r * common_slope) ** 2))
        df = np.where(df > 0, df, pool_sum(r != 0) - 1)
        intercept_ss = np.nan_to_num(self.group_coef[-1] ** 2 / self.group_coef_var[-1])
        min_variance = _MIN_RELATIVE_VARIANCE * pool_sum(intercept_ss) / pool_sum(self.n_obs)
        return np.maximum(sse / np.maximum(df, 1), min_variance + 1e-100), df


@dataclass(frozen=True)
class RegressionLikelihood(GroupLikelihood):
    """The likelihood of regressions with normal errors.

    z holds ln q, each fleet's contrast, and the coefficients of the terms that vary by period.
    """

    design: LinearPredictor
    df: Array
    regressions: ProfiledRegressions  # scaled so that the errors have unit variance
    pools: Array
    is_log_scale: bool = False  # the regression is of log catch rate on cumulative effort
    typical_effort: Array | float = 0.0  # X̄
    linearisation_point: Array | float = 0.0  # the z at which the shared terms have x = 0
    confounding_drift: tuple[Array | float, Array | float] = (0.0, 0.0)  # d b̂ and d

    @staticmethod
    def build_predictor(mixed_design: MixedDesign, start: Array) -> LinearPredictor:
        """Return the linear predictor of ``q=``, given each group's starting ln q."""
        q = mixed_design.q
        means = np.vstack([[q.group_means], q.fleet_contrasts])
        to_basis = q.orthonormal_deviations[1]
        varying = np.broadcast_to(to_basis[..., None], (*to_basis.shape, len(start)))
        zeros = np.zeros((len(to_basis), len(start)))
        return LinearPredictor(
            labels=[("q", name) for name in q.names],
            matrix=np.concatenate([means[:, :-1], varying]),
            offset=np.vstack([means[:, -1], zeros]),
            re_design=np.eye(len(means) + len(to_basis))[0],
            start=np.vstack([start, 0 * means[1:, -1], zeros]),
        )

    def decline_slope(self, z: Array) -> Array:
        """Return the slope of the decline, b."""
        q = np.exp(z[0])
        return q * scipy.special.exprel(-q * self.typical_effort)

    def shared_coef(self, z: Array) -> Array:
        """Return the shared coefficients x, with the shape of z."""
        x = (z.swapaxes(0, -2) - self.linearisation_point).swapaxes(0, -2)
        x[0] = self.decline_slope(z)
        return x

    def chain_rule_to_z(self, z: Array, by_x: Array) -> Array:
        """Convert `by_x`, derivatives with respect to x, to derivatives with respect to z."""
        return np.concatenate(
            [by_x[:1] * np.exp(z[0] - np.exp(z[0]) * self.typical_effort), by_x[1:]]
        )

    def _residuals(self, z: Array) -> Array:
        """Return Q'y - R x."""
        qty = self.regressions.qty[:, None] if z.ndim > 2 else self.regressions.qty
        return qty - np.einsum("ijg,j...g->i...g", self.regressions.r_factor, self.shared_coef(z))

    def loglik_and_score(self, z: Array, weight: Array) -> tuple[Array, Array]:
        """Return the weighted ``-|Q'y - R x|² / 2``, and its gradient in z."""
        residuals = self._residuals(z)
        by_x = np.einsum("ijg,i...g->j...g", self.regressions.r_factor, residuals)
        return -weight / 2 * dot(residuals, residuals), weight * self.chain_rule_to_z(z, by_x)

    def information(self, z: Array, weight: Array) -> Array:
        """Return the weighted J'J, where J is the Jacobian of R x with respect to z."""
        jacobian = self.chain_rule_to_z(z[:, None], self.regressions.r_factor.swapaxes(0, 1))
        return weight * np.einsum("jig,kig->jkg", jacobian, jacobian)

    def pearson_statistic(self, z: Array) -> tuple[Array, Array]:
        """Return the sum of squares (1), and its degrees of freedom."""
        regressions, residuals = self.regressions, self._residuals(z)
        return regressions.sse + dot(residuals, residuals), regressions.n_obs - regressions.rank

    def estimate_dispersion(self, statistic: Array, df: Array) -> Array:
        """Shrink each group's residual variance toward the variance of its pool."""
        pool_sum = partial(sum_within_pools, pools=self.pools)
        df = np.maximum(df, 0)
        pool_df = pool_sum(df)
        pooled = np.maximum(safe_divide(pool_sum(statistic), pool_df), _MIN_DISPERSION)
        # A pool whose degrees of freedom round to zero keeps the nominal variance.
        pooled = np.where(pool_df > 0.5, pooled, 1)
        relative = np.maximum(safe_divide(statistic, df * pooled), 0)
        informative = df >= 1
        n_informative = pool_sum(informative)
        expected_ss = 2 * np.maximum(n_informative - 1, 0)
        excess_ss = pool_sum(informative * df * (relative - 1) ** 2) - expected_ss
        v = np.maximum(safe_divide(excess_ss, pool_df + 2 * n_informative), 0)
        credibility = informative * df * v / (df * v + 2 * (1 + v))
        return np.maximum(
            pooled * (1 + credibility * (relative - 1)), self.regressions.min_variance
        )

    def compute_eta(self, z: Array) -> Array:
        """Return ``ln b`` and ``ln b - ln(1 - Δa / a₀)``."""
        x, slope = self.shared_coef(z), self.decline_slope(z)
        x[0] -= slope
        intercept = self.regressions.group_coef[-1]
        drift_at_estimate, drift = self.confounding_drift
        intercept_drop = (
            np.einsum("jg,j...g->...g", self.regressions.group_coef_slope[-1], x) - drift * slope
        )
        fraction = safe_divide(intercept - intercept_drop, intercept + drift_at_estimate)
        fraction = np.maximum(fraction, _MIN_INTERCEPT_FRACTION)
        return np.log(np.stack([slope, slope / fraction]))

    def shift_eta(self, eta: Array, change: Array) -> Array:
        """Add the error to the slope itself, since a regression slope is normal."""
        return eta + np.log1p(np.maximum(change, -1))

    def distance_to_zero_q(self, eta: Array) -> Array:
        """Return 1, since `shift_eta` takes a change relative to the slope."""
        return np.ones(eta.shape)

    def q_from_eta(self, eta: Array) -> Array:
        return q_from_slope(np.exp(eta), self.typical_effort)

    def expected_abundance(self, eta: Array) -> Array:
        """Return the abundance with no error in the intercept."""
        return self.abundance_quantile(eta, np.zeros(1), eta)

    def abundance_quantile(self, eta: Array, normal_score: Array, z: Array) -> Array:
        """Return the abundance with the intercept moved by `normal_score` standard errors."""
        regressions, slope = self.regressions, np.exp(eta)
        a = (
            regressions.group_coef[-1]
            + normal_score * np.sqrt(regressions.group_coef_var[-1])
            - regressions.group_coef_slope[-1, 0] * slope
        )
        a = a + self.confounding_drift[0] - self.confounding_drift[1] * slope
        return (np.exp(np.minimum(a, _MAX_LOG_CPUE)) if self.is_log_scale else a) / slope

    def full_log_likelihood(self, loglik: Array) -> tuple[Array, Array]:
        """Return the normal log-likelihood maximised over the variance, and the size of γ."""
        regressions, pool_sum = self.regressions, partial(sum_within_pools, pools=self.pools)
        n = pool_sum(regressions.n_obs)
        sse = pool_sum(regressions.sse) - 2 * loglik
        log_jacobian = pool_sum(regressions.log_weight_jacobian)
        return log_jacobian - n / 2 * (np.log(2 * np.pi * sse / n) + 1), pool_sum(regressions.rank)

    def compute_details(
        self, z: Array, dispersion: Array, covariance: Callable[[], Array]
    ) -> ModelDetails:
        """Return the coefficients of each group's covariates, with their standard errors."""
        coef = self.regressions.group_coef_at(self.shared_coef(z))[:-1]
        # Adding 0 * coef makes the standard error NaN wherever the coefficient is.
        se = np.sqrt(self.regressions.group_coef_var[:-1] * dispersion) + 0 * coef
        return ModelDetails(tuple(coef), tuple(se))


def q_from_slope(slope: Array, typical_effort: Array | float) -> Array:
    """Solve ``b = (1 - exp(-q X̄)) / X̄`` for q, element by element.

    q is infinite if b X̄, the fraction of the stock that a typical period catches, reaches 1.
    """
    caught = np.minimum(slope * typical_effort, 1)
    return slope * np.where(caught == 0, 1, -np.log1p(-caught) / caught)
