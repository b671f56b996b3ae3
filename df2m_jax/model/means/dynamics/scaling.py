"""Standardising the history, and the weights that let old periods fade."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from df2m_jax.model.factor import recurrence
from df2m_jax.model.means.dynamics import cycles
from df2m_jax.model.means.dynamics.memory import LARGEST_SURPRISE
from df2m_jax.model.means.dynamics.state import Parameters, Periods, Structure, Units
from df2m_jax.model.means.dynamics.tails import compress
from df2m_jax.model.window import Window
from df2m_jax.numerics.linalg import ratio, weighted_mean

HALF_LIFE = 730.0
"""A period's weight in training halves at this age. Two years see each time of year twice."""
WINSORISE_AT = 10.0
"""Values beyond this many mean absolute deviations are pulled in before a spread is measured."""


def fading(age: Float[Array, " *ages"], half_life: float = HALF_LIFE) -> Float[Array, " *ages"]:
    return 0.5 ** (age / half_life)


def _moments(values: Array, weights: Array, axis: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The mean and the mean absolute deviation, and the values from which they were taken.

    All are measured from the smallest absolute value, so that a constant has no spread at all.
    """
    low, high = jnp.nanmin(values, axis, keepdims=True), jnp.nanmax(values, axis, keepdims=True)
    anchor = jnp.nan_to_num(jnp.where(low + high > 0, low, high))
    departures = jnp.where(weights > 0, values, anchor) - anchor
    mean = jnp.expand_dims(weighted_mean(departures, weights, axis), axis)
    spread = jnp.expand_dims(weighted_mean(jnp.abs(departures - mean), weights, axis), axis)
    return anchor + mean, spread, departures - mean


def _standard_deviation(departures: Array, spread: Array, weights: Array, axis: tuple) -> Array:
    """In units of `spread`, so that no square overflows."""
    relative = departures / jnp.where(spread > 0, spread, 1)
    return spread.squeeze(axis) * jnp.sqrt(weighted_mean(relative**2, weights, axis))


def units_of(
    y: Float[Array, "periods series grid"], covariates: Float[Array, "periods #series #grid c"]
) -> Units:
    """A centre and a scale for each series, and for each covariate of each series."""
    observed, cells = ~jnp.isnan(y), (0, 2)

    def winsorise(_: int, values: Array) -> Array:
        center, spread, _departures = _moments(values, observed, cells)
        return jnp.clip(values, center - WINSORISE_AT * spread, center + WINSORISE_AT * spread)

    intermittent = recurrence.is_intermittent(y, observed)
    bounded = jnp.where(intermittent[None, :, None], y, lax.fori_loop(0, 3, winsorise, y))
    center, spread, departures = _moments(bounded, observed, cells)
    scale = _standard_deviation(departures, spread, observed, cells)
    # Nor may an intermittent series' events be cut off as surprises.
    scale = jnp.maximum(scale, intermittent * departures.max(cells) / LARGEST_SURPRISE)
    # The centre is the recent level, about which `tails` leaves values as they are.
    ages = jnp.arange(len(y), dtype=y.dtype)[::-1]
    recent = (fading(ages, HALF_LIFE / 8) + 1e-4)[:, None, None] * observed
    center = center.ravel() + weighted_mean(departures, recent, cells)
    # All that is known of a series without readings is the range of the others.
    present = observed.any(cells)
    middle = weighted_mean(center, present, 0)
    extent = (present * (jnp.abs(center - middle) + scale)).max()
    center, scale = jnp.where(present, center, middle), jnp.where(present, scale, extent)
    of_series = center, jnp.where(scale > 0, scale, 1e-6 * jnp.abs(center) + 1e-12), scale > 0
    if not covariates.shape[-1]:
        none = jnp.zeros((1, 1, 0), y.dtype)
        return Units(*of_series, none, none, none > 0)

    # A covariate's range drifts, as wind power does, and its splines must cover the present one.
    weights = fading(ages, HALF_LIFE / 4) + 1e-4
    weights = (weights * observed.any((1, 2)))[:, None, None, None] * ~jnp.isnan(covariates)
    middle, spread, departures = _moments(covariates, weights, cells)
    width = _standard_deviation(departures, spread, weights, cells).reshape(middle[0].shape)
    varies = width > 1e-6 * jnp.abs(middle[0])
    # A series in which it never varied gets the others' width, or more in proportion to its size.
    usual, size = (weighted_mean(values, varies, 0) for values in (width, jnp.abs(middle[0])))
    borrowed = usual * jnp.maximum(ratio(jnp.abs(middle[0]), size), 1)
    width = jnp.where(varies, width, borrowed)
    has_width = (width > 0) & (weights > 0).any(cells)[:, None]
    return Units(*of_series, middle[0], jnp.where(has_width, width, 1), has_width)


def periods_of(
    structure: Structure, units: Units, curvature: Float[Array, ""], window: Window
) -> Periods:
    """The window on the scale of the recursion. A covariate that never varied has no effect."""
    observed = window.observed & units.has_scale[None, :, None]
    values = (window.values - units.center[None, :, None]) / units.scale[None, :, None]
    values = compress(jnp.where(observed, values, 0), curvature)
    known = (window.covariates - units.covariate_center[None]) / units.covariate_scale[None]
    known = jnp.where(window.covariates_observed & units.covariate_varies[None], known, 0)
    year_ago = None
    if structure.year is not None:
        bounded = values.clip(-LARGEST_SURPRISE, LARGEST_SURPRISE)
        year_ago = cycles.year_ago(bounded, observed, structure.year, structure.season or 7)
    return Periods(values, observed, known, window.covariates_observed, year_ago)


def limits(parameters: Parameters) -> tuple[Float[Array, "series 1"], Float[Array, "series 1"]]:
    """Each series' floor and ceiling on the scale of the recursion."""
    center, scale = (values[:, None] for values in parameters.units[:2])
    return parameters.bounds.limits(lambda y: compress((y - center) / scale, parameters.curvature))
