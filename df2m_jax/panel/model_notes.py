"""What a user should know about a fitted model, series by series.

To add a note, write a function like those below and list it in `_CHECKS`. It then reaches
`model.notes`, every labelled result, the tables' `attrs`, the report and the commands.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from df2m_jax.config import MIN_PERIODS
from df2m_jax.model.means.dynamics.mean import Dynamics
from df2m_jax.model.state import Model
from df2m_jax.numerics import checks
from df2m_jax.panel import guard_notes, resolutions
from df2m_jax.panel.labels import Labels
from df2m_jax.panel.notes import Note, as_notes, on_series
from df2m_jax.panel.wording import listed

_LEAST_SILENCE = 7  # periods; a shorter delay is usual in exports


def labelled(model: Model, labels: Labels | None, notes: Iterable[str] = ()) -> Model:
    """The model with these labels. Their notes are the given ones, and then those on the model."""
    if labels is None:
        return replace(model, labels=None)
    checked = _CHECKS if checks.is_readable(model) else ()
    found = (note for check in checked for note in check(model, labels))
    return replace(model, labels=replace(labels, notes=as_notes([*notes, *found])))


def _has_curve(model: Model) -> Bool[np.ndarray, "periods series"]:
    return np.any(np.asarray(model.window.observed), axis=2)


def _short_histories(model: Model, labels: Labels) -> Iterator[Note]:
    counts = _has_curve(model).sum(axis=0)
    text = (
        "The model has no values of {}, so tables of forecasts leave them blank and totals leave "
        "them out. In arrays they are a guess from the other series."
    )
    yield from on_series("no_values", labels.series, counts == 0, text)
    text = f"There are values in fewer than {MIN_PERIODS} periods for {{}}, too few to rely on."
    yield from on_series("few_values", labels.series, (counts > 0) & (counts < MIN_PERIODS), text)


def _silences(model: Model, labels: Labels) -> Iterator[Note]:
    """A series is silent if it has gone without a value for longer than it ever did before."""
    has_curve = _has_curve(model)
    has_curve = has_curve[has_curve.any(axis=1)]
    rows = np.arange(len(has_curve))[:, None]
    latest = np.maximum.accumulate(np.where(has_curve, rows, -1))
    waits = np.where(latest >= 0, rows - latest, 0)
    longest_before = np.where(rows <= latest[-1], waits, 0).max(axis=0)
    is_silent = (waits[-1] >= _LEAST_SILENCE) & (waits[-1] > longest_before)
    text = (
        f"There has been no value of {{}} for {_LEAST_SILENCE} periods or more. The forecast "
        "assumes that they are still in use."
    )
    yield from on_series("silent", labels.series, is_silent, text)


def _intervals(model: Model, labels: Labels) -> Iterator[Note]:
    return resolutions.notes(labels, np.asarray(model.window.observed))


def _trends(model: Model, labels: Labels) -> Iterator[Note]:
    if isinstance(model.mean, Dynamics):
        trend = np.asarray(model.mean.parameters.effects.trend)
        for change, chosen in (("growth", trend > 0), ("decline", trend < 0)):
            text = f"The {change} of {{}} has been steady, and the forecast carries it on."
            yield from on_series("trend", labels.series, chosen, text)


def _learned_bounds(model: Model, labels: Labels) -> Iterator[Note]:
    if isinstance(model.mean, Dynamics):
        floor, ceiling = np.asarray(model.mean.parameters.bounds.present)
        for end, chosen in (("lowest", floor), ("highest", ceiling)):
            text = (
                f"The readings of {{}} have often been at their {end} value. The model takes it "
                "for a bound, and no forecast passes it until a reading does."
            )
            yield from on_series("learned_bound", labels.series, chosen, text)


def _special_days(model: Model, labels: Labels) -> Iterator[Note]:
    if labels.month_days:
        text = (
            f"In nearly every month the values stood out on {listed(labels.month_days)}. The "
            "model takes that as a covariate, and expects it to go on."
        )
        yield Note(text, "month_days")
    if labels.year_days:
        text = (
            f"Year after year the values stood out on {listed(dict(labels.year_days))}. The model "
            "takes that as a covariate, and expects it to go on."
        )
        yield Note(text, "year_days")


_CHECKS: tuple[Callable[[Model, Labels], Iterable[Note]], ...] = (
    _short_histories,
    _silences,
    _intervals,
    _trends,
    _learned_bounds,
    _special_days,
    guard_notes.of_model,
)
