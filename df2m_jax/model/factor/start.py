"""The state that both solvers start from."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from df2m_jax.config import Config, Independent, trains_jointly, uses
from df2m_jax.model.factor import elbo, priors
from df2m_jax.model.factor.buffet import Sticks
from df2m_jax.model.factor.closed_form.loadings import LOGIT_LIMIT
from df2m_jax.model.factor.kernels import history
from df2m_jax.model.factor.kernels.deep import initial_deep
from df2m_jax.model.factor.kernels.spatial import Spatial, empirical_basis, kernel_basis
from df2m_jax.model.factor.kernels.temporal import PARTS
from df2m_jax.model.factor.persistence import carried, is_random_walk
from df2m_jax.model.factor.principal import principal_factors, strength
from df2m_jax.model.factor.sparse_curves import is_sparse
from df2m_jax.model.factor.state import Data, Kernels, Loadings, Noise, Sites, State
from df2m_jax.numerics.linalg import ratio, weighted_mean

OVERFIT_SHARE = 0.02
"""Of the data's variance, added to the residuals': an SVD fits some noise, and with few series all
of it."""
NOISE_SHARE = 0.6
"""Of the residual variance, the part that starts as noise and not as the idiosyncratic process."""
TREND_WEEKS, DAMPING = 6, 1e-3
"""In fewer weeks of daily data, a step in the level looks just like a slope. The parts that would
extrapolate one then start this much weaker, and only a clear trend revives them."""


def initial_state(
    key: PRNGKeyArray, config: Config, data: Data, weights: Float[Array, "series periods"]
) -> State:
    _, series, size = data.values.shape
    modes, count = min(config.inducing_points, size), min(config.factors, series)
    dtype = data.values.dtype
    spatial = Spatial(jnp.log(jnp.asarray(2 / modes, dtype)), jnp.zeros((), dtype))
    walks = is_random_walk(config, data, weights)
    weights = jnp.where(walks, weights > 0, weights)  # Far from its mean, a walk is no outlier.
    filled = jnp.where(walks, carried(data), data.values)
    weighted = filled * weights.T[..., None]
    if config.spatial_kernel == "empirical":
        # Series first, so that a panel sharded by series stays where it is.
        basis = empirical_basis(weighted.swapaxes(0, 1).reshape(-1, size), modes)
    else:
        basis = kernel_basis(config.spatial_kernel, spatial, data.positions, modes)

    inside, outside = elbo.project(weighted, basis)
    seen = (weights > 0).any(0)
    samples = jnp.maximum(seen.sum(dtype=dtype), 1) * modes
    of_errors = isinstance(config, Independent)
    loadings, factors = principal_factors(inside, count, samples, size, equal_noise=of_errors)
    residual = inside - jnp.einsum("jr,rkt->jkt", loadings, factors)
    left = weighted_mean(residual**2 + OVERFIT_SHARE * inside**2, weights[:, None], 2) + 1e-3
    # A completed sparse curve has noise at its observed points alone.
    share = weighted_mean(data.observed.mean(2, dtype=dtype).T, weights, None)
    outside /= jnp.where(is_sparse(data.observed), share, 1)
    noisy = left * _white_share(data, walks)
    noise = _initial_noise(config, noisy, outside / max(size - modes, 1), weights)

    names, idiosyncratic_names = (
        priors.factor_names(config, data),
        priors.idiosyncratic_names(config, data),
    )
    part_weights = jnp.array([2.0 if part == "white" else 1.0 for part in names], dtype)
    part_weights *= _damping(config, data, names, walks) / part_weights.sum()
    part_weights = part_weights[:, None, None]
    if uses(config, "own_kernels"):
        energy = weighted_mean(factors**2, seen, 2) + 1e-3
        by_factor, by_mode = energy.mean(1, keepdims=True), energy.mean(0)
        part_weights *= by_factor * by_mode / (energy.mean() * basis.spectrum)
    by_series = left.mean(1) / left.mean()
    kernels = Kernels(
        spatial=spatial,
        weights=part_weights,
        shocks=jnp.zeros_like(factors[:, 0]),
        idiosyncratic_weights=jnp.tile(
            left.mean(0) / (2 * len(idiosyncratic_names)), (len(idiosyncratic_names), 1)
        )
        * _damping(config, data, idiosyncratic_names, walks)[:, None],
        idiosyncratic_scale=by_series,
        input_scaling=history.fit_input_scaling(
            history.snapshots(factors, basis.curves), strength(loadings), data.time, seen
        ),
        deep=None,
    )
    sparse = Loadings(
        logits=jnp.where(loadings == 0, -LOGIT_LIMIT, LOGIT_LIMIT).astype(dtype),
        mean=loadings,
        variance=jnp.zeros_like(loadings),
        sticks=Sticks(jnp.full(count, config.concentration, dtype), jnp.ones(count, dtype)),
        prior_variance=ratio((loadings**2).sum(), (loadings != 0).sum()) + 1e-3,
    )
    sites = Sites(factors, jnp.zeros_like(factors))
    state = State(basis, kernels, sparse, noise, sites, factors, 0 * inside, filled)
    if trains_jointly(config):
        deep = initial_deep(key, config, priors.encoder_history(config, data, state, factors)[-1])
        state = state._replace(kernels=kernels._replace(deep=deep))
    return state


def _white_share(data: Data, walks: Bool[Array, ""]) -> Float[Array, ""]:
    """Scales the first white variances. A random walk's must start below that of its steps."""
    return jnp.where(walks, 1 / data.span**2, 1)


def _damping(
    config: Config, data: Data, names: tuple[str, ...], walks: Bool[Array, ""]
) -> Float[Array, " parts"]:
    """The factor for each part's first weight. The updates multiply it, so a zero lasts."""
    few_weeks = config.season in (5, 7) and data.span < TREND_WEEKS * config.season

    def factor(name: str) -> Array:
        if name == "random_walk":
            return len(names) * walks
        if name == "white":
            return _white_share(data, walks)
        damped = jnp.where((name in ("linear_trend", "smooth_trend")) & few_weeks, DAMPING, 1)
        return damped * ~(walks & (PARTS[name].group in ("trend", "memory", "lag")))

    return jnp.stack([factor(name) for name in names]).astype(data.values.dtype)


def _initial_noise(config: Config, inside: Array, outside: Array, weights: Array) -> Noise:
    if not uses(config, "noise"):
        series = jnp.full_like(inside[:, 0], inside.mean())
        return Noise(series, jnp.ones(inside.shape[1] + 1, inside.dtype), weights)
    series = inside.mean(1) / inside.mean()
    beyond = weighted_mean(outside / series[:, None], weights, None)
    modes = jnp.append(
        NOISE_SHARE * inside.mean(0), jnp.where(beyond > 1e-6, beyond, inside[:, -1].mean())
    )
    return Noise(series, modes, weights)
