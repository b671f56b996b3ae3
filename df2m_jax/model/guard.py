"""The last guard: a simple rule stands in for a series on which the model is clearly worse.

This is also how a lasting change is followed. After one, the model errs period after period, and
a rule that reads only the latest curves does not. Which forecaster is now the best is the hidden
state of a Markov chain, which seldom leaves the model (Herbster and Warmuth's fixed share, 1998).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from df2m_jax.config import Config, uses
from df2m_jax.model import knots, simple_rules
from df2m_jax.model.bounds import extremes_of
from df2m_jax.model.factor import recurrence
from df2m_jax.model.gaussian import Cells, Joint
from df2m_jax.model.transform import Transform
from df2m_jax.model.window import Window
from df2m_jax.numerics import blocks
from df2m_jax.numerics.linalg import ratio, weighted_mean

PERIODS = 56
"""So many of the latest errors are compared."""
TO_A_RULE, TO_THE_MODEL, BETWEEN_RULES = 1e-3, 0.03, 0.05
"""The chances in one period that the best forecaster changes."""
AT_FIRST = 0.05
"""The chance that a rule is the best, before any errors are seen."""
FEWEST_DEGREES, MOST_DEGREES = 3.0, 6.0
"""Of freedom, for a curve that errs as a whole, and for one with independent errors."""
MOST_EVIDENCE = 4.0
"""From one period, as a log likelihood ratio. A holiday of two days then changes nothing."""
FLAT_EVIDENCE = 0.25
"""The share of that for a curve with one value throughout. A stuck meter is usually mended soon."""
CHANGED_PHASE = 16.0
"""A ratio of squared errors that chance all but never gives twice at one phase."""
RETURN = 0.1
"""A series that closes this share of the gap to its mean, three times running, is returning."""
STEADY_SHARE, STEADY_PERIODS = 0.9, 10
"""A series grows or declines steadily if this share of its changes over a season have one sign,
and there are so many. Its past errors then understate the next, as its swings grow with it."""
NEWNESS = 48.0
"""A series seen in n periods has its variance multiplied by 1 + this / n², less the same term for
the oldest series. Its errors were fitted, and it has not yet shown its season."""
LEAST_CHANCE = 0.5
"""The rules have no part in a forecast until they are more likely than the model to be the best."""
ERROR_HALF_LIFE, LARGEST_ERROR = 5.0, 4.0
"""A rule's variance is the discounted mean of its squared errors, each cut off at this multiple of
a typical one: the error in the period of a step says nothing of the next ones."""
RANGE_MARGIN, MARGIN_GROWTH = 2.0, 0.5
"""A forecast is out of all range this many widths beyond the range of its series, and this many
more for each period ahead: more than the steepest trend that the shortest history can show."""
COVARIATE_MARGIN = 0.5
"""A covariate's effect is extrapolated this many widths beyond its range, and no further."""
COVARIATE_GAP = 3.0
"""This many widths further still, the past says nothing of its effect, and it counts as a gap."""
LARGEST_DOUBT = 3.0
"""The most by which a covariate beyond that multiplies the spread."""


class Guard(NamedTuple):
    """The simple rules' forecast of each series, and how far it replaces the model's."""

    chance: Float[Array, " series"]
    """That a rule is now better than the model."""
    steady: Bool[Array, " series"]
    """Whether it grows or declines steadily. The spread then allows for the rules being right."""
    changed: Bool[Array, "season series"]
    """The phases at which the curve of a season ago stands in, whatever that chance."""
    periods: Float[Array, " series"]
    """How many of the latest have readings."""
    shares: Float[Array, "rules series"]
    """Of each rule in `curves`."""
    curves: Float[Array, "season series grid"]
    """The next season."""
    growth: Float[Array, " series"]
    """From each season to the next."""
    error: Float[Array, " series"]
    """The root mean squared error one period ahead."""
    silence: Float[Array, " series"]
    """The periods since the last reading."""
    extremes: Float[Array, "2 series"]
    """Of all readings so far. The lower is above the upper if there are none."""
    covariate_extremes: Float[Array, "2 #series 1 features"]
    """Of the periods of the fit."""

    @property
    def weight(self) -> Float[Array, " series"]:
        """Of the rules in the forecast's mean: from 0, where the model's stands, to 1."""
        return ((self.chance - LEAST_CHANCE) / (1 - LEAST_CHANCE)).clip(0, 1)


def lookback(config: Config) -> int:
    """How many of the window's last periods `renewed` reads."""
    return PERIODS + 2 * _season(config)


def _season(config: Config) -> int:
    return (config.season if uses(config, "season") else None) or 1


