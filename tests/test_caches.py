"""An install and a home that cannot be written. A file in a folder's place stops even root."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hera_gencal

KERNEL = """
from hera_gencal.numerics.lanes import kernel

@kernel
def double(x):
    return 2 * x
"""
SCRIPT = """
import numba, subprocess, sys
from hera_gencal.numerics.twice import double
assert double(21) == 42
if sys.argv[1:]:
    subprocess.run([sys.executable, "-c", "import hera_gencal.caches as c; c.prepare_caches()"])
    import matplotlib
    assert matplotlib.get_configdir().startswith(sys.argv[1])
"""


@pytest.mark.parametrize("mode", [0o700, 0o777], ids=["private", "open to others"])
def test_kernels_run_and_the_variable_is_named_once(tmp_path, mode):
    copy, source = tmp_path / "hera_gencal", Path(hera_gencal.__file__).parent
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "numerics" / "twice.py").write_text(KERNEL)
    (copy / "numerics" / "__pycache__").touch()
    (tmp_path / "home").touch()
    folder = tmp_path / f"hera_gencal-{os.getuid()}"
    folder.mkdir()
    folder.chmod(mode)
    env = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path), "PYTHONPATH": str(tmp_path)}
    words = [sys.executable, "-c", SCRIPT, *[str(folder)] * (mode == 0o700)]
    done = subprocess.run(words, env=env, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("NUMBA_CACHE_DIR") == done.stderr.count("\n") == 1
    assert bool(list(folder.rglob("*.nbi"))) == (mode == 0o700)
