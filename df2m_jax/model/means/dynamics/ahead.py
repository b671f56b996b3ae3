"""The expected path of the dynamics: each period's prediction is fed back to make the next."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from df2m_jax.model.means.dynamics import (
    cycles,
    drift,
    effects,
    memory,
    prediction,
    recursion,
    scaling,
)
from df2m_jax.model.means.dynamics.memory import EFFECT, MONTH, SEASONS, VALUE
from df2m_jax.model.means.dynamics.prediction import Prediction
from df2m_jax.model.means.dynamics.predictors import predictors
from df2m_jax.model.means.dynamics.recursion import State
from df2m_jax.model.means.dynamics.state import Parameters, Periods, Structure
from df2m_jax.numerics.linalg import weighted_mean

HANDOVER = 20.0
"""The lead, in periods, at which the yearly cycle and the recursion have equal weight."""

Curves = Float[Array, "horizon series grid"]


def path(
    structure: Structure,
    parameters: Parameters,
    start: State,
    future: Periods,
    fixed: Bool[Array, " horizon"],
) -> tuple[Prediction, Curves]:
    """The recursion's predictions, and their corrections for the time of year.

    At the `fixed` leads the recursion is fed `future.values`, and not its own prediction.
    """
    coefficients = recursion.drift_coefficients(parameters, start)

    def step(state: State, row: tuple[Periods, Array]) -> tuple[State, Any]:
        (state, known), past = (
            recursion.known_of(structure, parameters, state, row[0]),
            state.memory,
        )
        table = predictors(structure, past, known, parameters.positions)
        location = prediction.linear(parameters, past, table)
        found = prediction.refined(structure, parameters, past, known, table, location)
        lasting = scaling.fading((known.time - start.time).astype(table.dtype), drift.PERSISTENCE)
        correction = lasting * recursion.correction(coefficients, past, known)
        value = jnp.where(row[1], row[0].values, found.mean + correction)
        later = memory.advance_on_forecast(structure, past, known.time, value, known.effect)
        return state._replace(memory=later), (
            found._replace(mean=value),
            location + correction - known.effect,
        )

    _, (found, unexplained) = lax.scan(step, start, (future, fixed))
    if structure.year is None:
        return found, 0 * unexplained
    lead = jnp.arange(len(fixed), dtype=unexplained.dtype)[:, None, None]
    share = (1 - parameters.random_walk) * lead**2 / (lead**2 + HANDOVER**2)
    return found, share * (_yearly_level(structure.year, parameters, start, lead) - unexplained)


def _yearly_level(year: float, parameters: Parameters, start: State, lead: Array) -> Curves:
    """The recent level plus the yearly cycle, to which a forecast is handed as the lead grows.

    The recursion is trained one period ahead. Months out, it has forgotten the time of year.
    """
    means, harmonics = start.memory.means, parameters.effects.harmonics
    assert harmonics is not None
    ages = jnp.arange(2 * round(year), dtype=jnp.int32)
    past = cycles.harmonics(start.time - 1 - ages, year, cycles.YEARLY_HARMONICS, means.dtype)

    def level(rate: int) -> Array:
        weights = scaling.fading(ages.astype(means.dtype), float(memory.HALF_LIVES[rate]))
        waves = weighted_mean(past, ((ages < start.time) * weights)[:, None], 0)
        return means[rate, VALUE] - means[rate, EFFECT] - jnp.matvec(harmonics, waves)

    recent = 0.5 ** (lead / float(memory.HALF_LIVES[SEASONS]))
    time = start.time + jnp.arange(len(lead), dtype=jnp.int32)
    cycle = effects.yearly_cycle(year, parameters.effects, time)
    return recent * level(MONTH) + (1 - recent) * level(SEASONS) + cycle
