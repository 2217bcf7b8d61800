"""`X.gen_antennas.csv`: what was learned of each antenna."""

import csv
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.io.guard import AnyPath
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.models.patterns import PatternModel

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
    figures = {pol: antenna_figures(instrument) for pol, instrument in pols.items()}
    with Path(path).open("w", newline="", encoding="utf-8") as stream:
        table = csv.writer(stream, lineterminator="\n")
        table.writerow(["antenna", "pol", *next(iter(figures.values()))])
        for row, antenna in enumerate(next(iter(pols.values())).antennas):
            for pol, columns in figures.items():
                cells = ("" if np.isnan(x[row]) else f"{x[row]:.6g}" for x in columns.values())
                table.writerow([int(antenna), as_text_cell(pol), *cells])


def as_text_cell(text: str) -> str:
    """`text`, quoted so that no spreadsheet takes it for a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def antenna_figures(instrument: Instrument) -> dict[str, FloatArray]:
    """Each column's values, then its errors as `_err`. What was not fitted is NaN."""
    oval, reflection = np.full((2, 2, len(instrument.antennas), 2), np.nan)
    for fit in instrument.fits.values():
        if (slopes := _ellipticity_slopes(fit)) is not None:
            values = fit.parameters[..., 0] @ slopes
            oval[:] = values - values.mean(axis=0), np.sqrt(fit.errors[..., 0] ** 2 @ slopes**2)
    if (coupling := instrument.coupling) is not None:
        reflection[0] = coupling.reflection[:, None].view(float)
        reflection[1] = coupling.reflection_errors[:, None] / np.sqrt(2)  # of each part
    readout = [instrument.readout, instrument.readout_errors]
    table = np.concatenate([readout, oval, reflection], axis=2)
    return {
        name + end: table[part, :, column]
        for column, name in enumerate(READOUT_COLUMNS + OVAL_COLUMNS + REFLECTION_COLUMNS)
        for part, end in enumerate(("", "_err"))
    }


def _ellipticity_slopes(fit: BeamFit) -> FloatArray | None:
    """The two ellipticities' change with each parameter, if the model has them."""
    model, step = fit.model, 1e-3
    steps = step * np.eye(model.n_parameters)
    if isinstance(model, PatternModel):
        steps = model.physical(steps, float(fit.span.mean()))
    elif model.name != "template":
        return None
    return steps[:, len(READOUT_COLUMNS) :] / step
