"""Principal components across series, rotated towards sparse loadings."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from df2m_jax.numerics import linalg
from df2m_jax.numerics.linalg import ratio

STARTS_PER_FACTOR, REWEIGHTINGS = 24, 12
"""The search for sparse directions has local optima, so it makes many short runs."""
LEAST_MODE_VARIANCE = 0.01
"""As a share of the mean over the modes, so that whitening does not magnify rounding errors."""
MODE_WHITENING = 0.5
"""The power of its spread that each mode is divided by. At 0 too many factors look significant, and
at 1 the modes that hold only noise decide their directions."""
SERIES_PER_FACTOR = 3
"""With fewer, the sparsest directions are single series, so the principal axes stay."""
SPARSITY_MARGIN = 0.1
"""In mean log loading: how much sparser than a principal axis a direction must be to replace it."""


def strength(loadings: Float[Array, "series factors"]) -> Float[Array, " factors"]:
    """The norm of each factor's loadings: its effect on the panel."""
    return jnp.sqrt((loadings**2).sum(0) + 1e-20)


def principal_factors(
    inside: Float[Array, "series modes periods"],
    count: int,
    samples: Array,
    size: int,
    equal_noise: bool = False,
) -> tuple[Float[Array, "series factors"], Float[Array, "factors modes periods"]]:
    """Factors with unit variance at each grid point. Those that noise could explain are zero.

    With `equal_noise`, as for standardised forecast errors, all series share one level of noise.
    One erratic series then cannot hide the weaker factors of the others.
    """
    series = len(inside)
    start = jnp.cos(jnp.outer(jnp.arange(series), jnp.arange(count) + 0.5) ** 1.5)
    start = start.astype(inside.dtype)
    flat = _prewhitened(inside, start[:, : series // 2]).reshape(series, -1).T
    directions, energy = linalg.leading_directions(flat, start)
    directions *= _signs(directions, start)
    # Independent series give no eigenvalue beyond the Marchenko-Pastur edge. Their level is
    # what the earlier factors leave of the series that a direction draws on.
    taken = directions**2 * energy
    total = (flat**2).sum(0)[:, None]
    left = jnp.maximum(total - jnp.cumsum(taken, 1) + taken, 1e-5 * total)
    noise = left.mean(0) if equal_noise else (directions**2 * left).sum(0)
    noise *= series / ((series - jnp.arange(count)) * samples)
    significant = energy > noise * (samples**0.5 + series**0.5) ** 2
    significant = (jnp.cumsum(~significant.at[0].set(True)) == 0) & (energy > 1e-6)
    lengths = jnp.sqrt(jnp.where(significant, energy, 0))
    unexplained = jnp.maximum(total.sum() - (lengths**2).sum(), 0)
    error = ratio(unexplained, (series - significant.sum()) * samples)
    identified = (total > 0).sum() >= SERIES_PER_FACTOR * significant.sum()
    rotation = jnp.where(
        identified, _sparse_rotation(directions, lengths, error), jnp.eye(count, dtype=error.dtype)
    )
    if count == series:
        # So few series cannot tell a factor from one of themselves, and a lone factor would
        # collapse onto one. With the contrasts beside it, the factors carry the whole covariance.
        lengths = jnp.sqrt(jnp.where(energy > 1e-6, energy, 0))
    loadings = (directions * lengths) @ rotation
    scores = ratio(inside.reshape(series, -1).T @ directions, lengths)
    shares = _common_shares(flat.T.reshape(inside.shape), directions * significant)
    scores *= jnp.repeat(jnp.sqrt(shares), inside.shape[2], 1).T
    scores = scores @ rotation @ _inverse(rotation.T @ rotation)
    unit = jnp.sqrt((scores**2).sum(0) * inside.shape[1] / (samples * size))
    loadings, scores = loadings * unit, ratio(scores, unit)
    order = jnp.argsort(-strength(loadings))
    return loadings[:, order], scores.T[order].reshape(count, *inside.shape[1:])


def _common_shares(
    inside: Float[Array, "series modes periods"], directions: Float[Array, "series factors"]
) -> Float[Array, "factors modes"]:
    """The share of each component's variance in each mode that the series' own does not explain.

    A factor that starts with noise in the modes that no series share goes on to fit one series.
    """
    along = (jnp.einsum("jr,jkt->rkt", directions, inside) ** 2).sum(2)
    others = inside.any((1, 2)).sum() - directions.any(0).sum()
    own = ratio((inside**2).sum((0, 2)) - along.sum(0), others.astype(along.dtype))
    return jnp.clip(1 - ratio(own, along), 1e-4, 1)


def _prewhitened(
    inside: Float[Array, "series modes periods"], start: Float[Array, "series components"]
) -> Float[Array, "series modes periods"]:
    """Filtered so that what the leading components leave is white, and more alike in all modes.

    Slow curves of each series' own have few independent values, and so resemble one another by
    chance. This is the Prais-Winsten transform, which leaves the loadings as they are.
    """
    flat = inside.reshape(len(inside), -1)
    if start.size:
        directions, _ = linalg.leading_directions(flat.T, start)
        flat -= directions @ (directions.T @ flat)
    rest = flat.reshape(inside.shape)
    slope = ratio((rest[..., 1:] * rest[..., :-1]).sum((0, 2)), (rest**2).sum((0, 2)))[:, None]

    def innovations(values: Array) -> Array:
        before = jnp.pad(values[..., :-1], ((0, 0), (0, 0), (1, 0)))
        first = jnp.sqrt(1 - slope**2) * values
        return jnp.where(present & was_present, values - slope * before, first)

    present = (inside != 0).any(1, keepdims=True)
    was_present = jnp.pad(present[..., :-1], ((0, 0), (0, 0), (1, 0)))
    variance = (innovations(rest) ** 2).sum((0, 2))
    variance = ratio(variance, variance.mean()) + LEAST_MODE_VARIANCE
    return innovations(inside) / variance[:, None] ** (MODE_WHITENING / 2)


def _signs(
    directions: Float[Array, "series factors"], start: Float[Array, "series factors"]
) -> Float[Array, " factors"]:
    """Signs that skew each direction upwards, whatever the order of the series.

    Rounding errors decide an SVD's own signs, and the sparse search would start elsewhere with
    each. A little of `start` settles a direction that has no skew.
    """
    skew = (directions**3 + 1e-3 * directions * start / len(start)).sum(0)
    return jnp.where(skew < 0, -1, 1).astype(directions.dtype)


def _inverse(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    whiten = linalg.whitener(matrix)
    return whiten.mT @ whiten


def _sparse_directions(
    directions: Float[Array, "series factors"], lengths: Float[Array, " factors"], noise: Array
) -> Float[Array, "starts factors"]:
    """Unit mixtures of the components that send many loadings to zero, one from each start.

    Reweighted least squares minimises Σ log(width + loading²) as the width falls to the noise.
    """
    series, significant = len(directions), lengths > 0
    directions, widest = directions * significant, 0.1 / series

    def reweight(mixtures: Array, progress: Array) -> tuple[Array, None]:
        error = noise * (ratio(mixtures, lengths) ** 2).sum(1, keepdims=True)
        width = widest * jnp.clip(error / widest, 1e-3, 1) ** progress
        weights = 1 / (series * (width + (mixtures @ directions.T) ** 2))
        gram = jnp.tensordot(weights, directions[:, :, None] * directions[:, None], 1)
        return _unit(jnp.matvec(_inverse(linalg.add_diagonal(gram, ~significant)), mixtures)), None

    # Fixed starts keep a fit without an encoder free of randomness.
    starts = (
        np.random.default_rng(0)
        .normal(size=(STARTS_PER_FACTOR * len(significant), len(significant)))
        .astype(noise.dtype)
    )
    mixtures, _ = lax.scan(
        reweight, _unit(starts * significant), jnp.linspace(0, 1, REWEIGHTINGS, dtype=noise.dtype)
    )
    return _unit(ratio(mixtures, lengths))


def _sparse_rotation(
    directions: Float[Array, "series factors"], lengths: Float[Array, " factors"], noise: Array
) -> Float[Array, "factors factors"]:
    """Choose, one at a time, the sparsest mixture that is well apart from those already chosen.

    The likelihood cannot tell rotations apart, so coordinate ascent would never find this one.
    Where no mixture is clearly sparser, the principal axes stay.
    """
    sparse = _sparse_directions(directions, lengths, noise)

    def choose(remaining: Array, _: None) -> tuple[Array, Array]:
        candidates = jnp.vstack([sparse, _unit(remaining)])
        squares = (candidates @ (directions * lengths).T) ** 2
        usual = squares.mean(1, keepdims=True)
        floor = jnp.maximum(noise, 1e-4 * usual) + 1e-12
        sparsity = -0.5 * jnp.log((floor + squares) / (floor + usual)).mean(1)
        log_distance = jnp.log(((jnp.vstack([sparse, remaining]) @ remaining) ** 2).sum(1))
        best = candidates[
            jnp.argmax((sparsity + log_distance).at[len(sparse) :].add(SPARSITY_MARGIN))
        ]
        new = _unit(best @ remaining)
        return remaining - jnp.outer(new, new), best

    identity = jnp.eye(len(lengths), dtype=lengths.dtype)
    return lax.scan(choose, identity, length=len(lengths))[1].T


def _unit(vectors: Array) -> Array:
    return ratio(vectors, jnp.linalg.norm(vectors, axis=-1, keepdims=True))
