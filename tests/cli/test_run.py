"""`hera-gencal run` on one file: its outputs, its flags and its refusals."""

import subprocess
import sys

import numpy as np
import pytest

from hera_gencal import read_beams
from hera_gencal.pipeline.calibrate import outputs
from tests.pipeline import examples as ex

pytestmark = pytest.mark.usefixtures("brief_fits")

REDCAL = "--model", "redcal"


@pytest.fixture
def data(tmp_path):
    return ex.write(ex.uvdata(), tmp_path / "zen.uvh5")


def contents(folder):
    return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}


def test_outputs(data, tmp_path):
    before, out = data.read_bytes(), tmp_path / "out"
    assert ex.run(data, *REDCAL, "--write_model", "--outdir", out, "--ex_ants", 4) == 0
    suffixes = ".calfits", "_antennas.csv", "_beams.h5", "_model.uvh5", "_vis.uvh5"
    assert sorted(path.name for path in out.iterdir()) == [f"zen.gen{end}" for end in suffixes]
    assert data.read_bytes() == before
    cal = ex.read_cal(out / "zen.gen.calfits")
    for column in range(2):
        assert ex.flagged(cal, column) == [4]
        assert ex.gain_error(cal, ex.true_cal(), column) < 0.01
    assert np.all(cal.gain_array[4] == 1)
    assert cal.total_quality_array.mean() == pytest.approx(1, abs=0.05)
    assert 'ex_ants = ["4"]' in cal.history and "flagged antennas 4 (excluded)" in cal.history
    assert read_beams(out / "zen.gen_beams.h5").settings["write_model"] is True

    model, raw = ex.read_vis(out / "zen.gen_model.uvh5"), ex.uvdata()
    good = ~model.flag_array
    assert not good[ex.rows_of(raw, 4)].any() and good.mean() > 0.75
    assert np.std((model.data_array - raw.data_array)[good]) < 0.02 * np.std(raw.data_array[good])


def test_config_under_flags_and_exclusions(data, tmp_path):
    (tmp_path / "flags.yaml").write_text("ex_ants: [[3, Jee]]\nchannel_flags: [[10, 11]]\n")
    (tmp_path / "list.txt").write_text("7 Jnn  # loose cable\n")
    config = 'Model = "REDCAL"\r\nflag_nchan_low = 5\r\nflag_nchan_high = 1\r\ncalh5 = true\r\n'
    (tmp_path / "c.toml").write_text(config, encoding="utf-16")
    flags = "--config", tmp_path / "c.toml", "--flag_nchan_low", 2
    flags += "--a_priori_ex_ants_yaml", tmp_path / "flags.yaml"
    assert ex.run(data, *flags, "--ex_ants", 0, "9Jnn", tmp_path / "list.txt") == 0
    cal = ex.read_cal(tmp_path / "zen.gen.calh5")
    assert (ex.flagged(cal, 0), ex.flagged(cal, 1)) == ([0, 3], [0, 7, 9])
    assert np.flatnonzero(cal.flag_array.all(axis=(0, 2, 3))).tolist() == [0, 1, 10, 11, 23]


def test_uneven_channels_give_calh5(tmp_path, capsys):
    uneven = ex.uvdata().select(freq_chans=[0, 1, 2, 5, 9], inplace=False)
    assert ex.run(ex.write(uneven, tmp_path / "zen.uvh5"), *REDCAL) == 0
    assert ex.read_cal(tmp_path / "zen.gen.calh5").Nfreqs == 5
    assert "writing calh5" in capsys.readouterr().err


@pytest.mark.parametrize("what", ["data", "seed"])
def test_fully_flagged_input_lets_the_night_go_on(tmp_path, capsys, what):
    inputs = {"data": ex.uvdata(), "seed": ex.true_cal()}
    inputs[what].flag_array[:] = True
    inputs["seed"].write_calfits(str(tmp_path / "seed.calfits"))
    seed = ["--cal", tmp_path / "seed.calfits"] if what == "seed" else []
    assert ex.run(ex.write(inputs["data"], tmp_path / "zen.uvh5"), "--write_model", *seed) == 0
    assert "outputs are fully flagged" in capsys.readouterr().err
    cal = ex.read_cal(tmp_path / "zen.gen.calfits")
    assert cal.flag_array.all() and np.all(cal.gain_array == 1)
    for name in ("vis", "model"):
        assert ex.read_vis(tmp_path / f"zen.gen_{name}.uvh5").flag_array.all()


def bad_words(case, data):
    other = data.with_name("other.uvh5")
    if case == "truncated":
        other.write_bytes(data.read_bytes()[:50_000])
    elif case == "text":
        other.write_text("not visibilities")
    elif case == "no redundancy":
        ex.write(ex.uvdata().select(antenna_nums=[0, 1, 4], inplace=False), other)
    elif case == "other seed":
        seed = ex.true_cal()
        seed.freq_array += 50e6
        seed.write_calfits(str(data.with_name("seed.calfits")))
        return [data, "--cal", data.with_name("seed.calfits")]
    elif case == "exists":
        data.with_name("zen.gen_vis.uvh5").write_text("earlier")
        return [data]
    elif case == "other band":
        return [data, ex.write(ex.uvdata().select(freq_chans=range(8), inplace=False), other)]
    elif case == "twice":
        return [data, data]
    elif case == "key":
        other.write_text("max_memroy = 2")
        return [data, "--config", other]
    elif case.startswith("--"):
        return [data, *case.split()]
    return [other]


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("missing", "does not exist"),
        ("truncated", "truncated"),
        ("text", "not a visibility file"),
        ("no redundancy", "no redundancy"),
        ("other seed", "does not match"),
        ("exists", "--clobber"),
        ("other band", "frequencies differ"),
        ("twice", "both write"),
        ("key", "did you mean 'max_memory'"),
        ("--ex_ant 3", "did you mean --ex_ants"),
        ("--ex_ants three", "cannot read 'three'"),
        ("--flag_nchan_low 24", "leave none"),
        ("--model redcal --max_memory 100MB", "GB"),
        ("--model pixel --order 40", "GB"),
    ],
)
def test_refusals_are_one_line_and_leave_nothing(data, capsys, case, cause):
    words = bad_words(case, data)
    before = contents(data.parent)
    assert ex.run(*words) in (1, 2)
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert contents(data.parent) == before


@pytest.mark.parametrize("failure", [OSError(28, "full"), KeyboardInterrupt()])
def test_failure_in_mid_write_keeps_earlier_outputs(data, monkeypatch, failure):
    assert ex.run(data, *REDCAL) == 0
    before = contents(data.parent)

    def fail(*_):
        raise failure

    monkeypatch.setattr(outputs, "write_antenna_table", fail)
    assert ex.run(data, *REDCAL, "--clobber", "--ex_ants", 1) in (1, 130)
    assert contents(data.parent) == before


def imported_by(*words):
    code = "import sys; from hera_gencal.cli.main import main; assert main(sys.argv[1:]) == 0"
    command = [sys.executable, "-c", code + "; print(*sys.modules)", *map(str, words)]
    return set(subprocess.check_output(command, text=True).splitlines()[-1].split())


def test_help_imports_nothing_slow():
    assert not {"numpy", "numba", "pyuvdata"} & imported_by("run", "--help")


def test_run_needs_neither_hera_cal_nor_dask(data):
    assert not {"hera_cal", "distributed"} & imported_by("run", data, *REDCAL)
