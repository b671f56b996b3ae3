"""Closed-form updates of the Gaussian processes: the factors, and each series' own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from df2m_jax import linalg
from df2m_jax.inference import blocks, priors, terms
from df2m_jax.inference.priors import Parts
from df2m_jax.inference.smoothing import Diagonalised, Factored, Smoothed
from df2m_jax.inference.state import Moments, Sites, State

Targets = Float[Array, "series modes periods"]


class Evidence(NamedTuple):
    """What the targets say of each part's weight: it should grow while `found` is the larger.

    With α = C⁻¹ targets, they are αᵀ part α and its expectation tr(C⁻¹ part). Half their
    difference is the gradient of the ELBO once the process is integrated out.
    """

    found: Float[Array, "parts *groups"]
    expected: Float[Array, "parts *groups"]


class Solution(NamedTuple):
    """One process after its update."""

    smoothed: Smoothed
    sites: Sites
    evidence: Evidence
    scatter: Float[Array, "blocks length length"] | None = None
    """E[w wᵀ] averaged over whitened columns: all that a shared kernel sees of the factors."""

    @property
    def moments(self) -> Moments:
        return Moments(self.smoothed.mean, self.smoothed.variance, self.smoothed.kl.sum())


def _joined(solutions: Solution, periods: int) -> Solution:
    """One solution from those of consecutive blocks."""
    *by_period, kl = solutions.smoothed
    mean, variance, dual, slack = (blocks.join(values, periods) for values in by_period)
    return Solution(
        Smoothed(mean, variance, dual, slack, kl.sum(0)),
        Sites(*(blocks.join(values, periods) for values in solutions.sites)),
        Evidence(*(values.sum(0) for values in solutions.evidence)),
        solutions.scatter,
    )


def _likelihood(state: State, targets: Targets) -> tuple[Array, Array]:
    """G_t = E[BᵀB] and Bᵀ Y_t, with each series weighted by its precision in period t."""
    expected, precision = state.loadings.expected, state.noise.weights / state.noise.series[:, None]
    pairs = linalg.add_diagonal(expected[:, :, None] * expected[:, None], state.loadings.spread)
    gram = linalg.add_diagonal(jnp.einsum("jt,jrs->trs", precision, pairs), 1e-12)
    return gram.transpose(1, 2, 0), jnp.einsum(
        "jr,jkt->rkt", expected, targets * precision[:, None]
    )


def solve_factors(state: State, targets: Targets, parts: Parts) -> Solution:
    """The best q(X) that is independent across factors and modes, but not across periods."""
    shared = state.kernels.weights.shape[1:] == (1, 1)
    solve = _solve_jointly if shared else _solve_in_turn
    by_period = (*_likelihood(state, targets), state.factors, state.kernels.shocks)
    by_block = tuple(blocks.split(values, parts.shape[-1]) for values in by_period)
    solutions = lax.map(lambda block: solve(state, *block), (parts, *by_block))
    return _joined(solutions, targets.shape[-1])


def _solve_jointly(
    state: State, parts: Array, gram: Array, pull: Array, current: Array, shocks: Array
) -> Solution:
    """One kernel for all: the precision is diagonal in the eigenbases of G and Σ_X."""
    factors, modes, periods = pull.shape
    ceiling, weights = _separable_ceiling(state, gram)
    # With missing curves G_t is below weight_t G, and this is a majorisation step; else exact.
    gradient = pull - jnp.einsum("rst,skt->rkt", gram, current)
    pull = jnp.einsum("rs,skt->rkt", ceiling, current) + linalg.ratio(gradient, weights)
    kernel = Diagonalised.of(jnp.tensordot(state.kernels.weights[:, 0, 0], parts, 1), weights)
    scale = jnp.tile(state.basis.spectrum, factors)

    def precision(strength: Array) -> Array:
        return jnp.outer(strength, 1 / state.noise.modes[:-1]).ravel()

    def smooth(strength: Array, pull: Array) -> tuple[Smoothed, Array]:
        targets = (pull / strength[:, None, None]).reshape(-1, periods)
        flat = kernel.smooth(scale, precision(strength), targets), targets
        return jax.tree.map(lambda leaf: leaf.reshape(factors, modes, *leaf.shape[1:]), flat)

    strength, rotation = linalg.eigh(ceiling)
    rotated, _ = smooth(strength + 1e-7 * strength.max(), jnp.tensordot(rotation.T, pull, 1))
    mean = jnp.tensordot(rotation, rotated.mean, 1)
    # Each factor's site is what the data leave to it once the others have their joint means.
    strength = linalg.diagonal(ceiling)
    smoothed, targets = smooth(
        strength, pull - jnp.tensordot(ceiling - jnp.diag(strength), mean, 1)
    )

    root, columns = jnp.sqrt(scale)[:, None], precision(strength)
    dual, whitened = (
        smoothed.dual.reshape(-1, periods) * root,
        smoothed.mean.reshape(-1, periods) / root,
    )
    found, expected = (
        jnp.tensordot(parts, matrix, 2)[:, None, None]
        for matrix in (dual.T @ dual, kernel.inverse_sum(scale, columns))
    )
    scatter = (whitened.T @ whitened + kernel.covariance_sum(scale, columns)) / len(scale)
    sites = Sites(targets, jnp.outer(columns, weights).reshape(targets.shape))
    return Solution(smoothed, sites, Evidence(found, expected), scatter)


def _separable_ceiling(state: State, gram: Float[Array, "r r periods"]) -> tuple[Array, Array]:
    """A matrix G and period weights with G_t ≤ weight_t G. Empty periods get no weight."""
    loadings, noise = state.loadings, state.noise
    precision = noise.weights.max(1) / noise.series
    ceiling = loadings.expected.T * precision @ loadings.expected
    ceiling = linalg.add_diagonal(ceiling, precision @ loadings.spread + 1e-12)
    return ceiling, (jnp.trace(gram) > 1e-10).astype(gram.dtype)


def _solve_in_turn(
    state: State, parts: Array, gram: Array, pull: Array, current: Array, shocks: Array
) -> Solution:
    """A kernel for each factor and mode: update one factor at a time, the others held fixed."""
    strength = jnp.einsum("rrt->rt", gram)[:, None] + 1e-12
    precision = strength / state.noise.modes[:-1, None]
    weights = priors.column_weights(state)

    def update(mean: Array, r: Array) -> tuple[Array, Solution]:
        others = (gram[r, :, None] * mean.at[r].set(0)).sum(0)
        sites = Sites((pull[r] - others) / strength[r], precision[r])
        prior = priors.factor_prior(weights[:, r, None], parts, shocks[r, None])[0]
        smoothed, inverse = Factored.of(prior, sites.precision).smooth(sites.targets)
        shocked = parts.at[0].add(jnp.diag(shocks[r]))
        found = (jnp.einsum("qts,ks->qkt", shocked, smoothed.dual) * smoothed.dual).sum(-1)
        evidence = Evidence(found, jnp.einsum("qts,kts->qk", shocked, inverse))
        return mean.at[r].set(smoothed.mean), Solution(smoothed, sites, evidence)

    _, solution = lax.scan(update, current, jnp.arange(len(current)))
    evidence = (values.swapaxes(0, 1) * state.basis.spectrum for values in solution.evidence)
    return solution._replace(evidence=Evidence(*evidence))


def no_process(state: State) -> Moments:
    """The moments of an idiosyncratic process that is switched off."""
    return Moments(
        jnp.zeros_like(state.own), jnp.zeros_like(state.own), jnp.zeros((), state.own.dtype)
    )


def own_sites(state: State, inside: Targets) -> Sites:
    """What the factors leave of each series, with the precision of its noise."""
    noise = state.noise
    precision = noise.weights[:, None] / jnp.outer(noise.series, noise.modes[:-1])[..., None]
    return Sites(inside - terms.common_part(state.loadings, state.factors), precision)


def solve_own(state: State, inside: Targets, parts: Parts) -> Solution:
    """The idiosyncratic process. In each mode all series share one kernel, up to scale."""
    noise, sites = state.noise, own_sites(state, inside)
    period_weights = noise.weights.max(0)
    # Curves with less weight than their period's keep part of the last fit: a majorisation step.
    trust = linalg.ratio(noise.weights, period_weights)[:, None]
    targets = (state.own + trust * (sites.targets - state.own)).swapaxes(0, 1)
    precision = 1 / jnp.outer(noise.modes[:-1], noise.series)
    scale = jnp.broadcast_to(state.kernels.own_scale, precision.shape)
    # Periods that a series lacks say nothing, so they must not count against its process.
    coverage = linalg.ratio(trust.sum((1, 2)), (period_weights > 0).sum())

    def solve(block: tuple[Array, Array, Array]) -> Solution:
        parts, weights, targets = block
        kernel = Diagonalised.of(priors.own_kernel(state, parts), weights)
        smoothed = kernel.smooth(scale, precision, targets)
        found = (smoothed.dual * scale[..., None]).mT @ smoothed.dual
        total = (coverage * scale)[..., None] * kernel.gains(scale, precision)
        expected = (kernel.vectors * total.sum(1, keepdims=True)) @ kernel.vectors.mT
        evidence = Evidence(*(jnp.einsum("qts,kts->qk", parts, m) for m in (found, expected)))
        by_series = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), smoothed)
        return Solution(by_series, Sites(weights, weights), evidence)

    length = parts.shape[-1]
    by_block = parts, blocks.split(period_weights, length), blocks.split(targets, length)
    return _joined(lax.map(solve, by_block), inside.shape[-1])._replace(sites=sites)
