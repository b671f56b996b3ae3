"""Fixed-point updates of the temporal kernels' weights.

A variance is multiplied by the squared error found in its direction over the error expected
there (the Fellner-Schall update). That needs no step size and settles in a few iterations.
"""

import jax.numpy as jnp
from jaxtyping import Array

from df2m_jax import linalg
from df2m_jax.inference.processes import Solution
from df2m_jax.inference.state import Kernels, State
from df2m_jax.knobs import K


def _growth(found: Array, expected: Array, axis: int | tuple[int, ...] = ()) -> Array:
    """The damped update, pooled over `axis`. Where the data are silent it is 1."""
    found, expected = (jnp.maximum(x, 0).sum(axis, keepdims=True) for x in (found, expected))
    return jnp.clip((found + K.eps) / (expected + K.eps), 0.1, 10) ** K.damp


def update_factor_weights(kernels: Kernels, factors: Solution) -> Kernels:
    """Each part's weight is a term for the factor times a term for the mode."""
    found, expected = (kernels.weights * values for values in factors.evidence)
    share = kernels.weights.sum(2, keepdims=True) / kernels.weights.sum((0, 2), keepdims=True)
    tot = expected.sum((0, 2), keepdims=True)
    target = (share * tot).sum(1, keepdims=True) / tot.sum()
    pull = K.pool * jnp.minimum(target / (share + 1e-20), 100) / found.shape[2]
    growth = _growth(found + pull, expected + K.pool / found.shape[2], axis=2)
    if found.shape[2] > 1:
        growth *= _growth(found / growth, expected, axis=1)
    weights = kernels.weights * growth
    if found.shape[2] > 1:
        weights = weights.at[1].max(K.lev * weights.sum(0) / (1 + K.lev))
    # The first part is white, and float32 needs it to stay a visible share of the whole.
    floor = 10 * linalg.jitter(weights.dtype) * weights.sum(0)
    return kernels._replace(weights=weights.at[0].max(floor))


def update_shocks(state: State, factors: Solution) -> Kernels:
    """Give a factor more white variance in the periods where it jumped and came back."""
    kernels, smoothed = state.kernels, factors.smoothed
    inflation = 1 + kernels.shocks
    white = kernels.weights[0] * state.basis.spectrum
    # Modes count by their size: a holiday shows in the leading few, and the rest would dilute it.
    importance = linalg.ratio(white, white.max(1, keepdims=True)) ** K.imp
    variance = (importance * white)[..., None] * inflation[:, None]
    found = (variance * smoothed.dual**2).sum(1)
    expected = (variance * smoothed.slack * factors.sites.precision).sum(1)
    inflation = (inflation * found + K.nu) / (expected + K.nu) / K.thr
    return kernels._replace(shocks=jnp.clip(inflation - 1, 0, 1e4))


def update_own_weights(state: State, own: Solution) -> Kernels:
    """A weight for each part and mode, and a scale for each series."""
    kernels, smoothed = state.kernels, own.smoothed
    growth = _growth(*(kernels.own_weights * values for values in own.evidence))
    found = (smoothed.dual * smoothed.mean).sum((1, 2))
    expected = (smoothed.variance * own.sites.precision).sum((1, 2))
    overall = (found.sum() + 1) / (expected.sum() + 1)
    scale = kernels.own_scale * _growth(found / overall + 1, expected + 1)
    w = kernels.own_weights * growth
    w = w.at[0].max(K.elev * (w[1:].sum(0) + state.noise.modes[:-1]))
    return kernels._replace(own_weights=w, own_scale=scale)
