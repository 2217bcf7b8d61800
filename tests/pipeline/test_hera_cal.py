"""Agreement with hera_cal, real observations, and our place between its scripts."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hera_cal import io as hera_io
from hera_cal import redcal
from pyuvdata.utils import uvcalibrate

from hera_gencal import GencalError, calibrate, read_beams
from hera_gencal.redcal.seed.firstcal import firstcal
from tests.pipeline import examples as ex
from tests.solver.redundant_arrays import redundancy_error

pytestmark = pytest.mark.usefixtures("brief_fits")

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture(scope="module")
def theirs(tmp_path_factory):
    path = ex.write(ex.uvdata(n_pols=1), tmp_path_factory.mktemp("hera") / "zen.uvh5")
    file = hera_io.HERAData(str(path))
    data, _, _ = file.read()
    reds = redcal.get_reds(file.data_antpos, pols=file.pols)
    meta, solution = redcal.redundantly_calibrate(data, reds, oc_conv_crit=1e-10, oc_maxiter=2000)
    return path, meta, solution


def stack(by_antenna):
    return np.array([by_antenna[antenna, "Jee"] for antenna in ex.LAYOUT.antennas])


def test_redcal_model_is_omnical(theirs):
    path, meta, solution = theirs
    cal = calibrate(path, model="redcal").cal
    assert not cal.flag_array.any()
    assert redundancy_error(ex.LAYOUT, ex.gains_of(cal), stack(solution.gains)) < 1e-4
    np.testing.assert_allclose(cal.total_quality_array[..., 0].T, meta["chisq"]["Jee"], rtol=2e-3)
    ours, per_antenna = cal.quality_array[..., 0].transpose(0, 2, 1), stack(meta["chisq_per_ant"])
    assert np.median(np.abs(ours / per_antenna - 1)) < 0.05


def test_firstcal_phases_are_as_good_as_hera_cals(theirs):
    (simulation,) = ex.simulations(n_pols=1)
    ours = firstcal(simulation.data, ex.LAYOUT).gains(simulation.data.freqs)
    gains = ours, stack(theirs[1]["fc_gains"]), simulation.truth.gains
    ours, hera_cals, truth = (np.exp(1j * np.angle(g)) for g in gains)
    # hera_cal fits only delays and flips, so it is the turn across the band that must agree.
    turns = [g[..., -1:] / g[..., :1] for g in (ours, hera_cals)]
    assert redundancy_error(ex.LAYOUT, *turns) < 0.02
    errors = [redundancy_error(ex.LAYOUT, g, truth) for g in (ours, hera_cals)]
    assert errors[0] < min(errors[1], 0.005)


def test_real_file_has_its_dead_antennas_found(tmp_path, capsys):
    assert ex.run(ex.REAL, "--model", "redcal", "--outdir", tmp_path) == 0
    cal = ex.read_cal(tmp_path / "zen.2457999.76839.xx.HH.gen.calfits")
    assert ex.flagged(cal) == [51, 55, 69, 70, 85]
    assert (cal.flag_array.mean(axis=(1, 2, 3)) < 0.1).sum() == 25
    log = capsys.readouterr().err
    dead = next(line for line in log.splitlines() if "(dead)" in line)
    assert all(str(antenna) in dead.partition("flagged")[2] for antenna in (51, 69, 70, 85))
    assert "the Sun is up" in log


@pytest.mark.parametrize(
    ("data", "seed"),
    [
        ("zen.2458098.43124.downsample.uvh5", "zen.2458098.43124.downsample.omni.calfits"),
        (
            "test_input/zen.2458098.45361.HH.uvh5_downselected",
            "zen.2458098.45361.HH.omni.calfits_downselected",
        ),
    ],
)
def test_real_files_with_and_without_their_omnical(data, seed):
    data, seed = ex.HERA_DATA / data, ex.HERA_DATA / "test_input" / seed
    band = {"model": "redcal", "flag_nchan_low": 16, "flag_nchan_high": 32}
    seeded = calibrate(data, seed, **band).cal
    alone = calibrate(data, ex_ants=ex.flagged(seeded), **band).cal
    both = (alone.total_quality_array > 0) & (seeded.total_quality_array > 0)
    both &= (alone.flag_array == seeded.flag_array).all(axis=0)
    assert both.sum() > 100
    ratio = alone.total_quality_array[both] / seeded.total_quality_array[both]
    assert np.median(np.abs(ratio - 1)) < 0.01


@pytest.mark.parametrize("name", ["single_time", "bda.downsampled"])
def test_real_files_with_extra_degeneracies(name):
    path = ex.HERA_DATA / f"zen.2459122.30030.sum.{name}.uvh5"
    result = calibrate(path, model="redcal")
    assert not result.cal.flag_array.all()
    assert "not redundant enough" in result.flagged["ee"].values()


def test_redcal_runs_defaults_on_the_real_file():
    strict = calibrate(ex.REAL, model="redcal", ant_z_thresh=4).flagged["ee"]
    assert [antenna for antenna, why in strict.items() if why != "dead"] == [13, 38]
    assert calibrate(ex.REAL, solar_horizon=0).cal.flag_array.all()


def hera_script(name, *words):
    """In its own process, since hera_cal's scripts replace the root logger and trace memory."""
    subprocess.run([Path(sys.executable).with_name(name), *map(str, words)], check=True)


