"""The public verbs. Each checks its arguments, then calls one compiled program.

Arrays give plain pytrees. A `Panel`, or a model fitted to one, gives results with its labels and
in its units. Labels are taken off before each compiled call, so they never cause a retrace.

A result that is not finite raises `FloatingPointError`, except under `jit`, where its values are
not known. The examples continue from that of `fit`.
"""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from df2m_jax.baselines.base import Baseline
from df2m_jax.config import Config, check_config, uses
from df2m_jax.evaluation import rolling
from df2m_jax.evaluation.forecasters import Forecaster
from df2m_jax.evaluation.scores import Backtest
from df2m_jax.model import explaining, fitting, forecasting, updating
from df2m_jax.model.distribution import Forecast
from df2m_jax.model.factor.elbo import Elbo
from df2m_jax.model.factor.prediction.explanation import Explanation
from df2m_jax.model.means.surface import distributions, observations
from df2m_jax.model.means.surface.observations import Observations
from df2m_jax.model.state import Model
from df2m_jax.model.status import raise_if_failed, raise_unless_finite
from df2m_jax.numerics import checks
from df2m_jax.panel import (
    arrivals,
    by_origin,
    counts,
    guard_notes,
    labelling,
    magnitudes,
    model_covariates,
    revisions,
    scenarios,
)
from df2m_jax.panel.labels import Labels
from df2m_jax.panel.model_notes import labelled
from df2m_jax.panel.notes import Note
from df2m_jax.panel.panel import Panel
from df2m_jax.panel.results import (
    LabelledBacktest,
    LabelledCounts,
    LabelledExplanation,
    LabelledForecast,
    LabelledPaths,
)
from df2m_jax.panel.settings import settings_for


def fit(
    key: PRNGKeyArray,
    y: Any,
    config: Config | None = None,
    grid: Any = None,
    covariates: Any = None,
    *,
    exposures: Any = None,
) -> Model:
    """Fit the model to a window of curves.

    A fit that goes non-finite raises `FloatingPointError`. Under `jit` it cannot, so look at
    `model.status`; forecasts from such a model are NaN.

    Args:
        key: A random key.
        y: `[periods, series, grid]`, with NaN for missing values, or a `Panel`, which brings its
            transform, grid, covariates and labels.
        config: The settings; by default `Config()`. If they name no season, a `Panel`'s is used.
        grid: Increasing positions of the points of a curve; by default evenly spaced.
        covariates: What will also be known for the periods to forecast: `[periods, features]`, or
            `[periods, series or 1, grid or 1, features]`. NaN is a gap.
        exposures: With these, `y` holds counts, which may be zero or fractional, and the model is
            of their rates. They have the shape of `y`; zero or NaN is a gap. A `Panel` of rates
            needs none: it brings its own, or they are estimated from the rates' scatter.

    Returns:
        A `Model`, for the other verbs and for `save`.

    Example:
        >>> import jax, numpy as np, df2m_jax as df2m
        >>> key = jax.random.key(0)
        >>> noise = 0.1 * np.random.default_rng(0).normal(size=(28, 3, 24))
        >>> y = noise + (np.arange(28) % 7 < 5)[:, None, None]  # 3 meters, on for 5 days a week
        >>> model = df2m.fit(key, y, df2m.Config(season=7))
        >>> df2m.Status(int(model.status)).name
        'CONVERGED'
    """
    config, labels = settings_for(config, y, covariates, exposures), None
    y, rates = _rates(y, exposures, config)
    if isinstance(y, Panel):
        y, grid, covariates, labels = labelling.unpack(y, grid, covariates, config)
    as_counts = rates is not None and isinstance(config, Config) and uses(config, "counts")
    model = fitting.fit(key, rates if as_counts else y, config, grid, covariates)
    counts.check_basis_applies(model)
    if as_counts and labels is not None:
        model = replace(model, in_logs=jax.device_put(np.True_))
    return labelled(model, labels, labels.notes if labels else ())


