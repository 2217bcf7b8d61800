"""Catalogues as VOTables.

astropy's reader converts every cell of a table, of which GLEAM has hundreds in a row. Here only the
columns that are used are kept, and astropy is left the tables that are stored as binary.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, iterparse

from hera_gencal.errors import GencalError
from hera_gencal.io.read.skies.columns import Column
from hera_gencal.io.read.skies.table import Catalogue, as_catalogue, astropy_cells


def read_votable(path: Path) -> Catalogue:
    """The sources of the file's one table."""

    def cells(places: list[int]) -> list[Any]:
        found = [tuple(row[k].text or "nan" for k in places) for row in rows]
        if found:
            return list(zip(*found, strict=True))
        from astropy.io.votable import parse_single_table

        return astropy_cells(parse_single_table(str(path), verify="ignore").to_table(), places)

    with path.open("rb") as stream:
        elements = ((item.tag.rpartition("}")[2], item) for _, item in iterparse(stream))
        fields, rows = _table(path, elements)
        titles = [(field.get("name", ""), field.get("unit", "")) for field in fields]
        return as_catalogue(path, [Column(k, *each) for k, each in enumerate(titles)], cells)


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
                raise GencalError(
                    f"{path} holds more than one table; keep only that of the sources."
                )

    for tag, item in elements:
        if tag == "FIELD":
            fields.append(item)
        elif tag in ("TD", "STREAM", "TABLE"):
            return fields, rows(tag, item)
    raise GencalError(f"{path} is XML, but not a VOTable with a table in it.")
