"""Threads over blocks. The kernels and BLAS release the interpreter's lock."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from hera_gencal.geometry.layout import Layout

BASELINES_PER_THREAD = 1500

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def useful_threads(layout: Layout, threads: int) -> int:
    """At most `threads`. The kernels of a small array are so short that threads only contend."""
    return max(min(threads, layout.n_baselines // BASELINES_PER_THREAD), 1)


def thread_map(
    task: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> list[Outcome]:
    """`task` of each item, in order."""
    items = list(items)
    if min(threads, len(items)) <= 1:
        return [task(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, items))
