"""Images of each antenna's aperture and sky beam."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.instrument.instrument import REDCAL, BeamSolution, Instrument
from hera_gencal.report.drawing import WIDTH, among, beams_of, colour_limit, new_figure
from hera_gencal.terms.beams.models.fiducial import Fiducial, fourier

SKY_REACH = 2.0  # in wavelength / diameter: past the first sidelobe's peak
FLOOR_DB = -35.0
LIT = 0.15  # of the peak amplitude; a phase is shown only above it
GUTTER = 0.24  # of a tile, above it, for its number
SIDE_BY_SIDE = 64  # antennas


@dataclass(frozen=True, eq=False)
class _Images:
    """`values` is (n_antennas, east, north), from -`reach` to `reach` in `unit` along each."""

    values: FloatArray
    reach: float
    unit: str
    label: str
    colours: str
    limits: tuple[float, float]


def plot_apertures(
    beams: BeamSolution,
    pol: str | None = None,
    freq: float | None = None,
    *,
    flagged: Collection[int] = (),
) -> Figure:
    """A tile of aperture amplitude, and one of phase, for each antenna that is not `flagged`.

    `freq` is in Hz: by default, the middle of the band that has a beam model.
    """
    return _mosaics(beams, pol, freq, flagged, slice(0, 2))


def plot_sky_beams(
    beams: BeamSolution,
    pol: str | None = None,
    freq: float | None = None,
    *,
    flagged: Collection[int] = (),
) -> Figure:
    """As `plot_apertures`, for the power beam and its difference from the array's mean."""
    return _mosaics(beams, pol, freq, flagged, slice(2, 4))


def plot_antenna(
    beams: BeamSolution, antenna: int, pol: str | None = None, freq: float | None = None
) -> Figure:
    """One antenna's aperture and sky beam, with full axes."""
    pol, found = beams_of(beams, pol)
    freq = default_frequency(found) if freq is None else freq
    figure = new_figure(3.3)
    kinds = _images(beams, pol, freq, np.array([antenna]), found.antennas)
    for axes, kind in zip(figure.subplots(1, 4), kinds, strict=True):
        _show(axes, kind, kind.values[0].T, (-kind.reach, kind.reach) * 2, "top")
        axes.set_aspect("auto")  # a fixed aspect makes the layout push the labels off the figure
        axes.set(xlabel=f"east ({kind.unit})", ylabel=f"north ({kind.unit})")
    figure.suptitle(f"antenna {antenna}, {_describe(found, pol, freq)}", fontsize=10)
    return figure


def default_frequency(beams: Instrument) -> float:
    """The middle of the most central band that has a beam model, or of them all."""
    centre = (beams.bands[0].low + beams.bands[-1].high) / 2
    middles = [(band.low + band.high) / 2 for band in beams.bands if band.model != REDCAL]
    return min(middles, key=lambda middle: abs(middle - centre), default=centre)


def power_beams(
    apertures: ComplexArray, fiducial: Fiducial, freq: float, size: int = 41
) -> tuple[FloatArray, FloatArray]:
    """`size` angles in degrees, and each aperture's power over its peak, (n, east, north)."""
    reach = min(SKY_REACH * SPEED_OF_LIGHT / freq / fiducial.diameter, 0.7)
    angles = np.linspace(-reach, reach, size)
    waves = fourier(np.sin(angles) * freq / SPEED_OF_LIGHT, fiducial.axis)
    power = np.abs(waves @ apertures @ waves.T) ** 2
    return np.degrees(angles), power / power.max(axis=(1, 2), keepdims=True)


