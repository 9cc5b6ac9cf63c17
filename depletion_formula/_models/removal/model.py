"""Removal estimators for passes of equal effort, as in electrofishing."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import scipy

from ..._engine.draws import Draws
from ..._engine.model import POSITIVE, Model, Trace, closed_stock, pearson_weights, r_squared
from ..._engine.panel import Block
from ..._numerics.arrays import Array, Arrays
from ..._numerics.distributions import z_critical
from ..._numerics.search import first_integer
from .likelihood import Passes

_PASSES_NEEDED = {"seber2": 2, "robson-regier": 2, "seber3": 3}
METHODS = ("carle-strub", "zippin", "moran", "schnute", "burnham", *_PASSES_NEEDED)
# The integer methods stop at a strict inequality, which a tie must not satisfy.
_TIE = 4 * np.finfo(float).eps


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
    settings: ClassVar = {"method": METHODS, "alpha": POSITIVE, "beta": POSITIVE}
    refusals: ClassVar = {
        "covariates": "every pass has the same q; use gould_pollock() for covariates",
        "subset": "it needs every pass; filter the frame, or use gould_pollock()",
    }
    extras: ClassVar = ("q_first",)

    @property
    def fewest_periods(self) -> int:
        """Two passes, or three where the first has a probability of its own."""
        return _PASSES_NEEDED.get(self.method, 3 if self.method == "schnute" else 2)

    @property
    def most_periods(self) -> int | None:
        """The closed forms are for a fixed number of passes."""
        return _PASSES_NEEDED.get(self.method)

    def conflict(self, options: set[str]) -> str | None:
        """Refuse a prior for a method that has none."""
        if options & {"alpha", "beta"} and self.method != "carle-strub":
            return "alpha= and beta= are the prior of method='carle-strub' alone."
        return None

    def wald_df(self, found: Arrays) -> Array:
        """Follow FSA: t for Burnham's method, the normal for the rest."""
        if self.method == "burnham":
            return found["n0"] - 1
        return np.full(len(found["n0"]), np.inf)

    def estimate(self, block: Block, level: float | None) -> Arrays:
        """Fit each experiment."""
        catch = block.catch * block.used
        model = Passes.of(catch, block.used, own_first=self.method == "schnute")
        # Surveys repeat the same few totals, and each needs solving only once.
        first, which = model.distinct()
        solved = self._solve(catch.take(first, -1), block.used.take(first, -1), level)
        found = {name: values[which] for name, values in solved.items()}
        if level is None:
            return found
        sse = (((catch - self.trace(block, found).fitted) * block.used) ** 2).sum(axis=0)
        rank = 1 + len(model.caught)
        df = block.used.sum(axis=0) - rank
        found["log_likelihood"] -= scipy.special.gammaln(catch + 1).sum(axis=0)
        return found | {
            "df_resid": df,
            "mse": np.where(df > 0, sse / df, np.nan),
            "r_squared": r_squared(catch, sse, block.root_weights),
            "aic": 2 * (rank - found["log_likelihood"]),
            "identified": np.ones(block.size, dtype=bool),
        }

    def _solve(self, catch: Array, used: Array, level: float | None) -> Arrays:
        """Give all that depends on the sufficient statistics alone."""
        whole = Passes.of(catch, used)
        model = steady = whole  # the likelihood, and the passes that share q
        if self.method == "schnute":
            model = Passes.of(catch, used, own_first=True)
            steady = Passes.of(catch[1:], used[1:])
        first, fall = (whole.total - steady.total, np.maximum(_fall(whole), _fall(steady)))
        best = model.best(_rough_share(whole))
        declined = (fall > 0) & np.isfinite(best)
        n0 = self._stock(whole, catch, np.where(declined, best, np.nan))
        q = np.nan_to_num(model.probability(n0)[-1])
        one, two = catch[0], whole.total - catch[0]
        if self.method == "robson-regier":
            q = np.where(declined, 1 - two / (one + 1), 0)
        found = {"n0": n0, "q": q, "cpue0": q * n0, "declined": declined}
        if level is None:
            return found

        z = z_critical(level)
        found |= _errors(n0, q, first, steady.passes[0])
        if self.most_periods == 2:
            found["n0_se"] = one * two * np.sqrt(one + two) / (one - two) ** 2
        found["n0_low"], found["n0_high"] = model.stock_limits(best, z, found["n0_se"])
        steady_best = best
        if steady is not model:  # only the height of its peak is used, so roughly will do
            found["q_first"], steady_best = (first / n0, steady.best(_rough_share(steady), 1e-4))
        q_low, q_high = steady.probability_limits(steady_best, z, found["q_se"])
        unknown = steady.total == 0  # the later passes met no animals
        return found | {
            "q_low": np.where(unknown, 0, np.fmin(q_low, q)),
            "q_high": np.where(unknown, 1, np.fmax(q_high, q)),
            "cpue0_low": np.maximum(found["cpue0"] - z * found["cpue0_se"], 0),
            "cpue0_high": found["cpue0"] + z * found["cpue0_se"],
            "p_value": scipy.special.ndtr(-fall),
            "log_likelihood": model.peak(np.where(np.isnan(n0), best, n0)),
        }

    def _stock(self, whole: Passes, catch: Array, best: Array) -> Array:
        """Apply the method, given the most likely stock (NaN without a decline)."""
        total, x = whole.total, whole.gone[0]
        one, two = catch[0], total - catch[0]
        blank = 0 * best
        match self.method:
            case "carle-strub":
                return _carle_strub(whole, best, self.alpha, self.beta)
            case "zippin":
                return _zippin(whole, best)
            case "burnham":
                down = np.floor(best)
                return down + (whole.log_likelihood(down + 1) > whole.log_likelihood(down))
            case "seber2":
                return one**2 / (one - two) + blank
            case "robson-regier":
                return (one**2 - two) / (one - two) + blank
            case "seber3":
                root = np.sqrt(total**2 + 6 * x * total - 3 * x**2)
                top = 6 * x**2 - 3 * x * total - total**2 + total * root
                return top / (18 * (x - total)) + blank
        return best

    def trace(self, block: Block, found: Arrays) -> Trace:
        """Give the expected catch of each pass."""
        p = np.tile(found["q"], (len(block.used), 1))
        p[0] = found.get("q_first", p[0])
        reach = p * np.cumprod(np.concatenate([np.ones_like(p[:1]), 1 - p[:-1]]), axis=0)
        # Without a decline, the best that the model can do is equal catches.
        mean = (block.catch * block.used).sum(axis=0) / block.used.sum(axis=0)
        stocked = ~np.isnan(found["n0"]) if "q_first" in found else found["q"] > 0
        fitted = np.where(stocked, found["n0"] * reach, mean)
        number = np.arange(len(p))[:, None]
        own_first = [fitted * (number == 0)] if "q_first" in found else []
        return Trace(
            cumulative=block.removed_before,
            observed=block.catch,
            fitted=fitted,
            stock=closed_stock(block, found),
            used=block.used,
            root_weights=pearson_weights(block, fitted),
            design=[*own_first, fitted, fitted * number],
        )

    def resample(self, block: Block, found: Arrays, draws: Draws) -> Block:
        """Fish the estimated stock again, with binomial catches."""
        groups = draws.groups(block.size)
        copies = block.take(groups)
        left, catch = np.round(found["n0"])[groups], draws.uniform(block.size)
        for row, chance in enumerate(catch):
            p = found.get("q_first" if row == 0 else "q", found["q"])[groups]
            catch[row] = scipy.stats.binom.ppf(chance, left, p * copies.used[row])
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


