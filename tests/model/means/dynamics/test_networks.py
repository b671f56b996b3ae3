"""Wind farms: bounded output that depends on two covariates together. All share one fit."""

import functools

import flax.linen as nn
import jax
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import df2m_jax as df2m
from df2m_jax.model.choice import choose
from df2m_jax.model.means.dynamics.mean import Dynamics
from df2m_jax.panel.model_notes import labelled
from tests.fixtures.interpreting import interpreted

KEY, DAYS, HOURS, HORIZON = jax.random.key(0), 224, 4, 28


@functools.cache
def data():
    """Output follows the wind across a valley, and is uncertain only between none and full."""
    random = np.random.default_rng(0)
    wind = random.normal(size=(DAYS + HORIZON, 3, HOURS, 2))
    speed = np.abs(wind[..., 0] + wind[..., 1]) + 0.15 * random.normal(size=wind.shape[:3])
    return (0.8 * (speed - 0.5)).clip(0, 1).astype("f4"), wind.astype("f4")


def fit(encoder):
    config = df2m.Config(encoder=encoder, factors=2)
    with interpreted():
        return df2m.fit(KEY, data()[0][:DAYS], config, covariates=data()[1][:DAYS])


fitted = functools.cache(fit)


def ahead(model, verb=df2m.forecast, **options):
    with interpreted():
        return verb(KEY, model, HORIZON, covariates=data()[1][DAYS:], **options)


def test_covariates_act_together_on_the_mean_and_on_the_spread():
    result, (y, wind) = ahead(fitted("gru")), (cells[DAYS:] for cells in data())
    assert np.mean((result.mean - y) ** 2) < 0.25 * y.var()  # Either alone explains under a fifth.
    speed, std = np.abs(wind.sum(-1)), np.asarray(result.std)
    assert std[(speed < 0.2) | (speed > 2.5)].mean() < 0.6 * std[abs(speed - 1.1) < 0.3].mean()
    lower, upper = result.interval(0.8)
    assert 0.75 < np.mean((lower <= y) & (y <= upper)) < 0.97


@pytest.mark.parametrize("is_given", [False, True])
def test_quantiles_stay_within_the_bounds_and_agree_with_the_paths(is_given):
    given = np.full((HORIZON, 3, HOURS), np.nan, "f4")
    given[1, :, :2] = data()[0][DAYS + 1, :, :2]
    options = {"given": given} if is_given else {}
    result = ahead(fitted("gru"), **options)
    paths = np.asarray(ahead(fitted("gru"), df2m.sample, draws=600, **options))
    quantiles = np.array([result.quantile(p) for p in (0.001, 0.1, 0.5, 0.9, 0.999)])
    assert (np.diff(quantiles, axis=0) >= 0).all()
    assert quantiles.min() == paths.min() == 0 and quantiles.max() == paths.max() == 1
    assert_allclose(paths.mean(0), result.mean, atol=0.04)
    assert_allclose(paths.std(0), result.std, atol=0.04)
    inside = (quantiles[3] > 0) & (quantiles[3] < 1) & (result.std > 0)
    assert np.mean((paths <= quantiles[3])[:, inside]) == pytest.approx(0.9, abs=0.01)
    # After conditioning, the edge of a point mass is known only to the nearest knot.
    at_zero, found = (paths == 0).mean(0)[2:], np.exp(result.log_prob(0 * result.mean))[2:]
    assert_allclose(found[at_zero > 0.1], at_zero[at_zero > 0.1], atol=0.08)


def test_the_user_is_told_of_both_bounds():
    labels = df2m.Panel(data()[0][:DAYS], series=list("ABC")).labels
    notes = [n for n in labelled(fitted("gru"), labels).notes if n.kind == "learned_bound"]
    assert [(note.series, "highest" in note) for note in notes] == [
        (tuple("ABC"), False),
        (tuple("ABC"), True),
    ]


class Linen(nn.Module):
    @nn.compact
    def __call__(self, history):
        return nn.Dropout(0.1, deterministic=False)(nn.Dense(3)(history))


class Nnx(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(2 * HOURS + 2, 3, rngs=nnx.Rngs(0))

    def __call__(self, history):
        return self.layer(history).cumsum(0)


SLOW = [pytest.param(e, marks=pytest.mark.slow) for e in ("lin", "lstm", "attn", Nnx())]


@pytest.mark.parametrize("encoder", [Linen(), *SLOW])
def test_each_encoder_shapes_the_forecast_and_survives_saving(encoder, tmp_path):
    model, y = fit(encoder), data()[0][DAYS:]
    result = ahead(model)
    assert np.mean((result.mean - y) ** 2) < 0.25 * y.var()
    ensemble = model.mean.parameters.networks
    silent = jax.tree.map(np.zeros_like, ensemble.parameters["encoder"])
    ensemble = ensemble._replace(parameters=ensemble.parameters | {"encoder": silent})
    mean = model.mean.replace(parameters=model.mean.parameters._replace(networks=ensemble))
    assert np.abs(ahead(model.replace(mean=mean)).mean - result.mean).max() > 1e-3

    df2m.save(path := tmp_path / "m.df2m", model)
    loaded = df2m.load(path, encoder=None if isinstance(encoder, str) else encoder)
    assert_allclose(ahead(loaded).knots, result.knots, atol=1e-6)
    if not isinstance(encoder, str):
        with pytest.raises(ValueError, match="same module"):
            df2m.load(path, encoder=nn.Dense(2))


@pytest.mark.parametrize(
    ("periods", "series", "season", "expected"),
    [
        (129, 1, None, True),
        (128, 3, 7, False),
        (84, 6, 7, True),
        (56, 40, 7, False),
        (40, 414, 7, True),
        (36, 767, 12, True),
        (35, 767, 12, False),
        (40, 414, None, False),
    ],
)
def test_many_series_make_up_for_few_periods(periods, series, season, expected):
    choice = choose(df2m.Config(season=season), (periods, series, 1), (periods, 0), counts=False)
    assert (choice.kind is Dynamics) == expected
