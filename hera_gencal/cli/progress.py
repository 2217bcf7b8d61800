"""Show a run's progress: bars on a terminal, and now and then a line in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

logger = logging.getLogger(__name__)

SECONDS_BETWEEN_LINES = 30


@contextmanager
def progress_display(verbose: bool = False) -> Iterator[Callable[[str, float | None], None]]:
    """A callback that takes what is being done, and the fraction finished if that is known."""
    if not sys.stderr.isatty():
        yield _Lines(0 if verbose else SECONDS_BETWEEN_LINES)
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bars:
        bar = bars.add_task("starting", total=1)

        def show(stage: str, fraction: float | None) -> None:
            bars.update(bar, description=stage, completed=min(fraction or 0, 0.999))

        yield show


class _Lines:
    def __init__(self, interval: float) -> None:
        self.interval, self.last = interval, time.monotonic()

    def __call__(self, stage: str, fraction: float | None) -> None:
        if time.monotonic() - self.last >= self.interval:
            self.last = time.monotonic()
            logger.info("%s%s", stage, "" if fraction is None else f": {fraction:.0%}")
