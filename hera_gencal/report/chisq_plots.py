"""Chi-squared before and after."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hera_gencal.arrays import FloatArray
from hera_gencal.geometry.clock import DAY
from hera_gencal.report.comparison import Comparison
from hera_gencal.report.drawing import (
    FAINT,
    GENCAL_COLOUR,
    REDCAL_COLOUR,
    antenna_axis,
    new_figure,
    plain_log_ticks,
    say,
)

TITLES = ("held-out baselines: mean", "fitted baselines: median")
UNITS = (r"$\chi^2$ per sample", r"$\chi^2$ per degree of freedom")
MOST_MARKERS = 64
HEADROOM = 10
MOST_MODEL_NAMES = 4


def plot_chisq_by_frequency(comparison: Comparison, pol: str | None = None) -> Figure:
    """Held-out and fitted chi-squared in each channel. Shaded where redcal was not kept."""
    pol, part = comparison.select(pol)
    pairs = part.held_out.frequency, part.fitted.frequency
    figure = _panels(pol, comparison.freqs / 1e6, pairs, "frequency (MHz)")
    for axes in figure.axes:
        for band in part.bands:
            if not band.kept_redcal:
                axes.axvspan(band.low / 1e6, band.high / 1e6, color=GENCAL_COLOUR, alpha=0.07, lw=0)
    runs = part.runs
    for run in runs:
        figure.axes[0].annotate(
            f"model: {run[0].label}" if len(runs) == 1 else run[0].label,
            ((run[0].low + run[-1].high) / 2e6, 0.015),
            xycoords=("data", "axes fraction"),
            rotation=90 if len(runs) > MOST_MODEL_NAMES else 0,
            ha="center",
            va="bottom",
            fontsize=8,
            color="0.3",
        )
    return figure


def plot_chisq_by_time(comparison: Comparison, pol: str | None = None) -> Figure:
    """Held-out and fitted chi-squared in each integration."""
    pol, part = comparison.select(pol)
    seconds = (comparison.times - comparison.times[0]) * DAY
    unit, size = ("hours", 3600) if seconds[-1] > 3600 else ("seconds", 1)
    label = f"time ({unit} after JD {comparison.times[0]:.5f})"
    return _panels(pol, seconds / size, (part.held_out.time, part.fitted.time), label)


def plot_chisq_by_antenna(comparison: Comparison, pol: str | None = None) -> Figure:
    """Each antenna's chi-squared. One that is on no hidden baseline has no held-out figure."""
    pol, part = comparison.select(pol)
    places, pairs = (
        np.arange(len(comparison.antennas)),
        (part.held_out.antenna, part.fitted.antenna),
    )
    figure = _panels(pol, places, pairs, "", joined=False)
    for axes, pair in zip(figure.axes, pairs, strict=True):
        axes.vlines(places, pair[0], pair[1], color="0.82", lw=0.7, zorder=0)
        axes.set_xlim(-0.02 * len(places) - 0.5, 1.02 * len(places) - 0.5)
        antenna_axis(axes, "x", comparison.antennas)
        axes.tick_params("x", labelrotation=90)
    return figure


def _panels(
    pol: str, x: FloatArray, pairs: tuple[FloatArray, FloatArray], label: str, joined: bool = True
) -> Figure:
    figure = new_figure(3.0)
    size = 4 if len(x) <= MOST_MARKERS else 0 if joined else 2
    for axes, pair, title, unit in zip(figure.subplots(1, 2), pairs, TITLES, UNITS, strict=True):
        style = {"marker": "o", "linestyle": "-" if joined else ""}
        # Redcal is drawn wider, so that it still shows where ours lies on top of it.
        axes.plot(x, pair[0], color=REDCAL_COLOUR, lw=2.2, ms=1.6 * size, label="redcal", **style)
        axes.plot(x, pair[1], color=GENCAL_COLOUR, lw=1.0, ms=size, label="gencal", **style)
        axes.axhline(1, color=FAINT, lw=0.8, ls=":")
        axes.set(xlabel=label, ylabel=unit)
        axes.set_title(f"{pol}, {title}", loc="left", fontsize=10)
        _log_scale(axes, pair)
        axes.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0
        )
    return figure


def _log_scale(axes: Axes, values: FloatArray) -> None:
    known = values[np.isfinite(values) & (values > 0)]
    if not known.size:
        say(axes, "nothing to compare")
        known = np.ones(1)
    # A few channels of interference may run off the top.
    top = min(known.max(), HEADROOM * np.percentile(known, 95, method="higher"))
    low, high = min(known.min(), 1) / 1.6, max(top, 1) * 1.5
    axes.set(yscale="log", ylim=(low, high))
    plain_log_ticks(axes.yaxis)
