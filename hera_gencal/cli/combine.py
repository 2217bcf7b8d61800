"""`hera-gencal combine`: one instrument from several nights'."""

import argparse
import logging
from pathlib import Path

from hera_gencal.errors import GencalError

logger = logging.getLogger(__name__)

BESIDE = ("_antennas.csv", "_pointing.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the inputs and the output."""
    parser.add_argument("beams", nargs="+", type=Path, metavar="BEAMS", help="beam files of `run`")
    parser.add_argument(
        "--out", required=True, type=Path, metavar="FILE", help="the combined beam file"
    )
    parser.add_argument("--clobber", action="store_true", help="replace existing outputs")
    parser.add_argument("--verbose", action="store_true", help="also log libraries' warnings")


def run(args: argparse.Namespace) -> None:
    """Combine the files, write the outputs, and print the dishes that changed."""
    from hera_gencal.instrument.combining import combine
    from hera_gencal.io.solution.beamfile import read_beams, write_beams
    from hera_gencal.io.write.atomic import check_outputs, output_path, staged_outputs
    from hera_gencal.io.write.table import write_antenna_table
    from hera_gencal.report.season_plots import plot_season

    paths: list[Path] = args.beams
    table, plot = (output_path(args.out, suffix) for suffix in BESIDE)
    if args.out.resolve() in [path.resolve() for path in paths]:
        raise GencalError(f"{args.out} is an input; choose another --out")
    check_outputs([args.out, table, plot], paths, clobber=args.clobber)
    distinct = len({path.name for path in paths}) == len(paths)
    names = [path.name if distinct else str(path) for path in paths]
    if twice := [name for name in names if names.count(name) > 1]:
        raise GencalError(f"{twice[0]} is given twice")

    season = combine({name: read_beams(path) for name, path in zip(names, paths, strict=True)})
    with staged_outputs() as staging:
        write_beams(staging.path(args.out), season.solution)
        write_antenna_table(staging.path(table), season.solution.pols)
        plot_season(season).savefig(staging.path(plot), format="png")
    for pol, instrument in season.solution.pols.items():
        for line in instrument.decisions[: len(instrument.decisions) - len(season.changes)]:
            logger.info("%s, %s", pol, line)
    logger.info("wrote %s, %s, %s", args.out, table.name, plot.name)
    if season.changes:
        print("These dishes changed, and their earlier nights are left out:")
        print(*(f"  {season.describe(change)}" for change in season.changes), sep="\n")
    else:
        print("No dish was found to have changed.")
