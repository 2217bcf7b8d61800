import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from hera_gencal.errors import GencalError
from hera_gencal.io.write.atomic import check_outputs, output_path, staged_outputs
from tests.io.small_files import HERA_DATA

ROOT = Path(__file__).parents[2]

KILLED = """
import os, signal, sys
from hera_gencal.io.write.atomic import staged_outputs
with staged_outputs() as staging:
    for path in sys.argv[1:]:
        staging.path(path).write_text("half")
    os.kill(os.getpid(), signal.SIGKILL)
"""

# A limit on the size of files fails a write as a full disk does.
FULL_DISK = """
import resource, sys
from hera_gencal.errors import GencalError
from hera_gencal.io.write import applied, atomic
from hera_gencal.io.write import calibration
from hera_gencal.io.write import products
from hera_gencal.io.read.data.visibilities import ALL, open_visibilities
from tests.io.small_files import mixed_layout, random_gains

observation = open_visibilities(sys.argv[1])
layout = mixed_layout(observation)
data = observation.read(layout, ["ee"])["ee"]
cal = calibration.build_uvcal(observation, observation.antennas, random_gains(observation))
arguments = observation, layout, ["ee"]
writers = (
    lambda path: calibration.write_calibration(cal, path),
    lambda path: calibration.write_calibration(cal, path, calh5=True),
    lambda path: products.ModelWriter(path, *arguments).write("ee", ALL, ALL, data.vis),
    lambda path: applied.GroupVisWriter(path, observation, layout).write(
        ["ee"], ALL, ALL, data.vis[None], data.weights[None]
    ),
)
for writer in writers:
    with atomic.staged_outputs() as staging:
        writer(staging.path(sys.argv[2] + ".whole"))
        size = staging.path(sys.argv[2] + ".whole").stat().st_size
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for limit in (0, 3000, size // 10, size // 3, size // 2, size - 100):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
        try:
            with atomic.staged_outputs() as staging:
                writer(staging.path(sys.argv[2]))
        except GencalError as error:
            print(error)
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
"""


def run(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_names_replace_the_last_suffix():
    assert output_path("a/zen.1.2.uvh5", ".gen.calfits") == Path("a/zen.1.2.gen.calfits")
    assert output_path("a/zen.1.uvA/", ".gen.calfits", "b") == Path("b/zen.1.gen.calfits")


def test_outputs_that_must_not_be_written(tmp_path):
    data, old, link, new = (tmp_path / name for name in ("data", "old", "link", "deep/new"))
    data.touch()
    old.touch()
    link.symlink_to(data)
    check_outputs([old, new], [data], clobber=True)
    for outputs, clobber, cause in (
        ([old], False, "exists; use --clobber"),
        ([link], True, "is an input"),
        ([new, new], True, "would both write"),
        ([old / "x"], True, "is not a directory"),
        ([tmp_path], True, "it is a directory"),
    ):
        with pytest.raises(GencalError, match=cause):
            check_outputs(outputs, [data], clobber=clobber)


def test_a_failure_leaves_earlier_outputs_and_nothing_else(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), staged_outputs() as staging:
        staging.path(tmp_path / "a").write_text("new")
        staging.path(tmp_path / "b").write_text("new")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a": "old"}


def test_a_kill_leaves_only_hidden_files_which_the_next_run_clears(tmp_path):
    outputs = tmp_path / "a[1].calfits", tmp_path / "b.uvh5"
    outputs[0].write_text("old")
    assert run(KILLED, *outputs).returncode == -signal.SIGKILL
    left = contents(tmp_path)
    assert left.pop("a[1].calfits") == "old"
    assert [name[0] + Path(name).suffix for name in left] == ["..partial"] * 2
    with staged_outputs() as staging:
        for path in outputs:
            staging.path(path).write_text("new")
    assert contents(tmp_path) == {"a[1].calfits": "new", "b.uvh5": "new"}


def test_an_interrupt_cannot_split_the_renames(tmp_path, monkeypatch):
    rename = Path.replace

    def interrupted(source, target):
        os.kill(os.getpid(), signal.SIGINT)
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), staged_outputs() as staging:
        for name in "ab":
            staging.path(tmp_path / name).write_text("new")
    signal.signal(signal.SIGINT, previous)
    assert contents(tmp_path) == {"a": "new", "b": "new"}


def test_a_full_disk_gives_one_message_from_every_writer(tmp_path):
    output = tmp_path / "out"
    output.write_text("old")
    done = run(FULL_DISK, HERA_DATA / "zen.2458098.43124.downsample.uvh5", output)
    assert (done.returncode, done.stderr) == (0, "")
    causes = [line.removeprefix(f"Cannot write {output}: ") for line in done.stdout.splitlines()]
    assert len(causes) == 24
    assert set(causes) <= {"File too large.", "the disk is full, or a quota is reached."}
    assert output.read_text() == "old"
    assert {path.name for path in tmp_path.iterdir()} == {"out", "out.whole"}
