"""What a model supplies so that its groups can be pooled.

A group's log-likelihood ℓ(z) depends on a few numbers z, with::

    z = matrix θ + offset + moved ξ

for the shared coefficients θ and its cluster's random intercept ξ. A *level* of catchability is a
function of z on the scale of the formula, such as ln q or logit p. There are two: one gives q,
and the other the stock.

======  ======  =====================================================================
z       Z×G     for G groups; points of a quadrature put an axis between
matrix  Z×K×G   for K coefficients
moved   Z       1 for the numbers that a cluster's level moves
weight  G       1 over the dispersion: the group's variance over the nominal one
======  ======  =====================================================================
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Self

from .._engine.estimate import Estimate, ParamEstimate
from .._engine.panel import Batch, Panel, PeriodEffects
from .._engine.protocol import Model
from .._numerics.arrays import Array, ArrayDict
from .terms import MixedDesign


@dataclass(frozen=True)
class LinearPredictor:
    """``z = matrix @ coefficients + offset + moved * u``, for a cluster's own level ξ."""

    labels: list[tuple[str, str]]  # each coefficient's formula and term
    matrix: Array  # [z, coefficient, group]
    offset: Array
    re_design: Array
    start: Array  # a z at which a good part of each stock is caught
    log_scale_coefs: frozenset[int] = (
        frozenset()
    )  # the positions of those that are fitted as logarithms
    abundance_design: Array | None = None  # 1 for the number that the formula for abundance moves
    nb_size_design: Array | None = (
        None  # 1 for one that is the logarithm of a negative binomial's size
    )
    # The kind of each coefficient that is no fixed effect, by position: see `CoefficientTable`.
    coef_kinds: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class AnimalCaptures:
    """What was found for each of a pool's `AnimalCovariates`."""

    period: Array
    row: Array
    count: Array
    first_pass_prob: Array  # its capture probability in the first pass
    inverse_capture_prob: Array  # 1 over that in all the passes
    expansion_gradient: Array  # of that, by z
    cov_root: Array  # of each z but the first, with a row for each common source


@dataclass(frozen=True)
class ModelDetails:
    """What only the model can say of a pooled fit."""

    coef: tuple[Array, ...] = ()
    coef_se: tuple[Array, ...] = ()
    extra_params: dict[str, ParamEstimate] = field(default_factory=dict)
    extra_statistics: ArrayDict = field(default_factory=dict)
    model_state: ArrayDict = field(default_factory=dict)  # as in `Estimate`
    converged: Array | bool = True
    abundance_bounds: ArrayDict = field(
        default_factory=dict
    )  # `floor` and `least`, if not the removals
    period_effects: PeriodEffects = field(default_factory=PeriodEffects)  # in the order of `rows`
    tests: dict[str, ArrayDict] = field(default_factory=dict)  # of the whole pool, by check
    captures: AnimalCaptures | None = None


class GroupLikelihood(ABC):
    """The likelihoods of many groups, and the stock of each given its catchability.

    A `weight` multiplies the part that extra variation between periods makes less telling.
    """

    # Its standard errors are those of its nominal variance, and only limits allow for more.
    reports_nominal_se: ClassVar[bool] = False

    design: LinearPredictor
    df: Array  # behind the variance of each group's pool

    @abstractmethod
    def loglik_and_score(self, z: Array, weight: Array) -> tuple[Array, Array]:
        """Give the log-likelihood, and its derivatives by z."""

    @abstractmethod
    def information(self, z: Array, weight: Array) -> Array:
        """Give the expected information about z."""

    @abstractmethod
    def pearson_statistic(self, z: Array) -> tuple[Array, Array]:
        """Give Pearson's statistic, and its degrees of freedom if z were known."""

    @abstractmethod
    def estimate_dispersion(self, statistic: Array, df: Array) -> Array:
        """Give each group's variance over the nominal, from its scatter and its pool's."""

    @abstractmethod
    def compute_eta(self, z: Array) -> Array:
        """Give two levels of catchability: the one behind q, and the one behind the stock."""

    @abstractmethod
    def shift_eta(self, level: Array, change: Array) -> Array:
        """Move a level on the scale on which its sampling error is normal.

        For a small `change` that is their sum. It is minus infinity where nothing is caught.
        """

    @abstractmethod
    def distance_to_zero_q(self, level: Array) -> Array:
        """Give the fall that `shifted` takes to minus infinity."""

    @abstractmethod
    def q_from_eta(self, level: Array) -> Array:
        """Give the catchability at a level."""

    @abstractmethod
    def expected_abundance(self, level: Array) -> Array:
        """Give the stock at a level."""

    @abstractmethod
    def abundance_quantile(self, level: Array, normal: Array, z: Array) -> Array:
        """Give the stock's quantile at a level, for a standard normal score."""

    @abstractmethod
    def full_log_likelihood(self, value: Array) -> tuple[Array, Array]:
        """Give each pool's whole log-likelihood from its `value`, and the parameters left out."""

    @abstractmethod
    def compute_details(
        self, z: Array, dispersion: Array, covariance: Callable[[], Array]
    ) -> ModelDetails:
        """Describe the fit. The `covariance` of z is worked out only if it is asked for."""

    def information_power(self, dispersion: Array) -> Array | float:
        """Give the power of a group's catch that its information grows with."""
        return 0.0

    @property
    def models_abundance(self) -> bool:
        """Whether the stocks have a distribution of their own."""
        return False

    @property
    def can_bound_abundance(self) -> bool:
        """Whether the data are of a kind that could give a stock at all."""
        return True

    def round_ci(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Put a stock's limits on the values that it can take."""
        return low, high

    def relinearise(self, z: Array, levels: Array) -> Self | None:
        """Approximate the model again about a better z, or give None if there is no need.

        `levels` are the part of z that the groups' clusters add.
        """
        return None


class Poolable(Model):
    """A model that can be fitted to many groups at once, as a mixed model.

    Its `syntax.mixed_formulas` lists the formulas that it accepts.
    """

    @abstractmethod
    def mixed_likelihood(self, panel: Panel, pool: MixedDesign) -> GroupLikelihood:
        """Return the likelihood of the groups in `panel`, all of which can be fitted.

        `pool` is the design of the fixed and random effects for those groups.
        """

    def finish_mixed_estimate(
        self, batch: Batch, estimate: Estimate, conf_level: float
    ) -> Estimate:
        """Return the mixed model's estimate with any further parameters and their intervals."""
        return estimate

    def default_q_formula(self, n_groups: int) -> str | None:
        """Return the default for q= if the model is always a mixed model, and otherwise None."""
        return None


def implied_q_formula(model: Model, n_groups: int = 1) -> str | None:
    """Return the formula for q that a model uses if none is given, or None if it needs none."""
    return model.default_q_formula(n_groups) if isinstance(model, Poolable) else None
