"""Score hera-gencal beside HERA's own route, on simulated nights that its defaults know nothing of.

    python -m scripts.benchmarks.yardstick default crosstalk --seeds 1 2 3

Prints a Markdown table of each figure's range over the seeds. docs/results.md defines them.
"""

import argparse
import os
import shlex
import sys
import warnings
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory

from threadpoolctl import threadpool_limits

from hera_gencal.io.guard import offline
from scripts.benchmarks.yardstick.options import Options
from scripts.benchmarks.yardstick.results import Results, tables
from scripts.benchmarks.yardstick.rows import ROWS, Bench

CHANGEABLE = [option for option in fields(Options) if type(option.default) is not bool][1:]


def main() -> None:
    """Run the rows. Each seed's figures go to stderr as they come, and the tables to stdout."""
    args = _parser().parse_args()
    warnings.simplefilter("ignore")
    given = {x.name: getattr(args, x.name) for x in CHANGEABLE if getattr(args, x.name) is not None}
    names = list(ROWS) if "all" in args.rows else args.rows or ["default"]
    flags = shlex.split(args.run), shlex.split(args.apply)
    switches = args.uncorrected, args.omnical, args.keep is not None
    results = Results(args.results, [given, *flags, args.uncorrected, args.omnical])
    with threadpool_limits(1), offline():
        for seed in args.seeds:
            with TemporaryDirectory() as scratch:
                bench = Bench(args.cache, args.keep or Path(scratch), *flags, *switches)
                for name in names:
                    nights = ROWS[name].nights(seed=seed, **given)
                    if args.prepare:
                        for night in nights:
                            bench.inputs(night)
                    elif (name, seed) not in results.found:
                        line = results.add(name, seed, ROWS[name].recipe(bench, *nights))
                        print(line, file=sys.stderr, flush=True)
    if not args.prepare:
        print(tables({name: [results.found[name, seed] for seed in args.seeds] for name in names}))


def _row(name: str) -> str:
    if name not in (*ROWS, "all"):
        raise argparse.ArgumentTypeError(f"{name} is none of {', '.join(ROWS)}")
    return name


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, cache = parser.add_argument, os.environ.get("YARDSTICK_CACHE", "out/yardstick")
    add("rows", nargs="*", type=_row, metavar="ROW", help=", ".join(ROWS) + ", or all")
    add("--seeds", type=int, nargs="+", default=[1])
    add("--run", default="", metavar="FLAGS", help="for hera-gencal run: --run='--model taylor'")
    add("--apply", default="", metavar="FLAGS", help="for hera-gencal apply")
    add("--uncorrected", action="store_true", help="also apply with --correct_beams off")
    add("--omnical", action="store_true", help="hera_cal's own omnical for the peer, which is slow")
    add("--keep", type=Path, metavar="DIR", help="keep each run's files, log and plot of errors")
    add("--cache", type=Path, default=Path(cache), help="or $YARDSTICK_CACHE, or out/yardstick")
    add("--results", type=Path, metavar="FILE", help="add to FILE, and run only what it lacks")
    add("--prepare", action="store_true", help="only put the rows' nights and peers in the cache")
    group = parser.add_argument_group("changes to every row's night (see options.py)")
    for option in CHANGEABLE:
        group.add_argument(f"--{option.name}", type=type(option.default), metavar="X")
    return parser


if __name__ == "__main__":
    main()