def test_between_hera_cals_scripts(tmp_path):
    data = ex.write(ex.uvdata(n_times=4, n_pols=1), tmp_path / "zen.uvh5")
    hera_script("redcal_run.py", data, "--oc_maxiter", 100, "--max_rerun", 1)
    (tmp_path / "settings.toml").write_text('model = "redcal"\n')
    stanza = tomllib.loads((SCRIPTS / "gencal.toml").read_text())
    options = stanza["GENCAL_OPTS"] | {"config": str(tmp_path / "settings.toml")}
    arguments = [options[word[:-1].partition(":")[2]] for word in stanza["GENCAL"]["args"][1:]]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    task = [shutil.which("bash"), SCRIPTS / "do_GENCAL.sh", data, *arguments]
    subprocess.run(task, check=True, env=os.environ | {"PATH": path})

    ours = tmp_path / "zen.gen.calfits"
    cal, seed = ex.read_cal(ours), ex.read_cal(tmp_path / "zen.omni.calfits")
    ex.assert_same(cal, seed, 2e-3)  # degeneracies included
    gains, _, _, _ = hera_io.HERACal(str(ours)).read()
    np.testing.assert_allclose(stack(gains), ex.gains_of(cal))
    assert read_beams(tmp_path / "zen.gen_beams.h5").settings["model"] == "redcal"

    hera_script("apply_cal.py", data, tmp_path / "out.uvh5", "--new_cal", ours)
    applied = ex.read_vis(tmp_path / "out.uvh5")
    expected = uvcalibrate(ex.read_vis(data), cal, inplace=False)
    np.testing.assert_allclose(applied.data_array, expected.data_array, rtol=1e-4)
    groups = ex.read_vis(tmp_path / "zen.gen_vis.uvh5")
    pair = groups.get_antpairs()[0]
    scatter = np.std(groups.get_data(pair) - applied.get_data(pair))
    assert scatter < 0.05 * np.abs(applied.get_data(pair)).mean()

    names = "--infile_replace", ".gen.", "--outfile_replace", ".smooth."
    hera_script("smooth_cal_run.py", ours, *names, "--time_scale", 100)
    smooth = ex.read_cal(tmp_path / "zen.smooth.calfits")
    assert np.isfinite(smooth.gain_array).all() and not smooth.flag_array.all()


def test_calibrate_refuses_a_calfits_as_data():
    with pytest.raises(GencalError, match="calibration solutions"):
        calibrate(ex.HERA_DATA / "test_input" / "zen.2458098.43124.downsample.omni.calfits")
