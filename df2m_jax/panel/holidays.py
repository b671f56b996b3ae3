"""Holidays, from the `holidays` package or a list of dates, and the covariates made of them.

They are kept as text, so that a model file can hold them: an ISO date, or a place with any
settings that are not the default, as in `US;categories=government+public;observed=no`.
"""

import copy
import functools
import re
from collections.abc import Iterable, Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from df2m_jax.panel.calendars import Calendar, period_text
from df2m_jax.panel.notes import Note
from df2m_jax.panel.time_of_day import TIME, hours_of

_DAILY_FEATURES = ("holiday", "day before holiday", "day after holiday")
_YEARS_OF_OWN_RULES = range(1970, 2101)  # A user's subclass cannot be saved, but its dates can.
_HALF_DAY = "half_day"
# The clocks of the markets whose half days the package lists with their closing time.
_MARKET_ZONES = {
    **dict.fromkeys(("XNYS", "XNAS", "XSIF", "XTSE"), "America/New_York"),
    **dict.fromkeys(("XMAD", "XSTO"), "Europe/Brussels"),
    "XCME": "America/Chicago",
    "XIST": "Europe/Istanbul",
    "XJSE": "Africa/Johannesburg",
    "XLON": "Europe/London",
    "XNZE": "Pacific/Auckland",
    "XSES": "Asia/Singapore",
}


class HalfDay(NamedTuple):
    """The hour at which a market closes early and the zone of its clock, each if it is known."""

    hour: float | None
    timezone: str | None


class _Place(NamedTuple):
    days: Any  # an object of the `holidays` package
    removed: frozenset[date]

    def has(self, day: date) -> bool:
        return day in self.days and day not in self.removed


def checked(holidays: Any) -> tuple[str, ...]:
    """Places, dates or objects of the `holidays` package, or several of them, as text."""
    if holidays is None:
        return ()
    is_several = isinstance(holidays, Iterable) and not isinstance(holidays, str)
    entries: list[str] = []
    for each in holidays if is_several and not _is_of_package(holidays) else [holidays]:
        entries += _entries_of(each) if _is_of_package(each) else period_text(each).split(",")
    distinct = tuple(dict.fromkeys(map(str.strip, entries)))
    _places(distinct)
    return distinct


def _is_of_package(holidays: Any) -> bool:
    return isinstance(holidays, dict) and hasattr(holidays, "observed")


def _entries_of(holidays: Any) -> list[str]:
    """The object's rules and its edits, since it lists only the years it was asked about."""
    operands = getattr(holidays, "holidays", [holidays])  # those of a sum
    if any(not type(each).__module__.startswith("holidays.") for each in operands):
        holidays = copy.deepcopy(holidays)
        for year in _YEARS_OF_OWN_RULES:
            holidays.get(date(year, 1, 1))
    listed, entries, ruled = set(holidays), [], set()
    for each in operands:
        if not (place := getattr(each, "country", None) or getattr(each, "market", None)):
            continue
        entry = "-".join(filter(None, [place, each.subdiv]))
        if set(each.categories) != {each.default_category}:
            entry += f";categories={'+'.join(sorted(each.categories))}"
        entry += ";observed=no" * (not each.observed)
        rules = _of_place(entry).days
        days = {day for year in holidays.years for day in _days_in(rules, year)}
        if removed := sorted(days - listed):
            entry += f";without={'+'.join(map(str, removed))}"
        entries.append(entry)
        ruled |= days
    return entries + [str(day) for day in sorted(listed - ruled)]


def _days_in(rules: Any, year: int) -> list[date]:
    rules.get(date(year, 1, 1))
    return [day for day in rules if day.year == year]


def notes(holidays: tuple[str, ...]) -> list[Note]:
    """What a user should know about these holidays."""
    if not {"GB", "UK", "GBR"} & {entry.partition(";")[0].upper() for entry in holidays}:
        return []
    text = (
        "The holidays of GB are only those that all its nations share, without Easter Monday or "
        "the summer bank holiday. For England, give GB-ENG; for Scotland, Wales or Northern "
        "Ireland, GB-SCT, GB-WLS or GB-NIR."
    )
    return [Note(text, "holidays")]


def are_holidays(holidays: tuple[str, ...], days: Iterable[date]) -> Bool[np.ndarray, " days"]:
    """Whether each day is a holiday."""
    places = _places(holidays)
    return np.array([any(place.has(day) for place in places) for day in days], bool)


