"""The deep part: an encoder of recent curves, and a network from its code to each cell's quantiles.

The regression gives a cell's location. The network adds a correction, and the shape of T as knots.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray

from df2m_jax.model import knots
from df2m_jax.model.factor import modules
from df2m_jax.model.knots import Knots
from df2m_jax.model.means.dynamics.state import Networks

WIDTHS = 48, 24
GRID_WAVES = 8
"""A cell's place on the curve enters through this many cosines."""
BEND = 1.5
"""In standard deviations. Beyond it inputs are compressed, so that a spike moves little."""
LARGEST_LOG_STEP = 3.0
"""A step between two quantiles is within a factor of e to this power of the Gaussian's."""
WITHHELD = 0.35
"""The share of the regression's predicted change that a network has to find for itself. Its errors
then differ from the regression's, and their mix is better than either."""
LEARNED = slice(1, -1)
"""The knots that the network gives. The outer two continue the slope of their neighbours."""
ROUNDING, LEAST_UNIT = 1e-5, 1e-3
"""In standard deviations of a series: a reading this close to a bound is on it, and errors this
small are not worth learning from."""

Weights = dict[str, Any]


class Inputs(NamedTuple):
    """What a network sees of some points of some curves."""

    cells: Float[Array, "curves points inputs"]
    """The regression's predictors and prediction, the covariates around, and the usual error."""
    sequence: Float[Array, "curves periods features"]
    series: Int[Array, " curves"]
    positions: Float[Array, "#curves points"]


class CellNetwork(nn.Module):
    """Two ReLU layers from a cell's inputs and its curve's code to the correction and the steps.

    `init` gives each weight's standard deviation. One draw for them all is quicker to compile.
    """

    series: int

    @nn.compact
    def __call__(self, inputs: Inputs, code: Float[Array, "curves code"]) -> Array:
        dtype = inputs.cells.dtype

        def weights(name: str, *shape: int, spread: float = 0.0) -> Array:
            return self.param(name, nn.initializers.constant(spread), shape, dtype)

        waves = jnp.cos(jnp.pi * inputs.positions[..., None] * jnp.arange(GRID_WAVES, dtype=dtype))
        (first, second), count = WIDTHS, inputs.cells.shape[-1]
        spread, outputs = 0.5 / count**0.5, len(knots.SCORES[LEARNED]) + 1
        by_curve = weights("series", self.series, first)[inputs.series]
        by_curve += code @ weights("code", code.shape[-1], first, spread=spread)
        hidden = inputs.cells @ weights("cells", count, first, spread=spread) + by_curve[:, None]
        hidden = nn.relu(hidden + waves @ weights("position", GRID_WAVES, first, spread=2 * spread))
        deeper = hidden @ weights("second", first, second, spread=first**-0.5)
        deeper = nn.relu(deeper + weights("bias", 1, 1, second))
        found = hidden @ weights("skip", first, outputs) + deeper @ weights("last", second, outputs)
        return found + weights("offset", 1, 1, outputs)


def _codes(encoder: Any, weights: Any, inputs: Inputs, key: PRNGKeyArray | None) -> Array:
    """The encoder's output after the last of each curve's recent periods."""

    def one(sequence: Array, key: PRNGKeyArray | None) -> Array:
        return jnp.asarray(modules.apply(encoder, weights, sequence, key), sequence.dtype)[-1]

    keys = None if key is None else jax.random.split(key, len(inputs.sequence))
    return jax.vmap(one)(inputs.sequence, keys)


def initial_weights(key: PRNGKeyArray, encoder: Any, inputs: Inputs, series: int) -> Weights:
    """The last layer is zero, so training starts from the regression's Gaussian."""
    first, second = jax.random.split(key)
    weights = modules.initial_weights(encoder, first, inputs.sequence[0])
    weights = jax.tree.map(lambda leaf: leaf.astype(inputs.cells.dtype), weights)
    code = jax.eval_shape(lambda weights: _codes(encoder, weights, inputs, None), weights)
    cell = CellNetwork(series).init(second, inputs, jnp.zeros(code.shape, code.dtype))
    spreads, unravel = ravel_pytree(cell["params"])
    draws = jax.random.normal(second, spreads.shape, spreads.dtype)
    return {"encoder": weights, "cell": unravel(spreads * draws)}


def thresholded(weights: Weights, length: Float[Array, ""]) -> Weights:
    """With each input's row of first-layer weights shortened by `length`, down to zero."""
    rows = weights["cell"]["cells"]
    rows *= (1 - length / jnp.sqrt((rows**2).sum(1, keepdims=True) + 1e-12)).clip(0)
    return weights | {"cell": weights["cell"] | {"cells": rows}}


def output_scale(error_scale: Float[Array, "series grid"]) -> Float[Array, " series"]:
    """The unit of a series' correction and of its loss, so that each series counts alike."""
    return jnp.sqrt((error_scale**2).mean(1)) + LEAST_UNIT


def standardised(networks: Networks, cells: Array) -> Array:
    """With the slope cut to a third beyond `BEND`."""
    cells = (cells - networks.input_center) * (1 / networks.input_scale)
    return (cells + 2 * cells.clip(-BEND, BEND)) / 3


def _steps_to_knots() -> np.ndarray:
    """From the eight steps, each over the Gaussian's, to all the knots less their mean."""
    found = knots.with_tails(np.pad(np.diag(knots.GAPS[LEARNED]).cumsum(1), ((0, 0), (1, 0))))
    return found - knots.expectation(found)[:, None]


_STEPS_TO_KNOTS = _steps_to_knots()


def outputs(
    encoder: Any, weights: Weights, inputs: Inputs, key: PRNGKeyArray | None = None
) -> tuple[Float[Array, "curves points"], Knots]:
    """One member's correction, and its knots about their mean. A key switches on any dropout.

    Knots are sums of positive steps, so quantiles cannot cross.
    """
    network = CellNetwork(len(weights["cell"]["series"]))
    code = _codes(encoder, weights.get("encoder", {}), inputs, key)
    found = jnp.asarray(network.apply({"params": weights["cell"]}, inputs, code))
    logs = found[..., 1:2] + found[..., 2:] / 2
    steps = jnp.exp(logs / jnp.sqrt(1 + (logs / LARGEST_LOG_STEP) ** 2))
    return found[..., 0], steps @ _STEPS_TO_KNOTS.astype(steps.dtype)


def mixed(
    linear: Array,
    quantiles: Knots,
    error_scale: Array,
    limits: tuple[Array, Array],
    weight: Array | float,
    shape_weight: Array | float,
) -> tuple[Array, Knots]:
    """The networks' `quantiles` mixed with the regression's Gaussian: a mean and knots about it."""
    mean = knots.expectation(quantiles.clip(*(limit[..., None] for limit in limits)))
    gaussian = knots.gaussian(0 * mean, error_scale)
    about = gaussian + shape_weight * (quantiles - mean[..., None] - gaussian)
    return linear + weight * (mean - linear), about


def member(networks: Networks, index: Int[Array, ""]) -> Networks:
    """An ensemble of one."""
    return networks._replace(parameters=jax.tree.map(lambda w: w[index, None], networks.parameters))
