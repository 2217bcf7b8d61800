"""Several files: one fit, resuming, and a Dask cluster on loopback."""

import logging
import os
import signal
from pathlib import Path

import numpy as np
import pytest

from hera_gencal import calibrate
from hera_gencal.pipeline import night
from hera_gencal.pipeline.learn import fitting
from hera_gencal.pipeline.run import run_files
from hera_gencal.settings import Settings
from hera_gencal.terms.beams import learning
from tests.pipeline import examples as ex

pytestmark = pytest.mark.usefixtures("brief_fits")

KIND = {"perfect": False, "n_times": 6, "n_freqs": 4, "n_pols": 1, "snr": 10}
PIXEL = {"model": "pixel", "order": 1, "effort": 0.3}
FLAGS = [word for name, value in PIXEL.items() for word in (f"--{name}", value)]


def split(whole):
    times = np.unique(whole.time_array).reshape(3, 2)
    return [whole.select(times=pair, inplace=False) for pair in times]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    for k, seed in enumerate(split(ex.true_cal(**KIND))):
        seed.write_calfits(str(folder / f"zen.{k}.omni.calfits"))
    parts = split(ex.uvdata(**KIND))
    return [ex.write(part, folder / f"zen.{k}.uvh5") for k, part in enumerate(parts)]


@pytest.fixture(scope="module")
def seeds(files):
    return [path.with_suffix(".omni.calfits") for path in reversed(files)]


@pytest.fixture(scope="module")
def done(files, seeds):
    assert ex.run(*files, *FLAGS, "--cal", *seeds, "--outdir", files[0].parent / "out") == 0
    return files[0].parent / "out"


def gains_in(folder):
    first, *rest = (ex.read_cal(path) for path in sorted(folder.glob("*.gen.calfits")))
    return first.fast_concat(rest, "time", run_check=False) if rest else first


def test_files_give_what_their_concatenation_gives(done):
    whole = calibrate(ex.uvdata(**KIND), ex.true_cal(**KIND), beams=done / "zen.0.gen_beams.h5")
    ex.assert_same(gains_in(done), whole.cal)
    names = [f"zen.{k}.gen{end}" for k in range(3) for end in (".calfits", "_vis.uvh5")]
    names += ["zen.0.gen_antennas.csv", "zen.0.gen_beams.h5"]
    assert sorted(path.name for path in done.iterdir()) == sorted(names)


def test_the_beams_see_the_same_sample_of_files_as_of_one(files, seeds, tmp_path, monkeypatch):
    seen = []

    def record(sample, start, *_):
        seen.append((sample.vis, sample.weights, start))

    monkeypatch.setattr(learning, "core_sample", record)
    few = {"effort": 0.005, "max_rerun": 1}
    run_files(files[::-1], Settings(cal=seeds, outdir=tmp_path, **few))
    calibrate(ex.uvdata(**KIND), ex.true_cal(**KIND), **few)
    assert seen[0][0].shape[1] > 2
    for of_files, of_one in zip(*seen, strict=True):
        np.testing.assert_allclose(of_files, of_one, rtol=1e-5)


def test_files_may_differ(tmp_path, done):
    parts = split(ex.uvdata(**KIND))
    parts[0].flag_array[:] = True
    ex.kill_antenna(parts[1], 7)
    parts[2].select(antenna_nums=range(1, 19))
    paths = [ex.write(part, tmp_path / f"zen.{k}.uvh5") for k, part in enumerate(parts)]
    assert ex.run(*paths, "--beams", done / "zen.0.gen_beams.h5") == 0
    cals = [ex.read_cal(path.with_suffix(".gen.calfits")) for path in paths]
    assert [ex.flagged(cal) for cal in cals] == [list(range(19)), [7], []]
    assert not list(tmp_path.glob("*beams*"))
    # Seeded by firstcal, each on its own, the files still share their degeneracies.
    live = np.arange(1, 19) != 7
    step = cals[2].gain_array[live] / cals[1].gain_array[1:][live]
    assert np.abs(np.angle(step)).mean() < 0.1


