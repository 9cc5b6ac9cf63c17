"""Test the dynamics against plain loops, and the closed line against the dynamics."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from depletion_formula._core.abilities import PredictionConditions
from depletion_formula._data.model_frame import build_model_frame
from depletion_formula._formula.model_formula import parse_formula
from depletion_formula._models.generalized.dynamics import ParamValues
from depletion_formula._models.generalized.error_model import ErrorModel
from depletion_formula._models.generalized.linear_fit import ClosedSeason
from tests import plain_season
from tests.support import logbook

LOG = logbook((14, 14), seed=2, noise=0.1).assign(other=lambda d: d.catch * (d.day % 3) / 2)
NONE = np.empty((0, 2))


def build_season(options="", after="", log=LOG):
    spec = parse_formula(f"~ generalized(catch, effort{options}){after}", {})
    panel = build_model_frame(log, spec, by="bank", time="day").panel
    return spec.model.build_season(panel.make_batch(next(panel.iter_layouts())))


def values(season, n0, q, effects=NONE, pulses=NONE):
    rate = np.log(q * n0 / season.total_removals / season.mean_cpue)
    return ParamValues(rate, (season.total_removals / n0)[None], pulses / n0, {}, effects)


@pytest.mark.parametrize("start", [False, True])
def test_the_season_is_the_plain_one(start):
    options = ", m=0.02, alpha=0.8, beta=0.7, pulses=[6]" + ", cumulative='start'" * start
    batch, season = build_season(options)
    n0, q, pulse = 2 * season.total_removals, 0.05 / batch.effort.mean(), season.total_removals / 2
    trajectory = season.compute_trajectory(values(season, n0, q, pulses=pulse[None]))
    for g in range(2):
        options_in_loop = {
            "m": 0.02,
            "alpha": 0.8,
            "beta": 0.7,
            "pulses": {5: pulse[g]},
            "start": start,
        }
        catch, final = plain_season.expected(
            batch.catch[:, g], batch.effort[:, g], n0[g], q, **options_in_loop
        )
        assert_allclose(trajectory.catch[:, g] * season.total_removals[g], catch)
        assert_allclose(trajectory.final_stock[0, g] * n0[g], final)


def test_the_coming_season_is_a_loop_over_its_steps():
    batch, season = build_season(", m=0.02, alpha=0.8, beta=0.7")
    n0, q, usual = 2 * season.total_removals, 0.05 / batch.effort.mean(), batch.effort.mean(axis=0)
    at, effort = values(season, n0, q), np.array([0.5, 0, 2, 1])[:, None] * usual
    first = season.compute_trajectory(at).final_stock
    stock = first[0]
    for spent in effort:
        hazard = q * usual**0.2 * spent**0.8 * stock**-0.3
        stock = stock * np.exp(-0.02 - hazard)
    usual = PredictionConditions(NONE, *np.zeros((3, 2)))
    assert_allclose(
        season.make_forecast_season(effort[:, None], usual)
        .compute_trajectory(at, first)
        .final_stock[0],
        stock,
    )


@pytest.mark.parametrize("options", ["", ", cumulative='start'", ", removals=catch + other"])
@np.errstate(all="ignore")  # as the engine runs it
def test_the_closed_line_is_only_a_fast_path(options):
    batch, season = build_season(options, " + temp + offset(day / 50)")
    n0, coef = 1.5 * season.total_removals, np.array([[0.03, -0.05]])
    q = 0.2 / batch.effort.mean(axis=0)
    line = ClosedSeason.from_batch(batch, season.depletes_within_period).with_estimate(
        q * n0, q, coef
    )

    def general(coef, intercept, minus_fall):
        fall = -minus_fall
        q = (
            -np.log1p(-fall * line.typical_effort) / line.typical_effort
            if season.depletes_within_period
            else fall
        )
        effects = np.einsum("ijg,jg->ig", season.coef_to_effects, coef[None])
        return (
            season.compute_trajectory(values(season, intercept / fall, q, effects)).catch
            * season.total_removals
        )

    point, fast = np.array([coef[0], line.intercept, -line.decline]), line.predict()
    assert_allclose(fast.catch, general(*point), rtol=1e-10)
    for column, step in zip(fast.jacobian, 1e-6 * np.eye(3)[..., None] * point, strict=True):
        slope = (general(*point + step) - general(*point - step)) / (2 * step.sum(axis=0))
        assert_allclose(column, slope, rtol=1e-5, atol=1e-6 * np.abs(slope).max())


def test_the_errors_map_whitens_their_covariance():
    log = LOG.assign(day=LOG.day // 2, gear=LOG.day % 2).query("not (day == 3 and gear == 0)")
    batch, season = build_season(", fleet=gear", log=log)
    rho, common, n = 0.6, 0.4, len(batch.used)
    errors = ErrorModel.from_batch(batch, "mixed", season.time_row_bounds)
    errors = replace(errors, sqrt_weights=errors.sqrt_weights * np.linspace(1, 2, n)[:, None])
    errors = errors.with_correlation(np.full(2, rho), np.full(2, common))
    whiten = errors(np.eye(n)[..., None] + np.zeros(2))[..., 0].T
    # Build the errors from their innovations, which fleets share within a time.
    day, gear = log.query("bank == 0")[["day", "gear"]].to_numpy().T
    build = np.zeros((n, n))
    for row in range(n):
        earlier = np.flatnonzero(gear[:row] == gear[row])[-1:]
        lag = (rho ** (day[row] - day[earlier])).sum()
        build[row] = lag * build[earlier].sum(axis=0) + np.sqrt(1 - lag**2) * np.eye(n)[row]
    build /= errors.sqrt_weights[:, :1]
    innovations = (1 - common) * np.eye(n) + common * (day[:, None] == day)
    assert_allclose(whiten @ build @ innovations @ build.T @ whiten.T, np.eye(n), atol=1e-10)
    assert_allclose(errors.log_jacobian[0], np.linalg.slogdet(whiten)[1])
