"""Every verb on one long panel with hourly weather. All share one fit, as each shape compiles."""

import functools

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import df2m_jax as df2m
from df2m_jax.model import padding
from df2m_jax.model.updating import split_last_period
from tests.fixtures.interpreting import interpreted

KEY, DAYS, HOURS, HORIZON = jax.random.key(0), 400, 8, 40
CONFIG = df2m.Config(season=7, factors=2)
HEATED, COOLED, LATE, EMPTY = range(4)


@functools.cache
def data():
    """Load that answers to the cold in one series, and in another to heat in the afternoon only."""
    random, days = np.random.default_rng(0), np.arange(DAYS + HORIZON)
    weather, level = np.zeros((2, len(days)))
    for day in days[1:]:
        weather[day] = 0.5 * weather[day - 1] + random.normal()
        level[day] = 0.8 * level[day - 1] + 0.2 * random.normal()
    heat = 15 + 5 * weather[:, None] + random.normal(size=(len(days), HOURS))
    y = np.zeros((len(days), 4, HOURS)) + (level + (days % 7 > 4))[:, None, None]
    y[:, HEATED] += 0.3 * np.maximum(15 - heat, 0)
    y[:, COOLED, 4:] += 0.3 * np.maximum(heat[:, 4:] - 15, 0)
    y += 10 + 0.1 * random.normal(size=y.shape)
    y[:250, LATE] = y[:, EMPTY] = y[100, 0, 2:5] = np.nan
    y[200, HEATED, 3] = 1e6
    x = heat[:, None, :, None].copy()
    x[150] = x[160, :, 2] = np.nan
    return y.astype(np.float32), x.astype(np.float32)


@functools.cache
def model():
    return df2m.fit(KEY, data()[0][:DAYS], CONFIG, covariates=data()[1][:DAYS])


def ahead(fitted=None, x=None):
    x = data()[1][DAYS:] if x is None else x
    return df2m.forecast(KEY, model() if fitted is None else fitted, HORIZON, covariates=x)


def test_the_forecast_follows_the_weather_despite_an_absurd_reading():
    errors = ahead().mean[:, :EMPTY] - data()[0][DAYS:, :EMPTY]
    # The level's own spread is 0.33, and the weather's effect twice that or more.
    assert np.sqrt(np.mean(errors**2)) < 0.5
    assert np.isfinite(ahead().mean[:, EMPTY]).all()
    assert ahead().std[5, :EMPTY].mean() > 1.2 * ahead().std[0, :EMPTY].mean()


def test_the_forecast_is_the_same_without_padding_or_compiling(monkeypatch):
    wanted = ahead()
    monkeypatch.setattr(padding, "applies", lambda _: False)
    with interpreted():
        chex.assert_trees_all_close(ahead(), wanted, rtol=1e-3, atol=1e-4)  # Knots pass zero.


@pytest.mark.slow
def test_a_fit_without_compiling_forecasts_as_well():
    with interpreted():
        fitted = df2m.fit(KEY, data()[0][:DAYS], CONFIG, covariates=data()[1][:DAYS])
    # Training the networks magnifies rounding errors.
    assert np.abs((ahead(fitted).mean - ahead().mean) / ahead().std)[:, :EMPTY].max() < 0.1


def test_paths_have_the_forecasts_spread_and_move_together():
    paths = np.asarray(df2m.sample(KEY, model(), HORIZON, covariates=data()[1][DAYS:]))
    lower, upper = ahead().interval(0.9)
    assert 0.85 < ((lower < paths) & (paths < upper))[:, :, :EMPTY].mean() < 0.95
    totals = paths[:, 0].sum(-1)
    assert np.corrcoef(totals[:, HEATED], totals[:, LATE])[0, 1] > 0.6


def updated(fitted, day, curves):
    return df2m.update(fitted, curves[None], data()[1][day, None], slide=True)


def test_daily_updates_give_honest_intervals_and_keep_the_shapes_that_scan_needs():
    (y, x), fitted, errors, spreads = data(), model(), [], []
    for day in range(DAYS, DAYS + HORIZON):
        result = ahead(fitted, np.roll(x, -day, 0)[:HORIZON])
        errors.append((result.mean[0] - y[day])[:EMPTY])
        spreads.append(result.std[0, :EMPTY])
        fitted = updated(fitted, day, y[day])
    assert np.sqrt(np.mean(np.square(errors))) < 0.3  # The best possible is 0.23.
    assert 0.8 < np.mean(np.abs(errors) < 1.645 * np.array(spreads)) < 0.98
    chex.assert_trees_all_equal_shapes_and_dtypes(fitted, model())


