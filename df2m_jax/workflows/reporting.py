"""`report`: test, fit and forecast, and write it all as one page."""

import contextlib
import os
from pathlib import Path
from typing import Any

from jaxtyping import PRNGKeyArray

from df2m_jax import api
from df2m_jax.baselines.names import from_name
from df2m_jax.config import MIN_PERIODS, Config
from df2m_jax.evaluation.progress import Progress
from df2m_jax.io.covariates import Covariates
from df2m_jax.io.reading import sources_in
from df2m_jax.model.state import Model
from df2m_jax.numerics import checks, interpreter
from df2m_jax.panel import timestamps, writing
from df2m_jax.panel.notes import Note, as_notes
from df2m_jax.panel.panel import Panel
from df2m_jax.panel.wording import first_few
from df2m_jax.workflows import defaults
from df2m_jax.workflows.backtests import MODEL, usual_baselines
from df2m_jax.workflows.frames import Request, observed
from df2m_jax.workflows.schedule import steps_through
from df2m_jax.workflows.sources import source_of
from df2m_jax.workflows.totals import Groups

_USUAL_HORIZON = 3
_MOST_BACKTESTED = 0.25  # of the periods, so that each refit sees most of what the final fit sees


def report(
    key: PRNGKeyArray,
    data: Any,
    path: writing.PathLike = "report.html",
    *,
    steps: int | None = None,
    horizon: int | None = None,
    config: Config | None = None,
    covariates: Any = None,
    holidays: Any = None,
    allow_negative: bool = False,
    level: float = defaults.LEVEL,
    groups: Groups | None = None,
    origins: int = defaults.ORIGINS,
    title: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> tuple[Note, ...]:
    """Write one HTML page: a verdict from a backtest, the forecasts, and what the model found.

    Args:
        key: A random key.
        data: As in `forecast_frame`. A fitted model gives the page without a backtest.
        path: The page to write. An existing one is replaced only once the new one is complete.
        steps: How many readings after the last one.
        horizon: How many whole periods instead, after the rest of an unfinished day. The default
            is 3, or fewer if the covariates end sooner.
        config, covariates, holidays, allow_negative, groups: As in `forecast_frame`.
        level: The probability inside the intervals.
        origins: Backtest on the last so many periods, at most a quarter of them; 0 for none. A
            verdict needs at least 3.
        title: The page's heading; by default the names of the files.
        progress: Called as `progress(done, origins)` while the model is backtested.
        options: The options of `read`.

    Returns:
        The notes on what was assumed, which the page lists too.
    """
    from df2m_jax.workflows.page import page  # Matplotlib is slow to import.

    checks.random_key(key)
    checks.probability("level", level)
    origins = checks.whole_number("origins", origins, 0)
    writing.check_writable(path)
    files = [
        Path(each).expanduser() for each in sources_in(data) if isinstance(each, str | os.PathLike)
    ]
    if Path(path).expanduser().resolve() in map(Path.resolve, files):
        raise ValueError(f"{path} is one of the inputs. Write the page to another file.")
    source, table = source_of(data, covariates, holidays, config, options)
    request = _request(source, table, steps, horizon, allow_negative)
    sums = request.sums(None, groups)
    ahead = request.outlook(lambda panel: api.fit(key, panel, config))
    notes, reports = request.notes(ahead, sums), {}
    if isinstance(request.source, Panel):
        whole_periods = max(len(ahead.labels.periods) - ahead.schedule.begun, 1)
        try:
            reports = _backtests(key, request.source, config, origins, whole_periods, progress)
        except ValueError as error:
            notes += (Note(f"The page has no backtest. {error}", "no_backtest"),)
    title = title or first_few([file.name for file in files], 3) or "Forecast"
    text = page(title, key, ahead, level, sums, reports, [n for n in notes if n.kind != "basis"])
    with writing.replacing(path) as file:
        file.write(text.encode(errors="replace"))
    return as_notes(notes)


def _request(
    source: Panel | Model,
    table: Covariates | None,
    steps: int | None,
    horizon: int | None,
    allow_negative: bool,
) -> Request:
    """With no `steps`, the rest of an unfinished day and `horizon` periods after it."""
    if steps is not None:
        return Request.of(source, steps, horizon, table, allow_negative)

    def through(periods: int) -> Request:
        if source.labels and timestamps.clock_hours(source.labels) is not None:
            periods = checks.whole_number("horizon", periods)
            count = steps_through(source.labels, observed(source), periods)
            return Request.of(source, count, None, table, allow_negative)
        return Request.of(source, None, periods, table, allow_negative)

    if horizon is None:
        for periods in range(_USUAL_HORIZON, 1, -1):
            with contextlib.suppress(ValueError):  # The covariates may end sooner.
                return through(periods)
    return through(1 if horizon is None else horizon)


def _backtests(
    key: PRNGKeyArray,
    panel: Panel,
    config: Config | None,
    origins: int,
    horizon: int,
    progress: Progress | None,
) -> dict[str, Any]:
    """The backtests of the model and then of the usual baselines, by name."""
    periods = len(panel.periods)
    if (origins := min(origins, int(_MOST_BACKTESTED * periods), periods - MIN_PERIODS)) < 1:
        return {}
    plan = periods - origins, min(horizon, origins)
    with interpreter.switched(on=False):  # Many fits repay compiling.
        reports = {MODEL: api.backtest(key, panel, config, *plan, progress=progress)}
        for name in usual_baselines(panel):
            reports[name] = api.backtest(key, panel, from_name(name, panel.season), *plan)
    return reports
