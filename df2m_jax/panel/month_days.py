"""Days of the month on which daily data stand out, and the covariates made of them.

A day's departure is its value less the median of the same weekday in the two weeks on each side.
A day of the month is chosen if its departures are among the highest, or the lowest, in nearly every
month. That is a test of ranks, so it assumes no distribution, and a few holidays cannot pass it.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from df2m_jax.panel import holidays
from df2m_jax.panel.calendars import Calendar

_WORKING = ("first working day of the month", "last working day of the month")
NAMES = ("last day of the month", *(f"day {day} of the month" for day in range(1, 32)), *_WORKING)
"""Model files hold these, so they must not change."""
_FALSE_ALARMS = 1e-4
"""The most that the chance may be of choosing any day, in any series, if none stands out."""
_LEAST_MONTHS, _MOST_DAYS = 4, 1096
"""Fewer months cannot pass the test, and habits may have changed over more than three years."""
_MONTHS_PER_EXCEPTION = 6
"""One month in so many may fail to stand out, as when the day is a holiday."""
_MOST_CHOSEN = 6  # Each is a covariate, which costs time, and more describe a cycle and not days.
_LARGEST_DEPARTURE = 4.0  # mean absolute ones, so that no series decides the panel's mean alone
_WEEKS_AROUND = (-2, -1, 1, 2)

Days = Float[np.ndarray, "days series"]


def checked(names: Iterable[object]) -> tuple[str, ...]:
    """The names in a model file."""
    found = tuple(map(str, names))
    for name in set(found) - set(NAMES):
        raise ValueError(f"it has an unknown day of the month, {name!r}")
    return found


def features(
    names: Sequence[str], closed: tuple[str, ...], calendar: Calendar, periods: Sequence[str]
) -> Float[np.ndarray, "periods names"]:
    """A flag for each name. `closed` are the holidays, which are not working days."""
    flags = _flags(np.array(periods, "datetime64[D]"), closed, calendar)[0]
    return flags[:, [NAMES.index(name) for name in names]].astype(float)


def found_in(
    values: Float[np.ndarray, "periods series grid"],
    closed: tuple[str, ...],
    calendar: Calendar,
    periods: Sequence[str],
) -> tuple[str, ...]:
    """The names of the days that stand out clearly, in one series or in the mean of all."""
    if not calendar.is_daily:
        return ()
    days, values = by_day(levels(values[-_MOST_DAYS:]), periods[-_MOST_DAYS:])
    if len(days) < 28 * (_LEAST_MONTHS - 1):
        return ()
    (flags, is_working), chosen = _flags(days, closed, calendar), list[int]()
    while len(chosen) < _MOST_CHOSEN:
        found = departures(values)
        # Working days may vary more than the others, so they are ranked among themselves.
        on_working_days = np.where(is_working[:, None], found, np.nan)
        chances = np.concatenate(
            [
                _log_chances(found, flags[:, : -len(_WORKING)]),
                _log_chances(on_working_days, flags[:, -len(_WORKING) :]),
            ]
        )
        if chances.min() + np.log(2 * len(NAMES) * found.shape[1]) > np.log(_FALSE_ALARMS):
            break
        chosen.append(int(chances.argmin()))
        values[flags[:, chosen[-1]]] = np.nan  # They would bias the departures of their neighbours.
    return tuple(NAMES[at] for at in sorted(chosen))


def _flags(
    days: np.ndarray, closed: tuple[str, ...], calendar: Calendar
) -> tuple[Bool[np.ndarray, "days names"], Bool[np.ndarray, " days"]]:
    """Whether each day has each name, and whether it is a working day."""
    months = days.astype("datetime64[M]")
    first, last = months.astype(days.dtype), (months + 1).astype(days.dtype) - 1
    span = np.arange(first.min(), last.max() + 1)
    working = np.busdaycalendar(
        calendar.weekmask if calendar.is_working_week else "Mon Tue Wed Thu Fri",
        span[holidays.are_holidays(closed, span.tolist())] if closed else [],
    )
    named = [last, *(np.where(first + k <= last, first + k, first - 1) for k in range(31))]
    named.append(np.busday_offset(first, 0, "forward", busdaycal=working))
    named.append(np.busday_offset(last, 0, "backward", busdaycal=working))
    return np.column_stack(named) == days[:, None], np.is_busday(days, busdaycal=working)


def mean(values: np.ndarray, axis: int) -> np.ndarray:
    """Of the values that are known, or NaN with no warning."""
    counts = (~np.isnan(values)).sum(axis)
    return np.nansum(values, axis) / np.where(counts, counts, np.nan)


def by_day(levels: Days, periods: Sequence[str]) -> tuple[np.ndarray, Days]:
    """Every day from the first period to the last, and its levels, with NaN for those it lacks."""
    dates = np.array(periods, "datetime64[D]")
    days = np.arange(dates[0], dates[-1] + 1)
    found = np.full((len(days), levels.shape[1]), np.nan)
    found[(dates - dates[0]).astype(int)] = levels
    for weekday in range(min(7, len(days))):
        its = found[weekday::7]  # One on which a series is always shut says nothing either way.
        its[:, np.fmin.reduce(its) == np.fmax.reduce(its)] = np.nan
    return days, found


def levels(values: Float[np.ndarray, "days series grid"]) -> Days:
    """Each curve's mean, measured from the usual curve so that a gap does not move it."""
    return mean(values - mean(values, 0), 2)