def fit(config: Config, window: Window, errors: Float[Array, "errors series"]) -> Guard:
    """From the root mean squares of the model's last one-step errors, with zero for none."""
    trained = window.covariates_observed & window.observed.any((1, 2))[:, None, None, None]
    covariates = extremes_of(window.covariates, trained, (0, 2))[:, :, None]
    return _judged(config, window, errors, extremes_of(*window[:2], (0, 2)), covariates)


def renewed(
    guard: Guard, config: Config, window: Window, errors: Float[Array, "errors series"]
) -> Guard:
    """The guard after an update. The covariates' range stays that of the fit."""
    low, high = extremes_of(*window[:2], (0, 2))
    both = jnp.stack([jnp.minimum(low, guard.extremes[0]), jnp.maximum(high, guard.extremes[1])])
    return _judged(config, window, errors, both, guard.covariate_extremes)


def _width(extremes: Array) -> Array:
    return jnp.maximum(extremes[1], extremes[0]) - extremes[0]


def _judged(
    config: Config, window: Window, errors: Array, extremes: Array, covariate_extremes: Array
) -> Guard:
    season, width = _season(config), lax.stop_gradient(_width(extremes))
    values, observed = (blocks.last_rows(cells, lookback(config)) for cells in window[:2])
    unit = jnp.where(width > 0, width, 1)  # So that no square overflows.
    past, (squares, means) = simple_rules.follow(values / unit[:, None], observed, season)
    squares, own = squares[-PERIODS:], (blocks.last_rows(errors, PERIODS) / unit) ** 2
    scored = squares.any(1)
    points = _independent_points(squares, means[-PERIODS:], values.shape[2])
    # Until the model has errors of its own, it can do little more than take a mean.
    own = jnp.where(own > 0, own, squares[:, simple_rules.MEAN])
    low, high = extremes_of(values, observed, (2,))[:, -PERIODS:]
    flat = (low == high) & (observed[-PERIODS:].sum(2) > 3)
    # Zero is the likeliest value of an intermittent series, and no estimate of its mean.
    judged = scored & ~recurrence.is_intermittent(values, observed)[None]
    most = MOST_EVIDENCE * jnp.where(flat, FLAT_EVIDENCE, 1).astype(own.dtype)
    chances = _chances(jnp.concatenate([own[:, None], squares], 1), most * judged, points)
    shares = chances[1:] / chances[1:].sum(0)

    plain, relative = jnp.unstack(past.usual_changes(), axis=1)
    changes = jnp.stack([plain.cumsum(0), past.size() * (jnp.cumprod(1 + relative, 0) - 1)], 1)
    curves = jax.vmap(past.forecasts)(jnp.arange(season), changes)
    age = (jnp.cumsum(scored[::-1], 0)[::-1]).astype(values.dtype)
    recency = (scored * 0.5 ** (age / ERROR_HALF_LIFE))[:, None]
    limit = LARGEST_ERROR * _typical(squares, recency, points)
    variance = weighted_mean(jnp.minimum(squares, limit), recency, 0)
    changed = _changed_phases(own, squares, judged, season, points)
    mixed = (shares[..., None] * curves).sum(1)
    return Guard(
        steady=_is_steady(means[:, simple_rules.SEASON_AGO], season),
        changed=changed,
        chance=(1 - chances[0])
        * (judged.any(0) & ~_is_returning(values / unit[:, None], observed)),
        periods=observed.any(2).sum(0, dtype=values.dtype),
        shares=shares,
        curves=unit[:, None]
        * jnp.where(changed[..., None], curves[:, simple_rules.SEASON_AGO], mixed),
        growth=unit * (shares[simple_rules.WITH_CHANGE] * changes[-1]).sum(0),
        error=unit * jnp.sqrt((shares * variance).sum(0) + 1e-14),
        silence=jnp.minimum(past.age.min(1), len(values)),
        extremes=extremes,
        covariate_extremes=covariate_extremes,
    )


def _is_steady(changes: Float[Array, "periods series"], season: int) -> Bool[Array, " series"]:
    """From the changes over a season, with zero for none. A series' first season is skipped."""
    known = (changes != 0) & (jnp.cumsum(changes != 0, 0) >= season)
    rises = weighted_mean((changes > 0).astype(changes.dtype), known, 0)
    return (known.sum(0) >= STEADY_PERIODS) & (jnp.maximum(rises, 1 - rises) >= STEADY_SHARE)


def _is_returning(values: Array, observed: Array) -> Bool[Array, " series"]:
    """Whether a series is on its way back to its usual level, as after an outage."""
    gaps = weighted_mean(values - weighted_mean(values, observed, 0)[None], observed, 2)[-4:]
    closer = (gaps[1:] * gaps[:-1] > 0) & (jnp.abs(gaps[1:]) < (1 - RETURN) * jnp.abs(gaps[:-1]))
    return closer.all(0)


