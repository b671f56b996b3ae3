"""The state that both solvers start from: an SVD, turned towards sparse loadings."""

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from df2m_jax import linalg
from df2m_jax.config import Config, trains_jointly, uses
from df2m_jax.inference import priors, terms
from df2m_jax.inference.loadings import LOGIT_LIMIT
from df2m_jax.inference.state import Data, Kernels, Loadings, Noise, Sites, State
from df2m_jax.knobs import K
from df2m_jax.linalg import ratio, weighted_mean
from df2m_jax.model import history
from df2m_jax.model.buffet import Sticks
from df2m_jax.model.deep import initial_deep
from df2m_jax.model.spatial import Spatial, empirical_basis, kernel_basis


def initial_state(
    key: PRNGKeyArray, config: Config, data: Data, weights: Float[Array, "series periods"]
) -> State:
    _, series, size = data.values.shape
    modes, count = min(config.inducing_points, size), min(config.factors, series)
    dtype = data.values.dtype
    spatial = Spatial(jnp.log(jnp.asarray(2 / modes, dtype)), jnp.zeros((), dtype))
    tamed = data.values * weights.T[..., None]
    if config.spatial_kernel == "empirical":
        basis = empirical_basis(tamed.reshape(-1, size), modes)
    else:
        basis = kernel_basis(config.spatial_kernel, spatial, data.positions, modes)

    inside, outside = terms.project(tamed, basis)
    seen = (weights > 0).any(0)
    loadings, factors = _principal_factors(inside, count, seen.sum(dtype=dtype) * modes, size)
    residual = inside - jnp.einsum("jr,rkt->jkt", loadings, factors)
    # The SVD fits some of the noise, and with few series all of it.
    left = weighted_mean(residual**2 + 0.02 * inside**2, weights[:, None], 2) + 1e-3
    noise = _initial_noise(config, left, outside / max(size - modes, 1), weights)

    names, own_names = priors.factor_names(config, data), priors.own_names(config, data)
    part_weights = jnp.array(
        [(2.0 if part == "white" else 1.0) * getattr(K, "x_" + part) for part in names], dtype
    )
    part_weights = (part_weights / part_weights.sum())[:, None, None]
    if uses(config, "own_kernels"):
        energy = weighted_mean(factors**2, seen, 2) + 1e-3
        by_factor, by_mode = energy.mean(1, keepdims=True), energy.mean(0)
        part_weights *= by_factor * by_mode / (energy.mean() * basis.spectrum)
    by_series = left.mean(1) / left.mean()
    kernels = Kernels(
        spatial=spatial,
        weights=part_weights,
        shocks=jnp.zeros_like(factors[:, 0]),
        own_weights=jnp.tile(left.mean(0) / (2 * len(own_names)), (len(own_names), 1))
        * jnp.array([getattr(K, "e_" + p) for p in own_names])[:, None],
        own_scale=by_series,
        reader=history.calibrate(
            history.snapshots(factors, basis.curves), strength(loadings), data.time, seen
        ),
        deep=None,
    )
    sparse = Loadings(
        logits=jnp.where(loadings == 0, -LOGIT_LIMIT, LOGIT_LIMIT).astype(dtype),
        mean=loadings,
        variance=jnp.zeros_like(loadings),
        sticks=Sticks(jnp.full(count, config.concentration, dtype), jnp.ones(count, dtype)),
        prior_variance=ratio((loadings**2).sum(), (loadings != 0).sum()) + 1e-3,
    )
    sites = Sites(factors, jnp.zeros_like(factors))
    state = State(basis, kernels, sparse, noise, sites, factors, 0 * inside, data.values)
    if trains_jointly(config):
        deep = initial_deep(key, config, priors.encoder_history(config, state, factors)[-1])
        state = state._replace(kernels=kernels._replace(deep=deep))
    return state


def strength(loadings: Float[Array, "series factors"]) -> Float[Array, " factors"]:
    """How much a unit of each factor moves the panel."""
    return jnp.sqrt((loadings**2).sum(0) + 1e-20)


def _initial_noise(config: Config, inside: Array, outside: Array, weights: Array) -> Noise:
    if not uses(config, "noise"):
        series = jnp.full_like(inside[:, 0], inside.mean())
        return Noise(series, jnp.ones(inside.shape[1] + 1, inside.dtype), weights)
    series = inside.mean(1) / inside.mean()
    beyond = weighted_mean(outside / series[:, None], weights, None)
    modes = jnp.append(0.6 * inside.mean(0), jnp.where(beyond > 1e-6, beyond, inside[:, -1].mean()))
    return Noise(series, modes, weights)


def _principal_factors(
    inside: Float[Array, "series modes periods"], count: int, samples: Array, size: int
) -> tuple[Float[Array, "series factors"], Float[Array, "factors modes periods"]]:
    """Factors with unit variance at each grid point. Those that noise could explain are zero."""
    series = len(inside)
    flat = inside.reshape(series, -1).T
    start = jnp.cos(jnp.outer(jnp.arange(series), jnp.arange(count) + 0.5) ** 1.5)
    directions, energy = linalg.leading_directions(flat, start.astype(flat.dtype))
    # Pure noise has no eigenvalue beyond the Marchenko-Pastur edge.
    later = (flat**2).sum() - jnp.cumsum(energy) + energy
    noise = jnp.maximum(later, 1e-5 * later[0]) / ((series - jnp.arange(count)) * samples)
    real = energy > K.edge * noise * (samples**0.5 + series**0.5) ** 2
    real = (
        (jnp.arange(count) < jnp.where(real, jnp.arange(count) + 1, 1).max())
        & (energy > 1e-6)
        & (jnp.arange(count) < K.live)
    )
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
    steps, free = K.rot, jnp.outer(real, real) * K.turn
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