def usual(levels: Days) -> Days:
    """The median of the same weekday in the weeks around each day."""
    reach = 7 * max(_WEEKS_AROUND)
    padded = np.pad(levels, ((reach, reach), (0, 0)), constant_values=np.nan)
    around = np.sort([padded[reach + 7 * week :][: len(levels)] for week in _WEEKS_AROUND], axis=0)
    count = (~np.isnan(around)).sum(axis=0, keepdims=True)
    middle = np.take_along_axis(around, np.concatenate([(count - 1) // 2, count // 2]), axis=0)
    return np.asarray(middle.mean(axis=0))


def departures(levels: Days) -> Float[np.ndarray, "days columns"]:
    """Each series' departures from its usual level and, with several, their standardised mean."""
    found = levels - usual(levels)
    return found if levels.shape[1] == 1 else np.column_stack([found, common_mean(found)])


def common_mean(departures: Days) -> Float[np.ndarray, " days"]:
    """The mean of the series' departures, on a common scale."""
    scale = mean(np.abs(departures), 0)
    scaled = departures / np.where(scale > 0, scale, np.nan)
    largest = _LARGEST_DEPARTURE if scaled.shape[1] > 1 else np.inf
    return mean(scaled.clip(-largest, largest), 1)


def _log_chances(
    departures: Float[np.ndarray, "days columns"], flags: Bool[np.ndarray, "days names"]
) -> Float[np.ndarray, " names"]:
    """For each name, the least over columns and sides of a bound on the log p-value.

    If m of its n days are among the M most extreme of N, the bound is C(n, m) C(M, m) / C(N, m).
    """
    both = np.concatenate([departures, -departures], axis=1)
    log_factorials = np.log(np.arange(len(both) + 1).clip(1)).cumsum()

    def log_choose(n: np.ndarray, m: np.ndarray) -> np.ndarray:
        return log_factorials[n] - log_factorials[m] - log_factorials[(n - m).clip(0)]

    known, found = (~np.isnan(both)).sum(axis=0), np.zeros(flags.shape[1])
    for at in np.flatnonzero(flags.sum(axis=0) >= _LEAST_MONTHS):
        own = np.sort(both[flags[:, at]], axis=0)
        months = (~np.isnan(own)).sum(axis=0)
        exceptions = months // _MONTHS_PER_EXCEPTION
        extreme = (both >= np.take_along_axis(own, exceptions[None], axis=0)).sum(axis=0)
        usual = months - exceptions
        bound = log_choose(months, usual) + log_choose(extreme, usual) - log_choose(known, usual)
        found[at] = bound.min(where=months >= _LEAST_MONTHS, initial=0)
    return found
