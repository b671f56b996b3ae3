"""Simulated panels with known structure, for the experiments, the benchmarks and the tests."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

DYNAMICS = ("linear", "nonlinear", "long_memory")
BURN_IN = 100


class Planted(NamedTuple):
    y: Float[np.ndarray, "periods series grid"]
    loadings: Float[np.ndarray, "series factors"]


def sparse_loadings(rng: np.random.Generator, series: int, factors: int) -> np.ndarray:
    """Each series loads on one factor for sure, and on each other with probability 0.25."""
    support = rng.random((series, factors)) < 0.25
    support[np.arange(series), np.arange(series) % factors] = True
    return support * rng.uniform(0.5, 1.5, support.shape) * rng.choice([-1, 1], support.shape)


def scores(rng: np.random.Generator, dynamics: str, periods: int, count: int) -> np.ndarray:
    """`count` independent processes with unit variance: `[periods, count]`."""
    shocks = rng.normal(size=(periods + BURN_IN, count))
    path = np.zeros_like(shocks)
    if dynamics == "long_memory":
        # Fractional noise with d = 0.45, from its moving-average weights.
        lags = np.arange(1, len(shocks))
        weights = np.append(1, np.cumprod((lags - 0.55) / lags))
        path = np.stack([np.convolve(column, weights)[: len(shocks)] for column in shocks.T], 1)
    elif dynamics == "linear":
        for t in range(2, len(path)):
            path[t] = 1.1 * path[t - 1] - 0.4 * path[t - 2] + shocks[t]
    elif dynamics == "nonlinear":
        # Hénon's map is chaotic and of second order: predictable, but not by a straight line.
        for t in range(2, len(path)):
            step = 1 - 1.4 * path[t - 1] ** 2 + 0.3 * path[t - 2] + 0.01 * shocks[t]
            path[t] = np.clip(step, -1.3, 1.3)
    else:
        raise ValueError(f"Unknown dynamics {dynamics!r}. Choose from {DYNAMICS}.")
    return path[BURN_IN:] / path[BURN_IN:].std(0)


def planted(
    seed: int, shape: tuple[int, int, int], factors: int = 3, noise: float = 0.3
) -> Planted:
    """Sparse loadings on functional factors, each made of five autoregressive waves."""
    rng, (periods, series, size) = np.random.default_rng(seed), shape
    waves = np.cos(np.pi * np.outer(np.arange(5), np.linspace(0, 1, size)))
    amplitudes = scores(rng, "linear", periods, 5 * factors).reshape(periods, factors, 5)
    loadings = sparse_loadings(rng, series, factors)
    y = loadings @ (amplitudes / np.sqrt(np.arange(1, 6)) @ waves) + noise * rng.normal(size=shape)
    return Planted(y.astype(np.float32), loadings)


def dynamic(
    seed: int, dynamics: str, shape: tuple[int, int, int] = (120, 20, 24), factors: int = 2
) -> Float[np.ndarray, "periods series grid"]:
    """Factors of fixed shape whose sizes follow the given dynamics, under light noise."""
    rng, (periods, series, size) = np.random.default_rng(seed), shape
    shapes = 0.3 + np.sin(np.pi * np.outer(np.arange(1, factors + 1), np.linspace(0, 1, size)))
    curves = scores(rng, dynamics, periods, factors)[..., None] * shapes
    y = sparse_loadings(rng, series, factors) @ curves + 0.1 * rng.normal(size=shape)
    return y.astype(np.float32)
