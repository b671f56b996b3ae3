"""`fit`: from a window of curves to a model."""

import functools
import warnings
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from df2m_jax import checks, compiling
from df2m_jax.config import MIN_PERIODS, Config, uses
from df2m_jax.inference import scaling, solver
from df2m_jax.inference.calibration import calibration
from df2m_jax.inference.diagnostics import (
    active_factors,
    checked_status,
    explained_shares,
    raise_if_failed,
)
from df2m_jax.inference.state import Model
from df2m_jax.model import deep

WORTH_MORE = 0.05
"""Each series' own process takes up small factors that do not fit. With one, the truncation
matters only if even the weakest factor explains this much."""


def fit(key: PRNGKeyArray, y: Any, config: Config, grid: Any, covariates: Any) -> Model:
    checks.random_key(key)
    checks.configuration(config)
    y = checks.curves(y)
    checks.enough_periods(y)
    check_encoder(config, y.shape)
    grid = checks.grid(grid, y.shape[2], y.dtype)
    model = fit_window(key, y, grid, checks.covariates(covariates, len(y), None, y.dtype), config)
    if not checks.is_traced(model):
        raise_if_failed(model)
        if model.truncated:
            warnings.warn(
                f"All {config.factors} factors are active, so the truncation may be what limits "
                "them. Raise Config.factors to let the data decide.",
                stacklevel=3,
            )
    return model


def check_encoder(config: Config, shape: tuple[int, ...]) -> None:
    """Try a user's own module on inputs of the right width, once."""
    if not isinstance(config.encoder, str | None):
        snapshot = min(config.factors, shape[1]) * min(config.inducing_points, shape[2])
        deep.require_causal(config, snapshot + 2)


@functools.partial(compiling.jit, static_argnames="config")
def fit_window(
    key: PRNGKeyArray,
    y: Float[Array, "periods series grid"],
    grid: Float[Array, " grid"],
    covariates: Float[Array, "periods features"],
    config: Config,
) -> Model:
    """`fit` without the checks that need values: bad ones show in the status instead."""
    scales, data, weights = scaling.prepare(y, grid, covariates, config)
    state, trace, iterations, status, deep_weight = solver.solve(key, config, data, weights)
    valid = (jnp.diff(grid) > 0).all() & (data.observed.any((1, 2)).sum() >= MIN_PERIODS)
    shares, spread = explained_shares(state), calibration(config, data, state)
    active = active_factors(state)
    limiting = shares.min() > (WORTH_MORE if uses(config, "idiosyncratic") else 0)
    return Model(
        config=config,
        grid=grid,
        status=checked_status(status, valid, (trace, scales, data.covariates, state, spread)),
        iterations=iterations,
        elbo_trace=trace,
        active_factors=active.sum(dtype=jnp.int32),
        truncated=(config.factors < y.shape[1]) & active.all() & limiting,
        deep_weight=deep_weight,
        calibration=spread,
        scaling=scales,
        data=data,
        state=state,
    )
