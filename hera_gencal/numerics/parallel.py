"""Threads over blocks. The kernels and BLAS release the interpreter's lock."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from threading import Event
from typing import TypeVar

BASELINES_PER_THREAD = 1500  # fewer leave a kernel shorter than the Python around it

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# One event for each pool that this thread works for, set when its owner has left it.
_left: ContextVar[tuple[Event, ...]] = ContextVar("left", default=())


def useful_threads(n_baselines: int, threads: int) -> int:
    """At most `threads`. The kernels of a small array are so short that threads only contend."""
    return max(min(threads, n_baselines // BASELINES_PER_THREAD), 1)


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that can be left quickly: its tasks end at their next item of a `thread_map`."""
    left = Event()
    pool = ThreadPoolExecutor(threads, initializer=partial(_watch, (*_left.get(), left)))
    try:
        yield pool
    finally:
        left.set()
        pool.shutdown(cancel_futures=True)


def _watch(events: tuple[Event, ...]) -> None:
    _left.set(events)


def thread_map(
    task: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> list[Outcome]:
    """`task` of each item, in order."""

    def unless_left(item: Item) -> Outcome:
        if any(event.is_set() for event in _left.get()):
            raise CancelledError
        return task(item)

    items = list(items)
    if min(threads, len(items)) <= 1:
        return [unless_left(item) for item in items]
    with thread_pool(threads) as pool:
        return list(pool.map(unless_left, items))