def _independent_points(squares: Array, means: Array, size: int) -> Float[Array, " series"]:
    """How many independent errors a curve has: one if it errs as a whole, and at most its size."""
    squares, means = (errors[:, simple_rules.SEASON_AGO] for errors in (squares, means))
    return 1 / weighted_mean(ratio(means**2, squares + 1e-14), squares > 0, 0).clip(1 / size, 1)


def _changed_phases(
    own: Float[Array, "periods series"], squares: Array, judged: Array, season: int, points: Array
) -> Bool[Array, "season series"]:
    """Where the curve of a season ago was far better than the model in both of the last seasons.

    One day of a changed week gives the chain too little evidence, since the other days outweigh it.
    """
    if not 1 < season <= PERIODS // 2:
        return jnp.zeros((season, own.shape[1]), bool)
    usual = _typical(squares, judged[:, None], points).min(0)
    season_ago = squares[:, simple_rules.SEASON_AGO] + usual
    is_best_rule = season_ago < 2 * (squares.min(1) + usual)
    far_better = judged & is_best_rule & (own > CHANGED_PHASE * season_ago)
    return far_better[-season:] & far_better[-2 * season : -season]


def _typical(squares: Array, weights: Array, points: Array) -> Float[Array, "forecasters series"]:
    """A mean square that outliers hardly move: the geometric mean of those that are not zero.

    That of a single Gaussian value is 0.28 of its mean square, and that of a long curve is near it.
    """
    logs = weighted_mean(jnp.log(squares + 1e-14), weights * (squares > 1e-14), 0)
    return jnp.exp(logs) * (1 + 2.5 / points)


