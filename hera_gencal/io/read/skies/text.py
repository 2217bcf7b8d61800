"""pyradiosky's text catalogues.

Its reader ignores the units in a header and guesses each column's type, so it is given a copy
that has been checked line by line.
"""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hera_gencal.errors import GencalError
from hera_gencal.io.read.text import read_text

EXAMPLE = "source_id ra_icrs dec_icrs flux frequency spectral_index"
_COLUMN = re.compile(r"([^\s\[\](),;\"]+)\s*(?:[\[(]\s*([^\])]*?)\s*[\])])?")  # name [unit]
_UNIT_IN_NAME = re.compile(r"[muµk]jy|_k$|beam|sr$", re.IGNORECASE)


def read_text_catalogue(path: Path) -> Any:
    """The `SkyModel` of a header and a line for each source, in degrees, Jy and Hz."""
    from pyradiosky import SkyModel

    lines = [
        (number, line)
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip(" \t,;") and not line.lstrip().startswith("#")
    ]
    header = lines[0][1] if lines else ""
    columns = _columns(path, header)
    if len(lines) == 1:
        raise GencalError(f"{path} has a header but no sources.")
    delimiter = next((mark for mark in ";,\t" if mark in header), " ")
    with TemporaryDirectory() as folder:
        copy = Path(folder) / "catalogue.txt"
        rows = _rows(path, lines[1:], columns, delimiter)
        copy.write_text("\n".join([" ".join(columns), *rows]), encoding="utf-8")
        try:
            return SkyModel.from_text_catalog(str(copy), run_check=False)
        except (ValueError, IndexError, AssertionError) as error:
            raise GencalError(
                f"{path} has the columns '{' '.join(columns)}', which pyradiosky cannot read; it "
                f"expects the likes of '{EXAMPLE}', in that order."
            ) from error


def _columns(path: Path, header: str) -> list[str]:
    """The names in `header`, once their units are known to be those that pyradiosky assumes."""
    found = _COLUMN.findall(header)
    if len(found) < 4 or found[0][0].lower() != "source_id":
        raise GencalError(
            f"{path} is not a sky model: neither skyh5, nor a VOTable, nor text that starts with "
            f"a header such as '{EXAMPLE}'."
        )
    for k, (name, unit) in enumerate(found[1:], 1):
        key = name.lower()
        needed = "deg" if k < 3 else "Jy" if key.startswith("flux") else "Hz"
        wrong = unit.lower() not in ("", needed.lower(), "degree", "degrees")
        if key != "spectral_index" and (wrong or _UNIT_IN_NAME.search(name)):
            raise GencalError(
                f"{path}: the column {name} {unit}".strip() + f" must be in {needed}."
            )
    return [name for name, _ in found]


def _rows(
    path: Path, lines: list[tuple[int, str]], columns: list[str], delimiter: str
) -> Iterator[str]:
    """Each line as a plain name and numbers, with spaces between."""
    for number, line in lines:
        fields = _split(line, delimiter, len(columns))
        if len(fields) != len(columns):
            raise GencalError(
                f"{path}, line {number}, has {len(fields)} values for {len(columns)} columns."
            )
        values = []
        for column, field in zip(columns[1:], fields[1:], strict=True):
            try:
                values.append(float(field))
            except ValueError:
                raise GencalError(
                    f"{path}, line {number}: {column} is {field!r}, not a number such as 1234.5 "
                    "(write nan for a missing one)."
                ) from None
        if abs(values[0]) > 360 or abs(values[1]) > 90:
            raise GencalError(
                f"{path}, line {number}: {values[0]:g}, {values[1]:g} is not a position in degrees."
            )
        yield f"s{number} " + " ".join(map(repr, values))


def _split(line: str, delimiter: str, count: int) -> list[str]:
    if delimiter in ",;" or '"' in line:
        return next(csv.reader([line.strip()], delimiter=delimiter, skipinitialspace=True))
    # Between tabs a name may hold spaces, and a value may be empty.
    fields = line.split("\t")
    return fields if len(fields) == count else line.split()
