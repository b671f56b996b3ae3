"""A surface over a window that starts with empty periods, to round its length up.

The functions of time stay those of the true window. They are zero in the padding, and the longer
window's further functions are zero everywhere, so that their coefficients affect nothing.
"""

from typing import Any

import numpy as np
from jax.typing import DTypeLike

from df2m_jax.model.means.surface import basis
from df2m_jax.model.means.surface.state import Effects, Padding, Periods, Surface


def choices(periods: int, season: int | None) -> tuple[bool, int]:
    """What padding must not change: whether the window is cut, and the narrow curves' functions."""
    most = 1 + max(rank or 0 for _, rank in basis.CHANGE_CURVES)
    is_cut = basis.window_length(periods, season) < periods
    return is_cut, min(basis.smooth_count(periods, season), most)


def of(periods: int, count: int, season: int | None, dtype: DTypeLike) -> Padding | None:
    """The padding for `count` empty periods before a history, or None if they miss the window."""
    if basis.window_length(periods, season) < periods:
        return None
    true, longer = (basis.functions_of_time(n, season) for n in (periods, periods + count))
    functions = np.zeros(longer.shape, dtype)
    functions[count:, : true.shape[1]] = true
    return Padding._make([np.int32(count), functions])


def _is_real(periods: int, count: int, size: int, season: int | None) -> np.ndarray:
    """Which coefficients of the padded surface the true one has."""
    longer = basis.layout(periods + count, size, season)
    return longer.function_of < basis.functions_of_time(periods, season).shape[1]


def pad(surface: Surface, periods: int, count: int, season: int | None) -> Surface:
    """From NumPy arrays, for a history of `periods`."""
    if len(surface.weights) < periods:
        return surface
    real = _is_real(periods, count, len(surface.frame.grid), season)

    def spread(coefficients: Any) -> np.ndarray:
        longer = np.zeros((*coefficients.shape[:-1], len(real)), coefficients.dtype)
        longer[..., real] = coefficients
        return longer

    own, shared, cohorts, points = surface.effects
    effects = spread(own), spread(shared), np.pad(cohorts, ((0, 0), (count, 0))), points
    weights: Any = np.pad(surface.weights, ((count, 0), (0, 0), (0, 0)))
    by_period = Periods._make(np.pad(values, (count, 0)) for values in surface.periods)
    return surface._replace(effects=Effects._make(effects), weights=weights, periods=by_period)


def trim(surface: Surface, season: int | None) -> Surface:
    """The surface of the true window, from NumPy arrays."""
    frame, variances, (own, shared, cohorts, points), weights, periods = surface
    if frame.padding is None:
        return surface
    count = int(frame.padding.periods)
    real = _is_real(len(weights) - count, count, len(frame.grid), season)
    effects = Effects(own[:, real], shared[real], cohorts[:, count:], points)
    periods = Periods._make(values[count:] for values in periods)
    return Surface(frame._replace(padding=None), variances, effects, weights[count:], periods)