def forecast(
    key: PRNGKeyArray,
    model: Model,
    horizon: int = 1,
    grid: Any = None,
    covariates: Any = None,
    *,
    exposures: Any = None,
    given: Any = None,
) -> Forecast | LabelledForecast:
    """The distribution of each cell of the next `horizon` periods: `[horizon, series, grid]`.

    Args:
        key: A random key. The result does not depend on it.
        model: The result of `fit`, `update` or `load`.
        horizon: How many periods ahead.
        grid: Increasing positions at which to evaluate the curves; by default those of the fit.
        covariates: Those of the `horizon` periods, shaped as in `fit`, if the model has any.
        exposures: `[horizon, series, grid]`, for a model of counts. The forecast is then of counts,
            with their chance variation. Without them it is of the underlying rates.
        given: A scenario to condition on: `[horizon, series, grid]`, with NaN for the free cells.
            A labelled model takes it in the user's units, and a model of counts takes rates.

    Returns:
        A `Forecast`, with `mean`, `std`, `quantile` and `interval`. A labelled model's is in
        the data's units, and has `median`, `to_frame` and `to_csv` too.

    Example:
        >>> result = df2m.forecast(key, model, horizon=3)
        >>> lower, upper = result.interval(0.9)
        >>> lower.shape, round(float(result.mean.mean()), 1)
        ((3, 3, 24), 1.0)
    """
    checks.random_key(key)
    unlabelled, future = _unlabelled(model), future_of(model, horizon, covariates, grid)
    result = forecasting.forecast(
        unlabelled, *future, scenarios.checked(model, given, len(future[0]), future[1])
    )
    labels = _labels_ahead(model, covariates, grid, future[0], result if grid is None else None)
    if exposures is None:
        return _distribution(model, result, labels, "the forecast")
    result = distributions.of_counts(
        result, counts.exposures_ahead(model, labels, exposures, result.mean.shape)
    )
    raise_unless_finite(result, "the forecast")
    return result if labels is None else LabelledCounts(result, replace(labels, transform="none"))


def sample(
    key: PRNGKeyArray,
    model: Model,
    horizon: int = 1,
    grid: Any = None,
    covariates: Any = None,
    *,
    draws: int = 200,
    exposures: Any = None,
    given: Any = None,
) -> Float[Array, "draws horizon series grid"] | LabelledPaths:
    """Joint sample paths, from which any total or other function of the future gets an interval.

    Args:
        key: A random key.
        model: The result of `fit`, `update` or `load`.
        horizon: How many periods ahead.
        grid: As in `forecast`.
        covariates: As in `forecast`.
        draws: How many paths.
        exposures: As in `forecast`.
        given: As in `forecast`. Every path passes through the given values.

    Returns:
        An array of `[draws, horizon, series, grid]`. A labelled model gives an object with that
        array, in the data's units, as `values`.

    Example:
        >>> paths = df2m.sample(key, model, horizon=3)
        >>> lower, upper = np.quantile(paths.sum((1, 2, 3)), [0.05, 0.95])  # of the grand total
        >>> bool(lower < 3 * 3 * 24 < upper)
        True
    """
    checks.random_key(key)
    draws = checks.whole_number("draws", draws)
    unlabelled, future = _unlabelled(model), future_of(model, horizon, covariates, grid)
    given = scenarios.checked(model, given, len(future[0]), future[1])
    paths = forecasting.sample(key, unlabelled, *future, given, draws)
    labels = _labels_ahead(model, covariates, grid, future[0])
    if exposures is not None:
        exposures = counts.exposures_ahead(model, labels, exposures, paths.shape[1:])
        paths, labels = (
            distributions.draw_counts(key, paths, exposures),
            labels and replace(labels, transform="none"),
        )
    elif _gives_rates(model):
        paths = jnp.exp(paths)
    raise_unless_finite(paths, "the paths")
    if labels is None:
        return paths
    result = LabelledPaths(paths, labels)
    _check_data_units(result, "values", "the paths")
    return result


