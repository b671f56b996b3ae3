"""The closed-form update of the idiosyncratic process E."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from df2m_jax.model.factor import elbo, priors
from df2m_jax.model.factor.closed_form.loadings import NormalEquations, normal_equations
from df2m_jax.model.factor.closed_form.solutions import ScoreTerms, Solution, Targets, joined
from df2m_jax.model.factor.priors import Parts
from df2m_jax.model.factor.smoothing import Diagonalised, Smoothed
from df2m_jax.model.factor.state import Moments, Sites, State
from df2m_jax.numerics import blocks, linalg

DISPERSION = 0.7
"""The share added to a loading's sampling variance where that is due to E, whose kernel is only an
estimate. On simulated panels, true zeros were otherwise included several times too often."""


def zero_moments(state: State) -> Moments:
    """The moments of an idiosyncratic process that is switched off."""
    return Moments(
        jnp.zeros_like(state.idiosyncratic),
        jnp.zeros_like(state.idiosyncratic),
        jnp.zeros((), state.idiosyncratic.dtype),
    )


def idiosyncratic_sites(state: State, inside: Targets) -> Sites:
    """Each series' residuals from the common part, with the precision of its noise."""
    noise = state.noise
    precision = noise.weights[:, None] / jnp.outer(noise.series, noise.modes[:-1])[..., None]
    return Sites(inside - elbo.common_part(state.loadings, state.factors), precision)


def diagonalised(state: State, parts: Parts) -> Diagonalised:
    """The prior of each block. In each mode all series share one kernel, up to scale."""

    def of_block(block: tuple[Array, Array]) -> Diagonalised:
        return Diagonalised.of(priors.idiosyncratic_kernel(state, block[0]), block[1])

    return blocks.in_turn(
        of_block, (parts, blocks.split(state.noise.weights.max(0), parts.shape[-1]))
    )


def _evenly_weighted(state: State, inside: Targets) -> tuple[Array, Array, Array]:
    """Residuals, scales and precisions by mode and series, for curves with their period's weight.

    A curve with less weight keeps part of the last fit: a majorisation step.
    """
    noise, residuals = state.noise, inside - elbo.common_part(state.loadings, state.factors)
    relative_weight = linalg.ratio(noise.weights, noise.weights.max(0))[:, None]
    targets = state.idiosyncratic + relative_weight * (residuals - state.idiosyncratic)
    precision = 1 / jnp.outer(noise.modes[:-1], noise.series)
    scale = jnp.broadcast_to(state.kernels.idiosyncratic_scale, precision.shape)
    return targets.swapaxes(0, 1), scale, precision


def marginal_equations(state: State, inside: Targets, prior: Diagonalised) -> NormalEquations:
    """The loadings' generalised least squares, with the idiosyncratic process integrated out.

    Holding it fixed instead would count a series' slow curves as many independent observations,
    and so take a chance resemblance to a factor for a loading.
    """
    residuals, scale, precision = _evenly_weighted(state, inside)

    def of_block(block: tuple[Diagonalised, Array, Array]) -> tuple[Array, Array]:
        kernel, residuals, factors = block
        gains = kernel.gains(scale, precision)
        factors = jnp.einsum("rkt,kti->rki", factors, kernel.vectors)
        return (
            jnp.einsum("kji,rski->rjs", gains, factors[:, None] * factors[None]),
            jnp.einsum("kji,rki->rj", gains * (residuals @ kernel.vectors), factors),
        )

    by_block = (blocks.split(a, prior.weights.shape[-1]) for a in (residuals, state.factors))
    gram, gradient = (sums.sum(0) for sums in blocks.in_turn(of_block, (prior, *by_block)))
    information = gradient + jnp.einsum("rjs,js->rj", gram, state.loadings.expected)
    return NormalEquations(gram, information)


def dispersed(equations: NormalEquations, state: State, inside: Targets) -> NormalEquations:
    """The normal equations from `marginal_equations`, with `DISPERSION` allowed for."""
    of_noise = normal_equations(inside, state.factors, state.noise).gram
    share = linalg.ratio(*(jnp.trace(gram, 0, 0, 2) for gram in (equations.gram, of_noise)))
    dispersion = 1 + DISPERSION * (1 - share).clip(0)
    return NormalEquations(equations.gram / dispersion[:, None], equations.information / dispersion)


def solve_idiosyncratic(
    state: State, inside: Targets, parts: Parts, prior: Diagonalised
) -> Solution:
    """The idiosyncratic process, given `diagonalised(state, parts)`."""
    (targets, scale, precision), period_weights = (
        _evenly_weighted(state, inside),
        state.noise.weights.max(0),
    )
    relative_weight = linalg.ratio(state.noise.weights, period_weights)[:, None]
    # Periods that a series lacks carry no information, so they are left out of the expected term.
    coverage = linalg.ratio(relative_weight.sum((1, 2)), (period_weights > 0).sum())

    def solve(block: tuple[Array, Diagonalised, Array]) -> tuple[Smoothed, ScoreTerms]:
        parts, kernel, targets = block
        smoothed = kernel.smooth(scale, precision, targets)
        observed = (smoothed.dual * scale[..., None]).mT @ smoothed.dual
        expected = kernel.inverse_sum(scale, precision, coverage)
        score_terms = ScoreTerms(
            *(jnp.einsum("qts,kts->qk", parts, m) for m in (observed, expected))
        )
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), smoothed), score_terms

    by_block = parts, prior, blocks.split(targets, parts.shape[-1])
    smoothed, score_terms = blocks.in_turn(solve, by_block)
    smoothed, score_terms = joined(smoothed, score_terms, inside.shape[-1])
    return Solution(smoothed, idiosyncratic_sites(state, inside), score_terms)
