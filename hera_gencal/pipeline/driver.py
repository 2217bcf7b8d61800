"""The driver of `run` and `apply`: it shares files or tiles among threads or workers."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from hera_gencal.instrument.instrument import Instrument
from hera_gencal.pipeline.resources.budget import Budget, Tile
from hera_gencal.pipeline.resources.runners import (
    Cluster,
    Item,
    Outcome,
    Progress,
    Runner,
    Shared,
    Threads,
    no_progress,
    one_blas_thread,
    open_cluster,
)
from hera_gencal.settings import Settings


class Tiling(NamedTuple):
    """Tiles, and a runner that holds no more of them at once than the memory allows."""

    runner: Runner
    tiles: list[Tile]

    def only(self, wanted: Callable[[Tile], Any]) -> "Tiling":
        """Those of the tiles that are `wanted`."""
        return Tiling(self.runner, list(filter(wanted, self.tiles)))


@dataclass(frozen=True)
class Driver:
    """This process's `threads`, the `cluster` if there is one, and where progress is shown."""

    threads: int
    cluster: Cluster | None = None
    progress: Progress = no_progress

    def each_file(
        self,
        stage: str,
        task: Callable[[Shared, Item, "Driver"], Outcome],
        shared: Shared,
        files: Sequence[Item],
    ) -> Iterator[Outcome]:
        """`task(shared, file, driver)` for each file, in order.

        A lone file has this driver for its tiles. Of several, each worker takes one at a time.
        """
        if len(files) == 1:
            yield task(shared, files[0], self)
            return
        for k, outcome in enumerate(self.by_file.map(_on_own_threads, (task, shared), files)):
            yield outcome
            self.progress(stage, (k + 1) / len(files))

    def each_tile(
        self,
        stage: str,
        task: Callable[[Shared, Tile, int], Outcome],
        shared: Shared,
        tiling: Tiling,
    ) -> Iterator[tuple[Tile, Outcome]]:
        """Each tile with its `task(shared, tile, threads)`, in order."""
        runner, tiles = tiling
        self.progress(stage, 0)
        for k, outcome in enumerate(runner.map(task, shared, tiles)):
            yield tiles[k], outcome
            self.progress(stage, (k + 1) / len(tiles))

    def tiling(
        self, budget: Budget, instruments: Collection[Instrument | None], kept: Sequence[Tile] = ()
    ) -> Tiling:
        """A file's tiles: those that are `kept` in memory, or else the largest that fit."""
        width = budget.width(self.threads, instruments, bool(kept))
        if (cluster := self.cluster) is not None:
            return Tiling(cluster, budget.tiles(instruments, 1, cluster.width, cluster.threads))
        return Tiling(Threads(width), list(kept) or budget.tiles(instruments, width, width, width))

    @property
    def by_file(self) -> Runner:
        """Runs tasks that each open a file, of which a process holds one at a time."""
        return self.cluster or Threads(self.threads, width=1)


@contextmanager
def open_driver(settings: Settings, progress: Progress = no_progress) -> Iterator[Driver]:
    """The driver that the settings ask for."""
    with one_blas_thread(), open_cluster(settings) as cluster:
        yield Driver(settings.n_threads, cluster, progress)


def for_any_folder(paths: Sequence[Path], settings: Settings) -> tuple[Sequence[Path], Settings]:
    """Absolute paths if there is a `--scheduler`, whose workers have folders of their own."""
    if not settings.scheduler:
        return paths, settings
    return [path.absolute() for path in paths], settings.with_absolute_paths()


def _on_own_threads(
    both: tuple[Callable[[Shared, Item, Driver], Outcome], Shared], file: Item, threads: int
) -> Outcome:
    task, shared = both
    return task(shared, file, Driver(threads))