def update(
    model: Model,
    y: Any,
    covariates: Any = None,
    *,
    slide: bool = False,
    complete: bool = False,
    exposures: Any = None,
    **options: Any,
) -> Model:
    """Give a model the readings since its fit.

    Periods that follow its window are absorbed, and its parameters stay. Data with labels may also
    overlap the window, so that giving them twice changes nothing. If they revise or fill a period
    before the last, or bring a new series, the model is fitted again. Its `notes` say so.

    Args:
        model: The result of `fit`, `update` or `load`.
        y: `[new periods, series, grid]`, with NaN for missing values. A labelled model takes them
            in the user's units. It also takes a `Panel`, which is matched by label, and a frame or
            files, which are read as the fit's data were.
        covariates: Those of the new periods, shaped as in `fit`, if the model has any. Data with
            labels bring their own, or take a table from `read_covariates`. Beside a frame or
            files, that table may be a frame or a file too.
        slide: Forget as many of the oldest periods. The model then keeps its shapes, so that
            nothing is compiled again and without labels it can be the carry of a `lax.scan`.
            A model that grows compiles again about once in 16 periods.
        complete: The first period of `y` is the model's last one again, now with more values. A
            `Panel` says so by its labels.
        exposures: With these, `y` holds counts, as in `fit`. A model of a `Panel` of rates also
            takes rates without them, and then assumes its last exposures.
        options: Options of `read` for a frame or files, where they differ from the fit's.

    Returns:
        A `Model` whose window ends with the new periods.

    Example:
        >>> later = df2m.update(model, y[:5], slide=True)  # Five more working days.
        >>> df2m.forecast(key, later, horizon=3).mean.mean((1, 2)) > 0.5
        Array([False, False,  True], dtype=bool)
    """
    _unlabelled(model)
    is_table = hasattr(covariates, "attach")
    if _is_readable_data(y):
        if model.labels is None:
            raise TypeError("This model was fitted to an array, so give it an array.")
        from df2m_jax.io import rereading  # pandas is slow to import, and only this needs it.

        if is_table := covariates is not None:
            covariates = rereading.covariates_like(model.labels, covariates)
        y = rereading.read_like(model.labels, y, has_table=is_table, **options)
    elif options:
        raise TypeError(f"{next(iter(options))}= is not an argument of update, unless y is read.")
    is_matched = isinstance(y, Panel) and model.labels is not None and checks.is_readable(model)
    is_matched &= (is_table or covariates is None) and (exposures is None or model._has_counts)
    if is_matched:
        y = y if exposures is None else counts.as_rates(y, exposures)
        return _merged(model, y, covariates, bool(slide))
    return _appended(model, y, covariates, bool(slide), bool(complete), exposures)


def _is_readable_data(y: Any) -> bool:
    """Whether this is a frame or a file, or several, and not an array."""
    first = y[0] if isinstance(y, list | tuple) and y else y
    is_frame = hasattr(type(first), "columns") or type(first).__module__.startswith("pandas")
    return is_frame or isinstance(first, str | os.PathLike)


def _merged(model: Model, panel: Panel, table: Any, slide: bool) -> Model:
    """The model after a panel that may overlap its window. `table` has covariates, if any."""
    labels, notes = model.labels, list[str](panel.notes)
    if table is not None and not labels.covariate_names:
        raise ValueError("The model was fitted without covariates. Give them to the fit as well.")
    zone = panel.timezone
    if panel.reading.get("follows_clock") and labels.timezone not in (None, zone):
        text = f"The clocks have changed from {labels.timezone} to {zone}, and the model follows."
        notes.append(Note(text, "clock_change"))
        model = replace(model, labels=(labels := replace(labels, timezone=zone)))
    new, start = arrivals.placed(labels, panel, model.window.covariates.shape[1:3], notes)
    if new is None:
        return labelled(model, labels, [*notes, revisions.nothing_new(labels)])
    if table is not None:
        notes += model_covariates.unknown_categories(labels, table.names)
        new = table.beside(new, labels.covariate_names)
    if labels.covariate_names and new.covariates is None:
        raise ValueError(
            f"The model uses covariates ({', '.join(labels.covariate_names)}). Give those of the "
            "new periods in the panel, or as covariates=."
        )
    first, needs_fit = revisions.compared(model, new, start, notes)
    if needs_fit:
        history, labels = revisions.whole_history(model, new, start, slide)
        weights = {at: w for at, w in dict(model.config.weights).items() if at in history.periods}
        refitted = fit(jax.random.key(0), history, replace(model.config, weights=weights))
        found = refitted.labels
        labels = replace(labels, month_days=found.month_days, year_days=found.year_days)
        return labelled(replace(refitted, in_logs=model.in_logs), labels, notes)
    if first < len(new.periods):
        model = _appended(model, new.select(periods=slice(first, None)), None, slide, False, None)
    return labelled(model, model.labels, notes)


