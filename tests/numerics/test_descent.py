import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize

from depletion_formula._numerics.optimize import levenberg_marquardt


def test_levenberg_marquardt_finds_scipys_minima_within_bounds():
    rng, t = np.random.default_rng(0), np.linspace(0, 2, 15)[:, None]
    y = rng.uniform(1, 3, 20) * np.exp(-rng.uniform(0, 2, 20) * t) + rng.normal(0, 0.05, (15, 20))
    low, high = [0, 0.5, -1], [2.5, 5, 1]

    def residuals(x, at):
        return x[0] * np.exp(-x[1] * t) + x[2] - y[:, at]

    bounds = np.repeat(np.array([low, high])[..., None], 20, axis=2)
    x, sse, converged = levenberg_marquardt(
        residuals, np.ones((3, 20)), bounds, 1e-12, 200, width=7
    )
    assert converged.all()
    for i in range(20):
        peer = optimize.least_squares(
            lambda x, i=i: residuals(x, [i])[:, 0],
            [1, 1, 0],
            bounds=(low, high),
            ftol=1e-14,
            gtol=1e-14,
        )
        assert_allclose(x[:, i], peer.x, atol=1e-4)
        assert_allclose(sse[i], 2 * peer.cost, rtol=1e-7)
