"""Train the encoders and their networks on forecast loss, and weigh them on held-out periods."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from df2m_jax.model import knots
from df2m_jax.model.factor.encoders import Encoder
from df2m_jax.model.knots import Knots
from df2m_jax.model.means.dynamics import folds, networks
from df2m_jax.model.means.dynamics.averages import stacking_weight
from df2m_jax.model.means.dynamics.examples import Batch, Examples
from df2m_jax.model.means.dynamics.networks import LEARNED, Weights
from df2m_jax.model.means.dynamics.state import Networks
from df2m_jax.numerics.linalg import ratio, weighted_mean

STEPS = 400
"""For each member. The cost of training is then the same for any panel."""
LEARNING_RATE = 0.008
DECAY = 1.8
"""The weight decay is this times a cell's inputs over the periods, since errors within a period
move together. The less there is to learn from, the nearer the network stays to the regression."""
SPARSITY = 0.4
"""A group lasso: each step shortens every input's row of weights by this times the learning rate.
The weights of an input that does not help the forecast then shrink to zero."""
INPUT_NOISE = 0.15
"""Noise added to standardised inputs in training. Without it, networks overfit a single series."""
HUBER = 3.0
"""The loss of the mean turns from squared to absolute at this many times the expected error."""
MEAN_LOSS = 0.2
"""Its weight beside the quantile loss."""
SCALING_BATCHES, HELD_OUT_BATCHES = 16, 64
"""So many give the inputs' means and spreads, and each member's errors on its fold."""


def fit(key: PRNGKeyArray, encoder: Any, examples: Examples) -> Networks:
    """A member for each fold, trained on the other folds."""
    (rows, series, _), dtype = examples.values.shape, examples.values.dtype
    by_curve, fold = examples.weights.mean(2), folds.fold_of_rows(rows)[:, None]
    scaling_key, noise_key, member_key = jax.random.split(key, 3)

    def together(key: PRNGKeyArray, weights: Array, batches: int, held_out: Any) -> Batch:
        curves, points = (lax.collapse(a, 0, 2) for a in examples.draw(key, weights, batches))
        return examples.batch(curves, points, held_out)

    sample = together(scaling_key, by_curve, SCALING_BATCHES, 0)
    ensemble, units = _untrained(examples, sample), networks.output_scale(examples.error_scale)
    # Normal variates are slow to make, so one batch of them serves every step: the cells differ.
    first = jax.tree.map(lambda cells: cells[: len(cells) // SCALING_BATCHES], sample.inputs)
    noise = INPUT_NOISE * jax.random.normal(noise_key, first.cells.shape, dtype)

    def quantiles(weights: Weights, batch: Batch, noise: Any, key: PRNGKeyArray | None) -> Knots:
        cells = networks.standardised(ensemble, batch.inputs.cells) + noise
        change, shape = networks.outputs(encoder, weights, batch.inputs._replace(cells=cells), key)
        change *= units[batch.inputs.series, None]
        location = batch.linear + change - networks.WITHHELD * batch.departure
        return location[..., None] + batch.error_scale[..., None] * shape

    def loss(weights: Weights, batch: Batch, sign: Array, key: PRNGKeyArray | None) -> Array:
        found = _bounded(quantiles(weights, batch, sign * noise, key), batch)
        unit = units[batch.inputs.series, None]
        error, threshold = knots.expectation(found) - batch.values, HUBER * batch.volatility
        huber = HUBER * jnp.sqrt(threshold**2 + error**2 + 1e-12)
        return (batch.used * (_pinball(found, batch.values) + MEAN_LOSS * huber) / unit).mean()

    def rate(step: Array) -> Array:
        return LEARNING_RATE * jnp.minimum(20 * (step + 1) / STEPS, 1 - step / STEPS).astype(dtype)

    decay = DECAY * noise.shape[-1] / by_curve.any(1).sum(dtype=dtype).clip(1)
    optimiser = optax.flatten(optax.adamw(rate, b2=0.99, weight_decay=decay))

    def train(key: PRNGKeyArray, held_out: Array) -> tuple[Weights, Batch, Knots]:
        start_key, batch_key, dropout_key = jax.random.split(key, 3)

        def step(carry: tuple, row: tuple[Array, Array, Array]) -> tuple[tuple, None]:
            (weights, moments), sign = carry, (1 - 2 * (row[0] % 2)).astype(dtype)
            key = None if _is_built_in(encoder) else jax.random.fold_in(dropout_key, row[0])
            gradient = jax.grad(loss)(weights, examples.batch(*row[1:], held_out), sign, key)
            changes, moments = optimiser.update(gradient, moments, weights)
            weights = optax.apply_updates(weights, changes)
            return (networks.thresholded(weights, SPARSITY * rate(row[0])), moments), None

        weights = networks.initial_weights(start_key, encoder, first, series)
        drawn = examples.draw(batch_key, by_curve * (fold != held_out), STEPS)
        (weights, _), _ = lax.scan(
            step, (weights, optimiser.init(weights)), (jnp.arange(STEPS, dtype=jnp.int32), *drawn)
        )
        own = by_curve * (fold == held_out)
        batch = together(batch_key, own, HELD_OUT_BATCHES, held_out)
        batch = batch._replace(used=batch.used * ratio(own.sum(), by_curve.sum()))
        return weights, batch, quantiles(weights, batch, 0, None)

    keys = jax.random.split(member_key, folds.FOLDS)
    weights, *held_out = jax.vmap(train)(keys, jnp.arange(folds.FOLDS, dtype=jnp.int32))
    batch, found = jax.tree.map(lambda cells: lax.collapse(cells, 0, 2), held_out)
    shares = _shares(batch, found, units[batch.inputs.series, None], rows)
    return ensemble._replace(parameters=weights, weight=shares[0], shape_weight=shares[1])


def _is_built_in(encoder: Any) -> bool:
    """Then it needs no key for dropout, which would be slow to split at each step."""
    return isinstance(encoder, Encoder) and not encoder.dropout


def _untrained(examples: Examples, sample: Batch) -> Networks:
    cells, used = sample.inputs.cells, sample.used[..., None]
    center = weighted_mean(cells, used, (0, 1))
    spread = jnp.sqrt(weighted_mean((cells - center) ** 2, used, (0, 1)))
    # A predictor that hardly varies, as solar power at midnight, must not be magnified.
    least = jnp.sqrt(weighted_mean(sample.volatility**2, sample.used, None)) / 2 + 1e-6
    none = jnp.zeros((), cells.dtype)
    scale, trained = jnp.maximum(spread, least), examples.weights.any((0, 2))
    return Networks({}, center, scale, examples.loadings, trained, trained, none, none)


def _bounded(quantiles: Knots, batch: Batch) -> Knots:
    """Within the bounds. A quantile beyond one keeps its gradient unless the reading is on it."""
    low, high, values = (cells[..., None] for cells in (*batch.limits, batch.values))
    inside = quantiles.clip(low, high)
    censored = (inside != quantiles) & (jnp.abs(values - inside) < networks.ROUNDING)
    return lax.stop_gradient(inside) + jnp.where(
        censored, 0, quantiles - lax.stop_gradient(quantiles)
    )


def _pinball(quantiles: Knots, values: Array) -> Array:
    """The quantile loss of the learned knots. The outer ones, which lose little, count for more."""
    misses = values[..., None] - quantiles[..., LEARNED]
    levels, scores = (a[LEARNED].astype(values.dtype) for a in (knots.LEVELS, knots.SCORES))
    return (2 * np.exp(scores**2 / 4) * jnp.maximum(levels * misses, (levels - 1) * misses)).mean(
        -1
    )


def _shares(
    batch: Batch, quantiles: Knots, unit: Float[Array, "curves 1"], rows: int
) -> tuple[Array, Array]:
    """The weight of the correction, by least squares, and then of the shape, by quantile loss."""

    def mixed(weight: Any, shape_weight: float) -> tuple[Array, Knots]:
        return networks.mixed(
            batch.linear, quantiles, batch.error_scale, batch.limits, weight, shape_weight
        )

    change = (mixed(1, 0)[0] - batch.linear) / unit
    gain, distance = (
        jax.ops.segment_sum((batch.used * change * other).sum(1), batch.periods, rows)
        for other in ((batch.values - batch.linear) / unit, change)
    )
    weight = _of_ensemble(stacking_weight(gain, distance))

    def loss(shape_weight: float) -> Array:
        mean, about = mixed(weight, shape_weight)
        losses = _pinball(_bounded(mean[..., None] + about, batch), batch.values)
        return (batch.used * losses / unit).mean()

    # The least of the parabola through three values of this convex function.
    none, half, whole = map(loss, (0.0, 0.5, 1.0))
    least = 0.5 + (none - whole) / (4 * (none - 2 * half + whole).clip(1e-9))
    return weight, _of_ensemble(least.clip(0, 1) * batch.used.any())


def _of_ensemble(weight: Array) -> Array:
    """From the weight of one member, which is noisier than the mean of all.

    A weight under a half is raised to its geometric mean with a half. A weight of zero stays zero.
    """
    return jnp.maximum(weight, jnp.sqrt(weight / 2 + 1e-12) - 1e-6)
