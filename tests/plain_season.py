"""An open season in plain NumPy with SciPy's optimisers, as an oracle and a peer."""

import numpy as np
from scipy import optimize


def expected(catch, effort, n0, q, m=0.0, alpha=1.0, beta=1.0, pulses=None, start=False):
    """Give each period's expected catch, and the last stock. Pulses are by row."""
    survival, arrivals = np.exp(-m * np.arange(len(catch) + 1)), np.zeros(len(catch) + 1)
    for row, size in (pulses or {}).items():
        arrivals[row] = size
    gains = arrivals - np.append(0, catch) * np.exp(-m / 2)
    stock = survival * (n0 + np.cumsum(gains / survival))
    alive = np.maximum(stock[:-1], 1e-9 * n0)
    hazard = q * effort * (effort / effort.mean()) ** (alpha - 1) * (alive / n0) ** (beta - 1)
    return alive * np.exp(-m / 2) * (hazard if start else -np.expm1(-hazard)), stock[-1]


class Season:
    """Parameters are logarithms: of n0, cpue0, each pulse, and then those that are `free`."""

    def __init__(self, log, rows=(), free=(), normal=False, **given):
        self.catch, self.effort = log.catch.to_numpy(), log.effort.to_numpy()
        self.rows, self.free, self.normal, self.given = rows, free, normal, given
        total = self.catch.sum()
        rate = self.catch[:3].sum() / self.effort[:3].sum()
        others = [0.01 if name == "m" else 1 for name in free]
        self.start = np.log([1.5 * total, rate, *[total / 3] * len(rows), *others])

    def named(self, x):
        n0, rate, *rest = np.exp(x)
        pulses = dict(zip(self.rows, rest, strict=False))
        others = dict(zip(self.free, rest[len(self.rows) :], strict=True))
        return {"n0": n0, "q": rate / n0, "pulses": pulses} | others

    def follow(self, x):
        return expected(self.catch, self.effort, **self.named(x), **self.given)

    def misses(self, x):
        mean = self.follow(x)[0]
        return (self.catch - mean) / self.catch.mean() if self.normal else np.log(self.catch / mean)

    def sse(self, x):
        return (self.misses(x) ** 2).sum()

    def fit(self):
        return optimize.least_squares(self.misses, self.start, xtol=1e-14, ftol=1e-14).x

    def extreme(self, quantity, t, sign):
        """Find a quantity's profile limit as its extreme within the confidence region."""
        best = self.fit()
        most = self.sse(best) * (1 + t**2 / (len(self.catch) - len(best)))
        inside = {"type": "ineq", "fun": lambda x: 1 - self.sse(x) / most}
        found = optimize.minimize(
            lambda x: -sign * quantity(x) / abs(quantity(best)),
            best,
            constraints=inside,
            bounds=[(x - 0.7, x + 0.7) for x in best],
            tol=1e-10,
        )
        return quantity(found.x)


def search(log, **options):
    """Run `minimize` with the pulse at each date, and give the best row and its parameters."""
    seasons = [Season(log, [row], **options) for row in range(2, len(log) - 1)]
    with np.errstate(all="ignore"):
        fits = [optimize.minimize(season.sse, season.start) for season in seasons]
    best = np.nanargmin([fit.fun for fit in fits])
    return seasons[best].rows[0], seasons[best].named(fits[best].x)