def _carle_strub(whole: Passes, best: Array, alpha: float, beta: float) -> Array:
    """Maximise the likelihood weighted by a beta prior on q (Carle and Strub 1978)."""
    total, k, x = whole.total, whole.passes[0], whole.gone[0]

    def past_peak(n: Array, at: Array) -> Array:
        gain = np.log1p(total[at] / (n - total[at] + 1))
        trials = k[at] * n - x[at] - total[at] + beta
        loss = sum(
            (i < k[at]) * np.log1p((total[at] + alpha) / (trials + i))
            for i in range(int(k.max(initial=0)))
        )
        return gain * (1 + _TIE) < loss

    return first_integer(past_peak, total, np.floor(np.fmax(best, total)))


def _zippin(whole: Passes, best: Array) -> Array:
    """Solve Zippin's (1956) equation in the integers."""
    total, k, x = whole.total, whole.passes[0], whole.gone[0]

    def past_peak(n: Array, at: Array) -> Array:
        gain = np.log1p(total[at] / (n - total[at] + 0.5))
        loss = k[at] * np.log1p(total[at] / (k[at] * n - x[at] - total[at]))
        return (gain * (1 + _TIE) < loss) | np.isnan(best[at])

    return first_integer(past_peak, total, np.ceil(np.fmax(best, total))) + 0 * best


def _errors(n0: Array, p: Array, first: Array, k: Array) -> Arrays:
    """Give large-sample errors, for `k` passes after `first` animals were taken."""
    n, miss = n0 - first, 1 - p
    escape = miss**k
    information = (1 - escape) ** 2 - (k * p) ** 2 * miss ** (k - 1)
    # For a tiny p those two terms cancel, and their series takes over.
    information = np.where(k * p < 1e-3, k**2 * (k**2 - 1) * p**4 / 12, information)
    n_var = n * escape * (1 - escape) / information
    p_var = p**2 * miss * (1 - escape) / (n * information)
    both = -k * p**2 * escape / information
    return {
        "n0_se": np.sqrt(np.where(n == 0, 0, n_var)),
        "q_se": np.sqrt(np.where(n == 0, 0, p_var)),
        "cpue0_se": np.sqrt(np.maximum(p**2 * n_var + 2 * p * n0 * both + n0**2 * p_var, 0)),
        "covariance": p * both + n0 * p_var,
    }
