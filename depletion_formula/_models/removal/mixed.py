"""What a whole pool of sites shows, that no one of them can.

Passes in a pool: the likelihood given each total catch, and with it if stocks are modelled.

z is the logit of a pass's capture probability, or of each pass's if they differ. With a
formula for abundance, the logarithms of the expected stock and of the size follow.

Sites at some of which a known number of animals was marked before the first pass.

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

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy

from ..._core.panel import BatchLayout, Panel, PeriodEffects
from ..._mixed.likelihood import (
    GroupLikelihood,
    LinearPredictor,
    MixedDesign,
    ModelDetails,
    sum_within_pools,
)
from ..._numerics.arrays import Array, ArrayDict, cumulative_before, dot, pick_rows, safe_divide
from ..._numerics.optimize import find_root
from .estimators import digamma_error, stirling_error


def detect_falling_capture(
    catch: Array, shares: Array, dispersion: Array, pools: Array
) -> ArrayDict:
    """Test whether capture falls after the first pass, beyond what was fitted.

    At any steady probability, ``C1 C3`` and ``C2 (C2 - 1)`` have one mean. So sites that only
    differ from each other do not set it off.
    """
    if len(catch) < 3:
        return dict.fromkeys(("statistic", "p_value"), np.full(len(pools), np.nan))
    total = catch.sum(axis=0)
    (one, two, three), (a, b, c) = catch[:3], shares[:3] * total
    weight, steady = (
        safe_divide(1.0 * (c > 0), total) * (total > 1) / dispersion,
        safe_divide(b * b, a * c),
    )
    contrast = steady * one * three - two * (two - 1)
    variance = (steady**2 * a * c * (a + c + 1) + b * b * (4 * b + 2)) * dispersion
    statistic = sum_within_pools(weight * contrast, pools) / np.sqrt(
        sum_within_pools(weight**2 * variance, pools)
    )
    return {"statistic": statistic, "p_value": scipy.special.ndtr(-statistic)}


def detect_overdispersion(total: Array, mean: Array) -> ArrayDict:
    """Test whether catches vary more than a Poisson's, by Dean's (1992) score."""
    statistic = ((total - mean) ** 2 - total).sum() / np.sqrt(2 * (mean**2).sum())
    statistic = np.full(len(total), statistic)
    return {"statistic": statistic, "p_value": scipy.special.ndtr(-statistic)}


def detect_unfished_zeros(catch: Array, used: Array, pools: Array) -> ArrayDict:
    """Count the good passes that nothing followed, as if zero stood for not fished."""
    total = catch.sum(axis=0)
    later, went_on = total - catch[0], total > catch[0]
    chance = (
        1 - safe_divide(sum_within_pools(later, pools), sum_within_pools(total * went_on, pools))
    ) ** total
    telling = (used.sum(axis=0) > 1) & (chance < 0.02)
    count = sum_within_pools(telling & ~went_on, pools)
    # Some sites are far easier to fish than the rest, so allow for several times that chance.
    p_value = scipy.special.pdtrc(count - 1, 0.05 * sum_within_pools(telling, pools))
    p_value = np.where(count > 0, p_value, 1)
    if len(catch) > 2:
        last_count, of_last = _detect_empty_last_passes(catch, used, pools)
        count, p_value = np.where(
            2 * of_last < p_value, [last_count, 2 * of_last], [count, p_value]
        )
    return {"statistic": count, "p_value": p_value}


def _detect_empty_last_passes(catch: Array, used: Array, pools: Array) -> tuple[Array, Array]:
    """Count them where a site's own decline leads one to expect a catch, and test that count."""
    last = used.sum(axis=0) - 1
    one, two, three = (pick_rows(catch, np.maximum(last - back, 0)) for back in (2, 1, 0))
    # The last two passes take r + r² times the one before, and split that as 1 to r.
    escape = (np.sqrt(1 + 4 * np.maximum(two + three - 1, 0) / (one + 2)) - 1) / 2
    chance = (1 + np.minimum(escape, 1)) ** -(two + three)
    telling = (last > 1) & (chance < 0.1)
    count = sum_within_pools(telling & (three == 0), pools)
    # r is only estimated, so allow for twice that chance.
    p_value = scipy.special.pdtrc(count - 1, 2 * sum_within_pools(telling * chance, pools))
    return count, np.where(count > 0, p_value, 1)


_POISSON_LIMIT_SIZE = 1e12  # a size that leaves nothing but the Poisson


def reshape_by_pass(panel: Panel, values: Array) -> Array:
    """Lay a value for each period out with a row a pass."""
    return BatchLayout(np.arange(panel.n_groups), panel.starts, panel.lengths).make_reader()(values)


