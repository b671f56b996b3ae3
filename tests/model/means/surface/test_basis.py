"""Forecasts of death rates after a shock, and on a basis that the user sets."""

import doctest
import functools
from dataclasses import replace

import jax
import numpy as np
import pytest

import df2m_jax as df2m
from df2m_jax.demography import basis, improvement
from tests.fixtures import deaths, samples
from tests.fixtures.deaths import AGES, CONFIG, YEARS

KEY, HORIZON, PEOPLE, OLD = jax.random.key(0), 50, 1e5, np.s_[..., 60:90]
TREND = deaths.true_rates(YEARS + HORIZON)
SET = {"improvement": 0.005, "half_life": 3}


def panel(*excess, years=YEARS, affected=np.s_[:]):
    """A large country, with this excess of the log rates in its last years."""
    rates = TREND[:years].copy()
    rates[years - len(excess) :, :, affected] *= np.exp(excess)[:, None, None]
    counts = np.random.default_rng(0).poisson(PEOPLE * rates)
    labels = range(2000, 2000 + years), ("women", "men"), AGES
    return df2m.Panel(counts / PEOPLE, *labels, rates=True, exposures=PEOPLE + 0 * rates)


@functools.cache
def fit(*excess, **settings):
    return df2m.fit(KEY, panel(*excess), replace(CONFIG, **settings))


def above_trend(model, probability=0.5):
    """The forecast log rates less the true trend's."""
    return np.log(df2m.forecast(KEY, model, HORIZON).quantile(probability) / TREND[YEARS:])


def carried(model):
    """What a shock adds to the forecast at older ages, by year ahead."""
    return (above_trend(model) - above_trend(fit()))[OLD].mean((1, 2))


def test_the_examples_run():
    assert doctest.testmod(basis).failed == doctest.testmod(improvement).failed == 0


def test_a_shock_fades_and_the_interval_covers_a_quick_return_and_a_lasting_rise():
    model = fit(0.2)
    assert df2m.basis(model).shocks == ("2019",)
    np.testing.assert_allclose(carried(model)[[0, 1, 9]], [0.125, 0.088, 0.05], atol=0.02)
    lower, upper = (above_trend(model, p)[:2][OLD].mean((1, 2)) for p in (0.05, 0.95))
    assert (lower < 0.02).all() and (upper > 0.18).all()
    assert above_trend(fit(), 0.95)[0][OLD].mean() < 0.06


def test_later_years_show_whether_a_shock_lasted():
    assert abs(carried(fit(0.2, 0.1, 0, 0))[:10]).max() < 0.02
    assert carried(fit(0.2, 0.2, 0.2, 0.2))[:3].min() > 0.14


def test_the_excess_keeps_its_own_ages():
    model = df2m.fit(KEY, panel(0.25, affected=np.s_[65:]), CONFIG)
    added = (above_trend(model) - above_trend(fit()))[0]
    assert added[:, 75:90].mean() > 0.1 and abs(added[:, 30:50].mean()) < 0.03


@pytest.mark.slow
def test_the_half_life_is_that_of_the_forecasts_excess():
    added = (above_trend(fit(0.2, **SET)) - above_trend(fit(**SET)))[OLD].mean((1, 2))
    np.testing.assert_allclose(added[[2, 5, 29]], [0.1, 0.05, 0], atol=0.02)


def test_improvements_start_at_todays_and_converge_to_the_rate_that_was_set():
    model = fit(**SET)
    table = df2m.improvements(model, HORIZON)
    assert table.periods[0] == "2001" and table.periods[-1] == "2069"
    np.testing.assert_allclose(table.values[5:YEARS, :, 50:81].mean(), 0.015, atol=0.001)
    np.testing.assert_allclose(table.values[-15:, :, :86], 0.005, atol=1e-4)
    np.testing.assert_allclose(table.values[-1, :, 95], 0.003, atol=1e-4)
    median = df2m.forecast(KEY, model, HORIZON).median
    np.testing.assert_allclose(1 - median[5:] / median[4:-1], table.values[-45:], atol=1e-3)
    frame = table.to_frame()
    assert list(frame) == ["period", "series", "age", "improvement", "projected"]
    assert frame[frame["projected"]]["period"].min() == "2020"
    widths = [above_trend(each, 0.95) - above_trend(each) for each in (model, fit(half_life=3))]
    np.testing.assert_allclose(*widths, rtol=0.01)


def test_the_default_basis_is_stated_and_is_the_one_used():
    assumed, chosen = df2m.basis(fit()), df2m.basis(fit(**SET))
    last = df2m.improvements(fit(), HORIZON).values[-1, :, 50:81]
    np.testing.assert_allclose(last, assumed.improvement, atol=1e-4)
    assert "1.5% a year (assumed)" in str(assumed) and "25% that lasts" in str(assumed)
    assert (chosen.improvement, chosen.half_life, chosen.lasting) == (0.005, 3, 0)
    assert "0.5% a year (as set)" in str(chosen)


@pytest.mark.slow
def test_a_year_of_weight_zero_is_a_gap_and_a_lower_weight_lessens_its_effect():
    weights = (("2018", 0), ("2019", 0.25))
    model, values = fit(0.3, 0.2, weights=weights), panel(0.3, 0.2).values.copy()
    values[-2] *= 2
    changed = df2m.fit(KEY, replace(panel(), values=values), model.config)
    np.testing.assert_allclose(above_trend(changed), above_trend(model), atol=1e-5)
    values[-2] = np.nan
    in_full = df2m.fit(KEY, replace(panel(0.3, 0.2), values=values), CONFIG)
    assert 0.15 < carried(model)[0] / carried(in_full)[0] < 0.5


def test_the_basis_survives_saving_and_updates(tmp_path):
    model = fit(0.3, 0.2, weights=(("2018", 0), ("2019", 0.25)))
    df2m.save(tmp_path / "model.df2m", model)
    loaded = df2m.load(tmp_path / "model.df2m")
    assert loaded.config == model.config and df2m.basis(loaded) == df2m.basis(model)
    later = df2m.update(loaded, panel(years=YEARS + 1).select(periods=("2019", "2020")), slide=True)
    assert df2m.basis(later).weights == {"2018": 0, "2019": 0.25}
    assert df2m.basis(later).periods[-1] == "2020"


@pytest.mark.slow
def test_a_backtest_gives_each_window_the_weights_of_its_own_years():
    config = replace(CONFIG, weights={2018: 0})
    first, second = (df2m.backtest(KEY, panel(jump, 0), config, YEARS - 2) for jump in (0, 0.3))
    np.testing.assert_allclose(first.mean, second.mean, rtol=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"improvement": 1.5}, "such as 0.015 for 1.5%"),
        ({"half_life": -1}, "half_life is -1"),
        ({"weights": {2019: 2}}, "weight of 2019 is 2"),
        ({"weights": [0, 1]}, "Give periods with their weights"),
        ({"weights": {2020: 0}}, "weight for 2020, but the periods are 2000 to 2019"),
        ({"weights": dict.fromkeys(range(2000, 2018), 0)}, "Too many weights are 0"),
        ({"improvement": 0.01, "without": "counts"}, "model of counts and rates"),
    ],
)
def test_a_basis_that_cannot_be_used_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        df2m.fit(KEY, panel(), df2m.Config(**settings))


def test_other_data_have_no_basis():
    level = replace(panel(), values=panel().values[..., ::-1])
    with pytest.raises(ValueError, match="do not rise from age 30"):
        df2m.fit(KEY, level, replace(CONFIG, **SET))
    with pytest.raises(ValueError, match="not one of death rates"):
        df2m.improvements(samples.model())
