"""`X.gen_antennas.csv`: what was learned of each antenna."""

import csv
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.io.guard import AnyPath

READOUT_COLUMNS = (
    "pointing_east_deg",
    "pointing_north_deg",
    "offset_east_m",
    "offset_north_m",
    "width_frac",
)
OVAL_COLUMNS = ("ellipticity_plus", "ellipticity_cross")
REFLECTION_COLUMNS = ("reflection_real", "reflection_imag")


def write_antenna_table(path: AnyPath, pols: Mapping[str, Instrument]) -> None:
    """A row for each antenna and polarization. What was not fitted is left empty."""
    columns = READOUT_COLUMNS + OVAL_COLUMNS + REFLECTION_COLUMNS
    figures = {pol: _figures(beams) for pol, beams in pols.items()}
    with Path(path).open("w", newline="", encoding="utf-8") as stream:
        table = csv.writer(stream, lineterminator="\n")
        table.writerow(
            ["antenna", "pol", *(name + end for name in columns for end in ("", "_err"))]
        )
        for row, antenna in enumerate(next(iter(pols.values())).antennas):
            for pol, rows in figures.items():
                cells = ("" if np.isnan(x) else f"{x:.6g}" for x in rows[row])
                table.writerow([int(antenna), as_text_cell(pol), *cells])


def as_text_cell(text: str) -> str:
    """`text`, quoted so that no spreadsheet takes it for a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _figures(beams: Instrument) -> FloatArray:
    """Each value followed by its error, (n_antennas, n_columns)."""
    n = len(beams.antennas)
    oval, reflection = np.full((2, 2, n, 2), np.nan)
    if (fit := beams.fits.get("template")) is not None:
        values = fit.parameters[:, len(READOUT_COLUMNS) :, 0]
        oval[:] = values - values.mean(axis=0), fit.errors[:, len(READOUT_COLUMNS) :, 0]
    if beams.coupling is not None:
        reflection[0] = beams.coupling.reflection[:, None].view(float)
        reflection[1] = beams.coupling.reflection_errors[:, None] / np.sqrt(2)
    table = np.concatenate([[beams.readout, beams.readout_errors], oval, reflection], axis=2)
    return table.transpose(1, 2, 0).reshape(n, -1)
