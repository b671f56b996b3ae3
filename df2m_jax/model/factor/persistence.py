"""Whether curves move as a random walk, which a few dozen periods cannot tell the ELBO.

A trend, a slow return to the mean and a random walk fit one path about equally well, and forecast
very differently. So the random walk is the null hypothesis, and is given up only on evidence.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from df2m_jax.config import Config, uses
from df2m_jax.model.factor.state import Data
from df2m_jax.numerics.linalg import ratio, weighted_mean

LAGS = (2, 4, 8)
"""The variance ratios' lags. Noise shows at the first, and a return to the mean at the last."""
REJECTED = 3.0
"""In standard errors. The tests together then reject a true random walk about one time in 100."""
TOLERANCE = 0.1
"""A variance ratio may stray this far for each doubling of the lag, in logs, at no cost to a
forecast. In a wide panel far smaller departures are significant."""
LEAST_WANDERING = 38.0
"""The sum of squared steps over the variance: Sargan and Bhargava's critical value at 1%."""
FEWEST_STEPS = 40
"""With fewer, the tests would pass curves that are far from a random walk."""


def is_random_walk(
    config: Config, data: Data, by_curve: Float[Array, "series periods"]
) -> Bool[Array, ""]:
    """Whether no test rejects a random walk without drift.

    The tests are of a unit root, of the mean step, and Lo and MacKinlay's variance ratios, with one
    for a season. The standard errors allow for volatile spells and for cells that move together.
    """
    values, season = data.values, config.season
    if len(values) <= FEWEST_STEPS or not uses(config, "trend"):
        return jnp.asarray(False)
    weights = (data.observed & (by_curve.T > 0)[..., None]).astype(values.dtype)

    def changes(lag: int) -> tuple[Array, Array]:
        return values[lag:] - values[:-lag], weights[lag:] * weights[:-lag]

    def mean_square(lag: int) -> Array:
        return weighted_mean(changes(lag)[0] ** 2, changes(lag)[1], None)

    (steps, both), variance = changes(1), mean_square(1)
    count = both.any((1, 2)).sum(dtype=values.dtype)
    drift = weighted_mean(weighted_mean(steps, both, 0) ** 2, both.sum(0), None)
    scores = [ratio(count * drift, variance) ** 0.5]
    # The sampling variance of the steps' autocorrelation, averaged over the first lags.
    steps = steps * both / jnp.sqrt((steps**2 * both).sum() + 1e-20)
    sampling = sum(((steps[lag:] * steps[:-lag]).sum((1, 2)) ** 2).sum() for lag in LAGS) / len(
        LAGS
    )
    for lag in {*LAGS, season or 2}:
        error = jnp.sqrt(2 * (2 * lag - 1) * (lag - 1) / (3 * lag) * sampling + 1e-12)
        departure = jnp.abs(jnp.log(ratio(mean_square(lag), lag * variance) + 1e-6))
        scores.append((departure - TOLERANCE * math.log2(lag)) / error * (count > 2 * lag))
    wanders = count * variance < LEAST_WANDERING * weighted_mean(
        (values - weighted_mean(values, weights, 0)) ** 2, weights, None
    )
    return (jnp.stack(scores).max() < REJECTED) & wanders & (count >= FEWEST_STEPS)


def carried(data: Data) -> Float[Array, "periods series grid"]:
    """The values, with each gap where a random walk expects it.

    That is the cell's last value, or failing that its first, moved as the rest of its curve moved.
    """
    values, observed = data.values, data.observed
    steps = weighted_mean(values[1:] - values[:-1], observed[1:] & observed[:-1], 2)
    level = jnp.pad(jnp.cumsum(steps, 0), ((1, 0), (0, 0)))
    level = (level - weighted_mean(level, observed.any(2), 0))[..., None]
    rows = jnp.arange(len(values))[:, None, None]
    source = lax.cummax(jnp.where(observed, rows, observed.argmax(0)[None]), 0)
    departures = jnp.take_along_axis(observed * (values - level), source, 0)
    return jnp.where(observed, values, level + departures)
