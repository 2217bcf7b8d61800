"""`hera-gencal run`: flags and a TOML file in, one `Settings` out."""

import argparse
import gc
import importlib
import sys
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

from hera_gencal.errors import GencalError
from hera_gencal.settings import Settings

SECTIONS = {
    "cal": "seed, beams and gauge",
    "ex_ants": "selection, as in redcal_run.py",
    "outdir": "output",
    "threads": "resources",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the inputs, and a flag for every setting."""
    parser.add_argument(
        "data", nargs="+", type=Path, metavar="DATA", help="visibility files, which share one fit"
    )
    add_settings(parser)


def add_settings(parser: argparse.ArgumentParser, omit: Collection[str] = ()) -> None:
    """Add `--config`, and a flag for each field of `Settings` but those in `omit`."""
    parser.add_argument("--config", type=Path, metavar="TOML", help="settings; flags override them")
    group = parser.add_argument_group()
    for setting in fields(Settings):
        if setting.name in SECTIONS:
            group = parser.add_argument_group(SECTIONS[setting.name])
        if setting.name in omit:
            continue
        text = setting.metadata["help"]
        if setting.default is not False and setting.default not in (None, ()):
            text += f" (default: {setting.default})"
        extra = setting.metadata["argparse"]
        group.add_argument(f"--{setting.name}", default=argparse.SUPPRESS, help=text, **extra)


def settings_from(args: argparse.Namespace) -> Settings:
    """The flags that were given, over the TOML file's settings, over the defaults."""
    flags = {item.name: getattr(args, item.name) for item in fields(Settings) if item.name in args}
    return Settings(**(_read_config(args.config) if args.config else {}) | flags)


def run(args: argparse.Namespace) -> None:
    """Calibrate the files."""
    settings = settings_from(args)
    load_libraries()
    from hera_gencal.cli.progress import progress_display
    from hera_gencal.pipeline.run import run_files

    with progress_display(settings.verbose) as progress:
        run_files(args.data, settings, progress)


def load_libraries() -> None:
    """Import the slow libraries, and spare their objects every garbage collection from now on."""
    if "pyuvdata" not in sys.modules:
        gc.disable()
        try:
            for name in ("hera_gencal.pipeline.run", "pyuvdata"):
                importlib.import_module(name)
        finally:
            gc.freeze()
            gc.enable()


def _read_config(path: Path) -> dict[str, Any]:
    from hera_gencal.io.read.text import read_toml

    table = read_toml(path)
    try:
        return {Settings.name_of(key): value for key, value in table.items()}
    except GencalError as error:
        raise GencalError(f"{path}: {error}") from None
