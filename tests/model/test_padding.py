"""Padding saves compilations, and changes nothing else."""

import chex
import jax
import numpy as np
import pytest

import df2m_jax as df2m
from df2m_jax.model import padding
from df2m_jax.model.choice import choose
from df2m_jax.model.means.base import Setting
from df2m_jax.model.means.dynamics import folds
from tests.fixtures import samples
from tests.fixtures.interpreting import interpreted

KEY = jax.random.key(0)


@pytest.mark.slow
def test_a_padded_fit_of_counts_with_a_deep_kernel_is_the_unpadded_one(monkeypatch):
    """Every part that looks at earlier periods is here: lags, the encoder, shocks and cohorts."""
    random, ages = np.random.default_rng(0), np.arange(60.0, 68)
    exposures = random.uniform(2e4, 5e4, (14, 2, len(ages)))
    expected = exposures * np.exp(-10 + 0.1 * ages - 0.02 * np.arange(14)[:, None, None])
    expected[[1, 11]] *= 1.4
    y = random.poisson(expected).astype(float)
    config = df2m.Config(factors=2, encoder="gru", hidden_size=3, without="validation")

    def fit():
        return df2m.fit(KEY, y[:13], config, ages, exposures=exposures[:13])

    def with_forecast(model):
        return jax.device_get((model, df2m.forecast(KEY, model, 2)))

    def update(model):
        return with_forecast(df2m.update(model, y[13:], exposures=exposures[13:]))

    # Both updates start from one model: training magnifies rounding errors, to about 1e-6.
    with jax.enable_x64(), interpreted():
        model = fit()
        padded = with_forecast(model), update(model)
        monkeypatch.setattr(padding, "applies", lambda _: False)
        unpadded = with_forecast(fit()), update(model)
    chex.assert_trees_all_equal_shapes_and_dtypes(padded, unpadded)
    chex.assert_trees_all_close(padded[0][1], unpadded[0][1], rtol=1e-4)
    chex.assert_trees_all_close(padded[1][1], unpadded[1][1], rtol=1e-6)


def test_a_growing_model_is_not_traced_or_compiled_again():
    later, events = samples.readings(32).values[samples.DAYS :], []

    def next_day(model, day):
        model = df2m.update(model, day[None])
        df2m.forecast(KEY, model, samples.HORIZON)
        return model

    def record(event, duration, **_):
        events.append(event)

    model = next_day(samples.model(), later[0])
    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        for day in later[1:]:
            model = next_day(model, day)
        assert not events
        jax.jit(lambda x: x + 1)(0)
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(record)
    assert len(model.factor.data.values) == 32 and model.factor.data.padding is None


@pytest.mark.parametrize(("season", "cells"), [(7, ()), (52, (3, 1))])
def test_a_fit_has_few_lengths(season, cells):
    config, lengths, setting = df2m.Config(season=season), set(), Setting(KEY, np.arange(2.0))
    for periods in range(4, 800):
        y, covariates = np.zeros((periods, 3, 2)), np.zeros((periods, *cells, 1))
        choice = choose(config, y.shape, covariates.shape, counts=False)
        padded = len(padding.for_fit(config, choice, y, covariates, setting)[0])
        assert periods <= padded < max(periods + 8, 1.13 * periods)
        lengths.add((padded, choice))
    assert len(lengths) < 45


@pytest.mark.parametrize("cells", [1, 480, 9600])
def test_padding_keeps_the_periods_that_the_dynamics_are_trained_on(cells):
    config, setting = df2m.Config(season=7), Setting(KEY, np.arange(2.0))
    for periods in range(129, 3000 if cells < 9600 else 400, 67):
        y, covariates = np.zeros((periods, cells, 1), "f4"), np.zeros((periods, 0))
        choice = choose(config, y.shape, covariates.shape, counts=False)
        longest = len(padding.for_fit(config, choice, y, covariates, setting)[0])
        plain, padded = (folds.training_periods(n, cells, 7) for n in (periods, longest))
        padded = padded - (longest - periods)
        np.testing.assert_array_equal(padded[padded > 0], plain[plain > 0])
