"""Run one function over many items: on this process's threads, or on a Dask cluster."""

import logging
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from threading import get_ident
from typing import Any, Protocol, TypeAlias, TypeVar

from threadpoolctl import threadpool_limits

from hera_gencal.errors import GencalError
from hera_gencal.numerics.parallel import thread_pool
from hera_gencal.pipeline.resources.allocator import keep_freed_memory
from hera_gencal.settings import Settings

logger = logging.getLogger(__name__)

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

Progress: TypeAlias = Callable[[str, float | None], None]  # what is being done, and how far it is

CONNECT_SECONDS = 15


def no_progress(stage: str, fraction: float | None) -> None:
    """A `Progress` that shows nothing."""


class Runner(Protocol):
    """Where tasks run. `width` of them run at once."""

    @property
    def width(self) -> int:
        """How many tasks run at once."""

    def map(
        self, task: Callable[[Shared, Item, int], Outcome], shared: Shared, items: Sequence[Item]
    ) -> Iterator[Outcome]:
        """`task(shared, item, threads)` for each item, in order, and only a few ahead of use."""


class Threads:
    """Runs `width` tasks at a time and shares `threads` among them, so reads overlap solves."""

    def __init__(self, threads: int, width: int | None = None) -> None:
        self.threads, self.width = threads, width or threads

    def map(
        self, task: Callable[[Shared, Item, int], Outcome], shared: Shared, items: Sequence[Item]
    ) -> Iterator[Outcome]:
        """See `Runner.map`."""
        width = min(self.width, len(items))
        if width <= 1:
            yield from (task(shared, item, self.threads) for item in items)
            return
        pending: deque[Future[Outcome]] = deque()
        with thread_pool(width) as pool:
            for item in items:
                pending.append(pool.submit(task, shared, item, max(self.threads // width, 1)))
                if len(pending) > width:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()


class Cluster:
    """Runs tasks on Dask workers, each with `threads`. Dask reruns those of a worker that dies."""

    def __init__(self, client: Any, threads: int) -> None:
        self.client, self.threads = client, threads

    @property
    def width(self) -> int:
        """The cluster's task slots at this moment."""
        return max(sum(self.client.nthreads().values()), 1)

    def map(
        self, task: Callable[[Shared, Item, int], Outcome], shared: Shared, items: Sequence[Item]
    ) -> Iterator[Outcome]:
        """See `Runner.map`. Workers' log messages are repeated here."""
        # Made by a task, not scattered, so that the scheduler can remake it after a worker's death.
        remote = self.client.submit(_unbox, _Box(shared), pure=False)
        pending: deque[tuple[Any, str | None]] = deque()
        try:
            for item in items:
                arguments, worker = (task, remote, _Box(item), self.threads), self._idlest(pending)
                where = {"workers": worker, "allow_other_workers": True} if worker else {}
                pending.append((self.client.submit(_work, *arguments, pure=False, **where), worker))
                if len(pending) > 2 * self.width:
                    yield _collect(pending.popleft()[0])
            while pending:
                yield _collect(pending.popleft()[0])
        finally:
            self.client.cancel([*(future for future, _ in pending), remote])

    def map_with_help(
        self,
        task: Callable[[Shared, Item, Runner], Outcome],
        shared: Shared,
        items: Sequence[Item],
    ) -> Iterator[Outcome]:
        """`task(shared, item, runner)` on a worker each. Its runner reaches any spare workers."""
        return self.map(_with_help, (task, shared, self.width > len(items)), items)

    def _idlest(self, pending: Iterable[tuple[Any, str | None]]) -> str | None:
        """The worker with the fewest tasks. Dask would pile them on the one that has `shared`."""
        slots = self.client.nthreads()
        tasks = Counter(worker for future, worker in pending if not future.done())
        return min(slots, key=lambda worker: tasks[worker] / slots[worker], default=None)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS from starting threads inside ours."""
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be limited)

    with threadpool_limits(1, user_api="blas"):
        yield


@contextmanager
def open_cluster(settings: Settings) -> Iterator[Cluster | None]:
    """The cluster that `workers` or `scheduler` asks for, or None."""
    if not (settings.workers or settings.scheduler):
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise GencalError(
            "--workers and --scheduler need Dask: pip install 'dask[distributed]'"
        ) from None
    with ExitStack() as stack:
        address, threads = settings.scheduler, settings.threads or 1
        if settings.workers:
            address = stack.enter_context(_local_cluster(distributed, settings.workers))
            threads = max(settings.n_threads // settings.workers, 1)
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise GencalError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        stack.enter_context(client)
        if not client.nthreads():
            logger.info("waiting for the cluster's first worker")
            client.wait_for_workers(1)
        yield Cluster(client, threads)


def _local_cluster(distributed: Any, workers: int) -> Any:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )


class _Box:
    """Hides a value from Dask, which would take tuples and dataclasses apart to look for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unbox(box: _Box) -> _Box:
    return box


class _Recorder(logging.Handler):
    """Keeps the messages that one thread logs."""

    def __init__(self) -> None:
        super().__init__()
        self.thread = get_ident()
        self.messages: list[tuple[int, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self.thread:
            self.messages.append((record.levelno, record.getMessage()))


def _work(task: Callable[..., Any], shared: _Box, item: _Box, threads: int) -> _Box:
    keep_freed_memory()
    package, recorder = logging.getLogger("hera_gencal"), _Recorder()
    package.setLevel(logging.DEBUG)
    package.addHandler(recorder)
    try:
        with one_blas_thread():
            return _Box((task(shared.value, item.value, threads), recorder.messages))
    finally:
        package.removeHandler(recorder)


def _with_help(job: tuple[Callable[..., Outcome], Any, bool], item: Any, threads: int) -> Outcome:
    from distributed import worker_client

    task, shared, has_spare_workers = job
    if not has_spare_workers:
        return task(shared, item, Threads(threads, width=1))
    with worker_client() as client:  # frees this worker's slot, so that waiting cannot deadlock
        return task(shared, item, Cluster(client, threads))


def _collect(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        outcome, messages = future.result().value
    except KilledWorker:
        raise GencalError(
            "one task ended several workers in turn; lower --max_memory to what a worker has"
        ) from None
    for level, message in messages:
        logger.log(level, "%s", message)
    return outcome
