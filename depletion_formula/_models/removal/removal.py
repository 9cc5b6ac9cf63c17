"""Removal estimators for passes of equal effort, as in electrofishing."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import scipy

from ..._engine.abilities import SupportsBootstrap
from ..._engine.estimate import Estimate, LineEstimate, Point, Term
from ..._engine.intervals.draws import Draws
from ..._engine.panel import Block, Panel
from ..._engine.protocol import POSITIVE, Assumptions, DataNeeds, Domain, FormulaSyntax, Reporting
from ..._engine.summaries import of_catches
from ..._numerics.arrays import Array
from ..._numerics.distributions import z_critical
from ..._numerics.records import select
from ..._pooling.terms import Pool
from .base import AVOIDANCE, PassModel, free_passes
from .choice import Choice
from .likelihood import Passes
from .marks import MarkedSites
from .methods import METHODS, PASSES_NEEDED, errors, stock
from .pooled import Sites

_WHOLE = Domain(lambda x: (x >= 0) & (x % 1 == 0), "of whole passes: 0, 1, 2 and so on")


@dataclass(frozen=True)
class _Solution:
    """All that depends on an experiment's sufficient statistics alone."""

    point: Point
    whole: Passes  # every pass as one stage
    model: Passes  # the likelihood
    steady: Passes  # the passes that share q
    best: Array  # the most likely stock
    fall: Array
    peak: Array  # the log-likelihood at the estimate, less ln Π catch!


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
            "method": METHODS,
            "alpha": POSITIVE,
            "beta": POSITIVE,
            "free": _WHOLE,
            "mixture": ("negative-binomial", "poisson"),
            "avoidance": AVOIDANCE,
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
            min_periods=PASSES_NEEDED.get(self.method, 2 + (self.fixed_free or 0)),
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
    def fixed_free(self) -> int | None:
        """How many passes have a probability of their own; None if each group chooses."""
        if self.method == "otis":
            return None if self.free is None else int(self.free)
        return int(self.method == "schnute")

    @property
    def _has_marks(self) -> bool:
        return self.variant == "marked"

    @property
    def _has_method(self) -> bool:
        return (self.method, self.alpha, self.beta, self.free) != ("carle-strub", 1, 1, None)

    def with_options(self, options: set[str]) -> Self:
        """Note any marks."""
        return replace(self, variant="marked") if "marked" in options else self

    def default_q_formula(self, n_groups: int) -> str | None:
        """Let the marked groups inform the rest."""
        return None if not self._has_marks else "~ (1 | .)" if n_groups > 1 else "~ 1"

    def is_cpue_proportional(self, found: Estimate) -> Array:
        """Mark every group, unless capture changes from pass to pass."""
        return super().is_cpue_proportional(found) & (not self._has_marks)

    def unsupported_reason(self, feature: str) -> str | None:
        """Say why a feature cannot be honoured, or nothing if it can."""
        if feature in ("share_q", *self.syntax.mixed_formulas) and self._has_method:
            cure = "; for capture that falls, give marked= or avoidance=, or add I(pass > 1) to q="
            return "a pool has one likelihood, so drop method=, alpha= and beta=" + cure * (
                self.fixed_free != 0
            )
        if feature == "bootstrap" and self._has_marks:
            return "marks are fitted as a pool; use ci='profile', which allows for that"
        return super().unsupported_reason(feature)

    def mixed_likelihood(self, panel: Panel, pool: Pool) -> Sites:
        """Lay the sites out for a pool."""
        sites = Sites.of(panel, pool, self.avoidance, self.mixture == "poisson")
        return MarkedSites.among(sites, panel) if self._has_marks else sites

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

    def wald_df(self, found: Estimate) -> Array:
        """Follow FSA: t for Burnham's method, the normal for the rest."""
        return found.n0.value - 1 if self.method == "burnham" else super().wald_df(found)

    def point_estimate(self, block: Block) -> Point:
        """Fit without limits."""
        if self.avoidance is not None:
            return super().point_estimate(block)
        catch, used, which = self._distinct(block)
        fits, choice = self._candidates(catch, used)
        return select(choice.best([fit.point for fit in fits]), which)

    def estimate(self, block: Block, conf_level: float) -> Estimate:
        """Fit each experiment."""
        if self.avoidance is not None:
            return super().estimate(block, conf_level)
        kinds, used, which = self._distinct(block)
        fits, choice = self._candidates(kinds, used)
        criticals = choice.criticals(z_critical(conf_level))
        readings = [self._read(fit, kinds[0], z) for fit, z in zip(fits, criticals, strict=True)]
        best = choice.best([(fit.point, fit.peak) for fit in fits])
        (point, peak), reading, free = select(
            (best, choice.reading(readings, criticals), choice.free), which
        )
        catch, n = block.catch * block.used, block.used.sum(axis=0)
        log_likelihood = peak - scipy.special.gammaln(catch + 1).sum(axis=0)
        return Estimate.of(
            block.removed,
            n,
            reading,
            goodness=of_catches(block, self.expected(block, point, free), 2 + free, log_likelihood),
            declined=point.declined,
            own={name: Term.bare(value) for name, value in point.own.items()},
            statistics={"free": 1.0 * free} if self.method == "otis" else {},
        )

    def _frees(self, height: int) -> range:
        """Give the numbers of free passes to try on experiments of up to `height` passes."""
        most = max(height - 2, 0)
        if self.fixed_free is None:
            return range(most + 1)
        free = min(self.fixed_free, most)  # only a block without groups is too short
        return range(free, free + 1)

    def _distinct(self, block: Block) -> tuple[Array, Array, Array]:
        """Give the catches and passes of each kind of experiment, and each one's kind."""
        # Surveys repeat the same few totals, and each needs solving only once.
        catch = block.catch * block.used
        first, which = Passes.of(catch, block.used, self._frees(len(catch))[-1]).distinct()
        return catch.take(first, -1), block.used.take(first, -1), which

    def _candidates(self, catch: Array, used: Array) -> tuple[list[_Solution], Choice]:
        """Fit each number of free passes, and weigh them."""
        frees = self._frees(len(catch))
        fits = [self._solve(catch, used, free) for free in frees]
        return fits, Choice.of(frees, [fit.peak for fit in fits], used.sum(axis=0))

    def _solve(self, catch: Array, used: Array, free: int) -> _Solution:
        whole = model = steady = Passes.of(catch, used)
        if free:
            model = Passes.of(catch, used, free)
            steady = Passes.of(catch[free:], used[free:])
        fall = np.maximum(_fall(whole), _fall(steady))
        best = model.best(_rough_share(whole))
        declined = (fall > 0) & np.isfinite(best)
        prior = self.alpha, self.beta
        n0 = stock(self.method, whole, catch, np.where(declined, best, np.nan), prior)
        q = np.nan_to_num(model.probability(n0)[-1])
        if self.method == "robson-regier":
            q = np.where(declined, 1 - (whole.total - catch[0]) / (catch[0] + 1), 0)
        own = {} if self.fixed_free == 0 else {"q_first": catch[0] / n0 if free else q + 0 * n0}
        point = Point(n0, q, q * n0, declined, own)
        peak = model.peak(np.where(np.isnan(n0), best, n0))
        return _Solution(point, whole, model, steady, best, fall, peak)

    def _read(self, solved: _Solution, one: Array, z: Array) -> LineEstimate:
        """Give the errors and the limits; `one` is the first pass's catch."""
        point, steady, total = solved.point, solved.steady, solved.whole.total
        n0, q, cpue0 = point.n0, point.q, point.cpue0
        n0_se, q_se, rate_se, covariance = errors(n0, q, total - steady.total, steady.passes[0])
        if self.data_needs.max_periods == 2:
            two = total - one
            n0_se = one * two * np.sqrt(total) / (one - two) ** 2
        steady_best = solved.best
        if steady is not solved.model:  # only the height of its peak is used, so roughly will do
            steady_best = steady.best(_rough_share(steady), 1e-4)
        low, high = steady.probability_limits(steady_best, z, q_se)
        unknown = steady.total == 0  # the later passes met no animals
        low, high = np.where(unknown, 0, np.fmin(low, q)), np.where(unknown, 1, np.fmax(high, q))
        return LineEstimate(
            n0=Term(n0, n0_se, *solved.model.stock_limits(solved.best, z, n0_se)),
            q=Term(q, q_se, low, high),
            cpue0=Term(cpue0, rate_se, np.maximum(cpue0 - z * rate_se, 0), cpue0 + z * rate_se),
            covariance=covariance,
            p_value=scipy.special.ndtr(-solved.fall),
        )

    def resample(self, block: Block, found: Estimate, draws: Draws) -> Block:
        """Fish the estimated stock again, with binomial catches."""
        groups = draws.groups(block.size)
        copies = block.take(groups)
        left, catch = np.round(found.n0.value)[groups], draws.uniform(block.size)
        probabilities = self.probabilities(block, found.point, free_passes(found))
        for row, uniform in enumerate(catch):
            p = probabilities[row, groups]
            catch[row] = scipy.stats.binom.ppf(uniform, left, p * copies.used[row])
            left = left - catch[row]
        return replace(copies, catch=catch, removals=catch)


def _fall(passes: Passes) -> Array:
    """Give the score statistic for catches that fall from pass to pass."""
    total, k, x = passes.total, passes.passes[0], passes.gone[0]
    return np.nan_to_num((x - (k - 1) * total / 2) / np.sqrt(total * (k**2 - 1) / 12))


def _rough_share(passes: Passes) -> Array:
    """Guess the share caught from how early the catch came, to start a search."""
    total, k, x = passes.total, passes.passes[0], passes.gone[0]
    earliness = 2 * x / ((k - 1) * total) - 1
    return 1 - ((1 - earliness) / (1 + earliness)) ** (3 * k / (k + 1))
