"""A small night as HERA sees it, from matvis and hera_sim, with the shipped defaults."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from hera_gencal import GencalError, calibrate, read_beams
from hera_gencal.gains.reference import echo_logs
from scripts.benchmarks.yardstick import contest
from scripts.benchmarks.yardstick.beam import beam_file
from scripts.benchmarks.yardstick.night import Options, simulate_night
from scripts.benchmarks.yardstick.sky import known_sky
from tests.io.test_sky import catalogue
from tests.pipeline import examples as ex

pytestmark = pytest.mark.filterwarnings("ignore")  # those of the simulators and of hera_cal

SMALL = Options(seed=0, antennas=37, times=6, channels=32)


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("skies")


@pytest.fixture(scope="module")
def coupled(cache, tmp_path_factory):
    """A coupled night's folder, and its figures given a rough sky and HERA's beam."""
    night = simulate_night(replace(SMALL, coupling=0.01), cache)
    folder = tmp_path_factory.mktemp("coupled")
    redcal = contest.write_night(night, folder)
    flags = [*contest.write_sky(night, folder), "--fiducial", str(beam_file())]
    return folder, contest.figures(night, contest.run_ours(night, folder, flags), redcal)


def test_without_coupling_the_defaults_do_no_harm(cache, tmp_path):
    night = simulate_night(SMALL, cache)
    redcal = contest.write_night(night, tmp_path)
    figures = contest.figures(night, contest.run_ours(night, tmp_path, []), redcal)
    assert figures["gen_vis leakage / redcal's"] < 1.5
    assert figures["calfits leakage / redcal's"] < 1.2
    assert figures["/ redcal's"] < 0.5
    assert figures["flagged %"] == figures["coupling %"] == 0


def test_coupling_is_undone_and_the_pointing_found(coupled):
    figures = coupled[1]
    assert figures["smoothed redcal's leakage / apply's"] > 5
    assert figures["coupling %"] == pytest.approx(1, rel=0.25)
    assert figures["pointing deg"] < 0.12 and figures["within 2 bars %"] > 80
    assert figures["/ redcal's"] < 0.5


@pytest.mark.parametrize(("crosstalk", "least"), [(0.0, 5), (1e-4, 1), (1e-3, 1)])
def test_cable_echoes_and_crosstalk_do_not_pass_for_coupling(cache, tmp_path, crosstalk, least):
    options = replace(SMALL, coupling=0.01, reflections=0.01, crosstalk=crosstalk)
    redcal = contest.write_night(night := simulate_night(options, cache), tmp_path)
    flags = ["--model", "redcal", "--coupling", "on", "--max_rerun", "1"]
    ours = contest.run_ours(night, tmp_path, flags)
    figures, frame = contest.figures(night, ours, redcal), ours.beams.nights[0].gains
    assert figures["smoothed redcal's leakage / apply's"] > least
    found = echo_logs(frame.echoes, frame.echo_delays, night.freqs)
    assert np.median(np.std(found - np.log(night.feeds["ee"].echoes[:, 0]), axis=1)) < 0.001


def test_the_beam_file_holds_the_whole_instrument(coupled, tmp_path):
    folder, beams = coupled[0], shutil.copy(coupled[0] / "night.gen_beams.h5", tmp_path)
    stored = read_beams(beams).pols["ee"]
    assert stored.coupling is not None and stored.fits["template"].sky is not None
    again = calibrate(folder / "night.uvh5", folder / "seed.calh5", beams=beams).cal
    ex.assert_same(again, ex.read_cal(folder / "night.gen.calfits"))


@pytest.mark.usefixtures("brief_fits")
def test_a_wrong_sky_is_not_used_and_one_that_never_rises_is_refused(coupled):
    inputs = coupled[0] / "night.uvh5", coupled[0] / "seed.calh5"
    quick = {"coupling": "off", "fiducial": beam_file(), "effort": 0.3}
    beams = calibrate(*inputs, sky_model=known_sky(0, 7.0), **quick).beams.pols["ee"]
    assert beams.decisions[0].startswith("sky model: not used")
    assert (beams.readout_errors[:, :2] > np.abs(beams.readout[:, :2])).all()
    with pytest.raises(GencalError, match="is above the horizon"):
        calibrate(*inputs, sky_model=[catalogue([1.0], dec=80.0)], **quick)
