"""The dynamics' algebra against dense, obvious computations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from df2m_jax.model import knots
from df2m_jax.model.means.dynamics import (
    averages,
    cycles,
    drift,
    effects,
    folds,
    regression,
    tails,
    volatility,
)
from df2m_jax.model.means.dynamics.covariates import Filled
from df2m_jax.model.means.dynamics.state import Errors, Periods, Structure
from df2m_jax.numerics import compiling


def test_running_means_are_weighted_means_of_the_earlier_rows():
    random = np.random.default_rng(0)
    values, seen = random.normal(size=30), random.random(30) < 0.7
    before, last = averages.running_means(jnp.asarray(values), jnp.asarray(seen), 4.0)
    for end, found in ((10, before[10]), (30, last)):
        weights = seen[:end] * 0.5 ** (-np.arange(end) / 4)
        assert_allclose(found, np.average(values[:end], weights=weights), atol=1e-5)


@pytest.mark.parametrize(("periods", "cells"), [(21, 3), (728, 480), (3650, 9600), (200, 10**7)])
def test_training_periods_end_with_the_latest_and_cover_every_weekday(periods, cells):
    chosen = folds.training_periods(periods, cells, 7)
    latest = min(periods, folds.LATEST)
    assert_array_equal(chosen[-latest:], np.arange(periods)[-latest:])
    assert (np.diff(chosen) >= 0).all()
    assert len(chosen) <= max(folds.MOST_CELLS // cells, 2 * folds.LATEST) + folds.FOLDS * folds.RUN
    assert len(set(chosen[: len(chosen) // 2] % 7)) == 7
    rows = np.arange(len(chosen))
    assert_array_equal(folds.split(rows)[1], rows[folds.fold_of_rows(len(rows)) == 1])


def test_cross_validated_predictions_are_those_of_dense_fits_without_the_fold():
    random, positions = np.random.default_rng(0), np.linspace(0, 1, 5)
    table = random.normal(size=(56, 1, 5, 3))
    targets = table[..., 0] * positions + random.normal(size=(56, 1, 5))
    weights = random.uniform(20, 60, size=targets.shape)
    alike = np.array([1 - regression.LEAST_VARIANCE])
    _, found = compiling.jit(regression.fit)(table, targets, weights, alike, positions)

    kept = folds.fold_of_rows(56) != 2
    x, y, w, coefficients = table[kept, 0], targets[kept, 0], weights[kept, 0], np.zeros((5, 3))
    for bandwidth, penalty in regression.STAGES:
        penalty *= regression.ENOUGH_PERIODS / 56
        left, rows = (y - (x * coefficients).sum(-1)).ravel(), x.reshape(-1, 3)
        for point, position in enumerate(positions):
            local = rows.T * (w * np.exp(-abs(positions - position) / bandwidth)).ravel()
            coefficients[point] += np.linalg.solve(local @ rows + penalty * np.eye(3), local @ left)
    assert_allclose(found[~kept, 0], (table[~kept, 0] * coefficients).sum(-1), atol=1e-4)


def test_smooth_series_do_not_teach_erratic_ones_their_coefficients():
    random, is_smooth = np.random.default_rng(0), np.arange(400) % 2 == 0
    table, noise = random.normal(size=(84, 400, 1, 2)), np.where(is_smooth, 0.1, 1.4)
    slopes = np.where(is_smooth, 0.9, 0.1)
    targets = slopes[:, None] * table[..., 0] + noise[:, None] * random.normal(size=(84, 400, 1))
    found, _ = compiling.jit(regression.fit)(table, targets, 4 + 0 * targets, noise**2, np.zeros(1))
    # A series' own 84 values move it little, and the shared slope is above 0.8.
    fitted = found.by_point[-1, 0, 0] + found.by_series[-1, :, 0]
    assert fitted[is_smooth].mean() > 0.85 and fitted[~is_smooth].mean() < 0.35


def test_drift_is_a_discounted_ridge_regression_of_the_latest_errors():
    random, days, usual = np.random.default_rng(0), 60, np.full((2, 4), 0.5, "f4")
    design = random.normal(size=(days, 2, 4, 4)).astype("f4")
    errors = (random.uniform(-1, 1, (days, 2, 4)) + 0.3 * design[..., 2]).astype("f4")
    sums, advance = drift.start(usual, 1), compiling.jit(drift.advance, "robust")
    for rows, error in zip(design, errors, strict=True):
        sums = advance(sums, rows, Errors(error, error < 9), usual, True)

    rows, variance = design[:, 1].reshape(-1, 4), np.pi / 2 * 0.5**2
    weighted = rows.T * np.repeat(0.5 ** (np.arange(days)[::-1] / drift.HALF_LIFE), 4) / variance
    slopes = np.linalg.solve(
        weighted @ rows + 4 * drift.PENALTY * np.eye(4), weighted @ errors[:, 1].ravel()
    )
    assert slopes[2] > 0.05
    assert_allclose(sums.coefficients(4)[1], slopes, atol=1e-4)


def test_a_periods_own_noise_does_not_enter_its_cross_fitted_effect():
    random, positions, rows = np.random.default_rng(0), np.linspace(0, 1, 6, dtype="f4"), 28
    x, noise = (
        random.standard_normal((rows, 1, 6, 3), "f4"),
        random.standard_normal((rows, 8, 6), "f4"),
    )
    structure, x = Structure(7, None, False), jnp.asarray(x)
    filled = Filled(x, jnp.roll(x, 1, 0), 0 * x)

    @compiling.jit
    def effect(y):
        time = jnp.arange(rows)
        fitted, changes = effects.fit(
            structure, filled, y, 1 + 0 * y, time, 0, positions, 0 * y[0, :, 0]
        )
        whole = jax.vmap(lambda *row: effects.evaluate(structure, fitted, *row, positions))
        return whole(filled, time), changes.sum(-1)

    in_sample, changes = effect(noise)
    assert np.corrcoef(np.ravel(in_sample), noise.ravel())[0, 1] > 0.3
    assert abs(np.corrcoef(np.ravel(in_sample + changes), noise.ravel())[0, 1]) < 0.1


def test_a_holiday_returns_on_its_date_and_on_its_weekday():
    values = np.zeros((500, 2, 1), np.float32)
    values[100] = -1
    year_ago = compiling.jit(cycles.year_ago, ("year", "week"))
    _, panel = year_ago(values, np.ones(values.shape, bool), 365.25, 7)
    assert (panel[:, 0, 1].argmin(), panel[:, 0, 2].argmin()) == (465, 464)
    assert_array_equal(panel[:364], 0)


def test_only_data_that_steepen_in_their_tails_are_transformed():
    random, level = np.random.default_rng(0), np.zeros((600, 1, 4), np.float32)
    for day in range(1, 600):
        level[day] = 0.9 * level[day - 1] + 0.4 * random.normal(size=4)
    cause = random.normal(size=(600, 1, 4, 1)).astype(np.float32)
    choose = compiling.jit(tails.choose_curvature, "season")

    def chosen(y):
        history = Periods(y / y.std(), np.ones(y.shape, bool), cause, cause < 9, None)
        return choose(history, cause, 7, 0)

    assert chosen(level + cause[..., 0]) == 0
    assert chosen(np.sinh(level + cause[..., 0])) > 0
    assert_allclose(
        tails.expand(tails.compress(level, jnp.float32(0.5)), jnp.float32(0.5)),
        level,
        atol=1e-5,
    )


def test_undoing_the_transform_gives_the_expectation_with_linear_tails():
    one, shape = jnp.ones(1), jnp.asarray(knots.SCORES, jnp.float32)[None]
    mean, std, _ = tails.expanded(one, 0.5 * one, shape, jnp.float32(0.8))
    dense = np.sinh(0.8 * (1 + 0.5 * np.random.default_rng(0).normal(size=400_000))) / 0.8
    assert_allclose([mean[0], std[0]], [dense.mean(), dense.std()], rtol=0.02)
    wide = np.diff(tails.expanded(one, 3 * one, shape, jnp.float32(0.8))[2][0]) / knots.GAPS
    assert_allclose(wide[-1], wide[-2], rtol=1e-4)


@compiling.jit
def standardised(errors):
    errors, positions = Errors(errors, errors < 1e9), jnp.linspace(0, 1, errors.shape[2])
    errors = errors._replace(values=errors.values / volatility.error_scale(errors))
    _, found = jax.lax.scan(
        lambda state, error: volatility.advance(state, error, positions),
        volatility.start(errors),
        errors,
    )
    return volatility.z_of(found, volatility.fit_slopes(found)).values


def test_intervals_follow_spells_of_volatility():
    random, log_scale = np.random.default_rng(0), np.zeros(500)
    for day in range(1, 500):
        log_scale[day] = 0.93 * log_scale[day - 1] + 0.25 * random.normal()
    errors = (np.exp(log_scale)[:, None, None] * random.normal(size=(500, 2, 6))).astype("f4")
    sizes = np.abs(standardised(errors))[364:]
    inside = (sizes < np.quantile(sizes, 0.9)).mean((1, 2))
    stormy = log_scale[364:] > np.median(log_scale[364:])
    # One width for all days would hold about 80% on the stormy ones and all on the calm ones.
    assert 0.82 < np.mean(np.array(inside)[stormy]) < np.mean(np.array(inside)[~stormy]) < 0.98
