"""Baselines that estimate next to nothing, a cell at a time."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from df2m_jax.baselines.base import Future, History, TracedBaseline
from df2m_jax.baselines.gaps import (
    Values,
    borrow_for_unseen,
    by_cycle,
    carried_forward,
    last_seen,
    otherwise,
)


@dataclass(frozen=True)
class Naive(TracedBaseline):
    """Each cell's last observed value."""

    def _forecast(self, key: PRNGKeyArray, history: History, horizon: int) -> Future:
        return jnp.repeat(carried_forward(history)[-1:], horizon, axis=0)

    def _spread(self, history: History, horizon: int) -> Future:
        return _random_walk_spread(history, horizon, 1)


@dataclass(frozen=True)
class Drift(TracedBaseline):
    """The line through each cell's first and last observed values."""

    def _forecast(self, key: PRNGKeyArray, history: History, horizon: int) -> Future:
        return random_walk_with_drift(history, horizon)


@dataclass(frozen=True)
class SeasonalNaive(TracedBaseline):
    """Each cell's last value at the same point of a cycle of `season` periods, else its last."""

    season: int

    def __post_init__(self) -> None:
        self._require_whole("season")

    def _forecast(self, key: PRNGKeyArray, history: History, horizon: int) -> Future:
        cycle = carried_forward(by_cycle(history, self.season))[-1]
        return otherwise(cycle, carried_forward(history)[-1])[jnp.arange(horizon) % self.season]

    def _spread(self, history: History, horizon: int) -> Future:
        return _random_walk_spread(history, horizon, self.season)


@dataclass(frozen=True)
class SeasonalMean(TracedBaseline):
    """Each cell's mean at the same point of a cycle of `season` periods, else its overall mean."""

    season: int

    def __post_init__(self) -> None:
        self._require_whole("season")

    def _forecast(self, key: PRNGKeyArray, history: History, horizon: int) -> Future:
        cycle = jnp.nanmean(by_cycle(history, self.season), axis=0)
        return otherwise(cycle, jnp.nanmean(history, axis=0))[jnp.arange(horizon) % self.season]

    def _spread(self, history: History, horizon: int) -> Future:
        cycles = by_cycle(jnp.asarray(history), self.season)
        counts = (~jnp.isnan(cycles)).sum(0).astype(cycles.dtype)
        squares = jnp.nansum((cycles - jnp.nanmean(cycles, 0, keepdims=True)) ** 2, (0, 1))
        variance = squares / (counts - 1).clip(0).sum(0) * (1 + 1 / counts.clip(1))
        return _for_all_cells(variance[jnp.arange(horizon) % self.season])


def _random_walk_spread(history: History, horizon: int, season: int) -> Future:
    """The standard deviation of a seasonal random walk, from each cell's last value on."""
    history = jnp.asarray(history)
    steps = jnp.nanmean((history[season:] - history[:-season]) ** 2, axis=0)
    leads = jnp.arange(horizon)
    age = last_seen(by_cycle(history, season))[1][-1][leads % season]
    return _for_all_cells(steps * (age + (1 + leads // season)[:, None, None]))


def _for_all_cells(variance: Future) -> Future:
    """Standard deviations. A cell with too few values borrows that of its neighbours."""
    return jnp.sqrt(borrow_for_unseen(variance, ~jnp.isnan(variance).any(0)))


def random_walk_with_drift(values: Values, horizon: int) -> Float[Array, "horizon *cells"]:
    first, wait = (found[0] for found in last_seen(values, reverse=True))
    last, age = (found[-1] for found in last_seen(values))
    slope = (last - first) / jnp.maximum(len(values) - 1 - wait - age, 1)
    return last + jnp.add.outer(jnp.arange(1, horizon + 1, dtype=values.dtype), age) * slope
