"""Score hera-gencal beside HERA's own route, on simulated nights that its defaults know nothing of.

    python -m scripts.benchmarks.yardstick default crosstalk --seeds 1 2 3

Prints a Markdown table of each figure's range over the seeds. docs/results.md defines them.
"""

import argparse
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from hera_gencal.io.guard import offline
from scripts.benchmarks.yardstick.contest import Figures
from scripts.benchmarks.yardstick.options import Options
from scripts.benchmarks.yardstick.rows import ROWS, Bench

CHANGEABLE = [option for option in fields(Options) if type(option.default) is not bool][1:]
HEADLINES = (
    "times less leakage",
    "gain error / peer's",
    "visibility error / peer's",
    "pointing error, degrees",
    "pointings within two bars, %",
)


def main() -> None:
    """Run the rows. Each seed's figures go to stderr as they come, and the tables to stdout."""
    args = _parser().parse_args()
    warnings.simplefilter("ignore")
    given = {x.name: getattr(args, x.name) for x in CHANGEABLE if getattr(args, x.name) is not None}
    found: dict[str, list[Figures]] = {name: [] for name in args.rows or ["default"]}
    with threadpool_limits(1), offline():
        for seed in args.seeds:
            with TemporaryDirectory() as scratch:
                flags = shlex.split(args.run), shlex.split(args.apply)
                switches = args.uncorrected, args.omnical, args.keep is not None
                bench = Bench(args.cache, args.keep or Path(scratch), *flags, *switches)
                for name, seeds in found.items():
                    options = Options(seed=seed, **ROWS[name].changes | given)
                    if args.prepare:
                        bench.inputs(options)
                        continue
                    seeds.append(ROWS[name].recipe(bench, options))
                    line = "; ".join(f"{key} {_short(x)}" for key, x in seeds[-1].items())
                    print(f"{name}, seed {seed}: {line}", file=sys.stderr, flush=True)
    if not args.prepare:
        print(tables(found))


def tables(found: dict[str, list[Figures]]) -> str:
    """The headlines with a line for each row, then all else with a line for each figure."""

    def cell(name: str, key: str) -> str:
        values = [figures[key] for figures in found[name] if key in figures]
        return " to ".join(dict.fromkeys(map(_short, np.sort(values)[[0, -1]] if values else [])))

    keys = dict.fromkeys(key for seeds in found.values() for key in seeds[0])
    rest = [key for key in keys if key not in HEADLINES]
    head = [[f"`{name}`", *(cell(name, key) for key in HEADLINES)] for name in found]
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


def _row(name: str) -> str:
    if name not in ROWS:
        raise argparse.ArgumentTypeError(f"{name} is none of {', '.join(ROWS)}")
    return name


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, cache = parser.add_argument, os.environ.get("YARDSTICK_CACHE", "out/yardstick")
    add("rows", nargs="*", type=_row, metavar="ROW", help=", ".join(ROWS))
    add("--seeds", type=int, nargs="+", default=[1])
    add("--run", default="", metavar="FLAGS", help="for hera-gencal run: --run='--model taylor'")
    add("--apply", default="", metavar="FLAGS", help="for hera-gencal apply")
    add("--uncorrected", action="store_true", help="also apply with --correct_beams off")
    add("--omnical", action="store_true", help="hera_cal's own omnical for the peer, which is slow")
    add("--keep", type=Path, metavar="DIR", help="keep each run's files, log and plot of errors")
    add("--cache", type=Path, default=Path(cache), help="or $YARDSTICK_CACHE, or out/yardstick")
    add("--prepare", action="store_true", help="only put each row's night and peer in the cache")
    group = parser.add_argument_group("changes to every row's night (see options.py)")
    for option in CHANGEABLE:
        group.add_argument(f"--{option.name}", type=type(option.default), metavar="X")
    return parser


if __name__ == "__main__":
    main()
