"""A labelled array of curves: [periods, series, grid]."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from df2m_jax.data.calendars import Calendar, infer_calendar, period_text
from df2m_jax.data.labels import Labels, number_label
from df2m_jax.data.transforms import get_transform
from df2m_jax.data.wording import listed

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Panel:
    """Curves in the user's units, with NaN where a value is missing.

    `read` makes one from a file. From arrays, only `values` is needed:

        Panel(rates, periods=range(1975, 2018), series=names, grid=ages, transform="log")

    Rows are taken as consecutive periods. The calendar and the season follow from the period
    labels unless given; labels that skip a period give no season.
    `dataclasses.replace` makes a changed copy.
    """

    values: Float[np.ndarray, "periods series grid"]
    periods: tuple[str, ...]
    series: tuple[str, ...]
    grid: Float[np.ndarray, " grid"]
    grid_labels: tuple[str, ...]
    calendar: Calendar
    transform: str
    season: int | None
    covariates: Float[np.ndarray, "periods features"] | None
    covariate_names: tuple[str, ...]
    notes: tuple[str, ...]
    labels: Labels = field(init=False)

    def __init__(
        self,
        values: ArrayLike,
        periods: Iterable[object] | None = None,
        series: Iterable[object] | None = None,
        grid: ArrayLike | None = None,
        *,
        grid_labels: Iterable[str] | None = None,
        calendar: Calendar | None = None,
        transform: str = "none",
        season: int | Literal["auto"] | None = "auto",
        covariates: ArrayLike | None = None,
        covariate_names: Iterable[str] = (),
        notes: Iterable[str] = (),
    ) -> None:
        values = _frozen(values)
        if values.ndim != 3 or not values.size:
            raise ValueError(f"Values must be [periods, series, grid], not {values.shape}.")
        period_count, series_count, grid_count = values.shape
        texts = [period_text(p) for p in (range(period_count) if periods is None else periods)]
        names = tuple(map(str, range(series_count) if series is None else series))
        grid = _frozen(np.arange(grid_count) if grid is None else grid)
        if (len(texts), len(names), *grid.shape) != values.shape:
            raise ValueError(
                f"Values of shape {values.shape} do not match {len(texts)} periods, "
                f"{len(names)} series and a grid of shape {grid.shape}."
            )
        calendar = calendar or infer_calendar(texts)
        covariates, covariate_names = _checked_covariates(covariates, covariate_names, len(texts))
        labels = Labels(
            periods=tuple(map(calendar.spelled, texts)),
            calendar=calendar,
            series=names,
            grid=tuple(grid.tolist()),
            grid_labels=tuple(map(number_label, grid) if grid_labels is None else grid_labels),
            transform=get_transform(transform).name,
            covariate_names=covariate_names,
        )
        # Through the instance's dictionary, because the class is frozen.
        vars(self).update(vars(labels), labels=labels, values=values, grid=grid)
        vars(self).update(covariates=covariates, notes=tuple(notes))
        vars(self).update(season=_checked_season(season, labels))
        if np.isinf(values).any():
            place = self._describe(np.argwhere(np.isinf(values))[0])
            raise ValueError(f"The value at {place} is infinite.")
        get_transform(transform).check(values, self._describe)

    def transformed(self) -> Float[np.ndarray, "periods series grid"]:
        """The values on the model's scale."""
        return get_transform(self.transform).forward(self.values)

    def select(
        self,
        *,
        periods: tuple[object, object] | slice | None = None,
        series: str | Iterable[str] | None = None,
        grid: tuple[float | str | None, float | str | None] | None = None,
    ) -> Panel:
        """A part of the panel.

        `periods` and `grid` are (first, last), both included, with None for an open end. A year
        or a month stands for all of its days. `periods` may also be a slice of positions.
        """
        rows = self._period_span(periods or slice(None))
        columns = self._series_positions(self.series if series is None else series)
        points = self._grid_span(*(grid or (None, None)))
        return replace(
            self,
            values=self.values[rows, columns, points],
            periods=self.periods[rows],
            series=tuple(self.series[column] for column in columns),
            grid=self.grid[points],
            grid_labels=self.grid_labels[points],
            covariates=None if self.covariates is None else self.covariates[rows],
        )

    def __repr__(self) -> str:
        return (
            f"Panel({len(self.periods)} periods from {self.periods[0]} to {self.periods[-1]}, "
            f"{len(self.series)} series, {len(self.grid)} grid points from {self.grid_labels[0]} "
            f"to {self.grid_labels[-1]}, {np.isnan(self.values).mean():.1%} missing, "
            f"transform={self.transform!r}, season={self.season})"
        )

    def _describe(self, index: Sequence[int]) -> str:
        period, series, point = index
        return (
            f'period {self.periods[period]}, series "{self.series[series]}", '
            f"grid point {self.grid_labels[point]}"
        )

    def _period_span(self, span: tuple[object, object] | slice) -> slice:
        if not isinstance(span, slice):
            first, last = span
            start = 0 if first is None else int((self._compared_with(first) < 0).sum())
            stop = None if last is None else int((self._compared_with(last) <= 0).sum())
            rows = slice(start, stop)
        elif span.step in (None, 1):
            rows = span
        else:
            raise ValueError("A slice of periods cannot have a step.")
        if not self.periods[rows]:
            raise ValueError(
                f"No periods are in {span}: they run from {self.periods[0]} to {self.periods[-1]}."
            )
        return rows

    def _compared_with(self, bound: object) -> np.ndarray:
        """For each period, a number below, at or above zero as it is before, in or after."""
        label, unit = self.calendar.spelled(bound), self.calendar.unit
        if label in self.periods and unit != "minute":
            return np.arange(len(self.periods)) - self.periods.index(label)
        if unit in ("integer", "span") and re.fullmatch(r"-?\d+", label):
            return self.calendar.ordinals(self.periods) - int(label)
        label = period_text(bound) if unit == "minute" else label
        # Dated labels sort as text, and the label of a year or a month begins those of its days.
        shape, own_shape = (re.sub(r"\d", "0", text) for text in (label, self.periods[0]))
        if unit != "text" and re.match(re.escape(shape) + r"\b", own_shape) and len(shape) > 3:
            starts = np.array([period[: len(label)] for period in self.periods])
            return (starts > label).astype(int) - (starts < label)
        raise ValueError(f"Unknown period {label!r}: periods are written like {self.periods[0]}.")

    def _series_positions(self, names: str | Iterable[str]) -> list[int]:
        positions = {name: position for position, name in enumerate(self.series)}
        try:
            return [positions[str(name)] for name in ([names] if isinstance(names, str) else names)]
        except KeyError as error:
            known = listed(self.series, 12)
            raise ValueError(f"Unknown series {error}. The series are: {known}.") from None

    def _grid_span(self, first: float | str | None, last: float | str | None) -> slice:
        def position(bound: float | str) -> float:
            if bound in self.grid_labels:
                return self.grid[self.grid_labels.index(str(bound))]
            try:
                return float(bound)
            except ValueError:
                raise ValueError(f"Unknown grid point {bound!r}: {extent}.") from None

        extent = f"the grid runs from {self.grid_labels[0]} to {self.grid_labels[-1]}"
        start = 0 if first is None else int((self.grid < position(first)).sum())
        stop = len(self.grid) if last is None else int((self.grid <= position(last)).sum())
        if start >= stop:
            raise ValueError(f"No grid points are between {first} and {last}: {extent}.")
        return slice(start, stop)


