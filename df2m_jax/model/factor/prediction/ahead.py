"""The joint distribution of the coefficients of future periods.

Given its inputs, each column is a Gaussian process, so its future is jointly Gaussian. The lag
and deep parts take the factors themselves as inputs. For them each path is rolled forward on its
own values, with innovations whose covariance is taken along the path of means.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from df2m_jax.config import uses
from df2m_jax.model.factor import elbo, priors
from df2m_jax.model.factor.closed_form.idiosyncratic import idiosyncratic_sites
from df2m_jax.model.factor.kernels import history
from df2m_jax.model.factor.kernels.deep import Codes, is_recurrent, resume
from df2m_jax.model.factor.kernels.temporal import PARTS, Features
from df2m_jax.model.factor.smoothing import Factored
from df2m_jax.model.factor.state import FactorModel, Sites
from df2m_jax.numerics import blocks, linalg, loops
from df2m_jax.numerics.sharding import map_series

MOST_FLOATS = 4_000_000
"""The columns' covariances over the horizon are factorised in parts if together they are larger."""


class Gaussian(NamedTuple):
    """Independent columns, each jointly Gaussian over the horizon."""

    mean: Float[Array, "members modes horizon"]
    variance: Float[Array, "members modes horizon"]
    root: Float[Array, "members modes horizon horizon"] | None
    """The Cholesky factors of the covariances, or None for a process that is switched off."""

    def deviations(
        self, variates: Float[Array, "horizon members modes"]
    ) -> Float[Array, "members modes horizon"]:
        assert self.root is not None
        return jnp.einsum("mkhi,imk->mkh", self.root, variates)


def future_calendar(model: FactorModel, covariates: Float[Array, "horizon features"]) -> Features:
    steps = jnp.arange(1, len(covariates) + 1, dtype=model.data.time.dtype)
    return Features(model.data.time[-1] + steps, model.covariate_scaling.standardise(covariates))


def _given_past(
    weights: Float[Array, "columns parts"],
    parts: Float[Array, "parts horizon both"],
    whiten: Float[Array, "columns length length"],
) -> tuple[Float[Array, "columns horizon"], Float[Array, "columns horizon horizon"]]:
    """Each column's variance over the horizon, and the root of its covariance, given the past.

    `parts` are the kernel's, between the future and the past followed by the future.
    """

    def columns(weights: Array, whiten: Array) -> tuple[Array, Array]:
        cross, prior = jnp.split(jnp.tensordot(weights, parts, 1), [whiten.shape[-1]], axis=-1)
        explained = cross @ whiten.mT
        # Rounding must not leave a variance at or below zero.
        floor = linalg.jitter(prior.dtype) * linalg.diagonal(prior) / 10 + 1e-12
        variance = jnp.maximum(linalg.diagonal(prior) - (explained**2).sum(-1), floor)
        covariance = prior - explained @ explained.mT
        covariance = linalg.add_diagonal(covariance, variance - linalg.diagonal(covariance))
        return variance, linalg.covariance_root(covariance)

    if len(weights) * parts[0].size <= MOST_FLOATS:
        return columns(weights, whiten)
    return loops.map_rows(lambda one: columns(*one), (weights, whiten))


def idiosyncratic_future(model: FactorModel, future: Features) -> Gaussian:
    """The idiosyncratic process, conditioned exactly on the curves that the series has."""
    config, data, state = model.config, model.data, model.state
    if not uses(config, "idiosyncratic"):
        mean = jnp.zeros(
            (*state.idiosyncratic.shape[:2], len(future.time)), state.idiosyncratic.dtype
        )
        return Gaussian(mean, mean, None)
    past, names = (
        priors.last_block(priors.calendar(config, data)),
        priors.idiosyncratic_names(config, data),
    )
    both = jax.tree.map(lambda *rows: jnp.concatenate(rows), past, future)
    parts = priors.covariances(names, config, data, state, both, both)
    weights, length = state.kernels.idiosyncratic_weights.T, len(past.time)
    kernel = priors.idiosyncratic_kernel(state, parts[..., :length])
    sites = idiosyncratic_sites(state, elbo.project(state.filled, state.basis).inside)

    def one_series(inputs: tuple[Array, Sites], shared: tuple[Array, Array, Array]) -> Gaussian:
        (scale, (targets, precision)), (kernel, weights, parts) = inputs, shared
        factored = Factored.of(scale * kernel[:, :length], precision)
        mean = jnp.matvec(scale * kernel[:, length:], factored.solve(targets)[1])
        return Gaussian(mean, *_given_past(scale * weights, parts, factored.whiten))

    by_series = state.kernels.idiosyncratic_scale, blocks.last(sites, length)
    return map_series(jax.checkpoint(one_series), by_series, (kernel, weights, parts[:, length:]))


class FactorFuture(NamedTuple):
    """The factors' future along the path of means, and what is needed to simulate others."""

    gaussian: Gaussian
    past: Features
    future: Features
    dual: Float[Array, "factors modes length"]
    prior_variance: Float[Array, "factors horizon"]


