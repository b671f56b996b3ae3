"""Batching, long histories and accelerators."""

import re

import jax
import numpy as np
import pytest
from jax import export

import df2m_jax as df2m
from experiments.simulations import planted

KEY, Y = jax.random.key(0), np.ones((369, 4, 6), "f4")


@pytest.mark.slow
def test_vmap_over_sixteen_panels_of_real_size_does_not_hang():
    """Batched LAPACK calls deadlock on jax 0.10; the timeout is what catches that."""
    panels = np.stack([planted(seed, (33, 47, 96)).y for seed in range(16)])
    panels[1], panels[2, 5, 5, 5] = panels[0], np.inf
    config = df2m.Config(max_iterations=2)

    def run(y):
        model = df2m.fit(KEY, y, config)
        return df2m.forecast(KEY, model).mean, model.status

    means, status = jax.jit(jax.vmap(run))(panels)
    np.testing.assert_array_equal(status == df2m.Status.NON_FINITE, np.arange(16) == 2)
    np.testing.assert_array_equal(np.isfinite(means).all((1, 2, 3)), np.arange(16) != 2)
    np.testing.assert_allclose(means[0], means[1], atol=1e-3)


@pytest.mark.slow
def test_one_long_series_in_blocks_continues_its_decline_in_float64():
    time = np.arange(100.0)[:, None, None]
    y = (
        -0.05 * time
        + np.linspace(0, 1, 5)
        + 0.05 * np.random.default_rng(0).normal(size=(100, 1, 5))
    )
    with jax.enable_x64():
        model = df2m.fit(KEY, y[:70], df2m.Config(block_size=30, encoder="attn"))
        result = jax.device_get(df2m.forecast(KEY, model, 30))
    assert result.mean.dtype == np.float64
    assert np.abs(result.mean - y[70:]).mean() < 0.3
    assert result.std[-1].mean() > 1.2 * result.std[0].mean()


def lowered(program, *platforms):
    """The program's text, which must be in float32 at full precision and never call the host."""
    text = export.export(program, platforms=platforms)(Y).mlir_module()
    assert "callback" not in " ".join(re.findall(r"custom_call @(\S+?)\(", text))
    assert platforms == ("cpu",) or "f64>" not in text  # JAX 0.12's own digamma uses it on a CPU.
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert [line for line in products if "HIGHEST" not in line] == []
    return text


def test_a_backtest_of_the_papers_model_lowers_for_accelerators():
    def program(y):
        return df2m.backtest(KEY, y[:13], df2m.Config.paper("lstm"), 10, 2, refit_every=2).mspe

    assert "custom_call @cu" in lowered(jax.jit(program), "cuda", "tpu")


@pytest.mark.parametrize(
    ("config", "window", "name", "values"),
    [
        (df2m.Config(season=7), 366, "covariates", Y[..., None]),
        (df2m.Config(encoder=None), 10, "exposures", Y),
    ],
    ids=["dynamics", "counts"],
)
def test_the_verbs_lower_for_every_platform_under_vmap_and_scan(config, window, name, values):
    def each_period(model, period):
        y, known = period[0][None], {name: period[1][None]}
        results = (
            df2m.forecast(KEY, model, **known),
            df2m.sample(KEY, model, draws=2, **known),
            df2m.nowcast(model, y[0], **known),
        )
        return df2m.update(model, y, slide=True, **known), results

    def stream(y):
        model = df2m.fit(KEY, y[:window], config, **{name: values[:window]})
        return jax.lax.scan(each_period, model, (y[window:], values[window:]))[1]

    program = jax.jit(lambda y: jax.vmap(stream)(y + Y[:2, :1, :1, None]))
    assert "custom_call @cu" in lowered(program, "cuda", "tpu")
    # Batched LAPACK calls can deadlock on jax 0.10, so each must get a single matrix.
    shapes = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)f32>", lowered(program, "cpu"))
    assert {shape.count("x") for shape in shapes} == {2}


@pytest.mark.parametrize(
    ("generator", "config", "window", "known"),
    [
        ("rbg", df2m.Config(season=7), 20, {"covariates": Y[:, 0, :1]}),
        ("unsafe_rbg", df2m.Config(season=7), 28, {"covariates": Y[..., None]}),
        ("rbg", df2m.Config(encoder=None), 10, {"exposures": Y}),
        ("unsafe_rbg", df2m.Config.paper(solver="advi"), 10, {}),
    ],
    ids=["constant", "dynamics", "counts", "paper"],
)
def test_the_verbs_take_any_key_under_strict_promotion(generator, config, window, known):
    past, ahead = ({k: v[:count] for k, v in known.items()} for count in (window, 1))

    def verbs(key, y):
        model = df2m.fit(key, y[:window], config, **past)
        model = df2m.update(model.with_parameters(model.parameters), y[:1], slide=True, **ahead)
        result = df2m.forecast(key, model, given=y[:1], **ahead)
        paths = df2m.sample(key, model, draws=2, **ahead)
        rest = df2m.nowcast(model, y[0], **ahead).mean, df2m.impute(model).mean[0]
        summaries = df2m.elbo(model).total, df2m.explain(model).loadings
        return (*result.interval(0.9), result.log_prob(y[:1]), paths, *rest), summaries

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        cells, _ = jax.eval_shape(verbs, jax.random.key(0, impl=generator), Y)
    assert {(leaf.shape[-2:], leaf.dtype) for leaf in cells} == {(Y.shape[1:], Y.dtype)}
