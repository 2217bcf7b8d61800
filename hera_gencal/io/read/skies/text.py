"""Catalogues as plain text: pyradiosky's, VizieR's, and what a spreadsheet saves.

astropy's readers would guess the header and the delimiter, and turn a column with one bad cell into
text. Here the header is the line that names a position, and a bad cell is refused with its line.
"""

import csv
import re
from pathlib import Path

from hera_gencal.errors import GencalError
from hera_gencal.io.read.skies.columns import EXAMPLE, Column, has_position, is_unit
from hera_gencal.io.read.skies.table import Catalogue, as_catalogue, from_astropy
from hera_gencal.io.read.text import read_text

DELIMITERS = ";\t|, "  # a comma after those beside which it may be a decimal mark
HEADER_LINES = 2000  # VizieR's comments describe each of a survey's several hundred columns

_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[\[(]\s*([^\[(]*?)\s*[\])])?")
_WORD_AND_UNIT = re.compile(r'"[^"]*"|[^\s\[(]+(?:\s*[\[(][^\])]*[\])])*')
_RULE = re.compile(r"[\s,;|:=+-]*|```.*")  # blank, an empty row, or a line drawn across the table
_DECIMAL_COMMA = re.compile(r"\s*[+-]?(0,\d+|\d+,(\d{1,2}|\d{4,})|\d+,\d+[eE][+-]?\d+)\s*")


def read_text_catalogue(path: Path) -> Catalogue:
    """The sources of a header and a line for each."""
    text = read_text(path, any_code_page=True)
    if text.startswith("# %ECSV"):
        from astropy.table import Table

        return from_astropy(path, Table.read(text.split("\n"), format="ascii.ecsv"))
    lines = text.split("\n")
    start, delimiter, columns = _header(path, lines)
    rows: dict[int, list[str]] = {}
    for number, line in enumerate(lines[start + 1 :], start + 2):
        is_comment = _is_comment(line)
        if (is_comment and number > start + 2) or _RULE.fullmatch(line) or line == lines[start]:
            continue
        cells = _split(line.lstrip(" #") if is_comment else line, delimiter, len(columns))
        if len(cells) == len(columns) and not rows and _are_units(cells):
            columns = [
                column._replace(unit=column.unit or cell)
                for column, cell in zip(columns, cells, strict=True)
            ]
        elif is_comment:
            continue
        elif len(cells) != len(columns):
            raise GencalError(
                f"{path}, line {number}, has {len(cells)} values for {len(columns)} columns."
            )
        elif cells[0].strip().lower() != "total":
            rows[number] = cells

    def chosen(places: list[int]) -> list[list[str]]:
        found = [[row[k] for row in rows.values()] for k in places]
        if delimiter in ", " or any("." in cell for column in found for cell in column):
            return found
        if not any(_DECIMAL_COMMA.fullmatch(cell) for column in found for cell in column):
            return found
        return [[cell.replace(",", ".") for cell in column] for column in found]

    return as_catalogue(path, columns, chosen, list(rows))


def _header(path: Path, lines: list[str]) -> tuple[int, str, list[Column]]:
    """The header's index, the delimiter and the columns.

    It is the last line above the sources that names a position, since titles and comments may too.
    """
    found = None
    for k, line in enumerate(lines[:HEADER_LINES]):
        if found and not _is_comment(line):
            if sum(map(_is_number, _split(line, found[1], len(found[2])))) > 2:
                break
        elif found and not _is_comment(lines[found[0]]):
            continue
        for delimiter in DELIMITERS:
            if has_position(columns := _columns(line.strip(" ").lstrip("#"), delimiter)):
                found = k, delimiter, columns
                break
    if found is None:
        raise GencalError(
            f"{path} is not a sky model: neither skyh5, nor a FITS table or VOTable, nor text "
            f"with a header such as '{EXAMPLE}'."
        )
    return found


def _columns(line: str, delimiter: str) -> list[Column]:
    if delimiter == " ":
        titles = [word.strip('"') for word in _WORD_AND_UNIT.findall(line)]
    else:
        titles = _split(line, delimiter, 0)
    columns = []
    for k, title in enumerate(titles):
        parts = _NAME_AND_UNIT.fullmatch(title.strip())
        assert parts is not None
        name, unit = parts[1], parts[2] or ""
        if re.fullmatch(r"(?i)icrs|[jb]?\d{4}|[\d.]+ ?[kmg]?hz", unit):  # RA (J2000): no unit
            name, unit = f"{name} {unit}", ""
        columns.append(Column(k, name, unit))
    return columns


def _are_units(cells: list[str]) -> bool:
    return any(map(is_unit, cells)) and not any(map(_is_number, cells))


def _is_number(cell: str) -> bool:
    return re.match(r"\s*[-+\u2212]?\.?\d", cell) is not None


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _split(line: str, delimiter: str, count: int) -> list[str]:
    """A line's cells, without a comment or empty cells beyond the `count` that are expected."""
    if delimiter == " ":
        cells = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    if count and cells:
        cells[-1] = re.sub(r"\s+#.*", "", cells[-1])
    if len(cells) > count and cells[count].startswith("#"):
        del cells[count:]
    while len(cells) > count and not cells[-1].strip():
        cells.pop()
    # pyradiosky's own tabs and spaces are alike.
    return _split(line, " ", count) if delimiter == "\t" and len(cells) < count else cells
