"""`--pols`, and gains for times that drift: what the next step is handed."""

import json

import numpy as np
import pytest
from pyuvdata.utils import uvcalibrate

from hera_gencal import GencalError, apply_calibration, calibrate
from hera_gencal.cli.main import main
from hera_gencal.io.guard import offline
from tests.io.small_files import make_uvdata
from tests.pipeline import examples as ex

QUICK = {"model": "redcal", "threads": 1}


@pytest.mark.parametrize(("asked", "pol"), [("nn", "nn"), (["Jee"], "ee"), ("XX", "nn")])
def test_one_feed_gets_the_gains_that_it_gets_beside_the_other(asked, pol):
    data = ex.uvdata()
    data.telescope.set_feeds_from_x_orientation("north", feeds=["x", "y"])
    both, one = calibrate(data, **QUICK), calibrate(data, pols=asked, **QUICK)
    assert list(one.beams.pols) == list(one.flagged) == [pol]
    ex.assert_same(one.cal, both.cal.select(jones=[f"J{pol}"], inplace=False))


def test_apply_keeps_one_feed_of_four_polarizations_without_a_warning(caplog):
    data = make_uvdata()
    fit = calibrate(data, **QUICK)
    fit.cal.flag_array[:] = False  # the data are noise, and nothing was solved
    caplog.clear()
    caplog.set_level("WARNING", "hera_gencal")
    given = data, fit.cal.select(jones=["Jnn"], inplace=False), fit.beams
    one = apply_calibration(*given, pols="nn", all_baselines=True)
    assert one.get_pols() == ["nn"] and not caplog.text
    every = apply_calibration(data, fit.cal, fit.beams, all_baselines=True)
    np.testing.assert_array_equal(one.data_array[..., 0], every.data_array[..., 1])
    assert one.data_array.any()


def test_compare_and_its_outputs_hold_one_feed(tmp_path):
    path = ex.write(ex.uvdata(), tmp_path / "a.uvh5")
    flags = "--pols", "nn", "--model", "redcal", "--threads", "1", "--write_model"
    assert main(["compare", str(path), *flags]) == 0
    assert list(json.loads((tmp_path / "a.gen_compare.json").read_text())["pols"]) == ["nn"]
    for name in ("a.gen_vis.uvh5", "a.gen_model.uvh5"):
        assert ex.read_vis(tmp_path / name).get_pols() == ["nn"]


@pytest.mark.parametrize(("asked", "cause"), [("en", "cross hands"), ("nn", "no nn data, only ee")])
def test_a_feed_that_cannot_be_solved_is_refused(asked, cause):
    with pytest.raises(GencalError, match=cause):
        calibrate(ex.uvdata(n_pols=1), pols=asked, **QUICK)


def test_times_that_drift_give_gains_for_hera_cal_and_for_pyuvdata(tmp_path, capsys):
    from hera_cal.io import HERACal

    data = ex.uvdata(n_times=3, n_pols=1)
    data.time_array[data.time_array == data.time_array.max()] += 0.02 / 86400
    with offline():
        data.set_lsts_from_time_array()
    assert ex.run(ex.write(data, tmp_path / "a.uvh5"), "--model", "redcal", "--threads", "1") == 0
    assert "give pyuvdata the calh5, and hera_cal the calfits" in capsys.readouterr().err
    with offline():
        exact = ex.read_cal(tmp_path / "a.gen.calh5")
        assert not uvcalibrate(data, exact, inplace=False).flag_array.any()
        gains = HERACal(str(tmp_path / "a.gen.calfits")).read()[0]
    np.testing.assert_array_equal([gains[n, "Jee"] for n in exact.ant_array], ex.gains_of(exact))