def test_a_shift_in_level_is_followed_within_days():
    (y, x), plain, shifted, followed = data(), model(), model(), []
    for day in range(DAYS, DAYS + 8):
        plain, shifted = updated(plain, day, y[day]), updated(shifted, day, y[day] + 3)
        known = np.roll(x, -day - 1, 0)[:HORIZON]
        followed.append((ahead(shifted, known).mean - ahead(plain, known).mean)[0, :EMPTY].mean())
    # The shift is thirteen times the one-step error, and the level's own persistence is 0.8.
    assert followed[0] > 0.4 * 3
    assert 0.78 * 3 < followed[-1] < 1.1 * 3  # Without the guard, under three quarters.


def test_a_morning_sharpens_the_afternoon_and_moves_the_next_day():
    y, x = data()
    morning = np.where(np.arange(HOURS) < 4, y[DAYS], np.nan)
    partials = np.nan * morning, morning, morning + 0.5
    blank, low, high = (df2m.nowcast(model(), partial, x[DAYS, None]) for partial in partials)
    assert_array_equal(low.std[:EMPTY, :4], 0)
    assert (low.std < 0.85 * blank.std)[:EMPTY].all()
    assert_allclose((high.mean - low.mean)[:EMPTY, 4:], 0.49, atol=0.15)  # By Bayes' rule.

    low, high = (updated(model(), DAYS, partial) for partial in partials[1:])
    assert_allclose((ahead(high).mean - ahead(low).mean)[0, :EMPTY].mean(), 0.35, atol=0.15)
    before, last, known = split_last_period(low)
    assert_allclose(last[0, :EMPTY], morning[:EMPTY], rtol=1e-5)
    assert_allclose(known, x[DAYS, None], rtol=1e-5)
    assert_allclose(ahead(before).mean, ahead().mean, atol=0.01)


def test_explain_finds_each_series_own_effect_and_covers_the_history():
    found = df2m.explain(model())
    assert len(found.factors) == DAYS
    heat, effects = found.covariate_values[:, 0], found.covariate_effects[..., 0]

    def change(series, hours, to):
        curve = effects[:, series, hours].mean(-1)
        return np.interp(to, heat, curve) - np.interp(15, heat, curve)

    morning, afternoon = slice(0, 3), slice(5, 8)
    assert_allclose([change(HEATED, morning, 5), change(COOLED, afternoon, 25)], 3, atol=0.6)
    assert_allclose([change(HEATED, morning, 25), change(COOLED, morning, 25)], 0, atol=0.6)


def test_gaps_in_future_covariates_are_filled_and_coarser_ones_broadcast():
    x = data()[1][DAYS:].copy()
    x[0, :, 3] = np.nan
    assert_allclose(ahead(x=x).mean[0, :EMPTY].mean(), ahead().mean[0, :EMPTY].mean(), atol=0.1)
    with pytest.raises(ValueError, match=r"\(40, 1\) or \(40, 1, 8 or 1, 1\)"):
        ahead(x=np.zeros((HORIZON, 4, HOURS, 1)))
    with pytest.raises(ValueError, match=r"\(400, features\) or \(400, 4 or 1, 8 or 1, features\)"):
        df2m.fit(KEY, data()[0][:DAYS], covariates=np.zeros((DAYS, HOURS, 1)))


def test_a_saved_model_gives_the_same_forecast_and_a_damaged_one_is_refused(tmp_path):
    df2m.save(tmp_path / "long.df2m", model())
    assert_array_equal(ahead(df2m.load(tmp_path / "long.df2m")).mean, ahead().mean)

    parameters = model().mean.parameters
    cut = jax.tree.map(lambda coefficients: np.asarray(coefficients)[:, 1:], parameters.regression)
    damaged = model().mean.replace(parameters=parameters._replace(regression=cut))
    df2m.save(tmp_path / "cut.df2m", model().replace(mean=damaged))
    with pytest.raises(ValueError, match="coefficients of its dynamics"):
        df2m.load(tmp_path / "cut.df2m")
