"""Reverse-mode gradients against finite differences, for every mean, in float64."""

import functools
import warnings

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import df2m_jax as df2m
from df2m_jax.numerics import compiling
from tests.fixtures.interpreting import interpreted

KEY, SERIES, GRID, STEP = jax.random.key(0), 2, 3, 1e-5
SMALL = df2m.Config(season=4, encoder=None, factors=2)
MEANS = {
    "constant": (SMALL, 12, (1,), None),
    "dynamics": (df2m.Config(season=4, factors=2, hidden_size=2), 28, (1, GRID, 1), None),
    "surface": (df2m.Config(encoder=None, factors=2), 12, (1,), 1000.0),
    "paper": (df2m.Config.paper("gru", factors=2, hidden_size=2, max_iterations=5), 12, (1,), None),
}


@pytest.fixture(autouse=True, scope="module")
def float64():
    with jax.enable_x64():
        yield


@functools.cache
def fitted(name):
    """A model, two more periods, and the covariates of three."""
    (config, periods, cells, exposures), random = MEANS[name], np.random.default_rng(0)
    x = random.normal(size=(periods + 3, *cells))
    y = 0.5 * x.reshape(len(x), 1, -1) + random.normal(size=(len(x), SERIES, GRID)).cumsum(0) / 3
    y = 50 * np.exp(y / 4) if exposures else y
    y[3, 0, 1] = np.nan
    with interpreted(), warnings.catch_warnings(action="ignore"):
        model = df2m.fit(KEY, y[:periods], config, covariates=x[:periods], exposures=exposures)
    return model, y[periods : periods + 2], x[periods:]


def assert_gradient_matches(cost, point, rtol):
    """Along a random direction in each leaf in turn. Returns the slopes by the leaves' names."""
    both = compiling.jit(jax.value_and_grad(cost))
    (leaves, tree), gradient = jax.tree.flatten(jax.device_get(point)), both(point)[1]
    slopes, random = {}, np.random.default_rng(1)
    for at, (path, found) in enumerate(jax.tree.leaves_with_path(gradient)):
        direction = random.normal(size=np.shape(leaves[at]))
        ends = [
            both(tree.unflatten([*leaves[:at], leaves[at] + step * direction, *leaves[at + 1 :]]))[
                0
            ]
            for step in (STEP, -STEP)
        ]
        name, wanted = jax.tree_util.keystr(path), float(ends[0] - ends[1]) / (2 * STEP)
        slopes[name] = float(np.sum(found * direction))
        assert slopes[name] == pytest.approx(wanted, rel=rtol, abs=1e-5), name
    return slopes


@pytest.mark.timeout(600)
@pytest.mark.filterwarnings("ignore:All 2 factors")
@pytest.mark.parametrize(
    "name", ["constant", *(pytest.param(n, marks=pytest.mark.slow) for n in list(MEANS)[1:])]
)
def test_gradients_of_every_verb_reach_data_covariates_and_parameters(name):
    (model, y, x), exposures = fitted(name), MEANS[name][3]

    def cost(inputs):
        y, x = inputs["data"], inputs["covariates"]
        later = model.with_parameters(inputs["parameters"])
        later = df2m.update(later, y[:1], x[:1], slide=True, exposures=exposures)
        result = df2m.forecast(KEY, later, 2, covariates=x[1:])
        paths = df2m.sample(KEY, later, 2, covariates=x[1:], draws=2)
        partial = jnp.where(jnp.arange(GRID) < 1, y[1], jnp.nan)
        rest = df2m.nowcast(later, partial, x[1:2], exposures=exposures)
        total = sum(
            jnp.sum(cells) for cells in (result.mean, result.std, paths, rest.mean, rest.std)
        )
        return total * (exposures or 1)

    point = {"data": y, "covariates": x, "parameters": model.parameters}
    slopes = assert_gradient_matches(cost, point, rtol=0.02)
    assert all(slopes[f"['{part}']"] for part in ("data", "covariates"))
    assert slopes["['parameters']['log_series_noise']"]


@pytest.mark.filterwarnings("ignore:All 2 factors")
@pytest.mark.parametrize("name", ["constant", "paper"])
def test_the_elbos_gradient_is_right_for_every_leaf(name):
    model = fitted(name)[0]

    def elbo(parameters):
        return df2m.elbo(model.with_parameters(parameters)).total

    slopes = assert_gradient_matches(elbo, model.parameters, rtol=1e-4)
    assert float(elbo(model.parameters)) == pytest.approx(float(df2m.elbo(model).total))
    if name == "paper":
        assert slopes["['spatial_kernel'].log_length"] and slopes["['gaps']"]
        assert any(slope for leaf, slope in slopes.items() if "encoder" in leaf)
    with pytest.raises(ValueError, match=r"Start from model\.parameters"):
        model.with_parameters({"gaps": 0.0})


class LinenWithDropout(nn.Module):
    rate: float

    @nn.compact
    def __call__(self, history):
        return nn.Dropout(self.rate, deterministic=False)(nn.Dense(2)(history))


class NnxWithDropout(nnx.Module):
    def __init__(self, rate):
        self.layer = nnx.Linear(SERIES * GRID + 2, 2, rngs=nnx.Rngs(0))
        self.dropout = nnx.Dropout(rate, rngs=nnx.Rngs(1))

    def __call__(self, history):
        return self.dropout(self.layer(history))


@pytest.mark.parametrize("kind", [LinenWithDropout, NnxWithDropout])
def test_dropout_acts_in_training_alone(kind):
    from df2m_jax.model.factor.kernels import deep

    inputs = np.random.default_rng(0).normal(size=(9, SERIES * GRID + 2))
    dropping, plain = (df2m.Config(encoder=kind(rate)) for rate in (0.5, 0.0))
    weights = deep.initial_deep(KEY, dropping, inputs)
    wanted = deep.encode(plain, weights, inputs)
    np.testing.assert_allclose(deep.encode(dropping, weights, inputs), wanted)
    assert 0.1 < np.mean(deep.encode(dropping, weights, inputs, KEY) == 0) < 0.9


@pytest.mark.filterwarnings("ignore:All 2 factors")
def test_an_nnx_encoder_is_trained_saved_and_loaded(tmp_path):
    module, y = NnxWithDropout(0.2), np.random.default_rng(0).normal(size=(12, SERIES, GRID))
    model = df2m.fit(KEY, y, df2m.Config.paper(module, factors=2, max_iterations=3))
    assert np.any(model.parameters["deep_kernel"].encoder["layer.bias"])
    df2m.save(tmp_path / "own.df2m", model)
    again = df2m.load(tmp_path / "own.df2m", encoder=module)
    np.testing.assert_array_equal(df2m.forecast(KEY, again).mean, df2m.forecast(KEY, model).mean)