def _chances(
    squares: Float[Array, "periods forecasters series"],
    most: Float[Array, "periods series"],
    points: Array,
) -> Float[Array, "forecasters series"]:
    """That each is the best after these squared errors. The model is the first.

    `most` is the most evidence that each period can give, and zero if it has no errors.
    """
    scored = most > 0
    rules, dtype = squares.shape[1] - 1, squares.dtype
    # Errors are Student's t, on the scale of the best forecaster's.
    scale = _least(_typical(squares, scored[:, None], points), 0)
    losses = (
        (FEWEST_DEGREES + (MOST_DEGREES - FEWEST_DEGREES) * (1 - 1 / points))
        / 2
        * jnp.log(squares + scale)
    )
    likelihoods = jnp.exp(-jnp.minimum(losses - _least(losses, 1), most[:, None]))
    moves = np.full((rules + 1, rules + 1), BETWEEN_RULES / (rules - 1))
    moves[0], moves[:, 0] = TO_THE_MODEL, TO_A_RULE / rules
    np.fill_diagonal(moves, 0)
    moves += np.diag(1 - moves.sum(0))

    first = np.array([1 - AT_FIRST, *[AT_FIRST / rules] * rules], dtype)

    def step(chances: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        later = row[0] * (moves.astype(dtype) @ chances)
        return jnp.where(row[1], later / later.sum(0), chances), None

    def in_turn() -> Array:
        start = jnp.broadcast_to(first[:, None], squares.shape[1:])
        return lax.scan(step, start, (likelihoods, scored))[0]

    def at_once() -> Array:
        """Each period multiplies the chances by a matrix. Neighbours are multiplied in pairs."""
        matrices = likelihoods.mT[..., None] * moves.astype(dtype)
        matrices = jnp.where(scored[..., None, None], matrices, np.eye(rules + 1, dtype=dtype))
        while len(matrices) > 1:
            odd = len(matrices) % 2
            products = matrices[odd + 1 :: 2] @ matrices[odd::2]
            matrices = jnp.concatenate(
                [matrices[:odd], products / products.sum((2, 3), keepdims=True)]
            )
        chances = (matrices[0] @ first).T
        return chances / chances.sum(0)

    return lax.platform_dependent(cpu=in_turn, default=at_once)


def _least(values: Array, axis: int) -> Array:
    """The minimum, with its axis kept, and with a gradient that rounding cannot make NaN.

    The gradient of `min` looks for values equal to the result, and XLA may round them another way.
    """
    return jnp.take_along_axis(values, values.argmin(axis, keepdims=True), axis)


def within_range(guard: Guard | None, window: Window) -> Window:
    """With each covariate held near the range that it was learned on, or a gap if far beyond it."""
    if guard is None or not window.covariates.size:
        return window
    held = window.covariates.clip(*covariate_limits(guard))
    is_near = (
        jnp.abs(held - window.covariates) <= COVARIATE_GAP * _width(guard.covariate_extremes)[None]
    )
    return window._replace(
        covariates=jnp.where(window.covariates_observed, held, window.covariates),
        covariates_observed=window.covariates_observed & is_near,
    )


def covariate_limits(guard: Guard) -> Float[Array, "2 1 #series 1 features"]:
    """Infinite for a covariate that never varied. A guard of NumPy arrays compiles nothing."""
    xp, (low, high) = guard.error.__array_namespace__(), guard.covariate_extremes[:, None]
    margin = COVARIATE_MARGIN * (xp.maximum(high, low) - low)
    limits = (
        xp.where(margin > 0, low - margin, -xp.inf),
        xp.where(margin > 0, high + margin, xp.inf),
    )
    return xp.stack(limits)


def doubt(guard: Guard, future: Window) -> Float[Array, "horizon series 1"]:
    """The factor for the spread of a new series, and where a covariate is beyond its range."""
    beyond = future.covariates - within_range(guard, future).covariates
    squares = (ratio(beyond, _width(guard.covariate_extremes)[None]) ** 2).sum(3).max(2)
    newness = NEWNESS / jnp.maximum(guard.periods, 1) ** 2
    newness = (newness - newness.min()) * (guard.periods > 0) * (guard.silence < guard.periods)
    return jnp.sqrt(1 + jnp.minimum(squares, LARGEST_DOUBT**2 - 1) + newness[None])[..., None]


def rule_forecast(guard: Guard, horizon: int) -> tuple[Cells, Float[Array, "horizon series 1"]]:
    """The rules' mean and standard deviation. A guard of NumPy arrays compiles nothing."""
    xp, season, dtype = guard.error.__array_namespace__(), len(guard.curves), guard.error.dtype
    lead = xp.arange(horizon)
    mean = (
        guard.curves[lead % season]
        + xp.outer((lead // season).astype(dtype), guard.growth)[..., None]
    )
    unseen = lead.astype(dtype)[:, None] + guard.silence
    by_period = np.array(simple_rules.ACCUMULATES, dtype) @ guard.shares
    steps = 1 + by_period * unseen + (1 - by_period) * (unseen // season)
    # Each usual change is estimated from three, and is used again in every season.
    steps += guard.shares[simple_rules.WITH_CHANGE].sum(0) * unseen**2 / (2 * season)
    return mean, (guard.error * xp.sqrt(steps))[..., None]


def out_of_range(guard: Guard, mean: Cells, rule: Cells) -> Bool[Array, "horizon series"]:
    """Whether a curve is far beyond both its series' range and what the rules expect."""
    low, high = guard.extremes
    low, high = jnp.minimum(low, rule.min(2)), jnp.maximum(high, rule.max(2))
    lead = jnp.arange(len(mean), dtype=mean.dtype)
    margin = jnp.outer(RANGE_MARGIN + MARGIN_GROWTH * lead, _width(guard.extremes))
    return (margin > 0) & ((mean.min(2) < low - margin) | (mean.max(2) > high + margin))


def _doubt_of_growth(guard: Guard, gap: Cells) -> Cells:
    """For a steady series, the squared gap to the rules, over the model's variance.

    It is capped, since the rules may be far worse than the model, and it fades with the lead, since
    their latest changes are a poor guide to the long run. Silence raises the cap.
    """
    lasting = 0.5 ** (jnp.arange(len(gap), dtype=gap.dtype) / ERROR_HALF_LIFE)
    most = guard.steady * (LARGEST_DOUBT**2 - 1) * (1 + guard.silence)
    return lasting[:, None, None] * jnp.minimum(gap, most[None, :, None])


def guarded(
    guard: Guard, joint: Joint, transform: Transform, rule: tuple[Cells, Array]
) -> tuple[Joint, Transform]:
    """The model's forecast moved towards the rules' Gaussian. The correlations stay the model's."""
    own = transform.forecast(joint.mean, joint.variance)
    changed = guard.changed[np.arange(len(joint.mean)) % len(guard.changed)]
    replaced = changed | out_of_range(guard, own.mean, rule[0])
    weight = jnp.where(replaced, 1, guard.weight[None])[..., None]
    mean = transform.from_data(own.mean + weight * (rule[0] - own.mean))
    mean = jnp.where(weight > 0, mean, joint.mean)
    # Variances are in units of the model's.
    of_rule, gap = (ratio(x, own.std) ** 2 for x in (rule[1], rule[0] - own.mean))
    chance = jnp.maximum(weight, guard.chance[None, :, None])
    variance = weight * of_rule + 1 - weight
    variance += (chance * (1 - weight) ** 2 + (1 - chance) * weight**2) * gap
    variance += (1 - chance) * _doubt_of_growth(guard, gap)
    if transform.shape is not None:
        transform = transform._replace(shape=knots.towards_gaussian(transform.shape, weight))
    return joint.scaled(jnp.sqrt(variance + 1e-20))._replace(mean=mean), transform
