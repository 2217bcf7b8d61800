"""The comparison in words."""

import math

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.report.comparison import BandResult, Comparison
from hera_gencal.report.leakage import BUFFER, DelayRange, Leakage
from hera_gencal.report.statistics import FEWEST_BASELINES, Score

STAGES = {
    "gencal": "hera_gencal (read, fit and solve)",
    "redcal": "hera_cal's redcal (solve only)",
    "held_out_test": "held-out test (both once more)",
}
BAND_COLUMNS = ("pol", "MHz", "model", "redcal", "gencal", "ratio (95%)", "outcome")
LEAKAGE_COLUMNS = ("pol", "ns", "redcal", "gencal", "ratio (95%)", "outcome")
LEAKAGE_TITLE = f"Power {BUFFER * 1e9:g} ns or more beyond the horizon (noise alone gives about 1)"
LEAKS = {"better": "leaks less", "worse": "leaks more"}
MOST_LINES = 6  # of interference that a sentence names


def outcome(comparison: Comparison) -> str:
    """One of "better", "worse", "no clear difference", "kept redcal" and "untested"."""
    bands = [band for part in comparison.pols.values() for band in part.bands]
    return _outcome(comparison.held_out, all(band.kept_redcal for band in bands))


def band_outcome(band: BandResult) -> str:
    """`outcome`, for one band."""
    return _outcome(band.held_out, band.kept_redcal)


def verdict(comparison: Comparison) -> str:
    """Whether it helped: a sentence on hidden baselines, and one on the delay spectrum."""
    return f"{_held_out_verdict(comparison)} {_leakage_verdict(comparison)}"


def leakage_outcome(score: Score) -> str:
    """One of "leaks less", "leaks more", "no clear difference" and "untested"."""
    return LEAKS.get(score.outcome, score.outcome)


def leaks_more(comparison: Comparison) -> bool:
    """Whether any polarization has more power at high delay than redcal's, beyond chance."""
    return any(part.leakage.score.outcome == "worse" for part in comparison.pols.values())


def _leakage_verdict(comparison: Comparison) -> str:
    clauses: dict[str, list[str]] = {}
    for pol, part in comparison.pols.items():
        found = part.leakage.score
        clause = f"nothing can be told, as {part.leakage.obstacle}"
        if not part.leakage.obstacle:
            verb = f"{LEAKS[found.outcome]} than" if found.outcome in LEAKS else "is level with"
            clause = f"it {verb} redcal, with a power ratio of {_ratio(found)}"
            clause += _by_delay(part.leakage)
        clauses.setdefault(clause, []).append(pol)
    named = [f"in {' and '.join(pols)} {clause}" for clause, pols in clauses.items()]
    opening = "But at" if leaks_more(comparison) else "At"
    said = "; ".join(named if len(clauses) > 1 else clauses)
    if outcome(comparison) == "kept redcal" and ("leaks less" in said or "leaks more" in said):
        said += "; these are two solutions of one model"
    return f"{opening} {BUFFER * 1e9:g} ns or more beyond the horizon, {said}."


def _by_delay(leakage: Leakage) -> str:
    """What the whole ratio hides: its spread over the ranges of delay, and any that are worse."""
    if len(leakage.ranges) < 2:
        return ""
    ratios = [part.score.ratio for part in leakage.ranges]
    text = f", and of {figure(min(ratios))} to {figure(max(ratios))} by range of delay"
    worse = [_delays(part) for part in leakage.ranges if part.score.outcome == "worse"]
    if worse and leakage.score.outcome != "worse":
        text += f", though it leaks more at {' and '.join(worse)} ns"
    return text


def set_aside(comparison: Comparison) -> str:
    """What interference was left out of both methods' figures, or "" if there is none."""
    said = []
    for pol, part in comparison.pols.items():
        channels = part.set_aside[:, 1]
        if not len(channels):
            continue
        runs = sorted(channel_runs(channels), key=lambda run: -np.isin(channels, run).sum())
        named = [megahertz(comparison.freqs[run]) for run in sorted(runs[:MOST_LINES], key=min)]
        rest = f" and {len(runs) - MOST_LINES} other places" if runs[MOST_LINES:] else ""
        total = len(comparison.times) * len(comparison.freqs)
        said.append(f"in {pol} {len(channels)} of {total}, at {', '.join(named)} MHz{rest}")
    opening = "Snapshots set aside for both methods, as interference or a failure that both share"
    return f"{opening}: {'; '.join(said)}." if said else ""


def channel_runs(channels: IntArray) -> list[IntArray]:
    """The distinct `channels`, in runs of neighbours."""
    channels = np.unique(channels)
    return np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1)


