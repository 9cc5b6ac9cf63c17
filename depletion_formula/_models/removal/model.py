"""Removal estimators for passes of equal effort, as in electrofishing."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import scipy

from ..._engine.draws import Draws
from ..._engine.estimate import Estimate, Goodness, Point, Term
from ..._engine.model import POSITIVE, Model, Trace
from ..._engine.panel import Block
from ..._engine.parts import Reading, closed_stock, pearson_weights, r_squared
from ..._numerics.arrays import Array
from ..._numerics.distributions import z_critical
from ..._numerics.records import select
from .likelihood import Passes
from .methods import METHODS, PASSES_NEEDED, errors, stock


@dataclass(frozen=True)
class _Solution:
    """All that depends on an experiment's sufficient statistics alone."""

    point: Point
    whole: Passes  # every pass as one stage
    model: Passes  # the likelihood
    steady: Passes  # the passes that share q
    best: Array  # the most likely stock
    fall: Array


@dataclass(frozen=True)
class Removal(Model):
    """Each pass catches the same share, q, of the animals that are left."""

    method: str = "carle-strub"
    alpha: float = 1.0
    beta: float = 1.0

    name: ClassVar = "removal"
    title: ClassVar = "Removal"
    scale: ClassVar = "catch"
    passes: ClassVar = True
    narrow_bootstrap: ClassVar = True
    stock_without_catch: ClassVar = 0.0
    settings: ClassVar = {"method": METHODS, "alpha": POSITIVE, "beta": POSITIVE}
    refusals: ClassVar = {
        "covariates": "every pass has the same q; use gould_pollock() for covariates",
        "subset": "it needs every pass; to drop rows that are no passes, filter the frame "
        "first, as with .query(), or to leave a pass out use gould_pollock()",
    }
    terms: ClassVar = {"q_first": 0}

    @property
    def fewest_periods(self) -> int:
        """Two passes, or three where the first has a probability of its own."""
        return PASSES_NEEDED.get(self.method, 3 if self.method == "schnute" else 2)

    @property
    def most_periods(self) -> int | None:
        """The closed forms are for a fixed number of passes."""
        return PASSES_NEEDED.get(self.method)

    def conflict(self, options: set[str]) -> str | None:
        """Refuse a prior for a method that has none."""
        if options & {"alpha", "beta"} and self.method != "carle-strub":
            return "alpha= and beta= are the prior of method='carle-strub' alone."
        return None

    def wald_df(self, found: Estimate) -> Array:
        """Follow FSA: t for Burnham's method, the normal for the rest."""
        if self.method == "burnham":
            return found.n0.value - 1
        return np.full(len(found.n0.value), np.inf)

    def refit(self, block: Block) -> Point:
        """Fit without limits."""
        catch, used, which = self._distinct(block)
        return select(self._solve(catch, used).point, which)

    def estimate(self, block: Block, level: float) -> Estimate:
        """Fit each experiment."""
        kinds, used, which = self._distinct(block)
        solved = self._solve(kinds, used)
        n0 = solved.point.n0
        peak = solved.model.peak(np.where(np.isnan(n0), solved.best, n0))
        reading = self._read(solved, kinds[0], z_critical(level))
        point, reading, peak = select((solved.point, reading, peak), which)
        catch, n = block.catch * block.used, block.used.sum(axis=0)
        sse = (((catch - _expected(block, point)) * block.used) ** 2).sum(axis=0)
        rank = 1 + len(solved.model.caught)
        log_likelihood = peak - scipy.special.gammaln(catch + 1).sum(axis=0)
        return Estimate(
            n0=reading.n0,
            q=reading.q,
            cpue0=reading.cpue0,
            covariance=reading.covariance,
            p_value=reading.p_value,
            goodness=Goodness(
                df_resid=n - rank,
                mse=np.where(n > rank, sse / (n - rank), np.nan),
                r_squared=r_squared(catch, sse, block.root_weights),
                log_likelihood=log_likelihood,
                aic=2 * (rank - log_likelihood),
            ),
            n_obs=n,
            identified=np.ones_like(point.declined),
            declined=point.declined,
            converged=np.ones_like(point.declined),
            floor=block.removed,
            least=block.removed,
            own={name: Term.bare(value) for name, value in point.own.items()},
        )

    def _distinct(self, block: Block) -> tuple[Array, Array, Array]:
        """Give the catches and passes of each kind of experiment, and each one's kind."""
        # Surveys repeat the same few totals, and each needs solving only once.
        catch = block.catch * block.used
        first, which = Passes.of(catch, block.used, self.method == "schnute").distinct()
        return catch.take(first, -1), block.used.take(first, -1), which

    def _solve(self, catch: Array, used: Array) -> _Solution:
        whole = model = steady = Passes.of(catch, used)
        if self.method == "schnute":
            model = Passes.of(catch, used, own_first=True)
            steady = Passes.of(catch[1:], used[1:])
        fall = np.maximum(_fall(whole), _fall(steady))
        best = model.best(_rough_share(whole))
        declined = (fall > 0) & np.isfinite(best)
        prior = self.alpha, self.beta
        n0 = stock(self.method, whole, catch, np.where(declined, best, np.nan), prior)
        q = np.nan_to_num(model.probability(n0)[-1])
        if self.method == "robson-regier":
            q = np.where(declined, 1 - (whole.total - catch[0]) / (catch[0] + 1), 0)
        own = {} if steady is model else {"q_first": catch[0] / n0}
        return _Solution(Point(n0, q, q * n0, declined, own), whole, model, steady, best, fall)

    def _read(self, solved: _Solution, one: Array, z: float) -> Reading:
        """Give the errors and the limits; `one` is the first pass's catch."""
        point, steady, total = solved.point, solved.steady, solved.whole.total
        n0, q, cpue0 = point.n0, point.q, point.cpue0
        n0_se, q_se, rate_se, covariance = errors(n0, q, total - steady.total, steady.passes[0])
        if self.most_periods == 2:
            two = total - one
            n0_se = one * two * np.sqrt(total) / (one - two) ** 2
        steady_best = solved.best
        if steady is not solved.model:  # only the height of its peak is used, so roughly will do
            steady_best = steady.best(_rough_share(steady), 1e-4)
        low, high = steady.probability_limits(steady_best, z, q_se)
        unknown = steady.total == 0  # the later passes met no animals
        low, high = np.where(unknown, 0, np.fmin(low, q)), np.where(unknown, 1, np.fmax(high, q))
        return Reading(
            n0=Term(n0, n0_se, *solved.model.stock_limits(solved.best, z, n0_se)),
            q=Term(q, q_se, low, high),
            cpue0=Term(cpue0, rate_se, np.maximum(cpue0 - z * rate_se, 0), cpue0 + z * rate_se),
            covariance=covariance,
            p_value=scipy.special.ndtr(-solved.fall),
        )

    def trace(self, block: Block, found: Estimate) -> Trace:
        """Follow the expected catch through the passes."""
        fitted = _expected(block, found.point)
        number = np.arange(len(fitted))[:, None]
        own_first = [fitted * (number == 0)] if self.method == "schnute" else []
        return Trace(
            cumulative=block.removed_before,
            observed=block.catch,
            fitted=fitted,
            stock=closed_stock(block, found),
            used=block.used,
            root_weights=pearson_weights(block, fitted),
            design=[*own_first, fitted, fitted * number],
        )

    def resample(self, block: Block, found: Estimate, draws: Draws) -> Block:
        """Fish the estimated stock again, with binomial catches."""
        groups = draws.groups(block.size)
        copies = block.take(groups)
        left, catch = np.round(found.n0.value)[groups], draws.uniform(block.size)
        first = found.own.get("q_first", found.q)
        for row, chance in enumerate(catch):
            p = (found.q if row else first).value[groups]
            catch[row] = scipy.stats.binom.ppf(chance, left, p * copies.used[row])
            left = left - catch[row]
        return replace(copies, catch=catch, removals=catch)


def _expected(block: Block, point: Point) -> Array:
    """Give the expected catch of each pass."""
    p = np.tile(point.q, (len(block.used), 1))
    p[0] = point.own.get("q_first", p[0])
    reach = p * np.cumprod(np.concatenate([np.ones_like(p[:1]), 1 - p[:-1]]), axis=0)
    # Without a decline, the best that the model can do is equal catches.
    mean = (block.catch * block.used).sum(axis=0) / block.used.sum(axis=0)
    stocked = ~np.isnan(point.n0) if "q_first" in point.own else point.q > 0
    return np.where(stocked, point.n0 * reach, mean)


def _fall(passes: Passes) -> Array:
    """Give the score statistic for catches that fall from pass to pass."""
    total, k, x = passes.total, passes.passes[0], passes.gone[0]
    return np.nan_to_num((x - (k - 1) * total / 2) / np.sqrt(total * (k**2 - 1) / 12))


def _rough_share(passes: Passes) -> Array:
    """Guess the share caught from how early the catch came, to start a search."""
    total, k, x = passes.total, passes.passes[0], passes.gone[0]
    earliness = 2 * x / ((k - 1) * total) - 1
    return 1 - ((1 - earliness) / (1 + earliness)) ** (3 * k / (k + 1))
