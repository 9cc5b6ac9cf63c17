"""Fit a season without starting values, and search for the dates of its pulses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from ...._engine.panel import Block
from ...._numerics.arrays import Array, Arrays, pick
from ...._numerics.descent import RIDGE, cross_products, descend, linearise
from ...._numerics.records import select
from .errors import Errors, Guesses, solve
from .parameters import Values
from .season import Path, Season

# A further residual, from the season, its values and path, and the problems' positions.
Extra = Callable[[Season, Values, Path, Array], Array]

_STARTS = (0.15, 0.6, 0.92)  # shares of the stock that the season's removals take
_FINE, ROUGH = (1e-11, 150), (1e-5, 40)  # the tolerance and the most steps
_DRAWS = 16  # of the pulses' dates
_ODDS_OF_NONE = 3  # against a pulse at any date, whose size is fitted and so flatters it
_SIDE = 2  # the times fished that a pulse must have before it, and from it on
EXHAUSTED, _BARRIER = 0.01, 300  # the share left from which a fit with β estimated is held back
_CELLS = 2**15  # in one evaluation, so that it stays in the processor's cache


@dataclass(frozen=True)
class Point:
    """Parameters and the rows of the pulses, for some problems."""

    x: Array
    arrivals: Array
    sse: Array
    settled: Array


@dataclass(frozen=True)
class Problem:
    """A season's least squares, under one map of its errors."""

    season: Season
    errors: Errors

    def at(self, owners: Array, arrivals: Array) -> Self:
        """Make a problem for each of `owners`, with its own dates."""
        part = select(self, owners)
        return replace(part, season=replace(part.season, arrivals=arrivals))

    def outside(self, values: Values, path: Path) -> list[Array]:
        """Give the residuals that do not come from the catches."""
        misses = self.season.parameters.misses(values)
        if self.season.power(values, "beta") is not None and not self.season.driven:
            # A small power of a stock that is all but gone could stand for any one poor catch.
            least = EXHAUSTED * (len(values.beta) > 0)
            misses.append(_BARRIER * np.minimum(path.lowest - least, 0))
        return misses

    def residuals(self, x: Array, extra: Extra | None = None, at: Array | None = None) -> Array:
        """Give every residual, with a variance of 1."""
        values = self.season.parameters.read(x)
        path = self.season.follow(values)
        white = self.errors(self.errors.misses(self.season, path.catch))
        more = self.outside(values, path)
        if extra is not None and at is not None:
            more.append(extra(self.season, values, path, at))
        return np.concatenate([white, *more], axis=-2) if more else white

    def minimise(
        self,
        start: Array,
        arrivals: Array,
        owners: Array,
        effort: tuple[float, int] = _FINE,
        extra: Extra | None = None,
    ) -> Point:
        """Descend from each start, which belongs to one of the groups."""

        def residuals(x: Array, at: Array) -> Array:
            return self.at(owners[at], arrivals[:, at]).residuals(x, extra, at)

        width = max(_CELLS // (len(self.season.used) * (len(start) + 1)), 1)
        bounds = self.season.parameters.bounds[..., owners]
        x, sse, settled = descend(residuals, start, bounds, *effort, width)
        return Point(x, arrivals, sse, settled)

    def start(self, taken: float, arrivals: Array, owners: Array) -> Array:
        """Give parameters under which the removals take a share of the stock."""
        season = self.at(owners, arrivals).season
        parameters = season.parameters
        values = parameters.guess(np.ones(len(owners)))
        # The stock is linear in the share, so one try gives the share that empties it.
        plain = replace(season, parameters=replace(parameters, known={}))
        drawn = plain.follow(replace(values, share=np.ones(values.share.shape))).lowest[0]
        values = parameters.guess(taken / (1 - drawn))
        rows = season.member & season.used
        seen, expected = (
            (rows * catch).sum(axis=1) for catch in (season.catch, season.follow(values).catch)
        )
        rate = np.nan_to_num(np.log(seen / expected), posinf=0, neginf=0)
        return parameters.write(replace(values, rate=rate))

    def best_of(self, starts: list[Array], arrivals: Array, owners: Array) -> Point:
        """Descend roughly from several starts, and keep the best."""
        count = len(starts)
        every = self.minimise(
            np.concatenate(starts, axis=1), np.tile(arrivals, count), np.tile(owners, count), ROUGH
        )
        best = every.sse.reshape(count, -1).argmin(axis=0)
        return select(every, best * len(owners) + np.arange(len(owners)))

    def afresh(self, point: Point | None = None) -> Point:
        """Fit each group from every start, and from any point that was found before."""
        owners = np.arange(self.season.used.shape[1])
        arrivals = self.season.arrivals if point is None else point.arrivals
        starts = [self.start(taken, arrivals, owners) for taken in _STARTS]
        return self.best_of(starts + ([] if point is None else [point.x]), arrivals, owners)


@dataclass(frozen=True)
class Fitted:
    """The best fit of each group, and those at other dates that the data allow."""

    problem: Problem
    best: Point
    df: Array
    guesses: Guesses
    step: Array  # of the linearised fit, under the problem's own errors
    covariance: Array
    ridge: Array  # the curvature that a parameter has if the data give it none
    mix: Array
    rho: Array
    # The distinct draws of dates, the group of each, and which of them each draw is. The
    # first draw is the best fit.
    others: Point
    owners: Array
    draws: Array

    @property
    def season(self) -> Season:
        """The season, with its best dates."""
        return replace(self.problem.season, arrivals=self.best.arrivals)

    @property
    def values(self) -> Values:
        """The estimates."""
        return self.season.parameters.read(self.best.x)


def fit(block: Block, season: Season, noise: str, rhos: dict[float, float]) -> Fitted:
    """Fit each group. Weights follow the fit, so the two are refined in turn."""
    problem, groups = Problem(season, Errors.of(block, season, noise)), np.arange(block.size)
    searched = 0 if "arrivals" in block.inputs else len(season.arrivals)
    best, scans = problem.afresh(), {}
    for slot in [*range(searched), *range(searched - 1)]:
        best, scans[slot] = _scan(problem, best, slot, None)
    for again in (False, True, False):
        problem = _reweigh(problem, best, searched, rhos).problem
        if again:
            best = problem.afresh(best)
            for slot in range(searched):
                best, scans[slot] = _scan(
                    problem, best, slot, scans[slot] if searched == 1 else None
                )
        best = problem.minimise(best.x, best.arrivals, groups)
    fitted = _reweigh(problem, best, searched, rhos)
    best = fitted.problem.minimise(best.x, best.arrivals, groups)
    fitted = replace(fitted, best=best, others=best)
    return _draw_dates(fitted, [*scans.values()]) if searched else fitted


def _reweigh(problem: Problem, best: Point, searched: int, rhos: dict[float, float]) -> Fitted:
    """Take the errors from a fit."""
    groups = np.arange(len(best.sse))
    here = problem.at(groups, best.arrivals)
    season, errors, parameters = here.season, here.errors, here.season.parameters

    def misses(x: Array) -> Array:
        values = parameters.read(x)
        path = season.follow(values)
        parts = [errors.misses(season, path.catch) * season.used, *parameters.misses(values)]
        return np.concatenate(parts, axis=-2)

    columns, rest = np.split(linearise(misses, best.x), [len(season.used)], axis=1)
    columns[:-1] *= (parameters.bounds[0] < parameters.bounds[1])[:, None]
    outside, values = cross_products(rest), parameters.read(best.x)
    products = cross_products(errors(columns))
    used_up = np.einsum("ijg,gij->g", solve(products + outside)[1], products[:, :-1, :-1])
    df = season.used.sum(axis=0) - np.round(np.nan_to_num(used_up)).astype(int) - searched
    spare = np.maximum(df, 1)
    guesses = Guesses.of(season, errors, values, columns, outside, spare, rhos)
    mix, rho = guesses.mixture.mean(guesses.mixes), guesses.mixture.mean(guesses.rhos)
    errors, least = errors.weighed(season, values, season.follow(values), mix, spare)
    errors = errors.streaked(rho)
    mse = np.fmax((errors(columns[-1]) ** 2).sum(axis=0) / spare, np.maximum(least, 1e-8))
    errors = replace(errors, root=errors.root / np.sqrt(mse))
    products = cross_products(errors(columns)) + outside
    (step, covariance, _), ridge = solve(products), RIDGE * products[:, 0, 0]
    problem = replace(problem, errors=errors)
    return Fitted(
        problem, best, df, guesses, step, covariance, ridge, mix, rho, best, groups, groups[None]
    )


@dataclass(frozen=True)
class Scan:
    """Fits with one pulse at each row in turn, and lastly at none. The others stay put."""

    x: Array  # by parameter, row and group
    sse: Array


def _scan(problem: Problem, best: Point, slot: int, earlier: Scan | None) -> tuple[Point, Scan]:
    """Move one pulse to its best date."""
    season, size = problem.season, len(best.sse)
    time = np.cumsum(season.steps, axis=0) - season.steps
    fished = season.used & (time > _latest(np.where(season.used, time, -1)))
    before = np.cumsum(fished, axis=0) - fished
    allowed = fished & (before >= _SIDE) & (fished.sum(axis=0) - before >= _SIDE)
    rows, owners = np.nonzero(allowed)
    rows = rows if season.ends is None else season.ends[0, rows, owners]
    free = (np.delete(best.arrivals, slot, axis=0)[:, owners] != rows).all(axis=0)
    rows = np.append(rows[free], np.full(size, len(time)))
    owners = np.append(owners[free], np.arange(size))
    arrivals = best.arrivals[:, owners]
    arrivals[slot] = rows
    if earlier is None:
        starts = [best.x[:, owners], problem.start(_STARTS[1], arrivals, owners)]
    else:
        starts = [earlier.x[:, rows, owners]]
    found = problem.best_of(starts, arrivals, owners)
    height = len(time) + 1
    scan = Scan(np.repeat(best.x[:, None], height, axis=1), np.full((height, size), np.inf))
    scan.x[:, rows, owners], scan.sse[rows, owners] = found.x, found.sse
    arrivals, dated = best.arrivals.copy(), scan.sse[:-1]
    arrivals[slot] = row = np.where(np.isfinite(dated).any(axis=0), dated.argmin(axis=0), len(time))
    sse = pick(scan.sse, row)
    return Point(scan.x[:, row, np.arange(size)], arrivals, sse, best.settled), scan


def _latest(times: Array) -> Array:
    """Give the largest of the earlier rows' values."""
    return np.concatenate([np.full_like(times[:1], -1), np.maximum.accumulate(times, axis=0)[:-1]])


def _draw_dates(fitted: Fitted, scans: list[Scan]) -> Fitted:
    """Take evenly spaced quantiles of each pulse's date, so that limits allow for the search."""
    best, groups = fitted.best, np.arange(len(fitted.df))
    quantiles, drawn = (np.arange(_DRAWS) + 0.5) / _DRAWS, []
    for slot, scan in enumerate(scans):
        likelihood = np.nan_to_num(
            (scan.sse.min(axis=0) / scan.sse) ** (fitted.guesses.mixture.df / 2)
        )
        likelihood[-1] *= _ODDS_OF_NONE * np.isfinite(scan.sse[:-1]).sum(axis=0).clip(1)
        reached = np.cumsum(likelihood, axis=0) / likelihood.sum(axis=0)
        # Powers of 5 put each pulse's quantiles in an order of its own.
        turned = quantiles[np.arange(_DRAWS) * pow(5, slot, _DRAWS) % _DRAWS]
        rows = (reached >= turned[:, None, None]).argmax(axis=1)
        drawn.append(np.vstack([best.arrivals[slot], rows]))
    x = np.repeat(best.x[:, None], _DRAWS + 1, axis=1)
    if len(scans) == 1:
        x = scans[0].x[:, drawn[0], groups]
    keys = np.stack([np.broadcast_to(groups, drawn[0].shape), *drawn]).reshape(len(scans) + 1, -1)
    keys, first, draws = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    owners, same = keys[0], (keys[1:] == best.arrivals[:, keys[0]]).all(axis=0)
    x = np.where(same, best.x[:, owners], x.reshape(len(x), -1)[:, first])
    others = fitted.problem.minimise(x, keys[1:], owners, (ROUGH[0], _FINE[1]))
    return replace(fitted, others=others, owners=owners, draws=draws.reshape(_DRAWS + 1, -1))


def disagreement(alone: Fitted, informed: Season) -> Arrays:
    """Test how much worse a fit gets once it must heed what is known from outside.

    The errors are those of the catches alone. Fitted again, they would pass the misfit off
    as a long streak.
    """
    parameters, groups = informed.parameters, np.arange(len(alone.df))
    problem = replace(alone.problem, season=informed)
    best = problem.afresh(alone.best)
    rise = problem.minimise(best.x, best.arrivals, groups).sse - alone.best.sse
    count = sum((~np.isnan(value)).sum(axis=0) for value, _ in parameters.known.values())
    statistic = np.maximum(rise, 0) / count
    return {"statistic": statistic, "p_value": scipy.special.fdtrc(count, alone.df, statistic)}
