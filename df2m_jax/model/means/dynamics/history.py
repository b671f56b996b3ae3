"""A history made ready for training, and its table of predictors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from df2m_jax.model.factor import recurrence
from df2m_jax.model.means.dynamics import (
    averages,
    context,
    covariates,
    folds,
    memory,
    regression,
    scaling,
    wide,
)
from df2m_jax.model.means.dynamics.predictors import Known, predictors
from df2m_jax.model.means.dynamics.recursion import BURN_IN
from df2m_jax.model.means.dynamics.state import (
    Periods,
    Regression,
    Structure,
    Units,
)
from df2m_jax.model.window import Window

FILLED_COVARIATE_WEIGHT = 0.1
"""The weight of a cell whose covariates had to be filled in: they would blur their own effect."""

Rows = Float[Array, "rows series grid"]


class Training(NamedTuple):
    """A history on the scale of the recursion, and the periods of it that are trained on."""

    history: Periods
    filled: covariates.Filled
    time: Int[Array, " history"]
    periods: Int[Array, " rows"]
    usable: Bool[Array, "rows series grid"]
    weights: Rows
    intermittent: Bool[Array, " series"]

    @property
    def sampled(self) -> np.ndarray | slice:
        """The series that the regression and the networks learn from."""
        chosen = wide.training_series(*self.usable.shape)
        return slice(None) if chosen is None else chosen


class Table(NamedTuple):
    """What the memory gave just before each training period."""

    predictors: Float[Array, "rows sampled grid predictors"]
    recent: Float[Array, "rows series periods points"]
    base: Rows
    """The running mean."""
    targets: Rows
    """The departures from it."""
    steps: Rows
    """The departures from the last curve."""


def training_of(
    structure: Structure,
    units: Units,
    curvature: Float[Array, ""],
    window: Window,
    positions: Float[Array, " grid"],
    first: Int[Array, ""],
) -> Training:
    y, history = window.values, scaling.periods_of(structure, units, curvature, window)
    periods = jnp.asarray(folds.training_periods(len(y), y[0].size, structure.season))
    has_data = history.observed.any(2)
    started = (jnp.cumsum(has_data, 0) - has_data)[periods] >= BURN_IN
    usable = history.observed[periods] & started[..., None]
    complete = (history.covariates_observed[periods] | ~units.covariate_varies[None]).all(-1)
    weights = usable * jnp.where(complete, 1, FILLED_COVARIATE_WEIGHT).astype(y.dtype)
    weights *= scaling.fading((len(y) - 1 - periods).astype(y.dtype))[:, None, None]
    filled = covariates.fill(history.covariates, history.covariates_observed, positions)
    time = first + jnp.arange(len(y), dtype=jnp.int32)
    intermittent = recurrence.is_intermittent(history.values, history.observed)
    return Training(history, filled, time, periods, usable, weights, intermittent)


def _sweep(
    structure: Structure,
    data: Training,
    effect: Float[Array, "history series grid"],
    positions: Float[Array, " grid"],
    emit: Callable[[memory.Memory, Array, Array], Any],
) -> Any:
    """What `emit` makes of the memory, the predictors and the readings of each training period."""
    history = data.history
    known = Known(data.time, data.filled, effect, history.year_ago)

    def advance(t: Array, past: memory.Memory) -> memory.Memory:
        period = known.time[t], history.values[t], known.effect[t]
        return memory.advance_with_gaps(structure, past, *period, positions, history.observed[t])

    def row(t: Array, past: memory.Memory) -> Any:
        value = memory.within_reason(structure, past, history.values[t])
        return emit(past, predictors(structure, past, known.at(t), positions), value)

    start = memory.empty(structure, history.values[0])
    return averages.at_periods(advance, row, start, data.periods)


def table_of(structure: Structure, data: Training, effect: Array, positions: Array) -> Table:
    def row(past: memory.Memory, table: Array, value: Array) -> Table:
        mean, last = past.means[memory.MONTH, memory.VALUE], past.latest[0, memory.VALUE]
        recent = context.recent(structure, past)
        return Table(table[data.sampled], recent, mean, value - mean, value - last)

    table = _sweep(structure, data, effect, positions, row)
    return table._replace(targets=jnp.where(data.usable, table.targets, 0))


def errors_of(
    structure: Structure, data: Training, effect: Array, positions: Array, linear: Regression
) -> Rows:
    """The one-step errors of a given regression, for every series."""

    def row(past: memory.Memory, table: Array, value: Array) -> Array:
        return value - past.means[memory.MONTH, memory.VALUE] - regression.predict(linear, table)

    return data.usable * _sweep(structure, data, effect, positions, row)
