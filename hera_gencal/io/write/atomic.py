"""Outputs that appear whole, and together, or not at all."""

import glob
import os
import re
import secrets
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hera_gencal.errors import GencalError
from hera_gencal.io.guard import AnyPath


def output_path(data: AnyPath, suffix: str, outdir: AnyPath | None = None) -> Path:
    """The input's name with its last suffix replaced by `suffix`, as hera_cal names outputs."""
    data = Path(data)
    return Path(data.parent if outdir is None else outdir) / (data.stem + suffix)


def check_outputs(
    outputs: Iterable[AnyPath], inputs: Iterable[AnyPath] = (), *, clobber: bool = False
) -> None:
    """Refuse, before any work, outputs that could not or should not be written."""
    protected = {_identity(Path(path)) for path in inputs} - {None}
    seen: set[Path] = set()
    for path in map(Path, outputs):
        if path.resolve() in seen:
            raise GencalError(f"Two inputs would both write {path}; rename one of them.")
        seen.add(path.resolve())
        if _identity(path) in protected:
            raise GencalError(f"{path} is an input and also an output; choose another --outdir.")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise GencalError(f"Cannot write {path}: {folder} is not a directory.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise GencalError(f"Cannot write {path}: no permission to write in {folder}.")
        if os.path.isdir(path):  # noqa: PTH112  (Path.is_dir raises on a name that is too long)
            raise GencalError(f"Cannot write {path}: it is a directory.")
        if os.path.lexists(path) and not clobber:
            raise GencalError(f"{path} exists; use --clobber to replace it.")


class Staging:
    """Hidden files that stand in for a set of outputs until all of them are complete."""

    def __init__(self) -> None:
        self._staged: dict[Path, Path] = {}

    def path(self, output: AnyPath) -> Path:
        """Where to write `output`. Partial copies that a killed run left of it are removed."""
        output = Path(output)
        if output not in self._staged:
            output.parent.mkdir(parents=True, exist_ok=True)
            for stale in output.parent.glob(f".{glob.escape(output.name)}.????????.partial"):
                stale.unlink(missing_ok=True)
            hidden = f".{output.name}.{secrets.token_hex(4)}.partial"
            self._staged[output] = output.with_name(hidden)
        return self._staged[output]

    def commit(self) -> None:
        """Flush every file to disk, then rename them all, the first one staged last."""
        for partial in self._staged.values():
            with partial.open("rb") as stream:
                os.fsync(stream.fileno())
        with _signals_deferred():
            for output, partial in reversed(self._staged.items()):
                partial.replace(output)

    def discard(self) -> None:
        """Remove whatever has not been committed."""
        for partial in self._staged.values():
            with suppress(OSError):
                partial.unlink()

    def describe(self) -> str:
        """The output that was staged last, for messages."""
        return str(next(reversed(self._staged), "the output"))


@contextmanager
def staged_outputs() -> Iterator[Staging]:
    """Write each output to `staging.path(output)`; they take their names if the block succeeds.

    Stage the file whose presence means "finished" first: it is the last to appear.
    """
    staging = Staging()
    try:
        yield staging
        staging.commit()
    except OSError as error:
        raise GencalError(f"Cannot write {staging.describe()}: {_reason(error)}.") from error
    finally:
        staging.discard()


def _reason(error: OSError) -> str:
    """Why a write failed. astropy and numpy keep no error number, only their own words."""
    if error.errno:
        return os.strerror(error.errno)
    text = re.sub(r"\[Errno \d+\] ", "", " ".join(str(error).split()))
    return "the disk is full, or a quota is reached" if "requested and" in text else text


def _identity(path: Path) -> tuple[int, int] | None:
    """What links to one file have in common, or None if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and a scheduler's SIGTERM, so that they cannot split a set of renames."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    handlers = {
        number: signal.signal(number, lambda received, _: held.append(received))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in held:
            signal.raise_signal(received)
