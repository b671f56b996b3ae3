"""One number for each period and series, such as life expectancy, with its sample paths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from df2m_jax.numerics.scalars import real_number
from df2m_jax.panel import tables
from df2m_jax.panel.labelled import Labelled
from df2m_jax.panel.labels import Labels

if TYPE_CHECKING:
    import pandas as pd

Summary = Float[np.ndarray, "..."]


@dataclass(frozen=True, repr=False, eq=False)
class ByPeriodAndSeries(Labelled):
    """A demographic result. A cohort's period is its year of birth."""

    labels: Labels
    is_cohort: bool

    def _axes(self) -> dict[str, Any]:
        return {"cohort" if self.is_cohort else "period": self.periods, "series": self.series}

    def _extent(self) -> str:
        born = "born " if self.is_cohort else ""
        return f"{born}{self.periods[0]} to {self.periods[-1]}, {len(self.series)} series"


@dataclass(frozen=True, repr=False, eq=False)
class Indicator(ByPeriodAndSeries):
    """A life expectancy, an annuity value or a total fertility rate.

    Attributes:
        name: What it is, in words.
        values: The shape of the rates without their ages: `[periods, series]`, or from sample
            paths `[draws, periods, series]`. `mean`, `median`, `quantile` and `interval` are over
            the draws.
    """

    name: str
    values: Summary

    @property
    def has_paths(self) -> bool:
        return self.values.ndim == 3

    @property
    def mean(self) -> Summary:
        """The mean over the draws, or the values themselves if there are none."""
        return self.values.mean(0) if self.has_paths else self.values

    @property
    def median(self) -> Summary:
        """The median over the draws, or the values themselves if there are none."""
        return self.quantile(0.5) if self.has_paths else self.values

    def quantile(self, probability: float) -> Summary:
        """The value that this share of the paths stay below."""
        probability = real_number("probability", probability, may_be_zero=False, below=1)
        if not self.has_paths:
            raise ValueError(
                "Intervals of single rates do not combine, so this needs sample paths. "
                "Start from the result of df2m.sample."
            )
        return np.quantile(self.values, probability, axis=0)

    def interval(self, level: float = 0.9) -> tuple[Summary, Summary]:
        """The central interval that holds this share of the paths."""
        lower, upper = map(self.quantile, tails(level))
        return lower, upper

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """Columns: period (or cohort), series, and value; from paths mean, median, lower, upper."""
        if not self.has_paths:
            return tables.long_table(self._axes(), {"value": self.values})
        lower, upper = self.interval(level)
        columns = {"mean": self.mean, "median": self.median, "lower": lower, "upper": upper}
        return tables.long_table(self._axes(), columns)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __float__(self) -> float:
        return self.values.item()

    def __repr__(self) -> str:
        if self.values.size == 1:
            return f"{self.name}: {float(self):.4f}"
        paths = f", {len(self.values)} paths" if self.has_paths else ""
        return f"{self.name} ({self._extent()}{paths})"


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the two ends of a central interval."""
    level = real_number("level", level, may_be_zero=False, below=1)
    return (1 - level) / 2, (1 + level) / 2
