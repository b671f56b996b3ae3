"""The options that several commands share."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from df2m_jax.config import ADDITIONS, ENCODERS, SOLVERS, Config
from df2m_jax.panel.wording import for_covariates
from df2m_jax.workflows import defaults


def _help_section(title: str) -> Any:
    """A maker of options that `--help` lists under this title."""

    def option(text: str, metavar: str | None = None, *names: str, **settings: Any) -> Any:
        return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=title, **settings)

    return option


_reading, _selecting, _modelling = (
    _help_section("Reading"),
    _help_section("Selecting"),
    _help_section("Model"),
)
_assuming = _help_section("Basis, for death rates")
_adding = _help_section("Totals")
Names = list[str] | None
Text = str | None
COVARIATE_OPTIONS = (
    *("period", "series", "missing", "date-order", "timezone", "encoding"),
    *("separator", "decimal", "header-line", "sheet"),
)


MOST_PERIODS_AHEAD, MOST_STEPS = 1000, 100_000


def _between_0_and_1(level: float) -> float:
    if not 0 < level < 1:
        raise typer.BadParameter("Give a probability between 0 and 1, such as 0.9.")
    return level


def _each_between_0_and_1(levels: list[float] | None) -> list[float] | None:
    return levels and [_between_0_and_1(level) for level in dict.fromkeys(levels)]


Files = Annotated[list[Path], typer.Argument(help="One or more data files.", metavar="FILE")]
FilesOrModel = Annotated[
    list[Path], typer.Argument(help="Data files, or one saved model.", metavar="FILE")
]
Horizon = Annotated[
    int | None,
    typer.Option(min=1, max=MOST_PERIODS_AHEAD, metavar="N", help="How many whole periods ahead."),
]
Steps = Annotated[
    int | None,
    typer.Option(min=1, max=MOST_STEPS, metavar="N", help="How many readings after the last one."),
]
Levels = Annotated[
    list[float] | None,
    typer.Option(
        callback=_each_between_0_and_1,
        metavar="P",
        help="The probability of the interval; by default 0.9. Repeat for several.",
    ),
]
AllowNegative = Annotated[
    bool,
    _modelling(
        "Go below zero, or above 100%, even if the data never did.", None, "--allow-negative"
    ),
]
Group = Annotated[
    Names,
    _adding("A named total, or a table of series and group. Repeat for several.", "NAME=A,B|FILE"),
]
Level = Annotated[
    float,
    typer.Option(callback=_between_0_and_1, metavar="P", help="The probability of the interval."),
]
TableOut = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A .csv or .parquet file; by default standard output."),
]
Draws = Annotated[
    int, typer.Option(min=20, max=10_000, metavar="N", help="Sample paths for the intervals.")
]
Seed = Annotated[int, _modelling("The random seed.", "N", min=0, max=2**32 - 1)]


@dataclass(frozen=True)
class Reading:
    """The keywords of `read`."""

    period: Annotated[Names, _reading("The column of periods. Repeat for several.", "COLUMN")] = (
        None
    )
    series: Annotated[Names, _reading("The column that names the series.", "COLUMN")] = None
    grid: Annotated[Names, _reading("The column of positions along a curve.", "COLUMN")] = None
    value: Annotated[Names, _reading("The column of values.", "COLUMN")] = None
    layout: Annotated[
        Text, _reading("long, curve_per_row, series_per_column or period_per_column.", "NAME")
    ] = None
    transform: Annotated[
        Text, _reading("Model on this scale: none, log, log1p, sqrt or cumulative_return.", "NAME")
    ] = None
    season: Annotated[
        int | None, _reading("Periods in a cycle, or 0 for none. Days default to 7.", "N", min=0)
    ] = None
    duplicates: Annotated[
        Text, _reading("For several values in one cell: mean, sum, first or last.", "RULE")
    ] = None
    missing: Annotated[Names, _reading("Another marker of a missing value.", "TEXT")] = None
    calendar: Annotated[Text, _reading("day, business_day, cdc_week or text.", "NAME")] = None
    date_order: Annotated[Text, _reading("dmy, mdy or ymd.", "ORDER")] = None
    day_start: Annotated[Text, _reading("When a day's curve starts: 6 or 06:30.", "TIME")] = None
    date_rollover: Annotated[Text, _reading("When the file's own dates change.", "TIME")] = None
    stamps: Annotated[Text, _reading("Times, or weeks' dates, mark the start or end.", "WHICH")] = (
        None
    )
    timezone: Annotated[Text, _reading("Convert times with an offset to this.", "ZONE")] = None
    encoding: Annotated[Text, _reading("The text encoding.", "NAME")] = None
    separator: Annotated[Text, _reading("A character, or tab or space.", "TEXT")] = None
    decimal: Annotated[Text, _reading("The decimal mark: a point or a comma.", "MARK")] = None
    header_line: Annotated[
        int | None, _reading("The line of column names, or 0 for none.", "N", min=0)
    ] = None
    sheet: Annotated[Names, _reading("The sheet of a workbook.", "NAME")] = None
    absent: Annotated[Text, _reading("A cell with no row is missing or zero.", "WHAT")] = None
    keep_strays: Annotated[
        bool, _reading("Keep rows that lie off the calendar or the grid.", None, "--keep-strays")
    ] = False

    def __post_init__(self) -> None:
        _check_reading(given(self))


@dataclass(frozen=True)
class Selection:
    """The part of a panel to use."""

    start: Annotated[Text, _selecting("The first period to use.", "PERIOD")] = None
    end: Annotated[Text, _selecting("The last period to use.", "PERIOD")] = None
    last: Annotated[int | None, _selecting("Only the last so many periods.", "N", min=1)] = None
    only: Annotated[Names, _selecting("A series to use. Repeat for several.", "SERIES")] = None
    grid_start: Annotated[Text, _selecting("The first grid point to use.", "POINT")] = None
    grid_end: Annotated[Text, _selecting("The last grid point to use.", "POINT")] = None


@dataclass(frozen=True)
class CovariateFile:
    """Where the covariates and the holidays come from."""

    covariates: Annotated[
        Path | None, _modelling("A table of covariates, past and future.", "FILE")
    ] = None
    covariate_column: Annotated[
        Names,
        _modelling("A covariate in the data, or in that table. Repeat for several.", "COLUMN"),
    ] = None
    covariate_option: Annotated[
        Names, _modelling("A reading option for that table, such as missing=-999.", "NAME=VALUE")
    ] = None
    holidays: Annotated[
        Names, _modelling("A place such as US, DE-BY or NYSE; dates; or a file of them.", "WHICH")
    ] = None

    def __post_init__(self) -> None:
        if self.covariates is None and self.covariate_option:
            raise ValueError("--covariate-option needs a table. Give its file with --covariates.")
        try:
            _check_reading(self.keywords())
        except ValueError as error:
            raise ValueError(for_covariates(str(error))) from None

    def keywords(self) -> dict[str, Any]:
        """These options as keyword arguments of `read_covariates`."""
        found: dict[str, Any] = {"columns": self.covariate_column or None}
        for setting in self.covariate_option or ():
            name, equals, value = setting.partition("=")
            if not equals or name.replace("_", "-") not in COVARIATE_OPTIONS:
                raise ValueError(
                    f"--covariate-option takes NAME=VALUE, not {setting!r}. "
                    f"The names are {', '.join(COVARIATE_OPTIONS)}."
                )
            name = name.replace("-", "_")
            if name in ("period", "series", "missing"):
                found.setdefault(name, []).append(value)
            elif name == "header_line" and not value.isdecimal():
                raise ValueError(f"header-line is a line number, or 0 for none, not {value!r}.")
            else:
                found[name] = int(value) if name == "header_line" else value
        return found


@dataclass(frozen=True)
class Adding:
    """Which totals to give in place of the series' own values."""

    total: Annotated[
        Names, _adding("Add up each curve, or all series. Repeat for both.", "curve|series")
    ] = None
    group: Group = None

    def __post_init__(self) -> None:
        for axis in {*(self.total or ())} - {"curve", "series"}:
            raise ValueError(f"--total is curve or series, not {axis!r}. Repeat it for both.")

    @property
    def paths(self) -> list[Path]:
        """The files of groups."""
        return [Path(group) for group in self.group or () if "=" not in group]

    def keywords(self) -> dict[str, Any]:
        """`total` and `groups`, as `forecast_frame` takes them."""
        from df2m_jax.io.lists import read_groups

        groups: dict[str, list[str]] = {}
        for group in self.group or ():
            name, equals, members = group.partition("=")
            if not equals and not Path(group).expanduser().exists():
                raise ValueError(f"--group takes NAME=A,B or a file, and there is no file {group}.")
            found = {name: members.split(",")} if equals else read_groups(Path(group))
            for name, series in found.items():
                groups.setdefault(name, []).extend(each.strip() for each in series)
        return {"total": self.total, "groups": groups}


