"""The pytrees that describe a rate surface and the counts that it was fitted to."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

Cells = Float[Array, "periods series grid"]


class Padding(NamedTuple):
    """Empty periods at the start of a window, which only round its length up."""

    periods: Int[Array, ""]
    functions: Float[Array, "padded functions"]
    """The functions of time of the true window."""


class Assumptions(NamedTuple):
    """The actuarial basis of a projection of death rates, as the user set it or by default."""

    improvement: Float[Array, ""]
    """The long-term yearly fall in death rates, as a share of the year before's."""
    half_life: Float[Array, ""]
    """The years in which the fading part of a shock's excess halves."""
    lasting: Float[Array, ""]
    """The share of the excess that is expected not to fade."""


class Frame(NamedTuple):
    """What is settled before a fit: the meaning of the axes, and the prior mean."""

    grid: Float[Array, " grid"]
    years: Float[Array, ""]
    """The length of a period. The priors' time scales are in years."""
    is_mortality: Bool[Array, ""]
    """Whether the grid is age and the rates rise with it as human death rates do."""
    offset: Float[Array, "series grid"]
    """The prior mean of the log rate, less the standard schedule if the rates are mortality."""
    improvement: Float[Array, ""]
    """The prior mean of the yearly fall in log rates."""
    cohorts: Bool[Array, ""]
    has_shocks: Bool[Array, ""]
    """Whether the surface has an excess after shocks, as yearly death rates do."""
    basis: Assumptions
    padding: Padding | None = None
    """A caller's model never has any."""

    @property
    def empty_periods(self) -> Int[Array, ""] | int:
        return 0 if self.padding is None else self.padding.periods


class Variances(NamedTuple):
    """The variances of the surface's parts, in the order of `parts.PARTS`, and of what is left."""

    parts: Float[Array, "2 parts bands"]
    """The variances in each series' own surface, then in the surface that all share."""
    single_cohorts: Float[Array, " series"]
    single_points: Float[Array, ""]
    cells: Float[Array, " grid"]
    """The extra-Poisson variance of one cell's log rate."""


class Effects(NamedTuple):
    """The posterior mode. Coefficients are those of `basis.Basis`."""

    own: Float[Array, "series coefficients"]
    shared: Float[Array, " coefficients"]
    single_cohorts: Float[Array, "series diagonals"]
    """What sets one birth year apart from its neighbours."""
    single_points: Float[Array, "series grid"]
    """What sets one grid point apart from its neighbours, in every period."""


class Periods(NamedTuple):
    """What sets single periods of a window apart."""

    shocks: Float[Array, " recent"]
    """The variance of the shock that begins in each period: nearly zero in most."""
    weights: Float[Array, " recent"]
    """The user's weight for each period, from 0 to 1."""


class Surface(NamedTuple):
    """A surface that has been fitted to the last `basis.window_length` periods."""

    frame: Frame
    variances: Variances
    effects: Effects
    weights: Float[Array, "recent series grid"]
    """The precision of each cell's Gaussian pseudo-observation."""
    periods: Periods
