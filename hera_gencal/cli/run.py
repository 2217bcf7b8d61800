"""`hera-gencal run`: flags and a TOML file in, one `Settings` out."""

import argparse
import logging
from collections.abc import Collection, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from hera_gencal.cli.libraries import load_libraries
from hera_gencal.errors import GencalError
from hera_gencal.settings import Settings

logger = logging.getLogger(__name__)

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


def add_settings(
    parser: argparse.ArgumentParser,
    omit: Collection[str] = (),
    wording: Mapping[str, str] | None = None,
) -> None:
    """Add `--config`, and a flag for each field of `Settings` but those in `omit`.

    `wording` replaces a setting's help, or a section's title.
    """
    wording = wording or {}
    parser.add_argument("--config", type=Path, metavar="TOML", help="settings; flags override them")
    group = parser.add_argument_group()
    for setting in fields(Settings):
        if setting.name in SECTIONS:
            title = SECTIONS[setting.name]
            group = parser.add_argument_group(wording.get(title, title))
        if setting.name in omit:
            continue
        text = wording.get(setting.name, setting.metadata["help"])
        if setting.default is not False and setting.default not in (None, ()):
            values = setting.default if isinstance(setting.default, tuple) else [setting.default]
            text += f" (default: {' '.join(map(str, values))})"
        # Every mention is kept: lists add up, and `settings_from` names a value that is replaced.
        extra = dict(setting.metadata["argparse"])
        extra.setdefault("action", "extend" if "nargs" in extra else "append")
        group.add_argument(f"--{setting.name}", default=argparse.SUPPRESS, help=text, **extra)


def settings_from(args: argparse.Namespace, config: Mapping[str, Any] | None = None) -> Settings:
    """The flags that were given, over `config` or the TOML file's settings, over the defaults."""
    if config is None:
        config = read_config(args.config) if args.config else {}
    given = dict(config)
    for setting in fields(Settings):
        if setting.name not in args:
            continue
        name, value = setting.name, getattr(args, setting.name)
        if not setting.metadata["argparse"].keys() & {"action", "nargs"}:
            *earlier, value = value
            if set(earlier) - {value}:
                logger.warning("--%s is given more than once: taking %s", name, value)
        if name in given and str(given[name]) != str(value):
            logger.warning("--%s replaces %s = %s of %s", name, name, given[name], args.config)
        given[name] = value
    settings = Settings(**given)
    if str(given.get("gauge", settings.gauge)).strip().lower() != settings.gauge:
        logger.warning("--gauge_reference replaces --gauge %s", given["gauge"])
    return settings


def run(args: argparse.Namespace) -> None:
    """Calibrate the files."""
    settings = settings_from(args)
    load_libraries(settings)
    from hera_gencal.cli.progress import progress_display
    from hera_gencal.pipeline.run import run_files

    with progress_display(settings.verbose) as progress:
        run_files(args.data, settings, progress)


def read_config(path: Path, extra: Collection[str] = ()) -> dict[str, Any]:
    """A TOML file's values, by the names of the settings or of the command's `extra` flags."""
    from hera_gencal.io.read.text import read_toml

    given: dict[str, Any] = {}
    for key, value in read_toml(path).items():
        try:
            name = key.strip().lower().replace("-", "_")
            name = name if name in extra else Settings.name_of(key)
        except GencalError as error:
            raise GencalError(f"{path}: {error}") from None
        if name in given:
            logger.warning("%s sets %s more than once: taking %s", path, name, value)
        given[name] = value
    return given
