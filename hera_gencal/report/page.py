"""The report: one HTML page, with no script and nothing to fetch."""

from typing import Any

import numpy as np

from hera_gencal.report import verdict as words
from hera_gencal.report.array_plots import measured, plot_array
from hera_gencal.report.beam_plots import SIDE_BY_SIDE, plot_antenna, plot_apertures, plot_sky_beams
from hera_gencal.report.chisq_plots import (
    plot_chisq_by_antenna,
    plot_chisq_by_frequency,
    plot_chisq_by_time,
)
from hera_gencal.report.comparison import Comparison
from hera_gencal.report.figures import READOUT, antenna_rows
from hera_gencal.report.gain_plots import plot_delay_spectra, plot_gain_differences
from hera_gencal.report.markup import Markup, fold, image, table, tag
from hera_gencal.report.statistics import CAP, median
from hera_gencal.report.verdict import figure
from hera_gencal.version import __version__

N_WORST, N_MISPOINTED = 10, 5
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 1100px; margin: 1.5em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.4em; margin-bottom: 0 } h3 { margin: 1.4em 0 .2em }
h2 { font-size: 1.25em; border-bottom: 1px solid #ccc; margin-top: 2em }
p { margin: .5em 0 } img { max-width: 100%; display: block; margin: .6em 0 }
nav a { margin-right: 1.2em } summary { cursor: pointer; color: #0072b2; margin: .4em 0 }
.note { color: #555; font-size: .93em } .wide { overflow-x: auto }
.verdict { font-size: 1.2em; padding: .7em 1em; margin: 1em 0; background: #f3f3f3;
           border-left: 6px solid #888 }
.better { background: #e9f5ee; border-color: #1b8049 }
.worse { background: #fcece4; border-color: #d55e00 }
table { border-collapse: collapse; margin: .6em 0; font-size: .93em;
        font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2em .7em; text-align: left; border-bottom: 1px solid #e2e2e2 }
th { vertical-align: bottom; border-color: #888; line-height: 1.25 } td { white-space: nowrap }
pre { white-space: pre-wrap; font-size: .85em; background: #f6f6f6; padding: .8em }
"""
ANTENNA_COLUMNS = (
    *("rank", "antenna", "χ²/dof, redcal", "χ²/dof, gencal", "gain change (%)"),
    *("pointing east (°)", "pointing north (°)", "offset east (m)", "offset north (m)"),
    "width (fraction)",
)


def render(comparison: Comparison) -> str:
    """The whole page."""
    title = f"{comparison.name}: hera_gencal against redcal"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": POLICY}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Markup(STYLE)),
    )
    sections = {}
    for pol in comparison.pols:
        if np.isin(comparison.antennas, list(comparison.pols[pol].flagged)).all():
            sections[f"Antennas, {pol}"] = [
                tag("p", "Nothing was solved."),
                _flags(comparison, pol),
            ]
            continue
        sections[f"Chi-squared, {pol}"] = _chisq(comparison, pol)
        sections[f"Antennas, {pol}"] = _antennas(comparison, pol)
        sections[f"Beams, {pol}"] = _beams(comparison, pol)
        sections[f"Gains, {pol}"] = _gains(comparison, pol)
    sections["Run times"] = _times(comparison)
    sections["Method"] = _method(comparison)
    links = [tag("a", name, href=f"#part{k}") for k, name in enumerate(sections)]
    parts = [
        tag("section", tag("h2", name, id=f"part{k}"), *content)
        for k, (name, content) in enumerate(sections.items())
    ]
    body = tag("body", tag("h1", title), *_opening(comparison), tag("nav", *links), *parts)
    return "<!DOCTYPE html>\n" + tag("html", head, body, lang="en")


def _note(text: str) -> Markup:
    return tag("p", text, class_="note")


def _opening(comparison: Comparison) -> list[Markup]:
    bands = [(pol, band) for pol, part in comparison.pols.items() for band in part.bands]
    rows = [
        [
            *words.band_cells(pol, band),
            *(" → ".join(map(figure, p)) for p in (band.plain, band.fitted)),
        ]
        for pol, band in bands
    ]
    columns = [*words.BAND_COLUMNS, "held-out χ², uncapped", "fitted χ²/dof"]
    columns[3:5] = "held-out χ², redcal", "held-out χ², gencal"
    facts = (
        f"Telescope {comparison.telescope}; antennas: {len(comparison.antennas)}; integrations: "
        f"{len(comparison.times)}; channels: {len(comparison.freqs)}; redcal's gains from "
        f"{comparison.redcal_source}."
    )
    stuck = [f"{pol} at {words.span(band)} MHz" for pol, band in bands if not band.converged]
    kind = words.outcome(comparison).replace(" ", "-")
    return [
        _note(facts),
        tag("p", words.verdict(comparison), class_=f"verdict {kind}"),
        tag("p", tag("b", "Models. "), words.models(comparison) + "."),
        *([tag("p", f"The beam fit had not converged in {', '.join(stuck)}.")] if stuck else []),
        table(columns, rows),
    ]


def _chisq(comparison: Comparison, pol: str) -> list[Markup]:
    return [
        _note(
            "Judge by the left column. The right one shows the outputs on the data that they were "
            "fitted to, where a richer model can look better than it is."
        ),
        image(plot_chisq_by_frequency(comparison, pol), "chi-squared against frequency"),
        image(plot_chisq_by_time(comparison, pol), "chi-squared against time"),
        image(plot_chisq_by_antenna(comparison, pol), "chi-squared against antenna"),
    ]


def _antennas(comparison: Comparison, pol: str) -> list[Markup]:
    flagged, ranked = comparison.pols[pol].flagged, antenna_rows(comparison, pol)
    cells = [_antenna_cells(rank, row) for rank, row in enumerate(ranked, 1)]
    listed = [f"{number} ({size:.2f}°)" for number, size in _mispointed(comparison, pol)]
    return [
        _note(
            "Pointing and offset are relative to the array's mean. An arrow, tipped by its "
            "one-sigma ellipse, is drawn only where it differs from zero with 99% confidence. "
            "Crosses are flagged antennas."
        ),
        image(plot_array(comparison.beams, pol, flagged=flagged), "map of the array"),
        _flags(comparison, pol),
        tag(
            "p", tag("b", "Largest pointing errors. "), (", ".join(listed) or "None measured") + "."
        ),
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
    readout = [
        f"{row[name]:+.{digits}f} ± {row[name + '_err']:.{digits}f}".replace("+nan ± nan", "-")
        for name, digits in zip(READOUT, (2, 2, 3, 3, 3), strict=True)
    ]
    return [str(rank), str(row["antenna"]), *map(figure, figures), *readout]


def _beams(comparison: Comparison, pol: str) -> list[Markup]:
    beams, part = comparison.beams, comparison.pols[pol]
    modelled = not all(band.kept_redcal for band in part.bands)
    known = beams.pols[pol].antennas
    worst = [row["antenna"] for row in antenna_rows(comparison, pol) if row["antenna"] in known]
    shown = [number for number, _ in _mispointed(comparison, pol)[:1]] + worst[:1]
    text = (
        "First the antenna with the largest pointing error, if any is measured, and the worst by "
        "chi-squared. Beams are measured relative to one another; their mean shape is assumed."
    )
    if not modelled:
        text, shown = "Redcal was kept, so every antenna has the same, assumed, beam.", worst[:1]
    unfolded = modelled and len(known) <= SIDE_BY_SIDE
    sheets = {"aperture": plot_apertures, "sky beam": plot_sky_beams}
    return [
        _note(text),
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
        _note(text),
        image(plot_gain_differences(comparison, pol), "gain differences"),
        image(plot_delay_spectra(comparison, pol), "delay spectra of the gain differences"),
    ]


def _times(comparison: Comparison) -> list[Markup]:
    rows = [[words.STAGES[name], f"{seconds:.1f}"] for name, seconds in comparison.seconds.items()]
    text = "Wall-clock times of one run. A first run includes compiling; hera_cal uses one thread."
    return [table(["stage", "seconds"], rows), _note(text)]


def _method(comparison: Comparison) -> list[Markup]:
    left_out = sum(band.n_left_out for part in comparison.pols.values() for band in part.bands)
    redcal = "hera_cal's redcal was run afresh without them too."
    if "redcal" not in comparison.seconds:
        redcal = (
            f"The gains in {comparison.redcal_source} had seen them, so redcal was fitted again "
            "from those gains without them. The fitted chi-squared and the gain differences are "
            "those of the gains as given."
        )
    paragraphs = [
        f"The outputs use every baseline. For the test, {len(comparison.hidden)} random baselines "
        "were hidden and the whole calibration was repeated: antenna flags, model choice, beams and "
        f'gains. Where it chose another model, the table says "test". {redcal} Each snapshot of '
        "redcal was then taken to convergence from its own gains and from ours, and the better fit "
        "kept. Where redcal was kept, a loss counts but a gain does not.",
        f"Both are scored on the same {comparison.held_out.n_samples:,} samples, with the same "
        f"noise. Each is capped at {CAP:g} times its own usual level on that baseline, and the "
        f"{left_out:,} further samples at which both passed their caps were left out as "
        "interference. The interval is a jackknife over the hidden baselines.",
    ]
    history = fold(
        f"History and settings (hera_gencal {__version__})", tag("pre", comparison.history)
    )
    return [*(tag("p", text) for text in paragraphs), history]