@pytest.mark.parametrize("stage", ["_store_gains", "_finish_file"])
def test_an_interrupted_night_resumes(files, seeds, done, tmp_path, monkeypatch, capsys, stage):
    beams = FLAGS if stage == "_finish_file" else ["--beams", done / "zen.0.gen_beams.h5"]
    words, task = [*files, *beams, "--cal", *seeds, "--outdir", tmp_path], getattr(night, stage)

    def interrupted(shared, item, threads):
        if item.table == "gains-2":
            raise KeyboardInterrupt
        task(shared, item, threads)

    def stamps():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("zen*")}

    with monkeypatch.context() as patch:
        patch.setattr(night, stage, interrupted)
        assert ex.run(*words) == 130
    assert "add --resume" in capsys.readouterr().err
    finished = stamps()
    assert len(finished) == (4 if stage == "_finish_file" else 0)
    monkeypatch.delattr(night, "screen_and_fit")
    assert ex.run(*words, "--resume") == 0
    ex.assert_same(gains_in(tmp_path), gains_in(done))
    assert finished.items() < stamps().items() and not list(tmp_path.glob(".*"))

    finished = stamps()
    assert ex.run(*words, "--resume") == 0
    assert ex.run(*words, "--resume", "--ex_ants", 3) == 1  # another run's outputs
    assert stamps() == finished


def test_a_cluster_that_loses_a_worker(files, seeds, done, tmp_path, monkeypatch):
    from distributed import LocalCluster

    ended, out, own_pid = tmp_path / "ended", tmp_path / "out", os.getpid()

    def end_the_worker_once(shared, item, threads):
        assert os.getpid() != own_pid
        if item.table == "gains-1" and not ended.exists():
            ended.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        night._store_gains(shared, item, threads)  # a worker's own module is not patched

    monkeypatch.setattr(night, "_store_gains", end_the_worker_once)
    quiet = {"dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster:
        settings = Settings(cal=seeds, outdir=out, scheduler=cluster.scheduler_address, **PIXEL)
        run_files(files, settings)
    assert ended.exists()
    ex.assert_same(gains_in(out), gains_in(done))
    assert not list(out.glob(".*"))


def test_workers_share_one_file(files, done, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = files[0], "--beams", done / "zen.0.gen_beams.h5", "--write_model"
    words += "--nInt_to_load", 1, "--outdir"
    assert ex.run(*words, "alone") == ex.run(*words, "shared", "--workers", 1) == 0
    folders = Path("alone"), Path("shared")
    ex.assert_same(*map(gains_in, folders))
    for name in ("zen.0.gen_vis.uvh5", "zen.0.gen_model.uvh5"):
        alone, shared = (ex.read_vis(folder / name).data_array for folder in folders)
        assert alone.any()
        np.testing.assert_allclose(shared, alone, atol=1e-4 * np.abs(alone).max())


@pytest.mark.parametrize("workers", [2, 3], ids=["one each", "one to spare"])
def test_each_feed_is_learned_on_a_worker_of_its_own(workers, tmp_path, monkeypatch):
    from distributed import LocalCluster, get_worker

    parts = split(ex.uvdata(**KIND | {"n_pols": 2}))[:2]
    paths = [ex.write(part, tmp_path / f"zen.{k}.uvh5") for k, part in enumerate(parts)]
    settings = {"model": "taylor", "effort": 0.1, "max_rerun": 1, "gauge": "none"}

    learn = fitting._learn_feed

    def learn_and_sign(job, feed, runner):
        (tmp_path / f"{get_worker().name}.{type(runner).__name__}").touch()
        return learn(job, feed, runner)

    run_files(paths, Settings(outdir=tmp_path / "alone", **settings))
    monkeypatch.setattr(fitting, "_learn_feed", learn_and_sign)
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, threads_per_worker=1, processes=False, **local) as ours:
        run_files(paths, Settings(outdir=tmp_path, scheduler=ours.scheduler_address, **settings))
    assert len(list(tmp_path.glob("*.Threads" if workers == 2 else "*.Cluster"))) == 2
    ex.assert_same(gains_in(tmp_path), gains_in(tmp_path / "alone"))