@dataclass(frozen=True)
class Settings:
    """The most used fields of `Config`."""

    paper: Annotated[bool, _modelling("The paper's model, nothing added.", None, "--paper")] = False
    encoder: Annotated[
        Text, _modelling(f"{', '.join(ENCODERS)} or none; by default {Config.encoder}.", "NAME")
    ] = None
    factors: Annotated[int | None, _modelling("The most factors to use.", "N", min=1)] = None
    solver: Annotated[Text, _modelling(f"{' or '.join(SOLVERS)}.", "NAME")] = None
    max_iterations: Annotated[int | None, _modelling("The most iterations.", "N", min=1)] = None
    without: Annotated[
        Names, _modelling(f"Switch off one of {', '.join(ADDITIONS)}. Repeat for several.", "NAME")
    ] = None
    improvement: Annotated[
        float | None, _assuming("The long-term yearly fall in death rates, such as 0.015.", "RATE")
    ] = None
    half_life: Annotated[
        float | None, _assuming("The years in which the excess after a shock halves.", "YEARS")
    ] = None
    weight: Annotated[
        Names, _assuming("A year's weight, from 0 to 1. Repeat for several.", "YEAR=WEIGHT")
    ] = None

    def __post_init__(self) -> None:
        if self.encoder is not None and self.encoder.lower() not in (*ENCODERS, "none"):
            choices = ", ".join(ENCODERS)
            raise ValueError(f"Unknown encoder {self.encoder!r}. Choose from {choices} or none.")
        self.config(None)  # A misspelt name should not wait for a large file to be read.

    def config(self, season: int | None) -> Config:
        """These options as a `Config`, for data with this season."""
        chosen = {name: value for name, value in given(self).items() if name != "paper"}
        if self.encoder is not None:
            chosen["encoder"] = None if self.encoder.lower() == "none" else self.encoder.lower()
        if self.without:
            chosen["without"] = tuple(
                name.strip() for each in self.without for name in each.split(",")
            )
        chosen["weights"] = _weights(chosen.pop("weight", []))
        return Config.paper(**chosen) if self.paper else Config(season=season, **chosen)

    @property
    def sets_basis(self) -> bool:
        return bool(given(self).keys() & {"improvement", "half_life", "weight"})


def _weights(settings: list[str]) -> dict[str, float]:
    found: dict[str, float] = {}
    for setting in settings:
        period, _, weight = (part.strip() for part in setting.partition("="))
        if period in found:
            raise ValueError(f"--weight is given twice for {period}. Keep one.")
        try:
            found[period] = float(weight)
        except ValueError:
            raise ValueError(
                f"--weight takes YEAR=WEIGHT, such as 2020=0.25, not {setting!r}."
            ) from None
    return found


def _check_reading(keywords: dict[str, Any]) -> None:
    """Raise for a value that no file could make right."""
    from df2m_jax.io.readers.options import Options
    from df2m_jax.panel.transforms import get_transform

    get_transform(keywords.get("transform", "none"))
    Options(**{name: v for name, v in keywords.items() if name in Options.__dataclass_fields__})


def one_or_several(levels: list[float] | None) -> float | list[float]:
    """`--level` as the functions take it."""
    return levels if levels and levels[1:] else (levels or [defaults.LEVEL])[0]


def given(group: Any) -> dict[str, Any]:
    """The options of a group that the user set."""
    values = {field.name: getattr(group, field.name) for field in fields(group)}
    return {name: v for name, v in values.items() if v is not None and v is not False and v != []}
