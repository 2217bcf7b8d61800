"""What HERA's pipelines really hold, through the command line."""

import os
import tomllib
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyuvdata.utils import uvcalibrate

from hera_gencal import calibrate, read_beams
from hera_gencal.io.guard import offline
from tests.pipeline import examples as ex

REDCAL = "--model", "redcal", "--threads", 1
SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture
def path(tmp_path):
    return ex.write(ex.uvdata(n_pols=1), tmp_path / "zen.uvh5")


def gains(path):
    return ex.read_cal(path.with_suffix(".gen.calfits"))


def noise_like(data, autos_too, seed=0):
    rows = (data.ant_1_array != data.ant_2_array) | autos_too
    noise = np.random.default_rng(seed).normal(size=(*data.data_array.shape, 2)).view(complex)
    data.data_array[rows] = noise[rows, ..., 0]
    data.data_array.imag[data.ant_1_array == data.ant_2_array] = 0
    return data


def test_reversed_uvws_give_the_clean_gains_and_a_model_in_the_files_own_sign(path, tmp_path):
    data = ex.uvdata(n_pols=1)
    data.uvw_array, data.data_array = -data.uvw_array, data.data_array.conj()
    other = ex.write(data, tmp_path / "reversed.uvh5")
    assert ex.run(path, *REDCAL) == ex.run(other, *REDCAL, "--write_model") == 0
    ex.assert_same(gains(other), gains(path))
    model = ex.read_vis(tmp_path / "reversed.gen_model.uvh5")
    residual = (model.data_array - data.data_array)[~model.flag_array]
    assert np.abs(residual).mean() < 0.03 * np.abs(model.data_array).mean()


def test_a_diff_file_is_named_flagged_and_kept_out_of_the_fit(tmp_path, capsys, brief_fits):
    sky = ex.write(ex.uvdata(perfect=False, n_pols=1), tmp_path / "zen.sum.uvh5")
    diff = ex.write(noise_like(ex.read_vis(sky), True), tmp_path / "zen.diff.uvh5")
    flags = "--model", "taylor", "--order", 0, "--threads", 1
    assert ex.run(sky, *flags, "--outdir", tmp_path / "alone") == ex.run(sky, diff, *flags) == 0
    assert "zen.diff.uvh5, ee: it holds noise and no sky" in capsys.readouterr().err
    assert gains(diff).flag_array.all()
    alone, both = (read_beams(d / "zen.sum.gen_beams.h5") for d in (tmp_path / "alone", tmp_path))
    np.testing.assert_allclose(both.pols["ee"].readout, alone.pols["ee"].readout, atol=1e-5)


@pytest.mark.parametrize("seeded", [False, True])
@pytest.mark.parametrize("n_times", [1, 2])
def test_noise_under_healthy_autocorrelations_is_told_from_a_faint_sky(n_times, seeded):
    kind = {"n_pols": 1, "snr": 1}
    data, cal = ex.uvdata(**kind), ex.true_cal(**kind) if seeded else None
    data.select(times=np.unique(data.time_array)[:n_times], run_check=False)
    assert calibrate(data, cal, model="redcal").flagged["ee"] == {}
    result = calibrate(noise_like(data, False), cal, model="redcal")
    assert set(result.flagged["ee"].values()) == {"no sky"} and result.cal.flag_array.all()


def test_long_and_accented_names_give_calfits_that_serves_again_as_a_seed(tmp_path):
    data = ex.uvdata(n_pols=1)
    data.telescope.antenna_names = [f"station_{n:03d}" for n in data.telescope.antenna_numbers]
    path = ex.write(data, tmp_path / "zen.uvh5")
    with h5py.File(path, "r+") as file:
        del file["Header/telescope_name"]
        file["Header/telescope_name"] = np.bytes_("R\u00e9seau".encode())
    assert ex.run(path, *REDCAL, "--write_model") == 0
    assert ex.read_vis(tmp_path / "zen.gen_vis.uvh5").telescope.name == "R\u00e9seau"
    with offline():
        assert not uvcalibrate(ex.read_vis(path), gains(path), inplace=False).flag_array.any()
    ex.assert_same(calibrate(path, tmp_path / "zen.gen.calfits", model="redcal").cal, gains(path))


