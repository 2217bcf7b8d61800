"""The delay spectrum of the calibrated visibilities, before and after."""

from matplotlib.figure import Figure

from hera_gencal.report.comparison import Comparison
from hera_gencal.report.drawing import (
    FAINT,
    GENCAL_COLOUR,
    REDCAL_COLOUR,
    new_figure,
    plain_log_ticks,
    say,
)
from hera_gencal.report.leakage import BUFFER
from hera_gencal.report.short_groups import LONGEST


def plot_leakage(comparison: Comparison, pol: str | None = None) -> Figure:
    """Both methods' power against delay beyond the horizon, and ours over redcal's."""
    pol, part = comparison.select(pol)
    delays, (redcal, ours) = part.leakage.delays * 1e9, part.leakage.power
    figure = new_figure(3.4)
    both, change = figure.subplots(1, 2)
    both.set_title(f"{pol}, group means under {LONGEST:g} m", loc="left", fontsize=10)
    both.set(xlabel="delay beyond the horizon (ns)", ylabel="power (noise = 1)")
    change.set(xlabel="delay beyond the horizon (ns)", ylabel="power (redcal = 1)")
    legend = "shaded: what the verdict counts; bars: the ratio in each range"
    change.set_title(part.leakage.obstacle or legend, fontsize=9)
    if not (redcal > 0).any():
        say(both, "no spectrum")
        return figure
    # Redcal is drawn wider, so that it still shows where ours lies on top of it.
    both.semilogy(delays, redcal, color=REDCAL_COLOUR, lw=2.2, label="redcal")
    both.semilogy(delays, ours, color=GENCAL_COLOUR, lw=1.0, label="gencal")
    both.legend(frameon=False)
    change.semilogy(delays, ours / redcal, color=GENCAL_COLOUR, lw=1.0)
    for each in part.leakage.ranges:
        change.hlines(each.score.ratio, each.low * 1e9, each.high * 1e9, color="0.15", lw=1.5)
    low, high = change.get_ylim()
    change.set_ylim(min(low, 0.5), max(high, 2))
    plain_log_ticks(change.yaxis)
    for axes in (both, change):
        axes.axhline(1, color=FAINT, lw=0.8, ls=":")
        axes.margins(x=0)
        if not part.leakage.obstacle:
            axes.axvspan(BUFFER * 1e9, delays[-1], color=FAINT, alpha=0.1, lw=0)
    return figure
