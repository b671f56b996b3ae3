"""The fitted model: a window of data, one mean, and the factor model of what that leaves."""

import dataclasses
from typing import Any

from flax import struct
from jaxtyping import Array, Bool, Float, Int

from df2m_jax import display
from df2m_jax.config import Config
from df2m_jax.model.factor import parameters
from df2m_jax.model.factor.state import FactorModel
from df2m_jax.model.guard import Guard, within_range
from df2m_jax.model.means.base import Context, Mean
from df2m_jax.model.status import Status
from df2m_jax.model.window import Window


@struct.dataclass(repr=False)
class Model(display.Described):
    """A fitted model. A pytree of arrays, so it passes through `jit`, `vmap` and `scan`.

    Attributes:
        config: The settings it was fitted with.
        grid: The grid of the training curves.
        status: A `Status` value.
        iterations: How many iterations ran.
        elbo_trace: The ELBO after each of them; the last value fills the rest.
        active_factors: How many factors are in use.
        truncated: Whether `config.factors` is what limits them.
        deep_weight: The share of the deep kernel in a forecast, or on a long history that of
            the networks' correction, from 0 to 1.
        labels: The labels of the `Panel` it was fitted to, or None.
        notes: What the fit or the last update assumed, if the model has labels.

    The other fields are internal; `explain` presents them.
    """

    config: Config = struct.field(pytree_node=False)
    grid: Float[Array, " grid"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    elbo_trace: Float[Array, " max_iterations"]
    active_factors: Int[Array, ""]
    truncated: Bool[Array, ""]
    deep_weight: Float[Array, ""]
    window: Window
    mean: Mean
    factor: FactorModel
    labels: Any = struct.field(pytree_node=False, default=None)
    in_logs: Bool[Array, ""] | None = None
    """Present if a model of counts takes and gives log rates, as its `Panel`'s transform does."""
    guard: Guard | None = None

    @property
    def rule_weight(self) -> Float[Array, " series"]:
        """The share of simple rules in each series' forecast: zero unless the model has failed."""
        if self.guard is None:
            return 0 * self.window.values[..., -1, :, 0]
        return self.guard.weight + (1 - self.guard.weight) * self.guard.changed.mean(-2)

    @property
    def notes(self) -> tuple[Any, ...]:
        """What the fit or the last update assumed. A model without labels has no notes."""
        return () if self.labels is None else self.labels.notes

    @property
    def parameters(self) -> dict[str, Any]:
        """A pytree of unconstrained arrays: q, the noise, and the kernels with their encoder."""
        return parameters.unconstrained(self.factor)

    def with_parameters(self, values: dict[str, Any]) -> "Model":
        """The model with other `parameters`. Its mean and the calibration of its spread stay."""
        return dataclasses.replace(self, factor=parameters.with_unconstrained(self.factor, values))

    @property
    def _context(self) -> Context:
        return Context(self.config, self.grid, within_range(self.guard, self.window), self.factor)

    @property
    def _has_counts(self) -> bool:
        return self.window.exposures is not None

    def _facts(self) -> display.Facts:
        shape = display.shape_of(self.window.values, ("periods", "series", "grid points"))
        facts = {"window": shape} if self.labels is None else self.labels.facts()
        if self.config.season:
            facts["season"] = str(self.config.season)
        outcome = self.status, self.iterations, self.active_factors
        if (
            display.is_concrete(*outcome)
            and self.status.ndim == 0
            and self.status.item() in list(Status)
        ):
            facts["status"] = Status(int(self.status)).name
            facts["iterations"] = str(self.iterations)
            facts["active factors"] = f"{self.active_factors} of {self.config.factors}"
        return facts