def _appended(
    model: Model, y: Any, covariates: Any, slide: bool, complete: bool, exposures: Any
) -> Model:
    """The model after periods that follow its window, or that start with its last."""
    unlabelled, labels = _unlabelled(model), model.labels
    if isinstance(y, Panel) and labels is not None:
        complete = complete or labels.calendar.spelled(y.periods[0]) == labels.periods[-1]
    if complete and labels is not None:
        labels = replace(labels, periods=labels.periods[:-1])
    y, covariates, labels = counts.new_periods(model, labels, y, exposures, covariates)
    y, added = _same_curves(unlabelled, y)
    updating.warn_of_unused_series(unlabelled, y)
    absorb = updating.complete if complete else updating.update
    updated = absorb(unlabelled, y, future_of(unlabelled, added, covariates)[0], slide)
    raise_if_failed(updated.status)
    if labels is not None and slide:
        labels = replace(labels, periods=labels.periods[added - complete :])
    if labels is None or model._has_counts or not checks.is_readable((model, y)):
        return labelled(updated, labels)
    start = len(model.labels.periods) - complete
    return labelled(updated, labels, magnitudes.changed_units(model, np.asarray(y), start))


def nowcast(
    model: Model, partial: Any, covariates: Any = None, *, exposures: Any = None
) -> Forecast | LabelledForecast:
    """The rest of the next period, given part of it. The result is `[series, grid]`.

    Args:
        model: The result of `fit`, `update` or `load`.
        partial: `[series, grid]`, with NaN for all that is not yet known. A labelled model takes
            it in the user's units, or as a `Panel` of one period.
        covariates: Those of this one period, shaped as in `fit`, if the model has any.
        exposures: `[series, grid]`, as in `update`. The result is of rates, as from `impute`.

    Returns:
        A forecast of `[series, grid]`, in which the known cells have a `std` of zero.

    Example:
        >>> morning = np.where(np.arange(24) < 12, y[0], np.nan)
        >>> df2m.nowcast(model, morning).std[0, 10:14] > 0
        Array([False, False,  True,  True], dtype=bool)
    """
    unlabelled = _unlabelled(model)
    if isinstance(partial, Panel):
        if len(partial.periods) != 1:
            raise ValueError(
                f"partial has {len(partial.periods)} periods, but must have one. "
                "Give the complete ones to update first."
            )
    elif (partial := checks.as_array(partial)).ndim == 2:
        partial = partial[None]
    else:
        raise ValueError(f"partial has shape {partial.shape}, but must be [series, grid].")
    if exposures is not None and not isinstance(exposures, Panel):
        exposures = checks.as_array(exposures)
        exposures = exposures[None] if exposures.ndim == 2 else exposures
    partial, covariates, labels = counts.new_periods(
        model, model.labels, partial, exposures, covariates
    )
    partial, _ = _same_curves(unlabelled, partial)
    future = future_of(unlabelled, 1, covariates)
    result = forecasting.forecast(unlabelled, *future, partial)
    if labels is not None:
        notes = *labels.notes, *guard_notes.of_forecast(model, labels, future[0], result)
        labels = replace(labels, periods=labels.periods[-1:], notes=notes)
    result = jax.tree.map(lambda cells: cells[0], result)
    return _distribution(model, result, labels, "the nowcast")


def impute(model: Model) -> Forecast | LabelledForecast:
    """The model's window with its gaps filled in.

    Args:
        model: The result of `fit`, `update` or `load`.

    Returns:
        A forecast of `[periods, series, grid]`, in which observed cells have a `std` of zero.
        A model of counts gives rates, and for a count of zero the underlying rate, as for a gap.

    Example:
        >>> gappy = y.copy()
        >>> gappy[9, 0] = np.nan
        >>> filled = df2m.impute(df2m.fit(key, gappy, df2m.Config(season=7)))
        >>> round(float(filled.mean[9, 0].mean()), 1)
        1.0
    """
    result = explaining.impute(_unlabelled(model))
    return _distribution(model, result, model.labels, "the imputed window")


def explain(model: Model) -> Explanation | LabelledExplanation:
    """The factors, loadings and temporal covariance of a fitted model, as arrays.

    Args:
        model: The result of `fit`, `update` or `load`.

    Returns:
        An `Explanation`, whose docstring lists its fields. The largest factor comes first.

    Example:
        >>> shares = df2m.explain(model).kernel_shares
        >>> max(shares, key=shares.get)
        'season'
    """
    result = explaining.explain(_unlabelled(model))
    raise_unless_finite(result, "the explanation")
    return result if model.labels is None else LabelledExplanation(result, model.labels)