def test_cuts_limit_the_solve_alone(path, tmp_path):
    assert ex.run(path, *REDCAL, "--outdir", tmp_path / "all") == 0
    assert ex.run(path, *REDCAL, "--min_bl_cut", 15, "--max_bl_cut", 55, "--write_model") == 0
    whole, cut = (ex.read_vis(d / "zen.gen_vis.uvh5") for d in (tmp_path / "all", tmp_path))
    assert sorted(cut.get_antpairs()) == sorted(whole.get_antpairs())
    with offline():
        calibrated = uvcalibrate(ex.read_vis(path), gains(path), inplace=False)
    for pair in cut.get_antpairs():
        error = np.abs(cut.get_data(pair) - calibrated.get_data(pair)).mean()
        assert error < 0.05 * np.abs(cut.data_array).mean()
        np.testing.assert_allclose(cut.get_nsamples(pair), whole.get_nsamples(pair), rtol=0.02)
    model, data = ex.read_vis(tmp_path / "zen.gen_model.uvh5"), ex.read_vis(path)
    cross = data.ant_1_array != data.ant_2_array
    residual = np.abs(model.data_array - data.data_array)[cross].mean(axis=(1, 2))
    assert residual.max() < 0.05 * np.abs(data.data_array[cross]).mean()


def test_antennas_that_the_seed_solved_are_kept():
    path = ex.HERA_DATA / "zen.2459122.30030.sum.single_time.uvh5"
    settings = {"model": "redcal", "max_rerun": 1, "threads": 1}
    seed = calibrate(path, max_dims=4, **settings)
    assert ex.flagged(calibrate(path, seed.cal, **settings).cal) == ex.flagged(seed.cal)
    fewer = calibrate(path, seed.cal, max_dims=2, **settings)
    assert len(ex.flagged(fewer.cal)) > len(ex.flagged(seed.cal))


@pytest.mark.parametrize(("array", "cause"), [("nsample", "nsample is 0"), ("data", "are zero")])
def test_weightless_data_are_named(tmp_path, capsys, array, cause):
    data = ex.uvdata(n_pols=1)
    getattr(data, f"{array}_array")[:] = 0
    assert ex.run(ex.write(data, tmp_path / "zen.uvh5"), *REDCAL) == 0
    assert cause in capsys.readouterr().err


def test_no_setting_or_old_output_passes_in_silence(path, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bad_ants").write_text("3\n5\n")
    Path("s.toml").write_text("ex_ants = [1]\neffort = 2\nEffort = 3\n")
    flags = "--ex_ants", "bad_ants", "--ex_ants", 7, 999, "--config", "s.toml", "--threads", 2
    assert ex.run(path, *flags, *REDCAL, "--write_model") == 0
    assert ex.flagged(gains(path)) == [3, 5, 7]
    log = capsys.readouterr().err
    for words in (
        "sets effort more than once",
        "--ex_ants replaces ex_ants = [1]",
        "--threads is given more than once",
        "--effort has no effect",
        "have no data: [999]",
    ):
        assert words in log
    assert "earlier run" not in log
    assert ex.run(path, *REDCAL, "--clobber", "--calh5") == 0
    old = f"not replaced: {tmp_path}/zen.gen.calfits, {tmp_path}/zen.gen_model.uvh5\n"
    assert old in capsys.readouterr().err


def test_a_header_too_large_for_the_memory_is_refused_unread(path, capsys):
    with h5py.File(path, "r+") as file:
        for key in "time_array", "ant_1_array", "ant_2_array", "integration_time":
            del file["Header"][key]
            file["Header"].create_dataset(key, (11_000_000,), "i8", chunks=True)
    tracemalloc.start()
    status = ex.run(path, "--max_memory", "0.6GB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert status == 1 and "needs over 2.60 GB" in capsys.readouterr().err
    assert peak < 30e6


def test_hera_opm_builds_the_workflow(tmp_path):
    from hera_opm.mf_tools import build_analysis_makeflow_from_config

    stanza = (SCRIPTS / "gencal.toml").read_text()
    before = tomllib.loads(stanza)["GENCAL"]["prereqs"]
    (tmp_path / "night.toml").write_text(
        f'[Options]\nmakeflow_type = "analysis"\npath_to_do_scripts = "{SCRIPTS}"\n'
        f'base_mem = 8000\nbase_cpu = 1\n[WorkFlow]\nactions = ["{before}", "GENCAL"]\n'
        f'[{before}]\nargs = "{{basename}}"\n{stanza}'
    )
    name = "zen.2459122.30030.sum.uvh5"
    build_analysis_makeflow_from_config(
        [str(tmp_path / name)], str(tmp_path / "night.toml"), work_dir=str(tmp_path)
    )
    rules = (tmp_path / "night.mf").read_text().splitlines()
    assert f"{name}.{before}.out" in next(r for r in rules if r.startswith(f"{name}.GENCAL.out:"))
    wrapper = (tmp_path / f"wrapper_{name}.GENCAL.sh").read_text()
    assert f"{SCRIPTS}/do_GENCAL.sh {name} .omni.calfits none none" in wrapper
    assert os.access(SCRIPTS / "do_GENCAL.sh", os.X_OK)
