"""The simple rules and the guard against plain loops, and what the guard does to a forecast."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import df2m_jax as df2m
from df2m_jax.model import guard, simple_rules
from df2m_jax.model.factor import recurrence
from df2m_jax.model.gaussian import Joint
from df2m_jax.model.transform import Transform
from df2m_jax.model.window import Window
from df2m_jax.numerics import compiling

CONFIG, DAYS, HOURS = df2m.Config(season=7), 70, 6


def weekly(series, noise=0.02):
    """Two weeks more than `DAYS`, with weekends at half the level."""
    noise *= np.random.default_rng(0).normal(size=(DAYS + 14, series, HOURS))
    return ((1 - 0.5 * (np.arange(DAYS + 14) % 7 > 4))[:, None, None] + noise).astype("f4")


@compiling.jit
def judged(y, predictions, covariates):
    """The guard of a model with these one-step predictions."""
    window = Window.of(y, covariates, (1, 1))
    errors = (((window.values - predictions) * window.observed) ** 2).mean(2) ** 0.5
    return guard.fit(CONFIG, window, errors)


def guard_of(y):
    """Of a model that goes on predicting the usual week."""
    usual = weekly(1, noise=0)[:DAYS] + 0 * np.nan_to_num(y[:DAYS])
    return judged(y[:DAYS], usual, np.linspace(0, 1, DAYS, dtype="f4")[:, None])


def test_the_rules_errors_are_those_of_a_plain_loop():
    y = 5 + weekly(2)[:40]
    _, (found, _) = compiling.jit(simple_rules.follow, "season")(y, y > 0, season=7)
    for t in range(22, 40):
        level = y.mean(2)
        now, before = level[t - 7 :: -7][:3], level[t - 8 :: -7][:3]
        changes = np.median(now - before, 0), np.median(now / before - 1, 0) * level[t - 1]
        seasons = y[t - 7 :: -7]
        mean = np.average(seasons, 0, simple_rules.DISCOUNT ** np.arange(len(seasons)))
        rules = y[t - 1], *(y[t - 1] + change[:, None] for change in changes), y[t - 7], mean
        assert_allclose(found[t], ((y[t] - np.array(rules)) ** 2).mean(2), rtol=0.01)


def test_a_rule_stands_in_for_a_lasting_change_and_for_nothing_else():
    y = np.concatenate([weekly(8), weekly(1)], 1)
    stepped, cumulative, shut, ordinary, holiday, typo, stuck, rare, returning = range(9)
    y[DAYS - 8 : DAYS, returning] -= np.float32([9, 9, 9, 9, 9, 7, 5, 3])[:, None]
    y[DAYS - 5 :, stepped] *= 3
    y[:, cumulative] = 500 + y[:, cumulative].cumsum().reshape(-1, HOURS)
    y[DAYS - 21 :, shut] *= (np.arange(35) % 7 != 2)[:, None]
    y[DAYS - 2 : DAYS, holiday] *= 0.2
    y[DAYS - 1, typo, 0] = 1e6
    y[DAYS - 4 : DAYS, stuck] = 3
    y[:, rare] *= np.arange(len(y))[:, None] % 9 == 0
    found = guard_of(y)
    assert (found.weight[:shut] > 0.8).all() and not found.weight[ordinary:].any()
    assert np.argwhere(found.changed[:, shut:]).tolist() == [[2, 0]]
    mean, std = guard.rule_forecast(found, 14)
    errors = np.abs(mean - y[DAYS:])[:, :ordinary]
    assert errors[:7].mean((0, 2)).max() < 1  # The cumulative series rises by 36 a week.
    assert np.mean(errors < 1.645 * std[:, :ordinary], (0, 2)).min() > 0.75


def test_a_silent_series_keeps_its_rule_and_its_interval_widens():
    y = weekly(8)
    y[DAYS - 30 :, :2] = 3 * y[DAYS - 30 :, :1]
    y[DAYS - 14 :, 1] = np.nan
    found = guard_of(y)
    std = guard.rule_forecast(found, 1)[1]
    assert found.weight[1] > 0.8 and std[0, 1] > 1.5 * std[0, 0]


def test_a_forecast_out_of_all_range_is_replaced_and_the_others_are_left():
    found, wanted = guard_of(weekly(8)), weekly(8)[DAYS : DAYS + 3]
    mean = wanted.copy()
    mean[1, 2, 3] = 1000

    @compiling.jit
    def guarded(found, mean):
        joint = Joint(mean, 0 * mean + 0.02**2, {}, {}, None, None, None)
        identity = Transform(0 * mean[0], 0 * mean[0] + 1)
        return guard.guarded(found, joint, identity, guard.rule_forecast(found, 3))[0][:2]

    result, variance = guarded(found, mean)
    assert np.argwhere((result != mean).any(2)).tolist() == [[1, 2]]
    assert_allclose(result, wanted, atol=0.1)
    assert_allclose(variance[result == mean] ** 0.5, 0.02, rtol=0.1)
    assert 0.02 < variance[1, 2, 3] ** 0.5 < 0.06


def test_a_covariate_far_outside_its_past_adds_doubt_and_no_more_effect():
    found, values = guard_of(weekly(8)), np.float32([[0.5], [1.4], [3], [80], [np.nan]])
    future = Window.of(np.full((5, 8, HOURS), np.nan, "f4"), values, (1, 1))
    held = guard.within_range(found, future).known_covariates
    assert_allclose(held.ravel(), [0.5, 1.4, 1.5, np.nan, np.nan])
    wanted = [1, 1, np.hypot(1, 1.5), guard.LARGEST_DOUBT, 1]
    assert_allclose(guard.doubt(found, future)[:, 0, 0], wanted, rtol=1e-6)


def test_rare_events_are_intermittent_but_a_typo_or_a_start_is_not():
    y = np.zeros((60, 4, 1), "f4")
    y[::9, 0], y[20, 1], y[45:, 2], y[:, 3, 0] = 4, 9999, 1, np.arange(60) % 5
    assert recurrence.is_intermittent(y, y > -1).tolist() == [True, False, False, False]


@pytest.mark.parametrize(("periods", "is_spared"), [(17, True), (56, False)])
def test_an_outlier_is_spared_if_it_came_in_most_seasons(periods, is_spared):
    weights = np.ones((1, periods), "f4")
    weights[0, [3, 10]], weights[0, 5], weights[0, 6] = 0.1, 0.2, 0
    found = jax.device_get(recurrence.spared(weights, 7, np.array([False])))[0]
    assert_allclose(found[[3, 10, 5, 6]], [*[1 if is_spared else 0.1] * 2, 0.2, 0])


def test_only_steady_growth_or_decline_counts_as_steady():
    y, days = weekly(4), np.arange(DAYS + 14, dtype="f4")[:, None]
    y[:, 0] *= 1.02**days
    y[:, 1] *= 0.98**days
    y[DAYS - 20 :, 2] *= 2
    assert guard_of(y).steady.tolist() == [True, True, False, False]
