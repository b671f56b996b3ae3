"""Ways round missing values. Each works along the first axis, with NaN for missing."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Values = Float[Array, "periods *cells"]


def positions(values: Values) -> Int[Array, "periods *cells"]:
    return lax.broadcasted_iota(jnp.int32, values.shape, 0)


def last_seen(values: Values) -> Int[Array, "periods *cells"]:
    """The position of the latest value at or before each position, or -1."""
    return lax.cummax(jnp.where(jnp.isnan(values), -1, positions(values)), axis=0)


def carried_forward(values: Values) -> Values:
    """Each gap takes the value before it. A leading gap stays."""
    return jnp.take_along_axis(values, jnp.maximum(last_seen(values), 0), axis=0)


def interpolated(values: Values) -> Values:
    """Gaps are bridged by straight lines, and those at either end take the nearest value."""
    before, after = carried_forward(values), carried_forward(values[::-1])[::-1]
    since = positions(values) - last_seen(values)
    until = (positions(values) - last_seen(values[::-1]))[::-1]
    share = since.astype(values.dtype) / jnp.maximum(since + until, 1)
    return otherwise(before + share * (after - before), otherwise(before, after))


def otherwise(values: Array, fallback: Array | float) -> Array:
    return jnp.where(jnp.isnan(values), fallback, values)


def standardised(values: Values) -> tuple[Values, Float[Array, "*cells"], Float[Array, ""]]:
    """The values less each cell's mean and over one overall scale; that mean; that scale."""
    # Measured from a value of its own, a constant cell is exactly zero rather than rounding error.
    anchor = jnp.nanmax(values, axis=0)
    mean = anchor + jnp.nanmean(values - anchor, axis=0)
    # Dividing by the peak first keeps the squares in range, whatever the units.
    peak = jnp.nanmax(jnp.abs(values - mean))
    scale = peak * jnp.sqrt(jnp.nanmean(((values - mean) / peak) ** 2))
    return (values - mean) / jnp.where(scale > 0, scale, 1), mean, otherwise(scale, 0)


def borrow_for_unseen(
    forecast: Float[Array, "horizon series grid"], seen: Bool[Array, "series grid"]
) -> Float[Array, "horizon series grid"]:
    """Fill cells that have no history along their curve, and such series from the others."""
    curves = interpolated(jnp.where(seen, forecast, jnp.nan).T).T
    borrowed = otherwise(curves, jnp.nanmean(curves, axis=1, keepdims=True))
    return jnp.where(seen, forecast, borrowed)
