"""Where the time of a default fit goes, and how near it runs to the machine's limit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import Row, isolated, warm_seconds
from benchmarks.scale import WIDE
from experiments.datasets import Dataset
from experiments.simulations import planted


def _started(y: np.ndarray) -> tuple[Any, Any, Any, Callable[[Any], Any]]:
    """The settings, the data, the first state, and one iteration as a function of a state."""
    import jax

    from df2m_jax import Config, compiling
    from df2m_jax.inference import closed_form, priors, scaling, start

    config = Config(encoder=None)

    def begin(y: Any) -> tuple[Any, Any]:
        grid = np.arange(y.shape[2], dtype=y.dtype)
        _, data, weights = scaling.prepare(y, jax.numpy.asarray(grid), y[:, 0, :0], config)
        return data, start.initial_state(jax.random.key(0), config, data, weights)

    def iterate(both: Any) -> Any:
        return closed_form.sweep(config, *both, priors.factor_parts(config, *both)).state

    return config, *compiling.jit(begin)(y), iterate


def stages(y: np.ndarray) -> list[Row]:
    import jax

    from df2m_jax import compiling
    from df2m_jax.inference import calibration, closed_form, deep_weight, priors, terms
    from df2m_jax.inference.factors import solve_factors

    config, data, state, iterate = _started(y)
    state = compiling.jit(iterate)((data, state))
    inside = terms.project(data.values, state.basis).inside
    deep = dataclasses.replace(config, encoder="gru")
    steps: dict[str, Callable[..., Any]] = {
        "One iteration": lambda d, s, _: iterate((d, s)),
        "  of which the factors": lambda d, s, inside: solve_factors(
            s, inside, priors.factor_parts(config, d, s)
        ),
        "  and the idiosyncratic process": lambda *held: closed_form.update_own(config, *held),
        "Training and weighing the deep kernel, once": lambda d, s, _: deep_weight.add_deep_kernel(
            jax.random.key(0), deep, d, s
        ),
        "Calibration, once": lambda d, s, _: calibration.calibration(config, d, s),
    }

    def milliseconds(step: Callable[..., Any]) -> str:
        compiled = compiling.jit(step)
        return f"{1e3 * warm_seconds(lambda: compiled(data, state, inside), 10):.1f} ms"

    return [(name, milliseconds(step), "") for name, step in steps.items()]


def efficiency() -> list[Row]:
    """An iteration's operations a second, against those of a large float32 product.

    The count is XLA's, which is rough: it takes each loop once and leaves out LAPACK.
    """
    import jax

    _, data, state, iterate = _started(planted(0, WIDE).y)
    compiled: Any = jax.jit(iterate).lower((data, state)).compile()
    seconds = warm_seconds(lambda: compiled((data, state)))
    rate = compiled.cost_analysis()["flops"] / seconds
    matrix = jax.numpy.ones((2048, 2048))
    peak = 2 * 2048**3 / warm_seconds(lambda: matrix @ matrix)
    figure = f"{rate / 1e9:.1f} of {peak / 1e9:.0f} GFLOP/s, {rate / peak:.0%}"
    return [
        ("One iteration at 60 x 5,000 x 48", f"{seconds:.2f} s", ""),
        ("Its share of the matrix-multiply rate", figure, ""),
    ]


def rows(dataset: Dataset) -> list[Row]:
    return isolated(stages, dataset.y[: dataset.window]) + isolated(efficiency)
