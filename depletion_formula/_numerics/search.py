"""One-dimensional searches: roots, minima, fixed points and integers.

The function searched is called as ``f(x, at)``, where `at` holds the positions of
the problems still open. Each problem stops when it is solved, so its answer does
not depend on the others, and a slow one costs the others nothing.
"""

from collections.abc import Callable

import numpy as np

from .arrays import Array, pick_rows

SearchFunction = Callable[[Array, Array], Array]

_MAX_ITERATIONS, _MAX_SECANT_STEPS = 200, 7
_GOLDEN_SECTION = (3 - 5**0.5) / 2


def find_root(
    f: SearchFunction,
    inside: Array,
    outside: Array,
    guess: Array | None = None,
    tolerance: float = 1e-11,
    at_inside: Array | float | None = None,
) -> Array:
    """Find where `f` turns positive on the way from `inside` to `outside`.

    The answer is `inside` if `f` is not negative there, and `outside` if it never
    turns positive. The method is Chandrupatla's (1997): inverse quadratic
    interpolation where that is safe, bisection elsewhere. `tolerance` is relative.
    `at_inside` is the value of `f` there, if it is known.
    """
    everything = np.arange(len(inside))
    fb = f(outside, everything)
    fa = f(inside, everything) if at_inside is None else np.full(fb.shape, at_inside)
    found = np.where(fa >= 0, inside, np.where(fb <= 0, outside, np.nan))
    at = np.flatnonzero((fa < 0) & (fb > 0))
    a, b, fa, fb = inside[at], outside[at], fa[at], fb[at]
    t = np.full(len(at), 0.5) if guess is None else (guess[at] - a) / (b - a)
    t = np.where((t > 0) & (t < 1), t, 0.5)
    for _ in range(_MAX_ITERATIONS):
        if not len(at):
            break
        x = a + t * (b - a)
        fx = f(x, at)
        # Keep the root between a, the newest point, and b; c is the one let go.
        same = (fx > 0) == (fa > 0)
        c, fc = np.where(same, a, b), np.where(same, fa, fb)
        b, fb = np.where(same, b, a), np.where(same, fb, fa)
        a, fa = x, fx
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        t = fa / (fb - fc) * (fc / (fb - fa) - (c - a) / (b - a) * fb / (fc - fa))
        t = np.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), t, 0.5)
        least = tolerance * np.abs(a / (b - a))
        done = (t < least) | (least > 0.5) | ~(np.abs(fa) > 0)
        found[at] = a + 0 * np.sign(fa)  # NaN where f is
        t = np.minimum(t, 1 - least)
        if done.any():
            keep = np.flatnonzero(~done)
            at, a, b, fa, fb, t = (v[keep] for v in (at, a, b, fa, fb, t))
    return found


def find_root_secant(
    f: SearchFunction,
    inside: Array,
    outside: Array,
    guess: Array,
    tolerance: float,
    at_inside: Array,
) -> Array:
    """Do as `crossing` does, for an `f` that turns positive once and is nearly straight.

    A few secants from a good guess need no bracket, and a third of its work. What they do not
    settle is left to `crossing`.
    """
    found = np.full(len(inside), np.nan)
    at: Array = np.arange(len(inside))
    low, high = np.minimum(inside, outside), np.maximum(inside, outside)
    a, fa, x = inside, at_inside, np.where(at_inside < 0, guess, np.nan)
    last: Array = np.zeros(len(inside))
    for _ in range(_MAX_SECANT_STEPS):
        going = np.flatnonzero((low < x) & (x < high))
        if len(going) < len(at):
            at, low, high, a, fa, x, last = (v[going] for v in (at, low, high, a, fa, x, last))
        if not len(at):
            break
        fx = f(x, at)
        step = fx * (a - x) / (fx - fa)
        a, fa, x = x, fx, x + step
        # Steps shrink ever faster, so the next is less than this one's share of the last.
        share = np.maximum(np.abs(step / last), 0.01)
        done = (np.abs(step) * np.fmin(share, 1) <= tolerance * np.abs(x)) & (low < x) & (x < high)
        found[at[done]], x[done], last = x[done], np.nan, step
    if len(rest := np.flatnonzero(np.isnan(found))):
        found[rest] = find_root(
            lambda x, at: f(x, rest[at]),
            inside[rest],
            outside[rest],
            guess[rest],
            tolerance,
            at_inside[rest],
        )
    return found