def elbo(model: Model) -> Elbo:
    """The evidence lower bound of a model's standardised window, by term; `.total` sums them.

    That of a model of counts bounds their probability, given its smooth surface of rates.
    It is differentiable: `jax.grad(lambda m: elbo(m).total, allow_int=True)(model)`.

    Args:
        model: The result of `fit`, `update` or `load`.

    Returns:
        The expected log likelihood, and the KL divergence of each variational factor.

    Example:
        >>> terms = df2m.elbo(model)
        >>> bool(terms.total < terms.expected_log_likelihood)
        True
    """
    terms = explaining.elbo(_unlabelled(model))
    raise_unless_finite(terms, "the ELBO")
    return terms


def backtest(
    key: PRNGKeyArray,
    y: Any,
    config: Config | Forecaster | None = None,
    window: int | None = None,
    horizon: int = 1,
    *,
    step: int = 1,
    expanding: bool = False,
    refit_every: int = 1,
    grid: Any = None,
    covariates: Any = None,
    mesh: Mesh | None = None,
    progress: Callable[[int, int], None] | None = None,
    exposures: Any = None,
) -> Backtest | LabelledBacktest:
    """Refit and forecast from each period from `window` on, seeing only what came before it.

    Args:
        key: A random key.
        y: `[periods, series, grid]`, with NaN for missing values, or a `Panel`. A panel's forecasts
            come back in its units, but are made and scored on the scale of its transform.
        config: A `Config`, one of `baselines`, or any other `Forecaster`; by default as in `fit`.
        window: Periods in each training window; by default three quarters of them all.
        horizon: How many periods ahead. Targets past the end of `y` are skipped.
        step: Periods between one origin and the next.
        expanding: Train on everything before each origin, so that `window` is only the first.
        refit_every: Refit at the first origin and at every so many after it, and `update` at the
            others. A `Forecaster` has no update, so it is still called at every origin.
        grid: As in `fit`.
        covariates: As in `fit`. Each origin is told their true future,
            and past the end of the data they keep their last values.
        mesh: Devices to spread the refits over; by default all those of this process. The model's
            expanding windows differ in length, and are fitted on one device.
        progress: Called as `progress(done, origins)` as origins finish. Not inside `jit`.
        exposures: As in `fit`. As for a `Panel` of rates, the result is then labelled: forecasts
            and truth are rates, scores are of log rates, and `deviance` is among them.

    Returns:
        A `Backtest`: the forecasts and the truth as `[origins, horizon, series, grid]`, and
        scores for each horizon, such as `mspe` and `crps`.

    Example:
        >>> report = df2m.backtest(key, y, df2m.Config(season=7), horizon=3)
        >>> report.mean.shape, bool(report.mspe.max() < 0.02)
        ((7, 3, 3, 24), True)
    """
    config, labels = settings_for(config, y, covariates, exposures), None
    y, rates = _rates(y, exposures, config)
    panel = y if isinstance(y, Panel) else None
    if isinstance(y, Panel):
        y, grid, covariates, labels = labelling.unpack(y, grid, covariates)
    elif rates is not None:
        y = jnp.log(jnp.where(rates.rates > 0, rates.rates, jnp.nan))
        labels = counts.numbered(y.shape, grid)
    inputs, origins, plan = rolling.prepare(
        key,
        y,
        config,
        window=window,
        horizon=horizon,
        step=step,
        expanding=expanding,
        refit_every=refit_every,
        grid=grid,
        covariates=covariates,
        mesh=mesh,
        observations=rates,
    )
    runs = by_origin.runs(panel, config, inputs, origins, plan)
    report = by_origin.backtest(config, runs, plan, progress)
    if labels is None:
        return report
    labels = replace(labels, notes=(*labels.notes, *by_origin.notes(runs)))
    return LabelledBacktest(report, labels, panel, isinstance(config, Baseline))


def simulate(
    key: PRNGKeyArray,
    config: Config,
    shape: tuple[int, int, int],
    *,
    grid: Any = None,
    noise_scale: float = 0.1,
    exposures: Any = None,
) -> dict[str, Array]:
    """Draw "y", "factors", "loadings" and "inclusion" from `generative_model`.

    Args:
        key: A random key.
        config: The model to draw from.
        shape: That of "y": `(periods, series, grid)`.
        grid: As in `fit`.
        noise_scale: The standard deviation of the noise.
        exposures: With these, "y" is counts, and "log_rates" is drawn too.

    Returns:
        Those four arrays by name. "factors" is `[periods, factors, grid]`, and the last two are
        `[series, factors]`.

    Example:
        >>> drawn = df2m.simulate(key, df2m.Config(encoder=None), (10, 3, 6))
        >>> drawn["y"].shape, drawn["loadings"].shape
        ((10, 3, 6), (3, 4))
    """
    from df2m_jax.model import program  # NumPyro is slow to import, and only this needs it.

    checks.random_key(key)
    check_config(config)
    shape = checks.panel_shape(shape)
    checks.spread("noise_scale", noise_scale)
    grid = checks.grid(grid, shape[2], jnp.result_type(float))
    if exposures is not None:
        exposures = observations.checked_exposures(exposures, shape, grid.dtype)
    drawn = program.simulate(key, config, shape, grid, noise_scale, exposures)
    raise_unless_finite(drawn, "the simulation")
    return drawn


