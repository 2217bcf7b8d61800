"""The mutual coupling that was learned."""

from collections.abc import Collection

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.signal.windows import blackmanharris

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.instrument.instrument import BeamSolution
from hera_gencal.report.drawing import (
    FAINT,
    GENCAL_COLOUR,
    REDCAL_COLOUR,
    among,
    antenna_axis,
    beams_of,
    new_figure,
    plain_log_ticks,
    say,
)
from hera_gencal.report.leakage import MAIN_LOBE
from hera_gencal.terms.coupling.model import NEIGHBOURS, Coupling

NONE = "no coupling is in use"
FAINTEST = 1e-3  # of the strongest coupling; weaker ones would stretch the scales for nothing
N_DELAYS = 300  # about one for each pixel of the panel
N_RINGS = 4  # of distance, each twice as far as the last; more curves would hide each other
MAP_AREA = 12_000  # square points that the markers of the map share, about half of its panel


def plot_coupling(beams: BeamSolution, pol: str | None = None) -> Figure:
    """The coupling between two antennas against their distance, their direction, and delay."""
    pol, found = beams_of(beams, pol)
    figure = new_figure(3.5)
    distance, direction, delay = figure.subplots(1, 3)
    distance.set(xlabel="distance (m)", ylabel="coupling, rms over the band (%)")
    direction.set(xlabel="separation east (m)", ylabel="separation north (m)")
    delay.set(xlabel="delay (ns)", ylabel="power of the coupling (dB)")
    for axes, name in ((distance, "distance"), (direction, "direction"), (delay, "delay")):
        axes.set_title(f"{pol}, against {name}", loc="left", fontsize=10)
    if (coupling := found.coupling) is None or not coupling.amplitudes.any():
        say(direction, NONE)
        return figure
    reach = coupling.lengths.max() / SPEED_OF_LIGHT + np.abs(coupling.delays).max()
    band = np.ptp(coupling.freqs)
    delays = np.linspace(-MAIN_LOBE / band, reach + MAIN_LOBE / band, N_DELAYS)
    # Sampled so finely that no alias falls among the delays drawn.
    freqs = coupling.freqs.min() + np.linspace(0, band, int(2 * band * np.ptp(delays)))
    spectra = coupling.at(freqs)
    sizes = 100 * np.sqrt(np.mean(np.abs(spectra) ** 2, axis=1))
    sizes = np.maximum(sizes, FAINTEST * sizes.max())
    _by_distance(distance, coupling, sizes)
    _by_direction(direction, coupling, sizes)
    _by_delay(delay, coupling, spectra, freqs, delays)
    return figure


def plot_reflections(
    beams: BeamSolution, pol: str | None = None, *, flagged: Collection[int] = ()
) -> Figure:
    """Each antenna's reflection factor, with one-sigma errors. The `flagged` ones are crosses."""
    pol, found = beams_of(beams, pol)
    figure = new_figure(3.0)
    size, phase = figure.subplots(1, 2)
    size.set_title(f"{pol}, reflection factors", loc="left", fontsize=10)
    size.set_ylabel("amplitude (typical antenna = 1)")
    phase.set_ylabel("phase (degrees)")
    for axes in (size, phase):
        antenna_axis(axes, "x", found.antennas)
        axes.tick_params("x", labelrotation=90)
    if found.coupling is None:
        say(size, NONE)
        return figure
    factors, out = found.coupling.reflection, among(found.antennas, flagged)
    errors = found.coupling.reflection_errors / np.sqrt(2)  # of each of the two components
    turns = np.degrees(np.angle(factors)), np.degrees(np.arctan2(errors, np.abs(factors)))
    for axes, usual, (values, bars) in ((size, 1, (np.abs(factors), errors)), (phase, 0, turns)):
        axes.axhline(usual, color=FAINT, lw=0.8, ls=":")
        for shown, marker, colour in ((out == 0, "o", GENCAL_COLOUR), (out, "x", REDCAL_COLOUR)):
            places = np.flatnonzero(shown)
            axes.errorbar(places, values[shown], bars[shown], fmt=marker, c=colour, ms=4, lw=0.8)
    return figure


def _by_distance(axes: Axes, coupling: Coupling, sizes: FloatArray) -> None:
    lengths = coupling.lengths
    ends = np.array([lengths.min(), lengths.max()])
    axes.loglog(lengths, sizes, "o", color=GENCAL_COLOUR, ms=3)
    far_field = 100 * coupling.strength * ends[0] / ends
    axes.plot(ends, far_field, color=FAINT, lw=0.8, ls=":", label="1 / distance")
    axes.legend(frameon=False)
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)


def _by_direction(axes: Axes, coupling: Coupling, sizes: FloatArray) -> None:
    east, north = np.vstack([coupling.vectors, -coupling.vectors]).T
    area = MAP_AREA / len(east)
    dots = axes.scatter(east, north, area, np.tile(sizes, 2), norm=LogNorm(), linewidths=0)
    axes.set_aspect("equal", adjustable="datalim")
    plain_log_ticks(axes.figure.colorbar(dots, ax=axes, label="coupling (%)", pad=0.02).ax.yaxis)


def _by_delay(
    axes: Axes, coupling: Coupling, spectra: ComplexArray, freqs: FloatArray, delays: FloatArray
) -> None:
    """A curve for each ring of distance, and a tick at the time that light takes to cross it."""
    window, lengths = blackmanharris(len(freqs)), coupling.lengths
    transform = np.exp(-2j * np.pi * np.outer(freqs, delays)) * (window / window.sum())[:, None]
    power = np.abs(spectra @ transform) ** 2
    rings = np.ceil(np.log2(lengths / (NEIGHBOURS * lengths.min()))).clip(0, N_RINGS - 1)
    for ring in np.unique(rings):
        own = lengths[rings == ring]
        label = " to ".join(dict.fromkeys(f"{end:.0f}" for end in (own.min(), own.max()))) + " m"
        mean = np.maximum(power[rings == ring].mean(axis=0), FAINTEST**2 * power.max())
        (line,) = axes.plot(delays * 1e9, 10 * np.log10(mean), lw=1.2, label=label)
        axes.axvline(own.mean() / SPEED_OF_LIGHT * 1e9, 0, 0.06, color=line.get_color())
    axes.legend(frameon=False, fontsize=8)
    axes.margins(x=0)