def are_closed(holidays: tuple[str, ...], periods: Sequence[str]) -> Bool[np.ndarray, " days"]:
    """Whether each date is a holiday, other than a half day of a market."""
    whole = [period not in half_days(holidays, [period]) for period in periods]
    return are_holidays(holidays, map(date.fromisoformat, periods)) & np.array(whole, bool)


def half_days(holidays: tuple[str, ...], periods: Sequence[str]) -> dict[str, HalfDay]:
    """The dates among `periods` on which a market in `holidays` closes early."""
    found = {}
    for market in _half_days_of_markets(holidays):
        for period in periods:
            if name := market.get(date.fromisoformat(period)):
                time = re.search(TIME, name)
                zone = _MARKET_ZONES.get(market.market)
                found[period] = HalfDay(hours_of(time[0]) if time else None, zone)
    return found


@functools.lru_cache(maxsize=16)
def _half_days_of_markets(entries: tuple[str, ...]) -> list[Any]:
    markets = (place.days for place in _places(entries) if getattr(place.days, "market", None))
    return [
        type(market)(categories=_HALF_DAY, language="en_US")
        for market in markets
        if _HALF_DAY in market.supported_categories
    ]


def feature_names(calendar: Calendar) -> tuple[str, ...]:
    """The covariates that holidays add: three flags for days, and a count for longer periods."""
    if not calendar.is_dated:
        raise ValueError(
            "Holidays need periods that are days, weeks, months or quarters, and these are not. "
            "Leave out holidays= (--holidays)."
        )
    is_daily = calendar.has_times or calendar.is_daily
    return _DAILY_FEATURES if is_daily else ("holidays in period",)


def features(
    holidays: tuple[str, ...], calendar: Calendar, periods: Sequence[str]
) -> Float[np.ndarray, "periods features"]:
    """In the order of `feature_names`."""
    if feature_names(calendar) != _DAILY_FEATURES:
        starts, ends = (edges.astype("datetime64[D]") for edges in calendar.bounds(periods))
        spans = (np.arange(start, end).tolist() for start, end in zip(starts, ends, strict=True))
        return np.array([are_holidays(holidays, span).sum() for span in spans], float)[:, None]
    # Among business days, Friday is the day before Monday.
    days = calendar.dates(periods).astype("datetime64[D]")
    today, tomorrow, yesterday = (
        are_holidays(holidays, np.busday_offset(days, shift, weekmask=calendar.weekmask).tolist())
        for shift in (0, 1, -1)
    )
    return np.column_stack([today, tomorrow & ~today, yesterday & ~today]).astype(float)


@functools.lru_cache(maxsize=16)
def _places(entries: tuple[str, ...]) -> list[_Place]:
    dates = {_date(entry) for entry in entries if entry[:1].isdigit()}
    places = [_of_place(entry) for entry in entries if not entry[:1].isdigit()]
    return [_Place(dates, frozenset()), *places]


def _date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ValueError(f"The holiday {text!r} is not a date like 2024-12-25.") from None


def _of_place(entry: str) -> _Place:
    import holidays

    code, *rest = entry.split(";")
    settings = {name: value.split("+") for name, _, value in (s.partition("=") for s in rest)}
    place, _, region = re.sub("[_/:]", "-", code, count=1).partition("-")
    known = {name.upper(): name for name in holidays.list_supported_countries()}
    known |= {name.upper(): name for name in holidays.list_supported_financial()}
    if place.upper() in known:
        place = known[place.upper()]
    try:
        whole = holidays.country_holidays(place)
    except (NotImplementedError, TypeError):
        whole = None
    if whole is None or set(settings) - {"categories", "observed", "without"}:
        raise ValueError(
            f"Unknown holidays {entry!r}. Give a country such as US, a region such as DE-BY, a "
            "market such as NYSE, or dates such as 2024-12-25."
        )
    regions = {name.upper(): name for name in (*whole.subdivisions, *whole.subdivisions_aliases)}
    if region and region.upper() not in regions:
        choices = ", ".join(whole.subdivisions) or "none"
        raise ValueError(f"{place} has no region {region!r}. Its regions are: {choices}.")
    days = type(whole)(
        subdiv=regions.get(region.upper()),
        observed=settings.get("observed") != ["no"],
        categories=settings.get("categories"),
    )
    return _Place(days, frozenset(map(_date, settings.get("without", ()))))