def _rates(y: Any, exposures: Any, config: Any) -> tuple[Any, Observations | None]:
    """The data, with a panel of counts made one of rates, and their rates if they have any."""
    if isinstance(y, Panel):
        y = y if exposures is None else counts.as_rates(y, exposures)
        rates = counts.of_panel(y)
    else:
        rates = None if exposures is None else observations.of_counts(y, exposures)
    return y, counts.weighted(rates, config, y)


def _labels_ahead(
    model: Model, covariates: Any, grid: Any, features: Any, result: Forecast | None = None
) -> Any:
    """The labels of a forecast with its notes, or None. `features` are from `future_of`."""
    if model.labels is None:
        return None
    labels = labelling.ahead(model.labels, len(features), grid)
    lacking = model_covariates.lacking_notes(labels, covariates)
    guarded = guard_notes.of_forecast(model, labels, features, result)
    return replace(labels, notes=(*labels.notes, *lacking, *guarded))


def _gives_rates(model: Model) -> bool:
    """Whether the model was fitted to an array of counts, which has no transform to undo."""
    return model._has_counts and model.in_logs is None


def _distribution(model: Model, result: Forecast, labels: Labels | None, what: str) -> Any:
    """A finite forecast, with its labels if it has any."""
    if _gives_rates(model):
        result = distributions.of_rates(result)
    if labels is not None:
        return checked(LabelledForecast(result, labels), what)
    raise_unless_finite(result, what)
    return result


def checked(result: LabelledForecast, what: str) -> LabelledForecast:
    """Return the result, or raise unless finite on the model's scale and in the data's units."""
    raise_unless_finite(result.on_model_scale, what)
    _check_data_units(result, "std", what)
    return result


def _check_data_units(result: LabelledForecast | LabelledPaths, field: str, what: str) -> None:
    """The inverse of a transform can overflow, and `field` is the first to do so."""
    if result.labels.transform == "none" or checks.is_traced(result):
        return
    with np.errstate(over="ignore", invalid="ignore"):
        values = getattr(result, field)
    raise_unless_finite(values, f"{what} in the data's units")


def _unlabelled(model: Model) -> Model:
    """A usable model, without its labels."""
    if not isinstance(model, Model):
        raise TypeError(f"Expected a model from fit, update or load, not {type(model).__name__}.")
    if model.grid.ndim != 1:
        raise ValueError("This is a batch of models from vmap. Use vmap on this call too.")
    raise_if_failed(model.status)
    return replace(model, labels=None)


def future_of(model: Model, horizon: int, covariates: Any, grid: Any = None) -> tuple[Any, Any]:
    """The covariates, with a row for each period ahead, and the grid."""
    dtype, (_, *finest, features) = model.grid.dtype, model.window.covariates.shape
    horizon = checks.whole_number("horizon", horizon)
    covariates = model_covariates.ahead(model.labels, horizon, covariates)
    if not model.mean.reads_cell_covariates:
        finest = list(model.window.values.shape[1:])
    covariates = checks.covariates(covariates, (horizon, *finest), features, dtype)
    return covariates, None if grid is None else checks.grid(grid, None, dtype)


def _same_curves(model: Model, y: Any) -> tuple[Any, int]:
    """New periods that have the model's series and grid, and how many they are."""
    y = y if isinstance(y, Observations) else checks.curves(y, model.grid.dtype)
    (periods, *found), (series, size) = jax.tree.leaves(y)[0].shape, model.window.values.shape[1:]
    if found != [series, size]:
        raise ValueError(
            f"The model has {series} series of {size} grid points, but the new data have "
            f"{found[0]} of {found[1]}. Give the same ones, with NaN for any that are missing."
        )
    return y, periods