def _frozen(array: ArrayLike) -> np.ndarray:
    """A read-only array of floats, which is a copy unless no one else could change it."""
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(float), np.nan)
    is_safe = isinstance(array, np.ndarray) and array.base is None and not array.flags.writeable
    frozen = np.array(array, float, copy=None if is_safe else True)
    frozen.flags.writeable = False
    return frozen


def _checked_season(season: Any, labels: Labels) -> int | None:
    if season == "auto":
        calendar = labels.calendar
        # A skipped day would put every later row on the wrong day of the week.
        skips = calendar.season and np.diff(calendar.ordinals(labels.periods)) != calendar.step
        return None if np.any(skips) else calendar.season
    if season is not None and (not isinstance(season, int | np.integer) or season < 0):
        raise ValueError(f"The season is a whole number of periods (0 for none), not {season!r}.")
    return int(season) if season and season > 1 else None


def _checked_covariates(
    covariates: ArrayLike | None, names: Iterable[str], periods: int
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    if covariates is None:
        return None, ()
    table = _frozen(covariates)
    if table.ndim != 2 or len(table) != periods:
        raise ValueError(f"Covariates must be [{periods} periods, features], not {table.shape}.")
    names = tuple(map(str, names)) or tuple(f"x{k}" for k in range(table.shape[1]))
    if len(names) != table.shape[1]:
        raise ValueError(f"{len(names)} names for {table.shape[1]} covariates.")
    for row, column in np.argwhere(~np.isfinite(table))[:1]:
        raise ValueError(f'The covariate "{names[column]}" is not finite in row {row}.')
    return table, names