def _images(
    beams: BeamSolution, pol: str, freq: float, antennas: IntArray, peers: IntArray
) -> list[_Images]:
    """The four kinds of image of `antennas`, on the scales of, and about the mean of, `peers`."""
    fiducial = beams.pols[pol].fiducial
    numbers, rows = np.unique(np.r_[antennas, peers], return_inverse=True)
    rows = rows[: len(antennas)]
    apertures = np.array([beams.aperture(int(number), pol, freq)[1] for number in numbers])
    apertures *= np.exp(-1j * np.angle(apertures.sum(axis=(1, 2), keepdims=True)))
    amplitude = np.abs(apertures) / np.abs(apertures).mean(axis=0).max()
    phase = np.where(amplitude > LIT, np.degrees(np.angle(apertures)), np.nan)

    degrees, power = power_beams(apertures, fiducial, freq)
    decibels = 10 * np.log10(np.maximum(power, 10 ** (FLOOR_DB / 10)))
    excess = 100 * (power - power.mean(axis=0))

    turn, most = colour_limit(phase, least=1.0), colour_limit(excess, 99.9, least=0.1)
    ground, sky = (fiducial.half_width, "m"), (float(degrees[-1]), "degrees")
    top = colour_limit(amplitude, 99.9)
    return [
        _Images(amplitude[rows], *ground, "aperture amplitude (relative)", "viridis", (0, top)),
        _Images(phase[rows], *ground, "aperture phase (degrees)", "RdBu_r", (-turn, turn)),
        _Images(decibels[rows], *sky, "power beam (dB)", "magma", (FLOOR_DB, 0)),
        _Images(excess[rows], *sky, "beam - mean (% of peak)", "RdBu_r", (-most, most)),
    ]


def _mosaics(
    beams: BeamSolution, pol: str | None, freq: float | None, flagged: Collection[int], kinds: slice
) -> Figure:
    pol, found = beams_of(beams, pol)
    freq = default_frequency(found) if freq is None else freq
    antennas = found.antennas[~among(found.antennas, flagged)]
    antennas = antennas if len(antennas) else found.antennas
    small = len(antennas) <= SIDE_BY_SIDE
    columns = int(np.ceil(np.sqrt(len(antennas) * (1.5 if small else 2.2))))
    rows = -(-len(antennas) // columns)
    height = (0.4 if small else 0.9) * WIDTH * (1 + GUTTER) * rows / columns + 0.6
    figure = new_figure(height * (1 if small else 2) + 0.3)
    panels = figure.subplots(1, 2) if small else figure.subplots(2, 1)
    for axes, kind in zip(
        panels, _images(beams, pol, freq, antennas, antennas)[kinds], strict=True
    ):
        _tile(axes, kind, antennas, rows, columns)
    figure.suptitle(_describe(found, pol, freq), fontsize=10)
    return figure


def _tile(axes: Axes, kind: _Images, antennas: IntArray, rows: int, columns: int) -> None:
    size = kind.values.shape[1]
    wide, tall = size + 2, size + round(GUTTER * size) + 2
    sheet = np.full((rows * tall, columns * wide), np.nan)
    for k, (number, image) in enumerate(zip(antennas, kind.values, strict=True)):
        bottom, left = (rows - 1 - k // columns) * tall, k % columns * wide
        sheet[bottom : bottom + size, left : left + size] = image.T
        fontsize = 7.5 if len(antennas) <= SIDE_BY_SIDE else 6
        axes.text(
            left + size / 2, bottom + size, str(number), size=fontsize, ha="center", va="bottom"
        )
    _show(axes, kind, sheet, (0, sheet.shape[1], 0, sheet.shape[0]), "right")
    span = f"each tile spans ±{kind.reach:.3g}"
    axes.set(xticks=[], yticks=[], frame_on=False)
    axes.set(xlabel=f"east ({kind.unit}); {span}", ylabel=f"north ({kind.unit})")


def _show(
    axes: Axes, kind: _Images, image: FloatArray, extent: tuple[float, ...], side: str
) -> None:
    left, right, bottom, top = extent
    colours = colormaps[kind.colours].with_extremes(bad="white")
    shown = axes.imshow(image, colours, origin="lower", extent=(left, right, bottom, top))
    shown.set_clim(*kind.limits)
    axes.figure.colorbar(shown, ax=axes, label=kind.label, location=side, pad=0.02, aspect=35)


def _describe(beams: Instrument, pol: str, freq: float) -> str:
    band = beams.bands[int(beams.band_index(freq))]
    model = "the fiducial beam, as no model is used" if band.model == REDCAL else band.label
    return f"{pol} at {freq / 1e6:.1f} MHz: {model}"
