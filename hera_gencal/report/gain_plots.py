"""Our gains over redcal's."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from hera_gencal.errors import GencalError
from hera_gencal.report.comparison import Comparison
from hera_gencal.report.drawing import GENCAL_COLOUR, antenna_axis, colour_limit, new_figure, say
from hera_gencal.report.statistics import median

DECADES = 10  # below the peak, where the taper's sidelobes lie


def plot_gain_differences(
    comparison: Comparison, pol: str | None = None, time: int | None = None
) -> Figure:
    """Amplitude and phase of our gains over redcal's, degeneracies removed, in one integration.

    `time` is its index: by default, that of the one with the most to show.
    """
    pol, part = comparison.select(pol)
    logs, antennas = part.differences.logs, comparison.antennas
    if time is None:
        time = int(np.isfinite(logs).sum(axis=(0, 2)).argmax())
    if not 0 <= time < len(comparison.times):
        raise GencalError(f"time must be from 0 to {len(comparison.times) - 1}, not {time}")
    images = {
        "amplitude difference (%)": 100 * logs[:, time].real,
        "phase difference (degrees)": np.degrees(logs[:, time].imag),
    }
    figure = new_figure(float(np.clip(1.5 + len(antennas) / 12, 3.0, 6.0)))
    colours = colormaps["RdBu_r"].with_extremes(bad="0.75")
    for axes, (label, image) in zip(figure.subplots(1, 2), images.items(), strict=True):
        limit, grid = colour_limit(image, 95), (comparison.freqs / 1e6, np.arange(len(antennas)))
        mesh = axes.pcolormesh(*grid, image, cmap=colours, vmin=-limit, vmax=limit, rasterized=True)
        figure.colorbar(mesh, ax=axes, label=label, extend="both", pad=0.02)
        axes.set_xlabel("frequency (MHz)")
        axes.set_title(f"{pol}, gencal / redcal at JD {comparison.times[time]:.5f}", fontsize=10)
        antenna_axis(axes, "y", antennas, most=31)
    return figure


def plot_delay_spectra(comparison: Comparison, pol: str | None = None) -> Figure:
    """The delay spectrum of each antenna's gain difference, and their median."""
    pol, part = comparison.select(pol)
    delays, power = part.differences.delays * 1e9, part.differences.power
    power = power[np.isfinite(power).all(axis=1)]
    figure = new_figure(3.2)
    axes = figure.subplots()
    axes.set(xlabel="delay (ns)", ylabel="power of log(gencal / redcal) (dB)")
    axes.set_title(f"{pol}, delay spectra of the gain differences", loc="left", fontsize=10)
    if not (power > 0).any():
        say(axes, "no difference across channels to transform")
        return figure
    decibels = 10 * np.log10(np.maximum(power, power.max() * 10.0**-DECADES))
    lines = axes.plot(delays, decibels.T, color="0.55", lw=0.5, alpha=min(0.6, 30 / len(power)))
    lines += axes.plot(delays, median(decibels, axis=0), color=GENCAL_COLOUR, lw=1.5)
    legend = axes.legend([lines[0], lines[-1]], ["each antenna", "median"], frameon=False)
    legend.get_lines()[0].set_alpha(1)
    axes.margins(x=0)
    return figure
