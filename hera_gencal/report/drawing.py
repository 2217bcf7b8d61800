"""What the plots share. They never touch pyplot, so they leave no state behind."""

import io
from collections.abc import Collection

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.instrument.instrument import BeamSolution, Instrument

REDCAL_COLOUR, GENCAL_COLOUR, FAINT = "#d55e00", "#0072b2", "#8a8a8a"
WIDTH = 11.0  # inches
MOST_ANTENNA_TICKS = 42
FINE_RANGE = 300  # a logarithmic axis that spans less has room for ticks at 2 and 5


class _Plot(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """An empty figure; sizes are in inches."""
    return _Plot(figsize=(width, height), layout="constrained")


def beams_of(solution: BeamSolution, pol: str | None) -> tuple[str, Instrument]:
    """The polarization of that name, or the first."""
    pol = next(iter(solution.pols)) if pol is None else pol
    if pol not in solution.pols:
        raise GencalError(f"no beams for polarization {pol!r}; there are {list(solution.pols)}")
    return pol, solution.pols[pol]


def among(antennas: IntArray, numbers: Collection[int]) -> IntArray:
    """Whether each of `antennas` is one of `numbers`."""
    return np.isin(antennas, list(numbers))


def antenna_axis(
    axes: Axes, which: str, antennas: IntArray, most: int = MOST_ANTENNA_TICKS
) -> None:
    """Label the "x" or "y" axis, which counts antennas from 0, with their numbers."""

    def number(place: float, _: int) -> str:
        return str(antennas[round(place)]) if 0 <= round(place) < len(antennas) else ""

    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(number))
    axis.set_tick_params(labelsize=8)
    axis.set_label_text("antenna number")


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis, whose limits are set, with plain numbers."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < FINE_RANGE * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def colour_limit(values: FloatArray, percentile: float = 99.0, least: float = 1e-6) -> float:
    """A limit for a colour scale about zero that a few wild values do not set."""
    sizes = np.abs(values[np.isfinite(values)])
    return max(float(np.percentile(sizes, percentile)), least) if sizes.size else 1.0


def say(axes: Axes, text: str) -> None:
    """Explain an empty panel."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=FAINT)
