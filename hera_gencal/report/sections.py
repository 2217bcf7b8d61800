"""The parts of the report that each polarization has."""

from typing import Any

import numpy as np

from hera_gencal.arrays import IntArray
from hera_gencal.io.write.table import READOUT_COLUMNS
from hera_gencal.report.array_plots import measured, plot_array
from hera_gencal.report.beam_plots import SIDE_BY_SIDE, plot_antenna, plot_apertures, plot_sky_beams
from hera_gencal.report.chisq_plots import (
    plot_chisq_by_antenna,
    plot_chisq_by_frequency,
    plot_chisq_by_time,
)
from hera_gencal.report.comparison import Comparison
from hera_gencal.report.coupling_plots import plot_coupling, plot_reflections
from hera_gencal.report.figures import antenna_rows
from hera_gencal.report.gain_plots import plot_delay_spectra, plot_gain_differences
from hera_gencal.report.leakage_plots import plot_leakage
from hera_gencal.report.markup import Markup, fold, image, note, table, tag
from hera_gencal.report.sky_plots import plot_mean_beam, plot_sky_map, sky_map_of
from hera_gencal.report.statistics import median
from hera_gencal.report.verdict import channel_runs, figure, megahertz, with_error

N_WORST, N_MISPOINTED = 10, 5  # as many as a reader takes in at a glance
STORED = (
    "Pointings, beams, map and coupling are those of the stored beam file. They were not measured "
    "from these data, and do not show a dish that has moved since."
)
ANTENNA_COLUMNS = (
    *("rank", "antenna", "χ²/dof, redcal", "χ²/dof, gencal", "gain change (%)"),
    *("pointing east (°)", "pointing north (°)", "offset east (m)", "offset north (m)"),
    "width (fraction)",
)


def polarization_sections(comparison: Comparison, pol: str) -> dict[str, list[Markup]]:
    """The content under each heading."""
    if np.isin(comparison.antennas, list(comparison.pols[pol].flagged)).all():
        return {f"Antennas, {pol}": [tag("p", "Nothing was solved."), _flags(comparison, pol)]}
    parts = {"Chi-squared": _chisq, "Delay spectrum": _leakage, "Antennas": _antennas}
    if comparison.beams.pols[pol].coupling is not None:
        parts["Coupling"] = _coupling
    if sky_map_of(comparison.beams.pols[pol]) is not None:
        parts["Sky"] = _sky
    parts |= {"Beams": _beams, "Gains": _gains}
    sections = {name: build(comparison, pol) for name, build in parts.items()}
    if comparison.stored_beams:
        for name in sections.keys() & {"Antennas", "Coupling", "Sky", "Beams"}:
            sections[name].insert(0, tag("p", tag("b", STORED)))
    return {f"{name}, {pol}": content for name, content in sections.items()}


def _chisq(comparison: Comparison, pol: str) -> list[Markup]:
    return [
        note(
            "Judge by the left column. The right one shows the outputs on the data that they were "
            "fitted to, where a richer model can look better than it is."
        ),
        image(plot_chisq_by_frequency(comparison, pol), "chi-squared against frequency"),
        image(plot_chisq_by_time(comparison, pol), "chi-squared against time"),
        image(plot_chisq_by_antenna(comparison, pol), "chi-squared against antenna"),
    ]


def _leakage(comparison: Comparison, pol: str) -> list[Markup]:
    text = (
        "The power of the calibrated group means, under a Blackman-Harris window. Both methods "
        "have the same flags, in-painted from low delays, and the same degeneracies. Smooth "
        "foregrounds end near the horizon: what stands above the noise further out has leaked."
    )
    parts = [note(text), image(plot_leakage(comparison, pol), "delay spectra of the group means")]
    if len(aside := comparison.pols[pol].set_aside):
        text = (
            f"In {len(aside)} snapshots both fits are far worse than usual, or both methods' means "
            "stand far out of their smooth spectrum. These count in no score."
        )
        parts += [tag("p", tag("b", "Set aside. "), text), _where(comparison, aside)]
    return parts


def _coupling(comparison: Comparison, pol: str) -> list[Markup]:
    beams, flagged = comparison.beams, comparison.pols[pol].flagged
    text = (
        "The voltage that one antenna re-radiates into another is a function of their separation, "
        "times the first one's reflection factor. Ticks on the delay axis mark the time that light "
        "takes. Crosses are flagged antennas, which still re-radiate."
    )
    return [
        note(text),
        image(plot_coupling(beams, pol), "coupling against distance, direction and delay"),
        image(plot_reflections(beams, pol, flagged=flagged), "every antenna's reflection factor"),
    ]


def _sky(comparison: Comparison, pol: str) -> list[Markup]:
    text = (
        "The sky as the short groups saw it drift through the dishes, and the mean beam that the "
        "drift shows. The map has no flux scale and no mean level, and may be shifted by a "
        "fraction of the beam. It serves to orient the beams, and is no science image."
    )
    return [
        note(text),
        image(plot_sky_map(comparison.beams, pol), "the night's map of the sky"),
        image(plot_mean_beam(comparison.beams, pol), "the array's mean beam"),
    ]


