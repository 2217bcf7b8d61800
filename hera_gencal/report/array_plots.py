"""The array, with each antenna's pointing and position offset."""

from collections.abc import Collection

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

from hera_gencal.arrays import BoolArray, FloatArray
from hera_gencal.instrument.instrument import BeamSolution, Instrument
from hera_gencal.report.drawing import (
    GENCAL_COLOUR,
    REDCAL_COLOUR,
    WIDTH,
    among,
    beams_of,
    new_figure,
)

SIGNIFICANT = 9.21  # chi-squared of two components that chance passes once in 100
QUANTITIES = (("pointing", slice(0, 2), "°"), ("position offset", slice(2, 4), " m"))
OUTRIGGER_GAP = 2.5  # times the usual distance to the nearest antenna
SIDE_BY_SIDE = 130  # antennas


def plot_array(
    beams: BeamSolution, pol: str | None = None, *, flagged: Collection[int] = ()
) -> Figure:
    """Maps of pointing and position offset, about the array's mean; outriggers get their own.

    An arrow, tipped by its one-sigma ellipse, is drawn only where it differs from zero with 99%
    confidence. The antennas numbered in `flagged` are crossed out.
    """
    pol, found = beams_of(beams, pol)
    places, out = found.positions[:, :2], among(found.antennas, flagged)
    gaps = _gaps(places)
    core = gaps <= OUTRIGGER_GAP * np.median(gaps)
    small = core.sum() <= SIDE_BY_SIDE
    rows = [["0", "1"]] if small else [["0", "0"], ["1", "1"]]
    extent = np.ptp(places[core], axis=0) + 3 * np.median(gaps)
    shape = float(np.clip(extent[1] / extent[0], 0.4, 1.1))
    heights = [0.45 * WIDTH * shape + 0.8] if small else [0.9 * WIDTH * shape + 0.9] * 2
    if not core.all():
        rows, heights = [*rows, ["outer 0", "outer 1"]], [*heights, WIDTH / 2]
    figure = new_figure(sum(heights))
    panels = figure.subplot_mosaic(rows, height_ratios=heights)  # type: ignore[arg-type]
    for k, quantity in enumerate(QUANTITIES):
        _draw(panels[str(k)], found, pol, quantity, core, out)
        if not core.all():
            axes = panels[f"outer {k}"]
            axes.plot(*places[core].T, ".", color="0.8", ms=1.5, zorder=0)
            _draw(axes, found, f"{pol} outriggers", quantity, ~core, out)
    return figure


def measured(values: FloatArray, errors: FloatArray) -> BoolArray:
    """Which of the vectors `values` (n, 2) differ from zero by more than their `errors` allow."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(((values / errors) ** 2).sum(axis=1) > SIGNIFICANT)


def _draw(
    axes: Axes,
    beams: Instrument,
    title: str,
    quantity: tuple[str, slice, str],
    shown: BoolArray,
    flagged: BoolArray,
) -> None:
    name, columns, unit = quantity
    places, live = beams.positions[shown, :2], ~flagged[shown]
    values, errors = beams.readout[shown, columns], beams.readout_errors[shown, columns]
    sure = measured(values, errors) & live
    pitch = float(np.median(_gaps(places if len(places) > 1 else beams.positions[:, :2])))
    size = np.full(len(places), min(beams.fiducial.diameter, pitch))
    fills = np.where(sure, "#e8f1f8", "white")
    axes.add_collection(_ellipses(axes, places, size, size, facecolors=fills, edgecolors="0.75"))
    aside = np.where(sure & (values[:, 1] < 0), 1, -1) * max(0.25 * size[0], 0.2 * pitch)
    labels = beams.antennas[shown], places[:, 0], places[:, 1] + aside  # away from the arrow
    for number, east, north in zip(*labels, strict=True):
        axes.text(east, north, str(number), fontsize=7, color="0.35", ha="center", va="center")
    axes.plot(*places[~live].T, "x", color=REDCAL_COLOUR, ms=7)
    if sure.any():
        lengths = np.hypot(*values[sure].T)
        scale = 0.7 * pitch / np.percentile(lengths, 90)
        scale = min(scale, 2.5 * pitch / lengths.max())
        tips, spread = places[sure] + scale * values[sure], 2 * scale * errors[sure].T
        axes.add_collection(_ellipses(axes, tips, *spread, facecolors=GENCAL_COLOUR, alpha=0.25))
        arrows = axes.quiver(
            *places[sure].T,
            *values[sure].T,
            color=GENCAL_COLOUR,
            angles="xy",
            scale_units="xy",
            scale=1 / scale,
            units="inches",
            width=0.018,
            zorder=3,
        )
        key = float(f"{0.7 * pitch / scale:.1g}")
        axes.quiverkey(arrows, 0.12, 0.04, key, f"{key:g}{unit}", labelpos="E")
    text = f"{title}, {name}\n{sure.sum()} of {live.sum()} differ from zero"
    if live.any():
        text += f" (typical error {np.median(errors[live]):.2g}{unit})"
    axes.set_title(text, fontsize=9.5, loc="left")
    axes.update_datalim([places.min(axis=0) - 0.7 * pitch, places.max(axis=0) + 0.7 * pitch])
    axes.autoscale_view()
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel="east (m)", ylabel="north (m)")


def _ellipses(
    axes: Axes, centres: FloatArray, widths: FloatArray, heights: FloatArray, **style: object
) -> EllipseCollection:
    return EllipseCollection(
        widths, heights, 0, units="xy", offsets=centres, offset_transform=axes.transData, **style
    )


def _gaps(places: FloatArray) -> FloatArray:
    """Each antenna's distance to its nearest neighbour."""
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    np.fill_diagonal(distances, np.inf)
    return distances.min(axis=1)
