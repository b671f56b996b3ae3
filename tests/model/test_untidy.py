"""Ordinary untidy data through `fit` and `forecast`. Cases share shapes, and so programs."""

import jax
import numpy as np
import pytest

import df2m_jax as df2m
from tests.fixtures import stress

KEY, WEEKLY = jax.random.key(0), df2m.Config(season=7, encoder=None)
pytestmark = pytest.mark.filterwarnings("ignore:All . factors are active")
on_both = pytest.mark.parametrize("days", [56, 200])


def forecast(past):
    return jax.device_get(df2m.forecast(KEY, df2m.fit(KEY, past, WEEKLY), stress.HORIZON))


def ordinary(days):
    random = np.random.default_rng(0)
    return np.stack([stress.ordinary(random, days + stress.HORIZON) for _ in range(6)], 1)


@on_both
def test_hardly_any_forecast_of_untidy_series_is_absurd(days):
    found = []
    for seed in range(8):
        past, future, names = stress.panel(seed, days)
        result = forecast(past)
        cells = np.array([result.mean, *result.interval(0.9)], float)
        found += [
            (seed, name)
            for j, name in enumerate(names)
            if stress.absurd(past[:, j], future[:, j], *cells[:, :, j])
        ]
    assert len(found) <= 1, found


@on_both
def test_showers_keep_their_mean(days):
    random = np.random.default_rng(0)
    wet = (random.random((days, 6, 1)) < 0.2) & (random.random((days, 6, 24)) < 0.3)
    rain = wet * random.exponential(3, wet.shape)
    assert forecast(rain).mean.mean() == pytest.approx(rain.mean(), rel=0.35)


@on_both
def test_an_hour_seen_only_lately_is_like_its_neighbours(days):
    y = ordinary(days)
    past = y[:days].copy()
    past[:-2, 0, 3] = np.nan
    result = forecast(past)
    assert np.abs(result.mean - y[days:])[:, 0, 3].max() < 0.3 and result.std[:, 0].max() < 0.3


@on_both
def test_the_interval_of_a_silent_series_widens_with_its_silence(days):
    y = ordinary(days)[:days]
    y[:, :2] = y[:, :1] + 0.05 * np.random.default_rng(1).normal(size=(days, 1, 1)).cumsum(0)
    y[-14:, 1] = np.nan
    std = forecast(y).std[0].mean(1)
    assert std[1] > 1.3 * std[0]


def test_the_interval_of_a_growing_series_keeps_up_with_it():
    y = ordinary(56)
    y[:, 0] *= np.exp(np.linspace(0, 2, len(y)))[:, None]
    model = df2m.fit(KEY, y[:56], WEEKLY)
    unaware = model.replace(guard=model.guard._replace(steady=np.zeros(6, bool)))
    result, narrow = (df2m.forecast(KEY, m, stress.HORIZON) for m in (model, unaware))
    lower, upper = result.interval(0.9)
    assert ((lower < y[56:]) & (y[56:] < upper))[:, 0].mean() > 0.6
    assert result.std[:, 0].mean() > 1.1 * narrow.std[:, 0].mean()
    np.testing.assert_array_equal(result.std[:, 1:], narrow.std[:, 1:])


def test_a_peak_seen_in_both_past_years_is_forecast():
    weeks = np.arange(143 + 12)
    y = 1 + 0.6 * (weeks % 52 == 45) + 0.03 * np.random.default_rng(0).normal(size=(3, len(weeks)))
    model = df2m.fit(KEY, y.T[:143, :, None], df2m.Config(season=52, encoder=None))
    assert df2m.forecast(KEY, model, 12).mean[45 + 104 - 143].min() > 1.35


@pytest.fixture(scope="module")
def shops():
    """Two years of daily sales with a price and a holiday flag: the errors of the next 120 days.

    The shops' prices differ 450-fold, the second grows, the third declines, and a day off halves
    sales whether it is a weekend, a holiday or both.
    """
    random, days = np.random.default_rng(0), np.arange(848)
    cut = random.choice([1, 0.9, 0.8], (len(days), 3))
    holiday = np.broadcast_to((days % 30 == 11)[:, None], cut.shape)
    off = holiday | (days % 7 > 4)[:, None]
    y = 400 - 100 * off + 300 * (1 - cut) + np.outer(days, [0, 0.3, -0.25])
    y += 2 * random.normal(size=y.shape)
    x = np.stack([cut * [2, 40, 900], holiday], -1)[:, :, None]
    model = df2m.fit(KEY, y[:728, :, None], WEEKLY, covariates=x[:728])
    mean = df2m.forecast(KEY, model, 120, covariates=x[728:]).mean
    return np.asarray(mean[..., 0]) - y[728:], (holiday[:, 0] & (days % 7 > 4))[728:]


def test_each_shop_answers_to_its_own_price(shops):
    assert np.abs(shops[0][:14]).mean(0).max() < 8  # The price's effect has a spread of 24.


def test_steady_growth_and_decline_carry_on(shops):
    assert np.abs(shops[0][-14:].mean(0)).max() < 10  # They come to 36 and 30.


def test_a_holiday_on_a_weekend_is_not_subtracted_twice(shops):
    errors, on_weekend = shops
    assert on_weekend.any() and np.abs(errors[on_weekend]).max() < 25


def test_a_meter_that_was_switched_on_has_its_week_and_keeps_its_zeros():
    y = ordinary(56)
    y[:44, 0] = 0
    model = df2m.fit(KEY, y[:56], WEEKLY)
    assert np.abs(df2m.forecast(KEY, model, stress.HORIZON).mean - y[56:])[:, 0].mean() < 0.08
    np.testing.assert_allclose(df2m.impute(model).mean[:44, 0], 0, atol=1e-4)
