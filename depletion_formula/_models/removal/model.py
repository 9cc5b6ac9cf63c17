"""What the models of passes share: the catches that they expect, and avoidance.

Animals that learn are harder to catch in each pass. For a known avoidance a, pass j has::

    logit p[j] = logit q - a (j - 1)        π[j] = p[j] Π (1 - p[l]) over l < j

A group alone is then a pool of one. q maximises the likelihood of its passes given their total T,
and n0 = T / Σπ. Periods are J×G, for J passes and G groups.

References
----------
Huggins (1989), Biometrika 76, 133-140, doi:10.1093/biomet/76.1.133, for the conditional estimate.
Peterson, Thurow and Guzevich (2004), Transactions of the American Fisheries Society 133, 462-475,
doi:10.1577/03-044, measured the fall.

Removal estimators for passes of equal effort, as in electrofishing.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import scipy

from ..._core.abilities import BootstrapDraws, SupportsBootstrap
from ..._core.estimate import (
    Estimate,
    LineEstimate,
    ParamEstimate,
    PointEstimate,
    compute_catch_fit_stats,
)
from ..._core.model import (
    POSITIVE,
    Assumptions,
    DataNeeds,
    FittedValues,
    FormulaSyntax,
    OptionDomain,
    Reporting,
)
from ..._core.panel import Batch, Panel
from ..._mixed.fit import MixedPosterior
from ..._mixed.likelihood import FixedEffects, MixedDesign, Poolable
from ..._mixed.run import make_empty_result, summarise_mixed_fit
from ..._numerics.arrays import Array, cumulative_before, safe_divide, select_groups
from ..._numerics.stats import z_critical
from .estimators import (
    PASSES_NEEDED,
    REMOVAL_METHODS,
    AicSelection,
    RemovalStatistics,
    compute_asymptotic_errors,
    estimate_abundance,
)
from .mixed import MarkRecaptureLikelihood, RemovalLikelihood

AVOIDANCE_DOMAIN = OptionDomain(
    lambda x: (x >= 0) & (x <= 5), "from 0 to 5: the fall in the logit of capture"
)


@dataclass(frozen=True)
class PassModel(Poolable):
    """Passes of equal effort through a closed stock."""

    avoidance: float | None = None

    scale: ClassVar = "catch"

    @property
    def data_needs(self) -> DataNeeds:
        """Two passes show a decline."""
        return DataNeeds(passes=True, min_periods=2)

    @property
    def assumptions(self) -> Assumptions:
        """A closed stock, whose animals may learn to avoid capture."""
        return Assumptions(avoidance=self.avoidance)

    @property
    def reporting(self) -> Reporting:
        """A site where nothing was caught has an estimate of zero."""
        return Reporting(
            statistics=("free", "dispersion"),
            n0_without_catch=0.0,
            remedies={"overdrawn": "check the counts, and the block nets"},
        )

    def wald_df(self, estimate: Estimate) -> Array:
        """Use the normal."""
        return np.full(len(estimate.n0.value), np.inf)

    def exploitation_rate(self, q: Array, effort: Array) -> Array:
        """Take the share q in each pass."""
        return 1 - (1 - np.minimum(q, 1)) ** effort

    def is_cpue_proportional(self, estimate: Estimate) -> Array:
        """Mark every group, unless the animals that are left have learnt."""
        return np.full(len(estimate.n_obs), not self.avoidance)

    def estimate(self, batch: Batch, conf_level: float) -> Estimate:
        """Fit each group as a pool of its own."""
        catch, used = batch.catch.T.ravel(), batch.used.T.ravel()
        starts, none = np.arange(batch.n_groups) * len(batch.used), np.zeros((1, len(used)))
        panel = Panel(starts, batch.lengths, catch, 1.0 * used, catch, used, none[:0])
        pool = MixedDesign(
            FixedEffects.from_period_values([], none, panel),
            share_q_pools=np.arange(batch.n_groups),
        )
        if not batch.n_groups:
            return make_empty_result(pool, 0)[0]
        fits = MixedPosterior.fit(
            RemovalLikelihood.from_panel(panel, pool, self.avoidance), pool, lambda: None
        )
        found = summarise_mixed_fit(fits, batch.total_removed, batch.used.sum(axis=0), conf_level)[
            0
        ]
        expected = self.expected_catch(batch, found.point_estimate, count_free_passes(found))
        goodness = compute_catch_fit_stats(batch, expected, 2, found.fit_statistics.log_likelihood)
        return replace(found, fit_statistics=goodness, shared_q=None, extra_statistics={})

    def fitted_values(self, batch: Batch, estimate: Estimate) -> FittedValues:
        """Follow the expected catch through the passes."""
        free = count_free_passes(estimate)
        fitted = self.expected_catch(batch, estimate.point_estimate, free)
        if batch.effects.capture_prob is not None:  # a pool's, in which capture may differ by pass
            fitted = np.where(
                estimate.declined, estimate.n0.value * batch.effects.capture_prob, fitted
            )
        number = np.arange(len(fitted))[:, None]
        own = [fitted * ((number == row) & (row < free)) for row in range(free.max(initial=0))]
        return FittedValues.with_defaults(
            batch, estimate, fitted=fitted, jacobian=[*own, fitted, fitted * number]
        )

    def capture_probabilities(self, batch: Batch, point: PointEstimate, free: Array) -> Array:
        """Give the capture probability of each pass."""
        own = np.minimum(safe_divide(batch.catch, point.n0 - batch.removed_before), 1)
        number, q = np.arange(len(own))[:, None], point.q
        if self.avoidance:
            q = q / (q + (1 - q) * np.exp(self.avoidance * number))
        return np.where((number < free) & ~np.isnan(point.q), own, q)

    def expected_catch(self, batch: Batch, point: PointEstimate, free: Array) -> Array:
        """Give the expected catch of each pass."""
        p = self.capture_probabilities(batch, point, free)
        share = p * np.exp(cumulative_before(np.log1p(-p), 0))
        # Without a decline, the best that the model can do is catches that only avoidance lowers.
        shape = np.exp(-(self.avoidance or 0) * np.arange(len(p)))[:, None]
        flat = shape * (batch.catch * batch.used).sum(axis=0) / (shape * batch.used).sum(axis=0)
        stocked = np.where(free > 0, ~np.isnan(point.n0), point.q > 0)
        return np.where(stocked, point.n0 * share, flat)


def count_free_passes(estimate: Estimate) -> Array:
    """Give the number of each group's passes that had a probability of their own."""
    # Only Otis's method reports it; among the others, `q_first` marks Schnute's.
    implied = np.full(len(estimate.n_obs), "q_first" in estimate.extra_params)
    return np.nan_to_num(estimate.extra_statistics.get("free", implied)).astype(int)


