"""The figures that have been measured, and their tables."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from scripts.benchmarks.yardstick.contest import Figures

HEADLINES = (
    "times less leakage",
    "gain error / peer's",
    "visibility error / peer's",
    "pointing error, degrees",
    "pointings within two bars, %",
)


class Results:
    """Figures by row and seed. Several processes may add lines of JSON to the file at `path`.

    Lines with other `settings` are passed over. The file does not know when the code has changed.
    """

    def __init__(self, path: Path | None, settings: list[object]) -> None:
        self.path, self.settings = path, settings
        lines = map(json.loads, path.read_text().splitlines()) if path and path.exists() else []
        self.found: dict[tuple[str, int], Figures] = {
            (line["row"], line["seed"]): line["figures"]
            for line in lines
            if line["settings"] == settings
        }

    def add(self, row: str, seed: int, figures: Figures) -> str:
        """Keep the `figures`, and return them in words."""
        self.found[row, seed] = figures = {key: float(value) for key, value in figures.items()}
        if self.path:
            line = {"row": row, "seed": seed, "settings": self.settings, "figures": figures}
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a") as file:
                file.write(json.dumps(line) + "\n")
        return f"{row}, seed {seed}: " + "; ".join(f"{k} {_short(x)}" for k, x in figures.items())


def tables(found: dict[str, list[Figures]]) -> str:
    """The headlines with a line for each row, then all else with a line for each figure."""

    def cell(name: str, key: str) -> str:
        values = [figures[key] for figures in found[name] if key in figures]
        return " to ".join(dict.fromkeys(map(_short, np.sort(values)[[0, -1]] if values else [])))

    keys = dict.fromkeys(key for seeds in found.values() for key in seeds[0])
    rest = [key for key in keys if key not in HEADLINES]
    head = [[f"`{name}`", *(cell(name, key) for key in HEADLINES)] for name in found]
    head = [line for line in head if any(line[1:])]
    tail = [[key, *(cell(name, key) for name in found)] for key in rest]
    names = [f"`{name}`" for name in found]
    return _table(["row", *HEADLINES], head) + "\n\n" + _table(["", *names], tail)


def _table(header: Sequence[str], lines: list[list[str]]) -> str:
    first, *rest = ("| " + " | ".join(cells) + " |" for cells in (header, *lines))
    return "\n".join([first, "|---" * len(header) + "|", *rest])


def _short(value: float) -> str:
    """Two figures, or three near 1, where a ratio's small change matters."""
    digits = 3 if 0.9 < value < 1.2 else 2
    return np.format_float_positional(value, digits, fractional=False, trim="-")
