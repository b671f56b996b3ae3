"""The dynamics as a mean: T(z) = prediction + spread * g(z), for a learned monotone curve g."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float

from df2m_jax.config import Config, Independent, uses
from df2m_jax.model import knots
from df2m_jax.model.distribution import Forecast
from df2m_jax.model.factor import fitting as factor_fitting
from df2m_jax.model.factor import updating
from df2m_jax.model.factor.kernels.deep import encoder_module
from df2m_jax.model.factor.kernels.spatial import unit_positions
from df2m_jax.model.factor.prediction import curves, joint
from df2m_jax.model.factor.state import FactorModel, Standardised
from df2m_jax.model.gaussian import Cells, Joint, Variates
from df2m_jax.model.knots import Knots
from df2m_jax.model.means.base import Context, Mean, Points, Rows, Setting
from df2m_jax.model.means.constant import Constant
from df2m_jax.model.means.dynamics import (
    ahead,
    cycles,
    effects,
    fitting,
    recursion,
    response,
    scaling,
    tails,
    volatility,
)
from df2m_jax.model.means.dynamics.memory import LARGEST_SURPRISE
from df2m_jax.model.means.dynamics.recursion import State
from df2m_jax.model.means.dynamics.state import Errors, Parameters, Periods, Structure
from df2m_jax.model.transform import Transform
from df2m_jax.model.window import Window
from df2m_jax.numerics import blocks
from df2m_jax.numerics.linalg import weighted_mean

ERROR_PERIODS = 112
"""How many of the latest errors the factor model holds: 16 weeks of days. More add little."""
ENCODER_POINTS = 8
"""A built-in encoder reads a curve as so many means. A user's module gets the width that it has on
a short history, so that one module serves both."""


def structure_for(config: Config, window: Window, *, yearly: bool) -> Structure:
    season, (_, series, size) = (
        config.season if uses(config, "season") else None,
        window.values.shape,
    )
    year = cycles.YEARS[config.season] if yearly else None
    encoder = None if config.encoder is None else encoder_module(config)
    points = ENCODER_POINTS if isinstance(config.encoder, str) else config.inducing_points
    read = min(config.factors, series), min(points, size)
    return Structure(season, year, uses(config, "robust"), encoder, *read)


@struct.dataclass
class Dynamics(Mean):
    """For long histories. The factor model has its errors, which are independent over time."""

    parameters: Parameters
    state: State
    errors: Float[Array, "errors series"]
    """The root mean squares of the window's last one-step errors, in the data's units."""
    open_periods: int = struct.field(pytree_node=False, default=1)
    """How many of the window's periods the state has yet to absorb: the last may be unfinished."""

    name = "dynamics"
    factor_periods = ERROR_PERIODS
    reads_cell_covariates = True
    has_shape = True

    @classmethod
    def factor_config(cls, config: Config) -> Config:
        return Independent.of(config)

    @classmethod
    def factor_covariates(cls, window: Window) -> Float[Array, "periods 0"]:
        return window.values[:, 0, :0]

    @classmethod
    def fit(
        cls, config: Config, window: Window, setting: Setting, periods: int
    ) -> tuple["Dynamics", Standardised]:
        structure = structure_for(config, window, yearly=periods > 0 and uses(config, "year"))
        first = -jnp.asarray(0 if setting.padding is None else setting.padding, jnp.int32)
        parameters, errors = fitting.fit(
            jax.random.fold_in(setting.key, 1),
            structure,
            window._replace(covariates=window.covariates * uses(config, "covariates")),
            unit_positions(setting.grid, setting.grid),
            first,
        )
        return cls.started(structure, parameters, window, first, errors)

    @classmethod
    def started(
        cls,
        structure: Structure,
        parameters: Parameters,
        window: Window,
        first: Array,
        held: Errors,
    ) -> tuple["Dynamics", Standardised]:
        """The state and z, from the held-out errors of a window that starts at time `first`."""
        history = scaling.periods_of(structure, parameters.units, parameters.curvature, window)
        latest = Errors(*(blocks.last_rows(rows, ERROR_PERIODS) for rows in held))
        scale = volatility.start(held)
        state, (errors, sizes) = recursion.replay(
            structure, parameters, history, first, scale, latest
        )
        parameters = parameters._replace(slopes=volatility.fit_slopes(errors))
        z, observed = volatility.z_of(errors, parameters.slopes)
        weights = observed.any(2).T.astype(z.dtype)
        return cls(parameters, state, sizes), Standardised(z * observed, observed, weights)

    @property
    def _is_yearly(self) -> bool:
        """As at the fit, however long the history has grown since."""
        return self.parameters.effects.harmonics is not None

    def structure(self, context: Context) -> Structure:
        return structure_for(context.config, context.window, yearly=self._is_yearly)

    def lookback(self, config: Config, added: int = 0) -> int | None:
        if self.open_periods + added < 0:
            return None
        return cycles.lookback(cycles.YEARS[config.season]) if self._is_yearly else 1

    def _periods(self, context: Context, window: Window) -> Periods:
        units, curvature = self.parameters.units, self.parameters.curvature
        return scaling.periods_of(self.structure(context), units, curvature, window)

    def _following(self, context: Context, new: Window) -> Periods:
        """The open periods and then the new ones."""
        recent = context.window.rows(-(self.lookback(context.config) or 0))
        first = len(recent.values) - self.open_periods
        return self._periods(context, recent.joined(new)).at(slice(first, None))

    def ahead(self, context: Context, future: Window, points: Points) -> tuple[Joint, Transform]:
        structure, parameters, factor = (self.structure(context), self.parameters, context.factor)
        state, periods = self.state, self._following(context, future)
        if self.open_periods:
            z = factor.state.filled[-1] * factor.data.observed[-1].any()
            state, _ = recursion.absorb(structure, parameters, state, periods.at(0), z=z)
        periods, basis = periods.at(slice(self.open_periods, None)), factor.state.basis.curves
        free = jnp.zeros(len(future.values), bool)
        found, corrections = ahead.path(structure, parameters, state, periods, free)
        values, curvature = found.mean + corrections, parameters.curvature

        def propagate(change: Cells, settled: Bool[Array, " horizon"]) -> Cells:
            if len(change) == 1:
                return change
            given = tails.compress(tails.expand(found.mean, curvature) + change, curvature)
            moved = ahead.path(
                structure, parameters, state, periods._replace(values=given), settled
            )
            later = tails.expand(moved[0].mean + moved[1], curvature) - tails.expand(
                values, curvature
            )
            return jnp.where(settled[:, None, None], change, later)

        psi = response.impulse_response(structure, parameters, state, periods, basis)
        one = _one_period(factor)
        result, new = response.propagated(one, parameters, state, psi, basis, found.spread)
        # What earlier periods' errors add is a sum of many, and so nearer to Gaussian.
        shape = knots.towards_gaussian(found.shape, 1 - jnp.sqrt(new + 1e-12))
        # A spell or a long lead widens the distribution after `expand`, and leaves its mean alone.
        inner = jnp.minimum(found.spread, tails.WIDEST * parameters.error_scale)
        mean, spread, shape = tails.expanded(values, inner, shape, curvature)
        result = result.scaled(spread / inner)._replace(mean=mean, propagate=propagate)
        if points is not None:
            result, shape = _interpolated(
                result, shape, factor, unit_positions(points, context.grid)
            )
        center, scale = (cells[:, None] for cells in parameters.units[:2])
        return result, Transform(center, scale, shape, parameters.bounds)

    def absorb(self, context: Context, new: Window, slide: bool) -> tuple["Dynamics", Rows]:
        structure, periods = self.structure(context), self._following(context, new)
        plausible = (jnp.abs(periods.values) < LARGEST_SURPRISE)[self.open_periods :]
        bounds = self.parameters.bounds.having_seen(new.values, new.observed & plausible)
        parameters = self.parameters._replace(bounds=bounds)
        state, errors = recursion.absorb_all(structure, parameters, self.state, periods)
        z, observed = volatility.z_of(errors.standardised, self.parameters.slopes)
        sizes = jnp.vstack([self.errors[: ERROR_PERIODS - self.open_periods], errors.sizes])
        later = Dynamics(parameters, state, sizes[-ERROR_PERIODS:])
        return later, jnp.where(observed, z, jnp.nan)[self.open_periods :]

    def error_sizes(self, context: Context) -> Float[Array, "errors series"]:
        return self.errors

    def _replayed(self, context: Context, count: int) -> tuple[State, recursion.Absorbed]:
        """From the start of the window, with its last `count` periods predicted."""
        history = self._periods(context, context.window)
        first = self.state.time + self.open_periods - len(history.values)
        structure, scale = self.structure(context), self.state.volatility
        return recursion.replay(structure, self.parameters, history, first, scale, count)

    def without_last(self, context: Context) -> tuple["Dynamics", Rows]:
        state = self.state
        if not self.open_periods:
            state, _ = self._replayed(context, ERROR_PERIODS)
            state = state._replace(volatility=self.state.volatility)
        sizes = blocks.with_zeros_before(self.errors[:-1], 1)
        return Dynamics(self.parameters, state, sizes, 0), context.window.values[:0]

    def smoothed(self, context: Context) -> Forecast:
        """A gap is filled from both sides, by the constant mean's model of the whole window."""
        config, key = dataclasses.replace(context.config, encoder=None), jax.random.key(0)
        mean, z = Constant.fit(config, context.window, Setting(key, context.grid))
        known = context.window.covariates_by_period
        factor, _ = factor_fitting.fit(key, z, context.grid, known, config)
        return mean.smoothed(context._replace(factor=factor))

    def over_window(self, context: Context) -> tuple[FactorModel, Transform]:
        periods, parameters = len(context.window.values), self.parameters
        errors = self._replayed(context, periods)[1].standardised
        z, observed = volatility.z_of(errors, parameters.slopes)
        no_covariates = self.factor_covariates(context.window)
        factor = updating.update(
            context.factor, jnp.where(observed, z, jnp.nan), no_covariates, periods
        )
        scale = parameters.units.scale[:, None] * parameters.error_scale
        scale *= self.state.volatility.usual(parameters.positions)
        center = weighted_mean(context.window.values, context.window.observed, 0)
        return factor, Transform(center, scale)

    def covariate_effects(
        self, context: Context, values: Float[Array, "points covariates"]
    ) -> Float[Array, "points series grid covariates"]:
        parameters, units = self.parameters, self.parameters.units
        steps = (values[:, None, None] - units.covariate_center[None]) / units.covariate_scale[None]
        steps *= units.covariate_varies[None]
        shape, structure = context.window.covariates.shape[1:], self.structure(context)
        found = effects.profile(structure, parameters.effects, steps, shape, parameters.positions)
        found *= 1 - parameters.random_walk
        return tails.expand(found, parameters.curvature) * units.scale[:, None, None]

    def usable_series(self, context: Context) -> Bool[Array, " series"]:
        return self.parameters.units.has_scale

    def network_weight(self) -> Float[Array, ""] | float:
        ensemble = self.parameters.networks
        return 0.0 if ensemble is None else ensemble.weight


def _one_period(factor: FactorModel) -> Joint:
    """The next z. A series with no recent errors gets the variance that its scale implies."""
    z = joint.joint(factor, factor.data.covariates[:1])
    known = factor.state.noise.weights.any(1)[:, None]
    return z.scaled(jnp.where(known, 1, jnp.sqrt(jnp.pi / 2 / z.variance)))


def _interpolated(
    result: Joint, shape: Knots, factor: FactorModel, points: Float[Array, " points"]
) -> tuple[Joint, Knots]:
    """At other points of the curve, by linear interpolation."""
    mean, variance = (curves.at_points(factor, cells, points) for cells in result[:2])

    def deviation(one: Any, shared: Any, own: Variates) -> Array:
        return curves.at_points(factor, result.deviation(one, shared, own), points)

    shape = curves.at_points(factor, shape.mT, points).mT
    return Joint(mean, variance, *result[2:6], deviation), shape
