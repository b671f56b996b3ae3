"""The paper's model and its two solvers."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import stats

import df2m_jax as df2m
from experiments.simulations import planted

KEY, SHAPE = jax.random.key(0), (30, 24, 16)
CONFIG = df2m.Config.paper("gru", factors=5, inducing_points=8)


@pytest.mark.parametrize("seed", range(4))
def test_a_planted_panel_gives_back_its_factors_and_their_support(seed):
    y, loadings = planted(seed, SHAPE, factors=3)
    model = df2m.fit(KEY, y, CONFIG)
    assert model.active_factors == 3
    assert not model.truncated
    found = df2m.explain(model)
    order = np.abs(np.corrcoef(loadings.T, found.loadings[:, :3].T)[:3, 3:]).argmax(1)
    assert np.mean((found.inclusion[:, order] > 0.5) == (loadings != 0)) > 0.95


def test_too_low_a_truncation_is_reported():
    with pytest.warns(UserWarning, match="All 5 factors are active"):
        assert df2m.fit(KEY, planted(0, SHAPE, factors=8).y, CONFIG).truncated


def test_the_forecast_is_the_papers_formula():
    """Ȳ = (Z̄ ⊙ Ā) μ Σ_X⁻¹ κ, where the last row of the next window's Σ_X holds κ."""
    y = planted(0, SHAPE).y
    model = df2m.fit(KEY, y, CONFIG)
    found = df2m.explain(model)
    blank = np.full_like(y[:1], np.nan)
    joint = np.asarray(df2m.explain(df2m.update(model, blank)).temporal_covariance, float)
    weights = np.linalg.solve(joint[:-1, :-1], joint[:-1, -1])
    expected = found.scale * (found.loadings @ np.tensordot(weights, found.factors, 1))
    np.testing.assert_allclose(
        df2m.forecast(KEY, model).mean[0], found.center + expected, atol=0.05
    )


def test_gradients_of_the_elbo_reach_the_encoder():
    model = df2m.fit(KEY, planted(0, SHAPE).y, CONFIG)
    # The kernels take one more step after the trace's last entry.
    assert abs(df2m.elbo(model).total - model.elbo_trace[-1]) < 2e-3 * np.prod(SHAPE)
    gradient = jax.jit(jax.grad(lambda model: df2m.elbo(model).total, allow_int=True))(model)
    chex.assert_tree_all_finite(gradient.factor.state)
    assert all(
        np.any(leaf)
        for leaf in jax.tree.leaves(gradient.factor.state.kernels.deep)
        if leaf.ndim > 1
    )
    weights = jax.tree.leaves(model.factor.state.kernels.deep.encoder)
    assert max(np.linalg.norm(leaf, 2) for leaf in weights if leaf.ndim == 2) <= 1 + 1e-5


@pytest.mark.slow
def test_both_solvers_reach_about_the_same_elbo_in_float64():
    y = planted(0, (16, 8, 8), factors=2).y.astype(float)
    with jax.enable_x64():
        closed, advi = (
            df2m.fit(KEY, y, df2m.Config.paper("lin", factors=3, inducing_points=6, solver=solver))
            for solver in ("closed_form", "advi")
        )
        assert closed.elbo_trace.dtype == advi.elbo_trace.dtype == jnp.float64
        assert advi.elbo_trace[-1] - advi.elbo_trace[0] > 0.1 * y.size
        assert abs(closed.elbo_trace[-1] - advi.elbo_trace[-1]) < 0.04 * y.size
        first, second = (df2m.forecast(KEY, model) for model in (closed, advi))
        assert np.abs((first.mean - second.mean) / first.std).mean() < 0.5


class Overflowing(nn.Module):
    @nn.compact
    def __call__(self, inputs):
        return nn.Dense(2)(inputs) * jnp.inf


def test_a_failed_fit_never_passes_for_a_result():
    y, config = (
        planted(0, (8, 3, 4)).y,
        df2m.Config.paper(Overflowing(), spatial_kernel="empirical"),
    )

    @jax.jit
    def both(y):
        model = df2m.fit(KEY, y, config)
        return model, df2m.forecast(KEY, model)

    model, result = both(y)
    assert model.status == df2m.Status.NON_FINITE
    assert np.isnan(result.mean).all()
    with pytest.raises(FloatingPointError, match="non-finite"):
        df2m.forecast(KEY, model)


def test_a_users_encoder_may_hold_lists_but_may_not_look_ahead():
    y = planted(0, (8, 3, 4)).y
    layers = [nn.Conv(3, (2,), padding="CAUSAL"), nn.relu]
    config = df2m.Config.paper(nn.Sequential(layers), spatial_kernel="empirical")
    assert np.isfinite(df2m.fit(KEY, y, config).elbo_trace).all()
    with pytest.raises(ValueError, match="not causal"):
        df2m.fit(KEY, y, df2m.Config(encoder=nn.Conv(3, (3,))))


def test_the_generative_program_simulates_and_scores():
    config, shape = df2m.Config.paper("gru", factors=3), (6, 40, 10)
    drawn = df2m.simulate(KEY, config, shape, noise_scale=0.2)
    signal = drawn["loadings"] @ drawn["factors"]
    assert np.std(drawn["y"] - signal) == pytest.approx(0.2, rel=0.1)
    np.testing.assert_array_equal(drawn["loadings"] != 0, drawn["inclusion"] == 1)

    @jax.jit
    def score(y):
        program = numpyro.handlers.trace(numpyro.handlers.seed(df2m.generative_model, KEY))
        site = program.get_trace(config, shape, y, noise_scale=0.2)["y"]
        return site["fn"].log_prob(site["value"])

    y = drawn["y"].at[0].set(np.nan)
    assert score(y) == pytest.approx(np.nansum(stats.norm(signal, 0.2).logpdf(y)), rel=1e-3)