def factor_future(model: FactorModel, future: Features) -> FactorFuture:
    config, data, state = model.config, model.data, model.state
    names, weights = priors.factor_names(config, data), priors.column_weights(state)
    past = priors.last_block(priors.factor_features(config, data, state))
    sites, shocks = blocks.last((state.sites, state.kernels.shocks), len(past.time))
    length = len(past.time)
    parts = priors.covariances(names, config, data, state, past, past)
    prior = priors.factor_prior(weights, parts, shocks)
    factored = Factored.of(prior, sites.precision)
    _, dual = factored.solve(sites.targets)

    no_innovations = jnp.zeros((*dual.shape[:2], len(future.time)), dual.dtype)
    mean, future = roll_forward(model, past, future, dual, no_innovations)
    both = jax.tree.map(lambda *rows: jnp.concatenate(rows), past, future)
    parts = priors.covariances(names, config, data, state, future, both)
    spread = _given_past(lax.collapse(weights, 1).T, parts, lax.collapse(factored.whiten, 0, 2))
    gaussian = Gaussian(mean, *(leaf.reshape(*mean.shape[:2], *leaf.shape[1:]) for leaf in spread))
    prior_variance = state.kernels.weights[..., -1].T @ linalg.diagonal(parts[..., length:])
    prior_variance = jnp.broadcast_to(prior_variance, mean[:, 0].shape)
    return FactorFuture(gaussian, past, future, dual, prior_variance)


def has_feedback(model: FactorModel) -> bool:
    """Whether the factors' past values enter their kernel."""
    return any(PARTS[name].autoregressive for name in priors.factor_names(model.config, model.data))


def roll_forward(
    model: FactorModel,
    past: Features,
    future: Features,
    dual: Float[Array, "factors modes length"],
    innovations: Float[Array, "factors modes horizon"],
    unseen: Float[Array, "factors modes"] | float = 0.0,
) -> tuple[Float[Array, "factors modes horizon"], Features]:
    """One path: each period is κ(new history, old histories) Σ_X⁻¹ μ, plus its innovation.

    `unseen` is added to the last period's factors, from which the path starts.
    """
    config, data, state = model.config, model.data, model.state
    names, weights = priors.factor_names(config, data), priors.column_weights(state)
    input_scaling, deep, length = state.kernels.input_scaling, state.kernels.deep, len(past.time)
    inputs = priors.encoder_history(config, data, state, state.factors)[-1]
    memory: PyTree = jnp.pad(inputs, ((0, len(future.time)), (0, 0)))
    if deep is not None and is_recurrent(config):
        memory = priors.encoder_state(config, data, deep, inputs)

    def encoded(memory: PyTree, index: Array, row: Array) -> tuple[Codes, PyTree]:
        """The code of one more period. An encoder without a state reads all its inputs again."""
        assert deep is not None and past.codes is not None
        if is_recurrent(config):
            codes, states = resume(config, deep, row, memory)
            return codes, jax.tree.map(lambda rows: rows[0], states)
        inputs, unused = memory.at[index].set(row[0]), past.codes[:1]
        # Most of a path's cost is then the encoder, which often has no weight at all.
        codes = lax.cond(
            model.deep_weight > 0,
            lambda: priors.codes(config, data, deep, inputs)[index, None],
            lambda: unused,
        )
        return codes, inputs

    def advance(carry: tuple[Array, PyTree], step: tuple) -> tuple[tuple[Array, PyTree], tuple]:
        (latest, memory), (index, time, covariates, innovation) = carry, step
        snapshot = history.snapshots(latest[..., None], state.basis.curves)
        now = Features(time[None], covariates[None])
        if uses(config, "lag"):
            now = now._replace(
                lagged_factors=history.lag_inputs(input_scaling, snapshot, now.time - 1)
            )
        if deep is not None:
            codes, memory = encoded(memory, index, history.encoder_inputs(input_scaling, snapshot))
            now = now._replace(codes=codes)
        cross = priors.covariances(names, config, data, state, now, past)[:, 0]
        latest = (weights * jnp.einsum("qs,rks->qrk", cross, dual)).sum(0) + innovation
        return (latest, memory), (latest, jax.tree.map(lambda row: row[0], now))

    rows = length + jnp.arange(len(future.time))
    steps = rows, future.time, future.covariates, jnp.moveaxis(innovations, -1, 0)
    _, (path, features) = lax.scan(advance, (state.factors[..., -1] + unseen, memory), steps)
    return jnp.moveaxis(path, 0, -1), features


def factor_path(
    model: FactorModel,
    factors: FactorFuture,
    innovations: Float[Array, "factors modes horizon"],
    variates: Float[Array, "factors modes"],
) -> Float[Array, "factors modes horizon"]:
    """The factors, from their innovations and the variates of any empty periods before them."""
    if not has_feedback(model):
        return factors.gaussian.mean + innovations
    unseen = _unseen_spread(model) * variates
    return roll_forward(model, factors.past, factors.future, factors.dual, innovations, unseen)[0]


def _unseen_spread(model: FactorModel) -> Float[Array, "factors modes"]:
    """The standard deviation of the innovations that feedback sums after the last reading."""
    state, seen = model.state, model.state.noise.weights.any(0)
    accumulated = (
        jnp.argmax(seen[::-1]).astype(state.factors.dtype) * priors.column_weights(state)[0]
    )
    stationary = linalg.weighted_mean(state.factors**2, seen, 2)
    return jnp.sqrt(jnp.minimum(accumulated, stationary) + 1e-20)