def minimise_brent(
    f: SearchFunction, grid: Array, values: Array, tolerance: float, start: Array | None = None
) -> tuple[Array, Array]:
    """Refine the lowest of `values`, or the one in row `start`, by Brent's method.

    Returns the position and the value. `tolerance` is a share of the grid's span.
    """
    row = values.argmin(axis=0) if start is None else start
    below, above = np.maximum(row - 1, 0), np.minimum(row + 1, len(grid) - 1)
    # x is the best point so far, w the second best and v the third.
    x, w, v = (pick_rows(grid, rows) for rows in (row, below, above))
    fx, fw, fv = (pick_rows(values, rows) for rows in (row, below, above))
    a, b, last, previous = w, v, v - w, v - w
    tol = tolerance * (grid[-1] - grid[0])
    best, lowest = x.copy(), fx.copy()
    at = np.arange(len(x))
    for _ in range(_MAX_ITERATIONS):
        keep = np.flatnonzero((np.maximum(x - a, b - x) > 2 * tol) & np.isfinite(fx))
        if len(keep) < len(at):
            state = (at, a, b, x, w, v, fx, fw, fv, last, previous, tol)
            at, a, b, x, w, v, fx, fw, fv, last, previous, tol = (array[keep] for array in state)
        if not len(at):
            break
        r, s = (x - w) * (fx - fv), (x - v) * (fx - fw)
        step = ((x - v) * s - (x - w) * r) / (2 * (r - s))
        wider = np.where(x - a > b - x, a - x, b - x)
        trusted = (np.abs(step) < np.abs(previous) / 2) & (a < x + step) & (x + step < b)
        previous = np.where(trusted, last, wider)
        last = np.where(trusted, step, _GOLDEN_SECTION * wider)
        # At an end of the grid, one short step inward shows if there is more to gain.
        short = (np.abs(last) < tol) | (x == a) | (x == b)
        u = x + np.where(short, np.copysign(tol, wider), last)
        fu = f(u, at)
        better = fu < fx
        second = ~better & ((fu <= fw) | (w == x))
        third = (fu <= fv) | (v == x) | (v == w)
        loser = np.where(better, x, u)
        left = better == (u > x)
        a, b = np.where(left, loser, a), np.where(left, b, loser)
        v = np.where(better | second, w, np.where(third, u, v))
        fv = np.where(better | second, fw, np.where(third, fu, fv))
        w = np.where(better, x, np.where(second, u, w))
        fw = np.where(better, fx, np.where(second, fu, fw))
        x, fx = np.where(better, u, x), np.where(better, fu, fx)
        best[at], lowest[at] = x, fx
    return best, lowest


def evaluate_on_grid(f: SearchFunction, grid: Array) -> Array:
    """Evaluate `f` at every row of a grid."""
    everything = np.arange(grid.shape[-1])
    return np.stack([f(x, everything) for x in grid])


def find_fixed_point(
    f: SearchFunction, start: Array, tolerance: float, most_steps: int
) -> tuple[Array, Array]:
    """Apply `f` until it changes nothing. Returns the point, and whether it settled."""
    x = start.copy()
    at = np.arange(x.shape[-1])
    for _ in range(most_steps):
        if not len(at):
            break
        old = x[..., at]
        x[..., at] = new = f(old, at)
        at = at[np.atleast_2d(np.abs(new - old) > tolerance).any(axis=0)]
    settled = np.ones(x.shape[-1], dtype=bool)
    settled[at] = False
    return x, settled


def find_first_integer(holds: SearchFunction, least: Array, guess: Array) -> Array:
    """Find the first integer from `least` on where `holds` turns true for good.

    Strides from `guess` double until they pass it; then the gap is bisected. The
    answer is infinite if it lies past the integers that a float can hold.
    """
    fails, passes = least - 1.0, np.full(len(least), np.inf)
    x, stride = np.maximum(guess, least), 1.0
    at = np.arange(len(least))
    while len(at):
        true = holds(x, at).astype(bool)
        low, high = np.where(true, fails[at], x), np.where(true, x, passes[at])
        fails[at], passes[at] = low, high
        middle = np.floor((low + high) / 2)
        x = np.where(true, np.maximum(x - stride, middle), np.minimum(x + stride, middle))
        keep = (high - low > 1) & (x < 2.0**53)
        at, x, stride = at[keep], x[keep], 2 * stride
    return passes
