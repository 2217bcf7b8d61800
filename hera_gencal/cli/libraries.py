"""Import the slow libraries once, and beside the command if it is to have local workers."""

import gc
import importlib
import os
import sys

from hera_gencal.settings import Settings

START_METHOD = "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"
FOR_WORKERS = ("distributed", "pyuvdata", "scipy.linalg")


def load_libraries(settings: Settings, module: str = "hera_gencal.pipeline.run") -> None:
    """Import `module`, and spare its objects every garbage collection from now on."""
    if "pyuvdata" in sys.modules:
        return
    if settings.workers and sys.platform == "linux" and START_METHOD not in os.environ:
        _start_fork_server(module)
    gc.disable()
    try:
        importlib.import_module(module)
        # With a cluster, this process may never open a file.
        if not (settings.workers or settings.scheduler):
            importlib.import_module("pyuvdata")
    finally:
        gc.freeze()
        gc.enable()


def _start_fork_server(module: str) -> None:
    """Workers will be copies of a process that starts on its imports now, while we do ours."""
    from multiprocessing import forkserver

    os.environ[START_METHOD] = "forkserver"
    forkserver.set_forkserver_preload([module, *FOR_WORKERS])
    forkserver.ensure_running()
