"""Each dish's pointing through a season."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hera_gencal.instrument.changes import since, weights_of
from hera_gencal.instrument.combining import Season
from hera_gencal.numerics.pooling import levelled, pooled
from hera_gencal.report.drawing import FAINT, new_figure, say
from hera_gencal.terms.beams.term import POINTING

MOST_NAMED = 10  # dishes in a legend, as there are ten colours


def plot_season(season: Season) -> Figure:
    """Pointing against date, about each dish's combined value. Those that changed are in colour."""
    pointings = [series for series in season.series if series.quantity == POINTING]
    figure = new_figure(3.2 * len(pointings))
    dates, label = np.arange(len(season.names)) + 1.0, "night (in the order given)"
    if np.isfinite(season.dates).all():
        start = np.floor(season.dates[0])
        dates, label = season.dates - start, f"date (days after JD {start:.0f})"
    current = since(season.changes, len(dates), len(season.antennas))
    changed = list(dict.fromkeys(change.row for change in season.changes))
    panels = figure.subplots(len(pointings), 2, sharex=True, sharey=True, squeeze=False)
    for series, pair in zip(pointings, panels, strict=True):
        weights = weights_of(series, current)
        values = levelled(series.values, weights)
        values = np.where(np.isfinite(series.errors), values - pooled(values, weights), np.nan)
        for part, (axes, name) in enumerate(zip(pair, ("east", "north"), strict=True)):
            axes.plot(dates, values[..., part], ".-", color=FAINT, lw=0.5, ms=3, alpha=0.5)
            for k, row in enumerate(changed):
                curve, bars = values[:, row, part], series.errors[:, row, part]
                named = f"antenna {season.antennas[row]}" if k < MOST_NAMED else None
                axes.errorbar(dates, curve, bars.clip(max=90), fmt="o-", ms=4, label=named)
            axes.set(xlabel=label, ylabel="pointing - combined (degrees)")
            axes.set_title(f"{series.pol}, {name}", loc="left", fontsize=10)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            if np.isnan(values).all():
                say(axes, "no pointing was measured")
        if changed:
            pair[1].legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
