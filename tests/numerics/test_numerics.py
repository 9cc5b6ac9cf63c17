"""The batched numerics, against NumPy, SciPy and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from depletion_formula._numerics.arrays import cumulative_before
from depletion_formula._numerics.linalg import least_squares
from depletion_formula._numerics.optimize import (
    evaluate_on_grid,
    find_first_integer,
    find_root,
    find_root_secant,
    minimise_brent,
)
from depletion_formula._numerics.stats import AR1Whitener, t_cdf, t_upper_tail

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_least_squares_matches_statsmodels():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(4, 15, 6)), rng.normal(size=(15, 6))
    solution = least_squares(list(x), y)
    for g in range(6):
        peer = sm.OLS(y[:, g], x[:, :, g].T).fit()
        assert_allclose(solution.coefficients[:, g], peer.params)
        assert_allclose(solution.unscaled_variances[:, g] * peer.scale, peer.bse**2)
        assert_allclose(solution.leverage[:, g], peer.get_influence().hat_matrix_diag)


def test_a_repeated_column_lowers_the_rank_of_its_problem_alone():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(3, 10, 2))
    x[2, :, 0] = 3 * x[0, :, 0] - x[1, :, 0]
    assert least_squares(list(x), rng.normal(size=(10, 2))).rank.tolist() == [2, 3]


@pytest.mark.parametrize("width", [3, 500])
def test_cumulative_before(width):
    values = np.random.default_rng(2).random((7, width))
    assert_allclose(cumulative_before(values, 0.5), values.cumsum(axis=0) - values / 2)


def test_find_root_matches_brent_and_stops_at_the_ends():
    a = np.array([0.5, 2, 9, -1, 1e9])
    result = find_root(lambda x, at: x * np.exp(x) - a[at], np.zeros(5), np.full(5, 10.0))
    roots = [optimize.brentq(lambda x, c=c: x * np.exp(x) - c, 0, 10, xtol=1e-14) for c in a[:3]]
    assert_allclose(result, [*roots, 0, 10], rtol=1e-10)


def test_minimise_finds_known_minima_inside_and_at_the_ends():
    centre = np.array([0.01, 0.37, 0.99, -4, 7])

    def f(x, at):
        return np.exp(x - centre[at]) - x

    grid = np.linspace(np.zeros(5), np.ones(5), 6)
    x, _ = minimise_brent(f, grid, evaluate_on_grid(f, grid), 1e-8)
    assert_allclose(x, np.clip(centre, 0, 1), atol=1e-7)


def test_first_integer_from_any_guess():
    target = np.array([3, 17, 10**12, 1, np.inf])
    guess = np.array([900.0, 17, 5, 40, 5])
    result = find_first_integer(lambda n, at: n >= target[at], np.full(5, 2.0), guess)
    assert result.tolist() == [3, 17, 10**12, 2, np.inf]


@pytest.mark.parametrize("df", [np.arange(1, 60), np.array([3, 900])])
def test_t_distribution_matches_scipy(df):
    t = np.array([-np.inf, -40, -2, 0, 0.3, 5, np.inf])[:, None] + 0 * df
    assert_allclose(t_cdf(t, df), stats.t.cdf(t, df), atol=1e-14)


def test_whitening_across_gaps_leaves_independent_errors():
    steps, rho = np.array([0, 1, 2, 5, 6, 10]), -0.6
    gaps = np.diff(steps, prepend=0)[:, None] * np.ones(6, dtype=int)
    matrix = AR1Whitener.from_rho(np.full(6, rho), gaps, keep_first=True)(np.eye(6))
    covariance = rho ** np.abs(steps[:, None] - steps) / (1 - rho**2)
    assert_allclose(matrix @ covariance @ matrix.T, np.eye(6), atol=1e-12)


def test_far_tails_keep_their_digits():
    t = np.linspace(-5, 60, 1000)
    for df in (np.full(1000, 18), np.full(1000, 7), np.arange(1000) % 150 + 1, np.full(1000, 2.5)):
        assert_allclose(t_upper_tail(t, df), stats.t.sf(t, df), rtol=1e-10)


def test_secants_match_the_known_roots_from_any_guess_and_stop_at_the_ends():
    a, guess = np.array([-1, 0.5, 3, 40, 40, 1e9]), np.array([1, 0.4, 9, np.nan, 2.5, 5])
    with np.errstate(all="ignore"):
        result = find_root_secant(
            lambda x, at: x * np.exp(x) - a[at], np.zeros(6), np.full(6, 10.0), guess, 1e-10, -a
        )
    assert_allclose(result, [0, *special.lambertw(a[1:5]).real, 10], rtol=1e-9)
