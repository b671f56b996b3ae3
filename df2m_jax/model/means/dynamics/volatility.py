"""The usual size of each cell's errors, and how far its latest scores exceed what was expected."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from df2m_jax.model.means.dynamics import averages
from df2m_jax.model.means.dynamics.state import Errors
from df2m_jax.numerics import linalg
from df2m_jax.numerics.linalg import ratio, weighted_mean

LONG, SLOW, FAST = 180.0, 30.0, 3.0
"""Half-lives of a cell's mean absolute error, of its recent excess over that, and of a series'."""
LASTING = 0.4
"""The share of a cell's recent excess that is expected to last."""
PERSISTENCE = 7.0
"""The half-life, in periods ahead, of a spell of unusually large or small errors."""
LARGEST_ERROR = 12.0
"""In mean absolute errors, so that one spike cannot widen a month of intervals."""
MEAN_SIZE = 0.8
"""The mean absolute value of a standard normal variable."""
USUAL_SLOPES, SLOPE_PENALTY = (0.3, 0.2), 3.0
"""The prior mean and precision of the coefficients in `fit_slopes`."""

Cells = Float[Array, "series grid"]


class Volatility(NamedTuple):
    """Running means, each beside the total weight behind it."""

    overall: Cells
    overall_weight: Cells
    excess: Cells
    """Of the absolute error over `overall`."""
    excess_weight: Cells
    spell: Float[Array, " series"]
    """The share by which a series' latest errors exceed the usual ones."""

    def usual(self, positions: Float[Array, " grid"]) -> Cells:
        """A cell's own recent errors are noisy, so they are averaged with its neighbours'."""
        relative = (self.excess / self.overall).clip(-1)
        return self.overall * (
            1 + LASTING * (relative + averages.local_mean(relative, positions)) / 2
        )


class Standardised(NamedTuple):
    """Errors in units of the usual one, beside the spell that preceded each."""

    errors: Errors
    spell: Float[Array, "errors series"]


def _weights(errors: Errors) -> Float[Array, "errors series grid"]:
    ages = jnp.arange(len(errors.values), dtype=errors.values.dtype)[::-1, None, None]
    return errors.observed * 0.5 ** (ages / LONG)


def error_scale(errors: Errors) -> Cells:
    """The standard deviation of a Gaussian with each cell's mean absolute error."""
    sizes, weights = jnp.abs(errors.values), _weights(errors)
    by_series = weighted_mean(sizes, weights, (0, 2))[:, None]
    sizes = jnp.minimum(sizes, 4 * LARGEST_ERROR * by_series)
    by_series = jnp.where(by_series > 0, by_series, MEAN_SIZE * ~weights.any((0, 2))[:, None])
    total = weights.sum(0) + 1
    return (
        ((sizes * weights).sum(0) + by_series / total) / (total - 1 + 1 / total) + 1e-6
    ) / MEAN_SIZE


def start(errors: Errors) -> Volatility:
    """As if the errors of a fit were as large as expected, with no spell and no recent excess."""
    total = _weights(errors).sum(0) + 1
    return Volatility(0 * total + MEAN_SIZE, total, 0 * total, 0 * total + 4, 0 * total[:, 0])


def advance(
    before: Volatility, error: Errors, positions: Float[Array, " grid"]
) -> tuple[Volatility, Standardised]:
    """Take in one period's errors. Without any, a spell fades as a forecast expects it to."""
    usual, seen, size = before.usual(positions), error.observed, jnp.abs(error.values)
    bounded = jnp.minimum(size, 4 * LARGEST_ERROR * before.overall.mean(1, keepdims=True))
    size, weight = jnp.minimum(size, LARGEST_ERROR * before.overall), seen.astype(size.dtype)
    overall = averages.smoothed(*before[:2], bounded + 1e-6, weight, LONG)
    excess = averages.smoothed(*before[2:4], size - before.overall, weight, SLOW)
    latest = ratio((size * seen).sum(1), (usual * seen).sum(1)) - 1
    spell = before.spell + (1 - 0.5 ** (1 / FAST)) * (latest - before.spell)
    spell = jnp.where(seen.any(1), spell, 0.5 ** (1 / PERSISTENCE) * before.spell)
    relative = Errors((error.values / usual).clip(-LARGEST_ERROR, LARGEST_ERROR), seen)
    return Volatility(*overall, *excess, spell), Standardised(relative, before.spell)


def _spells(spell: Float[Array, "*periods series"]) -> Float[Array, "*periods series 2"]:
    """A series' own spell, and the panel's."""
    panel = weighted_mean(spell, spell != 0, -1)[..., None]
    return jnp.stack([spell, panel + 0 * spell], -1)


def fit_slopes(found: Standardised) -> Float[Array, " 2"]:
    """Regress a curve's excess error on the spells before it."""
    values, observed = found.errors
    excess = weighted_mean(jnp.abs(values) - 1, observed, 2).ravel()
    rows = (_spells(found.spell) * observed.any(2)[..., None]).reshape(-1, 2)
    whiten = linalg.whitener(linalg.add_diagonal(rows.T @ rows, SLOPE_PENALTY))
    prior = SLOPE_PENALTY * jnp.asarray(USUAL_SLOPES, rows.dtype)
    slopes = (whiten.T @ (whiten @ (excess @ rows + prior))).clip(0, 1)
    return slopes / jnp.maximum(slopes.sum(), 1)  # A spell is not expected to grow.


def multiple(
    spell: Float[Array, "*periods series"], slopes: Float[Array, " 2"], lead: Array | float = 0.0
) -> Float[Array, "... series"]:
    """The expected error over the usual one, `lead` periods after the next."""
    return 1 + 0.5 ** (lead / PERSISTENCE) * jnp.maximum(_spells(spell) @ slopes, -0.7)


def z_of(found: Standardised, slopes: Float[Array, " 2"]) -> Errors:
    """Each error over the size that was expected of it at the time."""
    values, observed = found.errors
    return Errors(values / multiple(found.spell, slopes)[..., None], observed)
