"""The linear part: a ridge regression shared by all series, and its cross-validated predictions."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from df2m_jax.model.means.dynamics import folds, ridge
from df2m_jax.model.means.dynamics.averages import stacking_weight
from df2m_jax.model.means.dynamics.state import Regression
from df2m_jax.numerics.linalg import weighted_mean

STAGES = ((0.5, 150.0), (0.06, 450.0), (0.001, 1250.0))
"""Bandwidths and penalties of the coefficients by grid point, in units of the error variance."""
ENOUGH_PERIODS, ENOUGH_CURVES = 84.0, 4000.0
"""With fewer of both, these penalties and the groups' grow in proportion. Errors within a period
move together, so a short history of few series says less than its cells suggest."""
ROUGH_PENALTY = 100.0
"""For `rough_fit`, in units of the targets' variance."""
SERIES_PENALTIES = 20_000.0, 500.0
"""For a series' own coefficients: one for series that are alike, and one for those that are not.
The two fits are stacked. Both are heavy because errors along a curve are not independent."""
GROUP_CENTRES, GROUP_WIDTH, GROUP_PENALTY = (-1.2, -0.4, 0.4, 1.2), 0.5, 2500.0
"""Series that are about equally predictable share coefficients, so that smooth series do not teach
erratic ones to carry on each move. Groups overlap, on the standardised log of the error's size."""
LEAST_LOG_SPREAD = 0.3
"""The least standard deviation by which the log error sizes are divided. Series that differ by
less fall into the middle groups together."""
LEAST_VARIANCE = 0.01
"""Of a series, over the panel's. It bounds the weight of one that is predicted almost exactly."""

Rows = Float[Array, "rows series grid"]


def predict(regression: Regression, table: Float[Array, "series grid predictors"]) -> Array:
    return (table * (regression.by_point + regression.by_series[:, None])).sum(-1)


def rough_fit(table: Float[Array, "rows series grid p"], targets: Rows, weights: Rows) -> Rows:
    """The fitted values of one set of coefficients for all cells, from every third grid point."""
    rows, target, weight = table[:, :, ::3], targets[:, :, ::3].ravel(), weights[:, :, ::3].ravel()
    rows = rows.reshape(-1, table.shape[-1])
    penalty = ROUGH_PENALTY * weighted_mean(target**2, weight, 0)
    return table @ ridge.solve(ridge.gram(rows, weight), (weight * target) @ rows, penalty)


def fit(
    table: Float[Array, "rows series grid predictors"],
    targets: Rows,
    precision: Rows,
    variances: Float[Array, " series"],
    positions: Float[Array, " grid"],
) -> tuple[Regression, Rows]:
    """The regressions without each fold and last with all, and each row's held-out prediction.

    Gram matrices add up over folds, so the fits without each fold need no further pass.

    Args:
        precision: Of each cell, as if all series had the same error variance.
        variances: Each series' own, over that one. Its own coefficients allow for it in full, and
            the shared ones by its square root, so that a few clean series cannot decide them.
    """
    spreads = jnp.sqrt(variances + LEAST_VARIANCE)
    precision /= spreads[:, None]
    _, series, size, count = table.shape
    rows = folds.split(jnp.arange(len(table)))

    def by_fold(values: Array, point: Array) -> Array:
        """`[folds, series, rows in a fold, ...]`. A gather is faster than a transpose."""
        return values[rows[:, None], jnp.arange(series)[:, None], point]

    def add_point(by_series: Array, point: Array) -> tuple[Array, Array]:
        # Joining the target to the design first would take longer than the products themselves.
        design, weights = by_fold(table, point), by_fold(precision, point)
        products = ridge.gram(design, weights)
        moments = jnp.vecmat(weights * by_fold(targets, point), design)
        return by_series + products, ridge.bordered(products.sum(1), moments.sum(1))

    none = jnp.zeros((folds.FOLDS, series, count, count), table.dtype)
    by_series, by_point = lax.scan(add_point, none, jnp.arange(size))
    periods, curves = (precision.any(axes).sum(dtype=table.dtype) for axes in ((1, 2), 2))
    shortness = 1 / jnp.maximum(periods / ENOUGH_PERIODS, curves / ENOUGH_CURVES).clip(0.01, 1)
    stages = [(bandwidth, shortness * penalty) for bandwidth, penalty in STAGES]
    shared = ridge.along_grid(folds.without_each(by_point.swapaxes(0, 1)), positions, stages)
    fold = folds.fold_of_rows(len(table))
    # A row at a time, or XLA would transpose a copy of the whole table.
    predictions = lax.map(lambda row: (row[0] * shared[row[1]]).sum(-1), (table, fold))
    if series == 1:
        return Regression(shared, jnp.zeros_like(shared[:, :1])), predictions

    moments = jnp.einsum("tjgp,tjg->tjp", table, precision * (targets - predictions))
    moments = folds.without_each(folds.split(moments).sum(1))
    products, penalties = folds.without_each(by_series), jnp.array(SERIES_PENALTIES, table.dtype)
    of_group = _by_group(products, moments, spreads, shortness * GROUP_PENALTY)
    moments -= jnp.matvec(products, of_group)
    owns = of_group + jax.vmap(ridge.solve, (None, None, 0))(
        products, moments, (penalties[:, None] * spreads)[..., None]
    )
    heavy, light = jnp.einsum("tjgp,ktjp->ktjg", table, owns[:, fold])
    weighted = precision / spreads[:, None] * (light - heavy)
    gain, distance = (
        (weighted * other).sum((1, 2)) for other in (targets - predictions - heavy, light - heavy)
    )
    share = stacking_weight(gain, distance)
    own = owns[0] + share * (owns[1] - owns[0])
    return Regression(shared, own), predictions + heavy + share * (light - heavy)


def _by_group(
    products: Float[Array, "fits series p p"],
    moments: Float[Array, "fits series p"],
    spreads: Float[Array, " series"],
    penalty: Float[Array, ""],
) -> Float[Array, "fits series p"]:
    """Each series' mix of the coefficients of the groups that it is in."""
    logs = jnp.log(spreads)
    scores = (logs - logs.mean()) / jnp.maximum(logs.std(), LEAST_LOG_SPREAD)
    distances = (scores - jnp.array(GROUP_CENTRES, scores.dtype)[:, None]) / GROUP_WIDTH
    member = jax.nn.softmax(-(distances**2) / 2, 0)
    sums = jnp.einsum("gj,fjpq->fgpq", member, products), member @ moments
    return member.T @ ridge.solve(*sums, penalty)