_PASS_COUNT_DOMAIN = OptionDomain(
    lambda x: (x >= 0) & (x % 1 == 0), "of whole passes: 0, 1, 2 and so on"
)


@dataclass(frozen=True)
class _RemovalFit:
    """All that depends on an experiment's sufficient statistics alone."""

    point: PointEstimate
    all_passes: RemovalStatistics  # every pass as one stage
    by_stage: RemovalStatistics  # the likelihood
    constant_q_passes: RemovalStatistics  # the passes that share q
    n0_mle: Array  # the most likely stock
    decline_statistic: Array
    log_likelihood: Array  # the log-likelihood at the estimate, less ln Π catch!


@dataclass(frozen=True)
class Removal(PassModel, SupportsBootstrap):
    """Each pass catches the same share, q, of the animals that are left."""

    method: str = "carle-strub"
    alpha: float = 1.0
    beta: float = 1.0
    free: float | None = None
    mixture: str = "negative-binomial"
    variant: str = ""  # "marked" if some animals were

    name: ClassVar = "removal"
    title: ClassVar = "Removal"
    bootstrap_undercovers: ClassVar = True  # replicates come from a stock that is often too small
    syntax: ClassVar = FormulaSyntax(
        arguments=("catch",),
        special_options=("marked", "recaptured"),
        settings={
            "method": REMOVAL_METHODS,
            "alpha": POSITIVE,
            "beta": POSITIVE,
            "free": _PASS_COUNT_DOMAIN,
            "mixture": ("negative-binomial", "poisson"),
            "avoidance": AVOIDANCE_DOMAIN,
        },
        unsupported={
            "covariates": "every pass has the same q; use gould_pollock() for covariates",
            "subset": "it needs every pass; to drop rows that are no passes, filter the frame "
            "first, as with .query(), or to leave a pass out use gould_pollock()",
        },
        mixed_formulas={"q": True, "abundance": False},
    )

    @property
    def data_needs(self) -> DataNeeds:
        """Two passes that share q, after any free ones. A closed form has a fixed number."""
        return DataNeeds(
            passes=True,
            min_periods=PASSES_NEEDED.get(self.method, 2 + (self.fixed_n_free or 0)),
            max_periods=PASSES_NEEDED.get(self.method),
            abundance_formula=self.mixture == "poisson",
            batch_cells=2**17,  # the more experiments at once, the more of them are alike
        )

    @property
    def assumptions(self) -> Assumptions:
        """With marked animals, each pass has a capture probability of its own."""
        return Assumptions(avoidance=self.avoidance, q_by_pass=self._has_marks)

    @property
    def reporting(self) -> Reporting:
        """Schnute's and Otis's methods give the first pass its own capture probability."""
        general = super().reporting
        remedies = dict(general.remedies)
        if self.free is not None:
            remedies["goodness_of_fit"] = (
                "raise free= or leave it out, or use gould_pollock() if effort varied"
            )
        if self.free == 0:
            remedies["first_pass"] = "give free=1, or leave free= out"
        return replace(
            general,
            parameters={"q_first": 0},
            checks_allowed_for=("first_pass",) if self.method in ("schnute", "otis") else (),
            remedies=remedies,
        )

    @property
    def fixed_n_free(self) -> int | None:
        """How many passes have a probability of their own; None if each group chooses."""
        if self.method == "otis":
            return None if self.free is None else int(self.free)
        return int(self.method == "schnute")

    @property
    def _has_marks(self) -> bool:
        return self.variant == "marked"

    @property
    def _has_custom_method(self) -> bool:
        return (self.method, self.alpha, self.beta, self.free) != ("carle-strub", 1, 1, None)

    def with_options(self, options: set[str]) -> Self:
        """Note any marks."""
        return replace(self, variant="marked") if "marked" in options else self

    def default_q_formula(self, n_groups: int) -> str | None:
        """Let the marked groups inform the rest."""
        return None if not self._has_marks else "~ (1 | .)" if n_groups > 1 else "~ 1"

    def is_cpue_proportional(self, estimate: Estimate) -> Array:
        """Mark every group, unless capture changes from pass to pass."""
        return super().is_cpue_proportional(estimate) & (not self._has_marks)

    def unsupported_reason(self, feature: str) -> str | None:
        """Say why a feature cannot be honoured, or nothing if it can."""
        if feature in ("share_q", *self.syntax.mixed_formulas) and self._has_custom_method:
            cure = "; for capture that falls, give marked= or avoidance=, or add I(pass > 1) to q="
            return "a pool has one likelihood, so drop method=, alpha= and beta=" + cure * (
                self.fixed_n_free != 0
            )
        if feature == "bootstrap" and self._has_marks:
            return "marks are fitted as a pool; use ci='profile', which allows for that"
        return super().unsupported_reason(feature)

    def mixed_likelihood(self, panel: Panel, pool: MixedDesign) -> RemovalLikelihood:
        """Lay the sites out for a pool."""
        sites = RemovalLikelihood.from_panel(panel, pool, self.avoidance, self.mixture == "poisson")
        return MarkRecaptureLikelihood.from_sites(sites, panel) if self._has_marks else sites

    def option_conflict(self, options: set[str]) -> str | None:
        """Refuse the options of another method."""
        if len(marks := options & set(self.syntax.special_options)) == 1:
            return "Give both marked=, the animals marked, and recaptured=, those caught again."
        if marks and "avoidance" in options:
            return "The marks measure any avoidance themselves. Drop avoidance=."
        if (marks or "avoidance" in options) and options & {"method", "alpha", "beta", "free"}:
            return (
                "Marks and avoidance= have a likelihood of their own. Drop method= and its options."
            )
        if options & {"alpha", "beta"} and self.method != "carle-strub":
            return "alpha= and beta= are the prior of method='carle-strub' alone."
        if "free" in options and self.method != "otis":
            return "free= counts the free passes of method='otis' alone. Add that, or drop free=."
        return None

    def wald_df(self, estimate: Estimate) -> Array:
        """Follow FSA: t for Burnham's method, the normal for the rest."""
        return estimate.n0.value - 1 if self.method == "burnham" else super().wald_df(estimate)

    def point_estimate(self, batch: Batch) -> PointEstimate:
        """Fit without limits."""
        if self.avoidance is not None:
            return super().point_estimate(batch)
        catch, used, which = self._find_unique_experiments(batch)
        fits, choice = self._fit_and_select(catch, used)
        return select_groups(choice.select_best([fit.point for fit in fits]), which)

    def estimate(self, batch: Batch, conf_level: float) -> Estimate:
        """Fit each experiment."""
        if self.avoidance is not None:
            return super().estimate(batch, conf_level)
        kinds, used, which = self._find_unique_experiments(batch)
        fits, choice = self._fit_and_select(kinds, used)
        criticals = choice.critical_values(z_critical(conf_level))
        readings = [
            self._estimate_with_ci(fit, kinds[0], z) for fit, z in zip(fits, criticals, strict=True)
        ]
        best = choice.select_best([(fit.point, fit.log_likelihood) for fit in fits])
        (point, peak), reading, free = select_groups(
            (best, choice.combine_estimates(readings, criticals), choice.best_n_free), which
        )
        catch, n = batch.catch * batch.used, batch.used.sum(axis=0)
        log_likelihood = peak - scipy.special.gammaln(catch + 1).sum(axis=0)
        return Estimate.with_defaults(
            batch.total_removed,
            n,
            reading,
            fit_statistics=compute_catch_fit_stats(
                batch, self.expected_catch(batch, point, free), 2 + free, log_likelihood
            ),
            declined=point.declined,
            extra_params={
                name: ParamEstimate.without_uncertainty(value)
                for name, value in point.extra_params.items()
            },
            extra_statistics={"free": 1.0 * free} if self.method == "otis" else {},
        )

    def _list_free_pass_counts(self, height: int) -> range:
        """Give the numbers of free passes to try on experiments of up to `height` passes."""
        most = max(height - 2, 0)
        if self.fixed_n_free is None:
            return range(most + 1)
        free = min(self.fixed_n_free, most)  # only a block without groups is too short
        return range(free, free + 1)

    def _find_unique_experiments(self, batch: Batch) -> tuple[Array, Array, Array]:
        """Give the catches and passes of each kind of experiment, and each one's kind."""
        # Surveys repeat the same few totals, and each needs solving only once.
        catch = batch.catch * batch.used
        first, which = RemovalStatistics.from_catches(
            catch, batch.used, self._list_free_pass_counts(len(catch))[-1]
        ).find_unique()
        return catch.take(first, -1), batch.used.take(first, -1), which

    def _fit_and_select(self, catch: Array, used: Array) -> tuple[list[_RemovalFit], AicSelection]:
        """Fit each number of free passes, and weigh them."""
        frees = self._list_free_pass_counts(len(catch))
        fits = [self._fit_with_free_passes(catch, used, free) for free in frees]
        return fits, AicSelection.from_log_likelihoods(
            frees, [fit.log_likelihood for fit in fits], used.sum(axis=0)
        )

    def _fit_with_free_passes(self, catch: Array, used: Array, free: int) -> _RemovalFit:
        whole = model = steady = RemovalStatistics.from_catches(catch, used)
        if free:
            model = RemovalStatistics.from_catches(catch, used, free)
            steady = RemovalStatistics.from_catches(catch[free:], used[free:])
        fall = np.maximum(_compute_decline_statistic(whole), _compute_decline_statistic(steady))
        best = model.abundance_mle(_guess_caught_fraction(whole))
        declined = (fall > 0) & np.isfinite(best)
        prior = self.alpha, self.beta
        n0 = estimate_abundance(self.method, whole, catch, np.where(declined, best, np.nan), prior)
        q = np.nan_to_num(model.capture_probability(n0)[-1])
        if self.method == "robson-regier":
            q = np.where(declined, 1 - (whole.total_catch - catch[0]) / (catch[0] + 1), 0)
        own = {} if self.fixed_n_free == 0 else {"q_first": catch[0] / n0 if free else q + 0 * n0}
        point = PointEstimate(n0, q, q * n0, declined, own)
        peak = model.max_log_likelihood(np.where(np.isnan(n0), best, n0))
        return _RemovalFit(point, whole, model, steady, best, fall, peak)

    def _estimate_with_ci(self, state: _RemovalFit, one: Array, z: Array) -> LineEstimate:
        """Give the errors and the limits; `one` is the first pass's catch."""
        point, steady, total = state.point, state.constant_q_passes, state.all_passes.total_catch
        n0, q, cpue0 = point.n0, point.q, point.cpue0
        n0_se, q_se, rate_se, covariance = compute_asymptotic_errors(
            n0, q, total - steady.total_catch, steady.n_passes[0]
        )
        if self.data_needs.max_periods == 2:
            two = total - one
            n0_se = one * two * np.sqrt(total) / (one - two) ** 2
        steady_best = state.n0_mle
        if steady is not state.by_stage:  # only the height of its peak is used, so roughly will do
            steady_best = steady.abundance_mle(_guess_caught_fraction(steady), 1e-4)
        low, high = steady.capture_probability_ci(steady_best, z, q_se)
        unknown = steady.total_catch == 0  # the later passes met no animals
        low, high = np.where(unknown, 0, np.fmin(low, q)), np.where(unknown, 1, np.fmax(high, q))
        return LineEstimate(
            n0=ParamEstimate(n0, n0_se, *state.by_stage.abundance_ci(state.n0_mle, z, n0_se)),
            q=ParamEstimate(q, q_se, low, high),
            cpue0=ParamEstimate(
                cpue0, rate_se, np.maximum(cpue0 - z * rate_se, 0), cpue0 + z * rate_se
            ),
            covariance=covariance,
            p_value=scipy.special.ndtr(-state.decline_statistic),
        )

    def resample(self, batch: Batch, estimate: Estimate, draws: BootstrapDraws) -> Batch:
        """Fish the estimated stock again, with binomial catches."""
        groups = draws.replicate_groups(batch.n_groups)
        copies = batch.take(groups)
        left, catch = np.round(estimate.n0.value)[groups], draws.tile_uniforms(batch.n_groups)
        probabilities = self.capture_probabilities(
            batch, estimate.point_estimate, count_free_passes(estimate)
        )
        for row, uniform in enumerate(catch):
            p = probabilities[row, groups]
            catch[row] = scipy.stats.binom.ppf(uniform, left, p * copies.used[row])
            left = left - catch[row]
        return replace(copies, catch=catch, removals=catch)


def _compute_decline_statistic(passes: RemovalStatistics) -> Array:
    """Give the score statistic for catches that fall from pass to pass."""
    total, k, x = passes.total_catch, passes.n_passes[0], passes.removed_before_sum[0]
    return np.nan_to_num((x - (k - 1) * total / 2) / np.sqrt(total * (k**2 - 1) / 12))


def _guess_caught_fraction(passes: RemovalStatistics) -> Array:
    """Guess the share caught from how early the catch came, to start a search."""
    total, k, x = passes.total_catch, passes.n_passes[0], passes.removed_before_sum[0]
    earliness = 2 * x / ((k - 1) * total) - 1
    return 1 - ((1 - earliness) / (1 + earliness)) ** (3 * k / (k + 1))
