"""A run that is killed while it writes."""

import signal
import subprocess
import sys

import pytest

from tests.end_to_end.dishes import observation
from tests.pipeline import examples as ex

# The command line, which signals itself half-way through the antenna table, its last output.
DYING = """
import os, sys
from hera_gencal.cli.main import main
from hera_gencal.pipeline.calibrate import outputs

def die(path, *_):
    path.write_text("half a table")
    os.kill(os.getpid(), int(sys.argv[1]))

outputs.write_antenna_table = die
sys.exit(main(sys.argv[2:]))
"""


def visible(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 130)])
def test_earlier_outputs_survive_and_the_next_run_tidies_up(tmp_path, number, status):
    words = [ex.write(observation(), tmp_path / "zen.uvh5"), "--model", "redcal", "--clobber"]
    assert ex.run(*words) == 0
    before = visible(tmp_path)

    words += ["--ex_ants", "3", "--write_model"]
    command = [sys.executable, "-c", DYING, str(int(number)), "run", *words]
    killed = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert killed.returncode == status and "Traceback" not in killed.stderr
    assert visible(tmp_path) == before
    assert any(tmp_path.glob(".*")) == (number == signal.SIGKILL)

    assert ex.run(*words) == 0
    assert ex.flagged(ex.read_cal(tmp_path / "zen.gen.calfits")) == [3]
    assert set(visible(tmp_path)) == {*before, "zen.gen_model.uvh5"}
    assert not any(tmp_path.glob(".*"))
