"""When glibc's allocator keeps freed memory, and when it hands it back."""

import ctypes
import gc
import os
import platform

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # glibc's malloc.h
LARGEST_KEPT = 32 << 20  # bytes; where glibc's own threshold stops growing


def keep_freed_memory() -> bool:
    """Let this process reuse freed arrays, as an ordinary one does. False if nothing was to do.

    With MALLOC_TRIM_THRESHOLD_ set, glibc takes every array over 128 kB from the kernel and hands
    it back afterwards. The page faults double the time of a solve.
    """
    if "MALLOC_TRIM_THRESHOLD_" not in os.environ or platform.libc_ver()[0] != "glibc":
        return False
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(M_MMAP_THRESHOLD, LARGEST_KEPT)
    mallopt(M_TRIM_THRESHOLD, 2 * LARGEST_KEPT)
    return True


def release_freed_memory() -> None:
    """Hand back the heap's gaps, which a later stage's larger arrays could not reuse."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