def megahertz(freqs: FloatArray) -> str:
    """One frequency, or the range of several."""
    return " to ".join(dict.fromkeys(f"{freq / 1e6:.2f}" for freq in freqs[[0, -1]]))


def _held_out_verdict(comparison: Comparison) -> str:
    score, found = comparison.held_out, outcome(comparison)
    bands = [(pol, band) for pol, part in comparison.pols.items() for band in part.bands]
    kept = sum(band.kept_redcal for _, band in bands)
    opening = {
        "better": "Better than redcal",
        "worse": "Worse than redcal",
        "no clear difference": "No clear difference from redcal",
        "kept redcal": "No gain, as redcal was kept in every band",
        "untested": "No verdict",
    }[found]
    if math.isnan(score.low):
        return (
            f"{opening}; a held-out test needs {FEWEST_BASELINES} baselines to hide, and these "
            f"data can spare {score.n_baselines}."
        )
    text = (
        f"{opening}: on {score.n_baselines} baselines hidden from the fit, chi-squared per sample "
        f"is {figure(score.gencal)} against redcal's {figure(score.redcal)}, a ratio of "
        f"{figure(score.ratio)} (95% interval {figure(score.low)} to {figure(score.high)})"
    )
    if 0 < kept < len(bands):
        text += f", with redcal kept in {kept} of {len(bands)} bands"
    worse = [f"{pol} at {span(band)} MHz" for pol, band in bands if band_outcome(band) == "worse"]
    if worse and found != "worse":
        text += f", though it is worse in {', '.join(worse)}"
    if comparison.stored_beams and found == "better":
        text += ", provided that the stored beams were not fitted to this file"
    return text + "."


def models(comparison: Comparison) -> str:
    """Which model serves in which band."""
    said = []
    for pol, part in comparison.pols.items():
        where = [f"{run[0].label} at {span(run[0], run[-1])} MHz" for run in part.runs]
        said.append(f"{pol}: {', '.join(where)}")
    return "; ".join(said)


def band_cells(pol: str, band: BandResult) -> list[str]:
    """A row under `BAND_COLUMNS`."""
    score, model = band.held_out, band.label
    if band.tested_label != band.label:
        model += f" (test: {band.tested_label})"
    pair = figure(score.redcal), figure(score.gencal)
    return [pol, span(band), model, *pair, _ratio(score), band_outcome(band)]


def leakage_rows(comparison: Comparison) -> list[list[str]]:
    """The rows under `LEAKAGE_COLUMNS`."""
    rows = []
    for pol, part in comparison.pols.items():
        ranges = part.leakage.ranges if len(part.leakage.ranges) > 1 else ()
        scores = {"all": part.leakage.score} | {_delays(each): each.score for each in ranges}
        for name, score in scores.items():
            pair = figure(score.redcal), figure(score.gencal)
            rows.append([pol, name, *pair, _ratio(score), leakage_outcome(score)])
    return rows


def text_table(comparison: Comparison) -> str:
    """The short comparison that the command prints."""
    rows = [band_cells(pol, band) for pol, part in comparison.pols.items() for band in part.bands]
    lines = [*aligned([list(BAND_COLUMNS), *rows]), "", f"{LEAKAGE_TITLE}:"]
    lines += aligned([list(LEAKAGE_COLUMNS), *leakage_rows(comparison)])
    lines += ["", aside] if (aside := set_aside(comparison)) else []
    times = [f"{seconds:8.1f} s  {STAGES[stage]}" for stage, seconds in comparison.seconds.items()]
    title = "Chi-squared per sample on held-out baselines (noise alone gives a little over 1):"
    return "\n".join([title, *lines, "", *times, "", verdict(comparison)])


def span(first: BandResult, last: BandResult | None = None) -> str:
    """The range of some bands in MHz."""
    return f"{first.low / 1e6:.1f} to {(last or first).high / 1e6:.1f}"


def figure(value: float) -> str:
    """Three significant figures, or a dash."""
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 99.95 <= abs(value) < 1e6 else f"{value:#.3g}"


def with_error(value: float, error: float) -> str:
    """A value and its error, to the error's second figure."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return "-"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 5)
    return f"{value:+.{digits}f} ± {error:.{digits}f}"


def aligned(rows: list[list[str]]) -> list[str]:
    """The lines of a table in plain text."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _delays(part: DelayRange) -> str:
    return f"{part.low * 1e9:.0f} to {part.high * 1e9:.0f}"


def _ratio(score: Score) -> str:
    interval = f" ({figure(score.low)} to {figure(score.high)})"
    return figure(score.ratio) + ("" if math.isnan(score.low) else interval)


def _outcome(score: Score, kept_redcal: bool) -> str:
    kept = kept_redcal and score.n_samples > 0 and score.outcome != "worse"
    return "kept redcal" if kept else score.outcome
