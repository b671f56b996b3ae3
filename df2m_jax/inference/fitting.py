"""`fit`: from a window of curves to a model."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from df2m_jax import checks, compiling, linalg
from df2m_jax.config import Config, uses
from df2m_jax.inference import scaling, solver
from df2m_jax.inference.calibration import calibration
from df2m_jax.inference.state import Model, State, Status
from df2m_jax.model import deep

NEGLIGIBLE = 1e-5
"""A factor that explains less than this share of the variance is not counted as active."""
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
    """Try a user's own module on inputs of the right width, once, unless a caller is tracing."""
    if not isinstance(config.encoder, str | None) and compiling.at_top_level():
        snapshot = min(config.factors, shape[1]) * min(config.inducing_points, shape[2])
        deep.require_causal(config, snapshot + 2)


def raise_if_failed(model: Model) -> None:
    if not checks.is_traced(model.status) and int(model.status) == Status.NON_FINITE:
        raise FloatingPointError(
            "The fit went non-finite. Look for extreme values in the data or a custom encoder "
            "that overflows; else try float64 (JAX_ENABLE_X64=1)."
        )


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
    valid = (jnp.diff(grid) > 0).all() & (data.observed.any((1, 2)).sum() >= checks.MIN_PERIODS)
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


def checked_status(status: Array, valid: Array, results: Any) -> Array:
    """NON_FINITE unless the input was valid and every result is finite."""
    finite = jnp.isfinite(sum((0 * leaf).sum() for leaf in jax.tree.leaves(results)))
    return jnp.where(valid & finite, status, Status.NON_FINITE).astype(jnp.int32)


def active_factors(state: State) -> Bool[Array, " factors"]:
    return (explained_shares(state) > NEGLIGIBLE) & (state.loadings.logits > 0).any(0)


def explained_shares(state: State) -> Float[Array, " factors"]:
    """Each factor's sum of squares as a share of that of the standardised data."""
    weights = state.noise.weights
    energy = (state.loadings.expected.T**2 @ weights * (state.factors**2).sum(1)).sum(1)
    return linalg.ratio(energy, ((state.filled**2).sum(2).T * weights).sum())
