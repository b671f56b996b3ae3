"""Drift in the covariates' effects, estimated from the latest one-step errors.

The effect of wind on prices grows as turbines are built. Years of data fix the shape of an effect,
and a regression by discounted least squares on the last weeks' errors corrects its size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from df2m_jax.model.means.dynamics import ridge
from df2m_jax.model.means.dynamics.memory import EFFECT, MONTH, Memory
from df2m_jax.model.means.dynamics.predictors import WEAK, Known
from df2m_jax.model.means.dynamics.state import Errors
from df2m_jax.numerics.linalg import weighted_mean

HALF_LIFE = 28.0
"""Of an error's weight: short enough to follow a season's change in fuel costs."""
PERSISTENCE = 7.0
"""The half-life of the correction, in periods ahead. Much of what it fits is a passing spell."""
PENALTY = 300.0
"""In units of the error variance, for each grid point, as errors along a curve move together."""
HUBER = 3.0
"""A curve loses weight once its error is this many times the series' usual one."""

Design = Float[Array, "series grid regressors"]


class Drift(NamedTuple):
    """The discounted sums XᵀWX and XᵀWe of each series."""

    products: Float[Array, "series regressors regressors"]
    moments: Float[Array, "series regressors"]

    def coefficients(self, size: int) -> Float[Array, "series regressors"]:
        return ridge.solve(self.products, self.moments, PENALTY * size)


def start(like: Float[Array, "series grid"], covariates: int) -> Drift | None:
    moments = jnp.zeros((len(like), 2 + 2 * covariates), like.dtype)
    return Drift(moments[..., None] * moments[:, None], moments) if covariates else None


def regressors(memory: Memory, known: Known) -> Design:
    """A constant, and how the effect and each covariate depart from their running means."""
    effect = (known.effect - memory.means[MONTH, EFFECT])[..., None]
    now, before, usual = known.covariates
    columns = effect, jnp.full_like(effect, WEAK), now - usual, before - usual
    shape = effect.shape[:-1]
    return jnp.concatenate([jnp.broadcast_to(c, (*shape, c.shape[-1])) for c in columns], -1)


def advance(
    before: Drift, design: Design, error: Errors, usual: Float[Array, "series grid"], robust: bool
) -> Drift:
    """Take in one period's errors, made without the correction. `usual` is their mean size."""
    expected = jnp.sqrt(jnp.pi / 2 * (usual**2).mean(1))
    size = jnp.sqrt(weighted_mean(error.values**2, error.observed, 1) + 1e-12)
    weights = HUBER * expected / jnp.maximum(size, HUBER * expected) if robust else 1
    weights = error.observed * (weights / expected**2)[:, None]
    discount = 0.5 ** (1 / HALF_LIFE)
    return Drift(
        discount * before.products + ridge.gram(design, weights),
        discount * before.moments + jnp.vecmat(weights * error.values, design),
    )
