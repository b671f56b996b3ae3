"""Principal components across series, turned towards sparse loadings."""

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from df2m_jax import linalg
from df2m_jax.linalg import ratio


def strength(loadings: Float[Array, "series factors"]) -> Float[Array, " factors"]:
    """How much a unit of each factor moves the panel."""
    return jnp.sqrt((loadings**2).sum(0) + 1e-20)


def principal_factors(
    inside: Float[Array, "series modes periods"], count: int, samples: Array, size: int
) -> tuple[Float[Array, "series factors"], Float[Array, "factors modes periods"]]:
    """Factors with unit variance at each grid point. Those that noise could explain are zero."""
    series = len(inside)
    flat = inside.reshape(series, -1).T
    start = jnp.cos(jnp.outer(jnp.arange(series), jnp.arange(count) + 0.5) ** 1.5)
    directions, energy = linalg.leading_directions(flat, start.astype(flat.dtype))
    # Independent series give no eigenvalue beyond the Marchenko-Pastur edge. Their level is
    # what the earlier factors leave of the series that a direction draws on.
    taken = directions**2 * energy
    total = (flat**2).sum(0)[:, None]
    left = jnp.maximum(total - jnp.cumsum(taken, 1) + taken, 1e-5 * total)
    noise = (directions**2 * left).sum(0) * series / ((series - jnp.arange(count)) * samples)
    real = energy > noise * (samples**0.5 + series**0.5) ** 2
    real = (jnp.cumsum(~real.at[0].set(True)) == 0) & (energy > 1e-6)
    lengths = jnp.sqrt(jnp.where(real, energy, 0))
    rotation = _sparse_rotation(directions * lengths, noise[real.sum()], samples, real)
    loadings = (directions * lengths) @ rotation
    scores = ratio(flat @ directions, lengths) @ rotation @ _inverse(rotation.T @ rotation)
    order = jnp.argsort(-strength(loadings))
    unit = jnp.sqrt(samples * size / inside.shape[1])
    return loadings[:, order] / unit, unit * scores.T[order].reshape(count, *inside.shape[1:])


def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    whiten = linalg.whitener(matrix)
    return whiten.T @ whiten


def _sparse_rotation(
    loadings: Float[Array, "series factors"], noise: Array, samples: Array, real: Array
) -> Float[Array, "factors factors"]:
    """A nearly orthogonal matrix that sends as many loadings as it can to zero.

    The likelihood cannot tell rotations apart, so coordinate ascent would never find this one.
    The objective imitates the ELBO: a nonzero loading costs about the log of its size over its
    error, and correlation between factors costs in proportion to the data.
    """
    identity = jnp.eye(len(real), dtype=loadings.dtype)
    steps, free = 300, jnp.outer(real, real)
    widest = (loadings**2).mean() + 1e-6
    narrowest = jnp.clip(noise, 1e-4 * widest, widest)

    def rotation_for(change: Array) -> Array:
        columns = identity + free * change
        return columns / jnp.linalg.norm(columns, axis=0)

    def cost(change: Array, progress: Array) -> Array:
        rotation = rotation_for(change)
        width = widest * (narrowest / widest) ** progress
        departure = rotation.T @ rotation - identity
        firmness = jnp.clip(samples / 2, 10 * len(loadings), 30 * len(loadings))
        return jnp.log(width + (loadings @ rotation) ** 2).sum() + firmness * (departure**2).sum()

    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def step(carry: tuple, progress: Array) -> tuple[tuple, None]:
        change, moments = carry
        update, moments = optimiser.update(jax.grad(cost)(change, progress), moments)
        return (change + update, moments), None

    start = 0 * identity, optimiser.init(identity)
    (change, _), _ = lax.scan(step, start, jnp.linspace(0, 1, steps, dtype=identity.dtype))
    return rotation_for(change)
