"""Tasks on this process's threads."""

import time
from threading import Event

import pytest

from hera_gencal.numerics.parallel import thread_map
from hera_gencal.pipeline.resources.runners import Threads


@pytest.mark.parametrize("threads", [2, 4], ids=["flat", "nested"])
def test_an_interruption_ends_the_other_tasks_between_their_blocks(threads):
    started, done, n_blocks = Event(), [], 1000

    def block(k):
        started.set()
        time.sleep(0.01)
        done.append(k)

    def task(_, interrupts, threads):
        if interrupts:
            started.wait(60)
            raise KeyboardInterrupt
        thread_map(block, range(n_blocks), threads)

    with pytest.raises(KeyboardInterrupt):
        list(Threads(threads, 2).map(task, None, [True, False]))
    assert 0 < len(done) < n_blocks
