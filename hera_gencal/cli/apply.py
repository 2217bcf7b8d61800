"""`hera-gencal apply`: correct visibilities with given gains and a stored instrument."""

import argparse
import logging
from dataclasses import fields
from pathlib import Path

from hera_gencal.cli.libraries import load_libraries
from hera_gencal.cli.run import add_settings, read_config, settings_from
from hera_gencal.errors import GencalError
from hera_gencal.options import switch
from hera_gencal.pipeline.apply.names import APPLY_SETTINGS, form_of
from hera_gencal.settings import Settings

logger = logging.getLogger(__name__)

SWITCHES = {
    "all_baselines": "write every baseline, not group means",
    "uncalibrated": "write every baseline with the gains left in, for abscal or skycal",
}
WORDING = {
    "cal": "the gains to apply, calfits or calh5 (required)",
    "beams": "the beam file that `run` wrote (required)",
    "coupling": "undo the stored coupling; auto, if there is one and the data show it",
    "crosstalk": "remove the night's crosstalk: the stored one, or else one found in these files",
    "reflections": "put the stored cable reflections back into gains that lack them",
    "correct_beams": "take out the non-redundancy that the stored beams predict",
    "sky_model": "none, to do without the stored sky model",
    "seed, beams and gauge": "gains and instrument",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the inputs, and those of `run`'s flags that need no solve."""
    parser.add_argument("data", nargs="+", type=Path, metavar="DATA", help="raw visibility files")
    for name, text in SWITCHES.items():
        parser.add_argument(f"--{name}", action="store_true", help=text)
    omit = [setting.name for setting in fields(Settings) if setting.name not in APPLY_SETTINGS]
    add_settings(parser, omit, WORDING)


def run(args: argparse.Namespace) -> None:
    """Correct the files."""
    given = read_config(args.config, extra=SWITCHES) if args.config else {}
    switches = {}
    for name in SWITCHES:
        wanted = given.pop(name, False)
        try:
            switches[name] = switch(wanted) or getattr(args, name)
        except ValueError as error:
            raise GencalError(f"{args.config}: {name} {error}, not {wanted!r}") from None
    if unused := [name for name in given if name not in APPLY_SETTINGS]:  # it may be run's file too
        logger.warning("%s: apply has no use for %s", args.config, ", ".join(unused))
    settings = settings_from(args, {name: given[name] for name in given if name not in unused})
    load_libraries(settings, "hera_gencal.pipeline.apply.files")
    from hera_gencal.cli.progress import progress_display
    from hera_gencal.pipeline.apply.files import apply_files

    with progress_display(settings.verbose) as progress:
        apply_files(args.data, settings, form_of(**switches), progress)
