import os
import platform
import subprocess
import sys

import pytest

COUNT_FAULTS = """
import resource
from hera_gencal.pipeline.resources.allocator import keep_freed_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        bytes(range(256)) * 4096
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

print(faults(), end=" ")
keep_freed_memory()
print(faults())
"""

LEAVE_GAPS = """
from pathlib import Path
from hera_gencal.pipeline.resources.allocator import release_freed_memory

def resident():
    return int(Path("/proc/self/statm").read_text().split()[1])

start = resident()
pieces = [b"x" * 100_000 for _ in range(1000)]
pieces = pieces[::-20]
print(resident() - start, end=" ")
release_freed_memory()
print(resident() - start)
"""

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="glibc's allocator")


def test_a_process_started_as_dask_starts_it_reuses_freed_arrays():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", COUNT_FAULTS], env=environment)
    before, after = map(int, printed.split())
    assert after < before / 10


def test_gaps_between_live_arrays_are_handed_back():
    before, after = map(int, subprocess.check_output([sys.executable, "-c", LEAVE_GAPS]).split())
    assert after < before / 5
