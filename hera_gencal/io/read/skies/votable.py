"""Catalogues as VOTables: GLEAM's sub-bands, or a single flux.

pyradiosky must be told the columns, and converts every cell of the table, of which GLEAM has
hundreds in a row. Here the header names the columns, and only those are converted.
"""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, iterparse

import numpy as np
from astropy import units

from hera_gencal.arrays import FloatArray
from hera_gencal.errors import GencalError

logger = logging.getLogger(__name__)

# Names of the right ascension and the declination, in lower case, and their frame.
POSITIONS = (
    ("raj2000", "dej2000", "fk5"),
    ("raj2000", "decj2000", "fk5"),
    ("_raj2000", "_dej2000", "fk5"),
    ("ra_icrs", "de_icrs", "icrs"),
    ("ra_icrs", "dec_icrs", "icrs"),
)
_SUB_BAND = re.compile(r"(?:fint|int_flux_)(\d{3})")  # in MHz; VizieR's names and the survey's
_ADVICE = "read it with pyradiosky's SkyModel.from_votable_catalog and save it with write_skyh5"


def read_votable(path: Path) -> Any:
    """The `SkyModel` of the file's one table."""
    from astropy.coordinates import SkyCoord
    from pyradiosky import SkyModel

    with path.open("rb") as stream:
        elements = ((item.tag.rpartition("}")[2], item) for _, item in iterparse(stream))
        fields, rows = _table(path, elements)
        names = [field.get("name", "").lower() for field in fields]
        scales = [units.Unit(field.get("unit", ""), parse_strict="silent") for field in fields]
        ra, dec, frame = _positions(path, names, scales)
        columns, freqs = _fluxes(path, names, scales)
        values = _values(path, rows, [ra, dec, *columns])
    stokes = np.zeros((4, len(columns), values.shape[1]))
    stokes[0] = values[2:] * np.array([[scales[k].to("Jy")] for k in columns])
    return SkyModel(
        name=np.arange(values.shape[1]).astype(str),
        skycoord=SkyCoord(values[0] * scales[ra], values[1] * scales[dec], frame=frame),
        stokes=stokes * units.Jy,
        spectral_type="full" if freqs else "flat",
        freq_array=freqs * units.MHz if freqs else None,
        run_check=False,
    )


def _table(
    path: Path, elements: Iterator[tuple[str, Element]]
) -> tuple[list[Element], Iterator[Element]]:
    """The fields, and the rows as they are parsed; there are none in a binary table."""
    fields: list[Element] = []

    def rows(tag: str, item: Element) -> Iterator[Element]:
        if tag == "STREAM" and item.get("href"):
            raise GencalError(f"{path} only links to its data; download the table itself.")
        for tag, item in elements:
            if tag == "TR":
                yield item
                item.clear()
            elif tag == "FIELD":
                raise GencalError(f"{path} holds more than one table; {_ADVICE}.")

    for tag, item in elements:
        if tag == "FIELD":
            fields.append(item)
        elif tag in ("TD", "STREAM", "TABLE"):
            return fields, rows(tag, item)
    raise GencalError(f"{path} is XML, but not a VOTable with a table in it.")


def _positions(path: Path, names: list[str], scales: list[Any]) -> tuple[int, int, str]:
    for ra, dec, frame in POSITIONS:
        found = [names.index(name) for name in (ra, dec) if name in names]
        if len(found) == 2 and all(scales[k].is_equivalent("deg") for k in found):
            return found[0], found[1], frame
    raise GencalError(f"{path} has no columns RAJ2000 and DEJ2000 in degrees; {_ADVICE}.")


def _fluxes(path: Path, names: list[str], scales: list[Any]) -> tuple[list[int], list[float]]:
    """The columns of flux, and their frequencies in MHz if the names give them."""
    columns = [k for k, scale in enumerate(scales) if scale.is_equivalent("Jy")]
    bands = {k: float(found[1]) for k in columns if (found := _SUB_BAND.fullmatch(names[k]))}
    if bands:
        return list(bands), list(bands.values())
    columns = [k for k in columns if not re.match("e_|.*err", names[k])]
    if len(columns) != 1:
        raise GencalError(
            f"{path} has {len(columns)} columns of flux in Jy, and none is named as GLEAM's "
            f"sub-bands are (Fint151); {_ADVICE}."
        )
    logger.warning("%s gives no frequency: its fluxes are taken to hold across the band.", path)
    return columns, []


def _values(path: Path, rows: Iterator[Element], columns: list[int]) -> FloatArray:
    """The numbers in `columns`, shape (n_columns, n_rows), with NaN for an empty cell."""
    cells = ((row[k].text or "").strip() or "nan" for row in rows for k in columns)
    values = np.fromiter(map(float, cells), float).reshape(-1, len(columns)).T
    if values.size:
        return values
    from astropy.io.votable import parse_single_table

    table = parse_single_table(str(path), verify="ignore").array
    if not len(table):
        raise GencalError(f"{path} has a header but no sources.")
    return np.array([table[table.dtype.names[k]].astype(float).filled(np.nan) for k in columns])
