"""A table's cells as a catalogue: numbers in degrees, Jy and Hz, checked row by row."""

import logging
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.io.read.skies.columns import ANGLES, Column, Meaning, Quantity, interpret
from hera_gencal.io.read.skies.spectra import SOURCE_INDEX, Spectra

logger = logging.getLogger(__name__)

_MISSING = re.compile(r"-*|nan|#?n/?a|null|none", re.IGNORECASE)
_SIXTIETHS = re.compile(
    r"([+-]?)(\d+)([:hd° ]) ?([0-5]?\d)[:m' ] ?([0-5]?\d(?:\.\d*)?|60\.?0*)(?:s|\"|'')?"
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")


class Catalogue(NamedTuple):
    """Point sources: their `spectra`, and their `places` as a `SkyCoord`."""

    spectra: Spectra
    places: Any


def as_catalogue(
    path: Path,
    columns: Sequence[Column],
    cells: Callable[[list[int]], Sequence[Any]],
    lines: Sequence[int] | None = None,
) -> Catalogue:
    """The sources of a table. `cells` gives the columns at the places asked for, as text or
    numbers, and `lines` the line of each row in a text file."""
    from astropy import units
    from astropy.coordinates import SkyCoord

    def where(row: int) -> str:
        return f"{path}, row {row + 1}" if lines is None else f"{path}, line {lines[row]}"

    meaning = interpret(path, columns)
    used = meaning.used
    found = cells([each.column.place for each in used])
    if not len(found[0]):
        raise GencalError(f"{path} has a header but no sources.")
    is_ra = meaning.frame["frame"] in ("icrs", "fk4", "fk5")
    lon, lat, *rest = (
        _numbers(values, each, where, hours=is_ra and each is meaning.longitude)
        for values, each in zip(found, used, strict=True)
    )
    for row in np.flatnonzero((np.abs(lon) > 360.001) | (np.abs(lat) > 90.001))[:1]:
        raise GencalError(f"{where(row)}: {lon[row]:g}, {lat[row]:g} is not a position in degrees.")
    places = SkyCoord(lon, lat.clip(-90, 90), unit="deg", **meaning.frame)
    stokes = np.array(rest[: len(meaning.fluxes)])[None]
    _describe(path, meaning)
    if len(meaning.freqs) > 1:
        return Catalogue(Spectra(stokes, units.Jy, freqs=np.array(meaning.freqs)), places)
    if not (meaning.freqs or meaning.frequency):
        logger.warning("%s gives no frequency: its fluxes are taken to hold across the band.", path)
        return Catalogue(Spectra(stokes, units.Jy), places)
    reference = np.full(len(lon), meaning.freqs[0]) if meaning.freqs else rest[1]
    index = rest[-1] if meaning.spectral_index else np.full(len(lon), np.nan)
    return Catalogue(Spectra(stokes, units.Jy, reference=reference, index=index), places)


def from_astropy(path: Path, table: Any) -> Catalogue:
    """The sources of an astropy `Table`."""
    titles = [(name, str(getattr(table[name], "unit", None) or "")) for name in table.colnames]
    columns = [Column(k, *each) for k, each in enumerate(titles)]
    return as_catalogue(path, columns, partial(astropy_cells, table))


def astropy_cells(table: Any, places: list[int]) -> list[Any]:
    """Some columns of an astropy `Table`, as numbers or text, with NaN for what is masked."""
    chosen = [table.columns[k] for k in places]
    chosen = [np.ma.array(np.asarray(each), mask=np.ma.getmaskarray(each)) for each in chosen]
    return [
        each.astype(float).filled(np.nan)
        if each.dtype.kind in "iuf"
        else each.astype(str).filled("").tolist()
        for each in chosen
    ]


def _numbers(
    cells: Any, quantity: Quantity, where: Callable[[int], str], *, hours: bool
) -> FloatArray:
    """One column in degrees, Jy or Hz, with NaN for a missing value.

    With `hours`, a value such as 12:30:49 that states no unit is in hours.
    """
    try:
        return np.array(cells, float) * (quantity.scale or 1)
    except ValueError:
        cells = [unicodedata.normalize("NFKC", cell).replace("\u2212", "-") for cell in cells]
    values = np.empty(len(cells))
    # A lone comma before three digits may part the thousands or the decimals: others must tell.
    thousands = any("." in cell or cell.count(",") > 1 for cell in cells)
    for row, cell in enumerate(map(str.strip, cells)):
        scale = quantity.scale or 1
        if parts := _SIXTIETHS.fullmatch(cell.replace("\u2032", "'")):
            sign, whole, mark, minutes, seconds = parts.groups()
            scale = ANGLES.get(mark) or quantity.scale or ANGLES["h" if hours else "d"]
            cell = sign + repr(int(whole) + int(minutes) / 60 + float(seconds) / 3600)
        elif thousands and _THOUSANDS.fullmatch(cell):
            cell = cell.replace(",", "")
        try:
            values[row] = np.nan if _MISSING.fullmatch(cell) else float(cell) * scale
        except ValueError:
            raise GencalError(
                f"{where(row)}: {quantity.column.name} is {cell[:40]!r}, not a number such as "
                "1234.5 (write nan for a missing one)."
            ) from None
    return values


def _describe(path: Path, meaning: Meaning) -> None:
    """Say which columns are read, so that a user sees if one that matters was passed over."""
    names = [each.column.name for each in meaning.used]
    if len(meaning.fluxes) > 2:
        names[2:] = [f"{names[2]} to {names[-1]}"]
    assumed = not meaning.spectral_index and (len(meaning.freqs) == 1 or meaning.frequency)
    note = f"; it has no spectral_index, so that is {SOURCE_INDEX}" if assumed else ""
    logger.info("%s: reading the columns %s%s.", path, ", ".join(names), note)