@dataclass(frozen=True)
class RemovalLikelihood(GroupLikelihood):
    """The catches of many sites, a row a pass."""

    design: LinearPredictor
    df: Array
    catch: Array
    used: Array
    pools: Array
    n_stages: int  # the capture probabilities in z
    q_is_first_pass: bool  # q is the first pass's, and not the steady one that takes the same share

    reports_nominal_se: ClassVar = True

    @classmethod
    def from_panel(
        cls, panel: Panel, pool: MixedDesign, avoidance: float | None, poisson: bool = False
    ) -> Self:
        """Lay the sites out."""
        used, q, stock = reshape_by_pass(panel, panel.used), pool.q, pool.abundance
        catch, terms = 1.0 * reshape_by_pass(panel, panel.catch) * used, q.group_means[None]
        if len(q.varying_columns) or avoidance:
            terms = terms * used[:, None]
            terms[:, q.varying_columns] += reshape_by_pass(panel, q.deviations).swapaxes(0, 1)
            terms[:, -1] -= (avoidance or 0) * np.arange(len(used))[:, None] * used
        labels, stages = [("q", name) for name in q.names], len(terms)
        kinds: dict[int, str] = {}
        extra = 0 if stock is None else 2 - poisson
        if stock is not None:
            labels += [("abundance", name) for name in stock.names]
            if not poisson:
                kinds[len(labels)] = "size"
                labels.append(("abundance", "size"))
        matrix = np.zeros((stages + extra, len(labels), panel.n_groups))
        offset, start = np.zeros((2, stages + extra, panel.n_groups))
        matrix[:stages, : len(q.names)], offset[:stages] = terms[:, :-1], terms[:, -1]
        if stock is not None:
            matrix[stages, len(q.names) :][: len(stock.names)] = stock.group_means[:-1]
            matrix[stages + 1 :, -1:] = 1
            offset[stages], start[stages] = stock.group_means[-1], np.log(catch.sum(axis=0) + 1)
        moved = 1.0 * (np.arange(len(start)) < stages)
        stocked, spreads = np.eye(stages + 2, len(start))[stages:] if extra else (None, None)
        design = LinearPredictor(
            labels, matrix, offset, moved, start, frozenset(kinds), stocked, spreads, kinds
        )
        df = np.full(panel.n_groups, np.inf)
        return cls(design, df, catch, used, pool.pools, stages, avoidance is not None)

    @cached_property
    def total_catch(self) -> Array:
        """Each site's whole catch."""
        return self.catch.sum(axis=0)

    @property
    def unmarked_catch(self) -> Array:
        """The animals that are known only because they were caught."""
        return self.total_catch

    @property
    def marked_uncaught(self) -> Array | float:
        """Those that are known, though they were never caught."""
        return 0.0

    @property
    def known_present(self) -> Array:
        """The animals that are sure to have been there."""
        return self.total_catch

    @cached_property
    def stage_sums(self) -> Array:
        """For each stage: its catch, the escapes of the animals that are known, and its passes."""
        escapes = (
            self.total_catch + self.marked_uncaught - cumulative_before(self.catch)
        ) * self.used
        sums = np.stack([self.catch, escapes, self.used])
        return sums if self.n_stages > 1 else sums.sum(axis=1, keepdims=True)

    def _compute_hazards(self, z: Array) -> tuple[Array, Array]:
        """Give each stage's hazard in a pass, and the hazard of all the passes."""
        logit = z[: self.n_stages]
        hazard = np.maximum(logit, 0) + np.log1p(np.exp(-np.abs(logit)))  # logaddexp, but quicker
        return hazard, np.einsum("sg,s...g->...g", self.stage_sums[2], hazard)

    def total_hazard(self, z: Array) -> Array:
        """Give the hazard of all the passes."""
        return self._compute_hazards(z)[1]

    def first_pass_logit(self, z: Array) -> Array:
        """Give the logit of the share of the stock that the first pass takes."""
        return z[0]

    def _negbin_size(self, z: Array) -> Array:
        return np.exp(z[-1]) if len(z) > self.n_stages + 1 else np.full(1, _POISSON_LIMIT_SIZE)

    def loglik_and_score(self, z: Array, weight: Array) -> tuple[Array, Array]:
        """Give the multinomial log-likelihood, and the total's if stocks are modelled."""
        total, logit = self.total_catch, z[: self.n_stages]
        caught, later, passes = self.stage_sums[:, :, None] if z.ndim > 2 else self.stage_sums
        hazard, whole = self._compute_hazards(z)
        p, share = -np.expm1(-hazard), -np.expm1(-whole)
        by_share = passes * p * ((1 - share) / share)  # of its logarithm
        value = (caught * logit - (caught + later) * hazard).sum(axis=0)
        value -= self.unmarked_catch * np.log(share)
        score = np.empty(z.shape)
        score[: self.n_stages] = weight * (
            caught - (caught + later) * p - self.unmarked_catch * by_share
        )
        if len(z) == self.n_stages:
            return weight * value, score
        mean, size = np.exp(z[self.n_stages]) * share, self._negbin_size(z)
        extra_poisson = np.log1p(mean / size)
        counts = total * np.log(mean) - (size + total) * extra_poisson
        score[self.n_stages] = by_mean = (total - mean) / (1 + mean / size)
        score[: self.n_stages] += by_mean * by_share
        if len(z) > self.n_stages + 1:
            gain, slope = _log_rising_factorial(size.reshape(-1, len(total))[0], total)
            counts += gain
            score[-1] = slope + total - size * extra_poisson - by_mean
        return weight * value + counts, score

    def pass_shares(self, z: Array) -> Array:
        """Give each pass's share of the total catch."""
        hazard = self._compute_hazards(z)[0] * self.used
        taken = -np.expm1(-hazard) * np.exp(-cumulative_before(hazard, 0))
        return taken / taken.sum(axis=0)

    def capture_information(self, shares: Array, moves: Array, by_share: Array, z: Array) -> Array:
        """Give the information about the logits, from how they move the ln shares and ln P."""
        return self.total_catch * np.einsum("jg,jsg,jrg->srg", shares, moves, moves)

    def information(self, z: Array, weight: Array) -> Array:
        """Give the covariance of the scores."""
        shares, passes = self.pass_shares(z), len(self.used)
        p = -np.expm1(-self._compute_hazards(z)[0] * self.used)
        # How the logarithm of each pass's catch moves with each pass's logit.
        moves = np.eye(passes)[..., None] - np.tri(passes)[..., None] * p
        moves = moves if self.n_stages > 1 else (np.tri(passes) @ -p + 1)[:, None]
        by_share = dot(shares[:, None], moves)
        moves = moves - by_share
        found = np.zeros((len(z), *z.shape))
        capture = self.capture_information(shares, moves, by_share, z)
        found[: self.n_stages, : self.n_stages] = weight * capture
        if len(z) > self.n_stages:
            mean, size = (
                np.exp(z[self.n_stages]) * -np.expm1(-self.total_hazard(z)),
                self._negbin_size(z),
            )
            along = np.vstack([by_share, np.ones(len(mean))])
            upto = slice(self.n_stages + 1)
            found[upto, upto] += along * along[:, None] * mean / (1 + mean / size)
            if len(z) > self.n_stages + 1:  # as for a normal variance, which is near enough
                found[-1, -1] = (mean / (mean + size)) ** 2 / 2
        return found

    def pearson_statistic(self, z: Array) -> tuple[Array, Array]:
        """Give Pearson's χ² for the split of each total."""
        expected = self.pass_shares(z) * self.total_catch
        statistic = safe_divide((self.catch - expected) ** 2, expected).sum(axis=0)
        return statistic, (self.used.sum(axis=0) - 1) * (self.total_catch > 0)

    def estimate_dispersion(self, statistic: Array, df: Array) -> Array:
        """Take each pool's catches as Dirichlet-multinomial, by Williams's (1982) method."""
        others, pools = np.maximum(self.total_catch - 1, 0), self.pools
        # One fish says nothing of how fish go together, and a handful not much.
        weight, count = np.minimum(others, 10), pools.max() + 1
        wanted = np.bincount(pools, weight * df)

        def excess(together: Array, at: Array) -> Array:
            every = np.zeros(count)
            every[at] = together
            found = np.bincount(pools, weight * statistic / (1 + every[pools] * others))
            return (wanted - found)[at]

        together = find_root(excess, np.zeros(count), np.ones(count), tolerance=1e-6)
        return 1 + np.where(wanted > 0.5, together, 0)[pools] * others

    def compute_eta(self, z: Array) -> Array:
        """Give the logit of a steady capture probability that takes the same share.

        The second leaves as many uncaught, where the stock is modelled.
        """
        whole, passes = self.total_hazard(z), self.used.sum(axis=0)
        second = whole
        if len(z) > self.n_stages:
            stock, size = np.exp(z[self.n_stages]), self._negbin_size(z)
            left = (
                stock
                * np.exp(-whole)
                * (size + self.total_catch)
                / (size - stock * np.expm1(-whole))
            )
            second = np.log1p((self.total_catch + 0.5) / left)
        levels = np.log(np.expm1(np.stack([whole, second]) / passes))
        return np.stack([self.first_pass_logit(z), levels[1]]) if self.q_is_first_pass else levels

    def shift_eta(self, level: Array, change: Array) -> Array:
        """Move ``1 - sqrt(1 - p)``, whose variance is nearly steady from p = 0 to p = 1."""
        steady = -np.expm1(-np.logaddexp(0, level) / 2) * (
            1 + change / self.distance_to_zero_q(level)
        )
        return np.log(np.expm1(-2 * np.log1p(-np.clip(steady, 0, 1 - 1e-9))))

    def distance_to_zero_q(self, level: Array) -> Array:
        """Give that over its derivative."""
        return 2 * np.expm1(np.logaddexp(0, level) / 2) / self.q_from_eta(level)

    def q_from_eta(self, level: Array) -> Array:
        """Give the capture probability."""
        return scipy.special.expit(level)

    def _odds_uncaught(self, level: Array) -> Array:
        """Give the odds that a fish was missed."""
        return 1 / np.expm1(self.used.sum(axis=0) * np.logaddexp(0, level))

    @property
    def models_abundance(self) -> bool:
        """Whether there is a formula for abundance."""
        return len(self.design.re_design) > self.n_stages

    def expected_abundance(self, level: Array) -> Array:
        """Give the catch over the share caught, or the stock's conditional mean."""
        return self.known_present + (
            self.unmarked_catch + 0.5 * self.models_abundance
        ) * self._odds_uncaught(level)

    def uncaught_negbin_size(self, z: Array) -> Array:
        """Give the size of the negative binomial that the uncaught follow."""
        return self.unmarked_catch + (self._negbin_size(z) if self.models_abundance else 0.5)

    def abundance_quantile(self, level: Array, normal: Array, z: Array) -> Array:
        """Take the uncaught as negative binomial, by Wilson and Hilferty's approximation."""
        mean = (self.unmarked_catch + 0.5) * self._odds_uncaught(level)
        extra_poisson = mean / self.uncaught_negbin_size(z)
        sd = np.sqrt(mean * (1 + extra_poisson))
        skew = np.minimum((1 + 2 * extra_poisson) / sd, 3) / 6
        left = mean + sd * (np.maximum(1 + skew * (normal - skew), 0) ** 3 - 1) / (3 * skew)
        return self.known_present + np.maximum(left, 0)

    def round_ci(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Give whole fish. It is never certain that none was missed."""
        return np.round(low), np.maximum(np.round(high), self.known_present + 1)

    def information_power(self, dispersion: Array) -> Array | float:
        """Let every fish tell, as far as they do not go together."""
        return 1 / dispersion

    def full_log_likelihood(self, value: Array) -> tuple[Array, Array]:
        """Add the multinomial coefficients."""
        ways = (not self.models_abundance) * scipy.special.gammaln(self.total_catch + 1)
        ways = ways - scipy.special.gammaln(self.catch + 1).sum(axis=0)
        return value + sum_within_pools(ways, self.pools), np.zeros(len(value))

    def run_tests(self, z: Array, dispersion: Array) -> dict[str, ArrayDict]:
        """Test the pool."""
        tests = {
            "first_pass": detect_falling_capture(
                self.catch, self.pass_shares(z), dispersion, self.pools
            )
        }
        tests["empty_passes"] = detect_unfished_zeros(self.catch, self.used, self.pools)
        if len(z) == self.n_stages + 1:
            tests["poisson"] = detect_overdispersion(
                self.total_catch, np.exp(z[-1]) * -np.expm1(-self.total_hazard(z))
            )
        return tests

    def compute_details(
        self, z: Array, dispersion: Array, covariance: Callable[[], Array]
    ) -> ModelDetails:
        """Give each pass's share of the stock, and test the pool."""
        capture = self.pass_shares(z) * -np.expm1(-self.total_hazard(z))
        return ModelDetails(
            extra_statistics={"dispersion": dispersion},
            abundance_bounds=dict.fromkeys(("floor", "least"), self.known_present),
            period_effects=PeriodEffects(capture_prob=capture.T[self.used.T]),
            tests=self.run_tests(z, dispersion),
        )


def _log_rising_factorial(size: Array, count: Array) -> tuple[Array, Array]:
    """Give ``ln(Γ(size + count) / Γ(size) / size^count)``, and its derivative by ln size."""
    after = size + count
    value = (after - 0.5) * np.log1p(count / size) - count
    slope = np.log1p(count / size) + digamma_error(after) - digamma_error(size)
    return value + stirling_error(after) - stirling_error(size), size * slope - count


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
