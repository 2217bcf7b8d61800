"""`hera-gencal compare`: a run of one file, and how it compares with redcal."""

import argparse
from pathlib import Path

from hera_gencal.cli.libraries import load_libraries
from hera_gencal.cli.run import add_settings, settings_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the input, redcal's solution, and the flags of `run`."""
    parser.add_argument("data", type=Path, metavar="DATA", help="a visibility file")
    parser.add_argument(
        "--redcal",
        nargs="+",
        type=Path,
        default=(),
        metavar="CALFITS",
        help="redcal's gains for DATA, in place of running hera_cal",
    )
    add_settings(parser, omit=("resume",))


def run(args: argparse.Namespace) -> None:
    """Calibrate the file, write the outputs and the report, and print the table."""
    settings = settings_from(args)
    load_libraries(settings)
    from hera_gencal.cli.progress import progress_display
    from hera_gencal.report.advice import advice
    from hera_gencal.report.files import compare_file
    from hera_gencal.report.verdict import text_table

    with progress_display(settings.verbose) as progress:
        comparison = compare_file(args.data, settings, args.redcal, progress)
    print(text_table(comparison))
    if steps := advice(comparison):
        print("\nWhat to do next:", *steps, sep="\n- ")
