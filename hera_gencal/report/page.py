"""The report: one HTML page, with no script and nothing to fetch."""

from hera_gencal.report import verdict as words
from hera_gencal.report.advice import advice
from hera_gencal.report.comparison import Comparison
from hera_gencal.report.markup import Markup, fold, note, table, tag
from hera_gencal.report.sections import polarization_sections
from hera_gencal.report.statistics import CAP
from hera_gencal.report.verdict import figure
from hera_gencal.version import __version__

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
    sections: dict[str, list[Markup]] = {}
    for pol in comparison.pols:
        sections |= polarization_sections(comparison, pol)
    sections["Run times"] = _times(comparison)
    sections["Method"] = _method(comparison)
    links = [tag("a", name, href=f"#part{k}") for k, name in enumerate(sections)]
    parts = [
        tag("section", tag("h2", name, id=f"part{k}"), *content)
        for k, (name, content) in enumerate(sections.items())
    ]
    body = tag("body", tag("h1", title), *_opening(comparison), tag("nav", *links), *parts)
    return "<!DOCTYPE html>\n" + tag("html", head, body, lang="en")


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
    kind = "worse" if words.leaks_more(comparison) else words.outcome(comparison).replace(" ", "-")
    decisions = [
        tag("li", f"{pol} {line}")
        for pol, beams in comparison.beams.pols.items()
        for line in beams.decisions
    ]
    when = "Decided when the stored beams were fitted" if comparison.stored_beams else "Decided"
    steps, aside = [tag("li", step) for step in advice(comparison)], words.set_aside(comparison)
    return [
        note(facts),
        tag("p", words.verdict(comparison), class_=f"verdict {kind}"),
        *([tag("p", tag("b", "What to do next.")), tag("ul", *steps)] if steps else []),
        *([tag("p", aside)] if aside else []),
        tag("p", tag("b", "Models. "), words.models(comparison) + "."),
        *([tag("p", f"The beam fit had not converged in {', '.join(stuck)}.")] if stuck else []),
        *([tag("p", tag("b", f"{when}.")), tag("ul", *decisions)] if decisions else []),
        table(columns, rows),
        tag("p", f"{words.LEAKAGE_TITLE}:"),
        table(words.LEAKAGE_COLUMNS, words.leakage_rows(comparison)),
    ]


def _times(comparison: Comparison) -> list[Markup]:
    rows = [[words.STAGES[name], f"{seconds:.1f}"] for name, seconds in comparison.seconds.items()]
    text = "Wall-clock times of one run. A first run includes compiling; hera_cal uses one thread."
    return [table(["stage", "seconds"], rows), note(text)]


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
        "were hidden and the whole calibration was repeated: antenna flags, coupling, beams "
        f'and gains. Where it chose another model, the table says "test". {redcal} Each snapshot '
        "of redcal was then converged from its own gains and from ours, and the better fit "
        "kept. Where redcal was kept, a loss counts but a gain does not.",
        f"Both are scored on the same {comparison.held_out.n_samples:,} samples, with the same "
        f"noise. Each is capped at {CAP:g} times its own usual level on that baseline. "
        f"Interference took out {left_out:,} further samples: those at which both passed their "
        "caps, and those of the snapshots that were set aside. The interval is a jackknife over "
        "the hidden baselines.",
    ]
    history = fold(
        f"History and settings (hera_gencal {__version__})", tag("pre", comparison.history)
    )
    return [*(tag("p", text) for text in paragraphs), history]