def _antennas(comparison: Comparison, pol: str) -> list[Markup]:
    flagged, ranked = comparison.pols[pol].flagged, antenna_rows(comparison, pol)
    cells = [_antenna_cells(rank, row) for rank, row in enumerate(ranked, 1)]
    listed = [f"{number} ({size:.2f}°)" for number, size in _mispointed(comparison, pol)]
    maps, title = plot_array(comparison.beams, pol, flagged=flagged), "Largest pointing errors"
    if comparison.stored_beams:
        maps.suptitle("from the stored beam file, not from these data", fontsize=10)
        title += " in the stored beam file"
    return [
        note(
            "Pointing and offset are relative to the array's mean. An arrow, tipped by its "
            "one-sigma ellipse, is drawn only where it differs from zero with 99% confidence. "
            "Crosses are flagged antennas."
        ),
        image(maps, "map of the array"),
        _flags(comparison, pol),
        tag("p", tag("b", f"{title}. "), (", ".join(listed) or "None measured") + "."),
        tag("h3", "Worst antennas, by the chi-squared that our fit leaves"),
        table(ANTENNA_COLUMNS, cells[:N_WORST]),
        *([fold("The others", table(ANTENNA_COLUMNS, cells[N_WORST:]))] if cells[N_WORST:] else []),
    ]


def _flags(comparison: Comparison, pol: str) -> Markup:
    flagged = comparison.pols[pol].flagged
    groups = [
        f"{', '.join(str(n) for n in flagged if flagged[n] == reason)} ({reason})"
        for reason in dict.fromkeys(flagged.values())
    ]
    return tag("p", tag("b", "Flagged. "), ("; ".join(groups) or "None") + ".")


def _mispointed(comparison: Comparison, pol: str) -> list[tuple[int, float]]:
    beams = comparison.beams.pols[pol]
    sure = measured(beams.readout[:, :2], beams.readout_errors[:, :2])
    sure &= ~np.isin(beams.antennas, list(comparison.pols[pol].flagged))
    found = zip(beams.antennas[sure].tolist(), np.hypot(*beams.readout[sure, :2].T), strict=True)
    return sorted(found, key=lambda entry: -entry[1])[:N_MISPOINTED]


def _antenna_cells(rank: int, row: dict[str, Any]) -> list[str]:
    figures = *row["fitted"].values(), 100 * row["gain_difference"]
    readout = [with_error(row[name], row[f"{name}_err"]) for name in READOUT_COLUMNS]
    return [str(rank), str(row["antenna"]), *map(figure, figures), *readout]


def _beams(comparison: Comparison, pol: str) -> list[Markup]:
    beams, part = comparison.beams, comparison.pols[pol]
    modelled = beams.pols[pol].has_model
    known = beams.pols[pol].antennas
    worst = [row["antenna"] for row in antenna_rows(comparison, pol) if row["antenna"] in known]
    shown = [number for number, _ in _mispointed(comparison, pol)[:1]] + worst[:1]
    text = (
        "First the antenna with the largest pointing error, if any is measured, and the worst by "
        "chi-squared."
    )
    if sky_map_of(beams.pols[pol]) is None:
        text += " Without a map of the sky, only their differences are measured, not their mean."
    if not modelled:
        text, shown = "No beam model is used: every antenna has the same, assumed, beam.", worst[:1]
    unfolded = modelled and len(known) <= SIDE_BY_SIDE
    sheets = {"aperture": plot_apertures, "sky beam": plot_sky_beams}
    return [
        note(text),
        *(image(plot_antenna(beams, n, pol), f"beam of antenna {n}") for n in dict.fromkeys(shown)),
        *(
            fold(
                f"Every antenna's {name}",
                image(plot(beams, pol, flagged=part.flagged), f"every antenna's {name}"),
                unfolded=unfolded,
            )
            for name, plot in sheets.items()
        ),
    ]


def _gains(comparison: Comparison, pol: str) -> list[Markup]:
    part = comparison.pols[pol]
    usual = figure(100 * float(median(np.abs(part.differences.logs))))
    text = (
        f"With redcal's degeneracies removed, the gains differ by {usual}% (median). This shows "
        "what changed, not which is right. Grey is flagged, or hit by interference."
    )
    if any(band.kept_redcal for band in part.bands):
        text += " Where redcal was kept, two solvers of the same model are compared."
    return [
        note(text),
        image(plot_gain_differences(comparison, pol), "gain differences"),
        image(plot_delay_spectra(comparison, pol), "delay spectra of the gain differences"),
        *_filled(comparison, pol),
    ]


def _filled(comparison: Comparison, pol: str) -> list[Markup]:
    filled, title = comparison.pols[pol].filled, tag("b", "Filled snapshots. ")
    if not len(filled):
        return [tag("p", title, "None.")]
    text = f"The beams did not fit {len(filled)}, whose correction comes from their neighbours."
    return [tag("p", title, text), _where(comparison, filled)]


def _where(comparison: Comparison, snapshots: IntArray) -> Markup:
    rows = []
    for time in np.unique(snapshots[:, 0]):
        runs = channel_runs(snapshots[snapshots[:, 0] == time, 1])
        spans = (megahertz(comparison.freqs[run]) for run in runs)
        rows.append([f"{comparison.times[time]:.5f}", ", ".join(spans)])
    return fold("Where", table(("JD", "MHz"), rows))
