"""The `hera-gencal` command: parsing, logging and exit codes."""

import argparse
import importlib
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from hera_gencal.caches import prepare_caches
from hera_gencal.errors import GencalError
from hera_gencal.options import nearest
from hera_gencal.version import __version__

# Each is a module of this package with add_arguments(parser) and run(args).
COMMANDS = {
    "run": "calibrate visibility files",
    "apply": "write calibrated, corrected visibilities from given gains and a beam file",
    "compare": "calibrate a file, and compare the result with redcal's",
    "combine": "make one instrument from several nights' beam files, and name changed dishes",
    "info": "describe a file's lattice, groups and the orders that it can support",
    "simulate": "write a simulated observation, with its truth beside it",
}
FAILED, BAD_USAGE, FAULT, INTERRUPTED = 1, 2, 70, 130

logger = logging.getLogger("hera_gencal")


class _Parser(argparse.ArgumentParser):
    """Refuses a misspelt flag in one line, with the nearest valid one."""

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_USAGE, f"{self.prog}: error: {message}\n")

    def refuse_unknown_flags(self, words: Sequence[str]) -> None:
        known = [flag for action in self._actions for flag in action.option_strings]
        for word in words:
            if word == "--":
                return
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in known:
                self.error(f"unknown flag {flag}; did you mean {nearest(flag, known)}?")


class _Messages(logging.Handler):
    """Writes to the standard error of the moment, which a progress display redirects."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[int] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING:  # each pass over a file would repeat its warnings
            if (message := hash(record.getMessage())) in self.said:
                return
            self.said.add(message)
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(level + self.format(record), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    try:
        args = _parse(list(sys.argv[1:] if argv is None else argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    handler, level = _Messages(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG if getattr(args, "verbose", False) else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _log_warning
            return _execute(args)
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="hera-gencal",
        description="Generalized redundant calibration: gains and per-antenna beams.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hera-gencal {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    chosen = words[0] if words else "-"
    if chosen not in COMMANDS and not chosen.startswith("-"):
        parser.error(f"unknown command {chosen!r}; did you mean {nearest(chosen, COMMANDS)!r}?")
    for name, text in COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"hera_gencal.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(execute=module.run)
            command.refuse_unknown_flags(words[1:])
    return parser.parse_args(words or ["--help"])


def _execute(args: argparse.Namespace) -> int:
    # We run our own threads, and idle BLAS threads would spin against them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        prepare_caches()
        return args.execute(args) or 0
    except KeyboardInterrupt:
        logger.error("interrupted")
        return INTERRUPTED
    except (GencalError, OSError) as error:
        logger.error("%s", error)
        return FAILED
    except MemoryError:
        logger.error("out of memory; set --max_memory to what this machine can give")
        return FAILED
    except Exception as error:
        if isinstance(error.__cause__, KeyboardInterrupt):  # numba wraps one in a SystemError
            logger.error("interrupted")
            return INTERRUPTED
        logger.debug("the fault arose here:", exc_info=True)
        logger.error(
            "a fault in hera-gencal (%s: %s); please report it, with the output of --verbose",
            type(error).__name__,
            error,
        )
        return FAULT
    finally:
        signal.signal(signal.SIGTERM, previous)


def _log_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    """Other libraries' warnings are about their own internals: keep them for --verbose."""
    logger.debug("%s: %s", category.__name__, message)


if __name__ == "__main__":
    sys.exit(main())
