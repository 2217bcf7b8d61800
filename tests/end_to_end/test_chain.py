"""A beam model between hera_cal's own scripts."""

import numpy as np

from tests.end_to_end.dishes import observation, seed
from tests.pipeline import examples as ex
from tests.pipeline.test_hera_cal import hera_script

KIND = {"n_times": 4}


def test_omnical_then_us_then_smoothing_and_applying(tmp_path, beams):
    data = ex.write(observation(**KIND), tmp_path / "zen.uvh5")
    paths = {name: tmp_path / f"zen.{name}.calfits" for name in ("omni", "gen", "smooth")}
    hera_script("redcal_run.py", data, "--oc_maxiter", 100, "--ex_ants", 3)
    assert ex.run(data, "--cal", paths["omni"], "--beams", beams) == 0
    names = "--infile_replace", ".gen.", "--outfile_replace", ".smooth."
    hera_script("smooth_cal_run.py", paths["gen"], *names)
    out = tmp_path / "out.uvh5"
    hera_script("apply_cal.py", data, out, "--new_cal", paths["gen"])

    omni, ours, smooth = map(ex.read_cal, paths.values())
    assert ex.flagged(omni) == ex.flagged(ours) == ex.flagged(smooth) == [3]
    assert np.isfinite(smooth.gain_array).all()
    assert np.median(ours.total_quality_array) < 0.8 * np.median(omni.total_quality_array)
    assert ex.gain_error(ours, seed(**KIND)) < ex.gain_error(omni, seed(**KIND))

    # The overall scale and phase, and the phase slopes, are still omnical's.
    live = np.arange(19) != 3
    change = np.log(ours.gain_array / omni.gain_array)[live].reshape(18, -1)
    plane = np.column_stack([np.ones(18), ex.LAYOUT.positions[live, :2] / 30])
    assert np.abs(change.real.mean(axis=0)).max() < 1e-3
    assert np.abs(np.linalg.lstsq(plane, change.imag)[0]).max() < 1e-3

    applied, gains = ex.read_vis(out), ex.gains_of(ours)
    expected = ex.read_vis(data).get_data(4, 9) / (gains[4] * gains[9].conj())
    np.testing.assert_allclose(applied.get_data(4, 9), expected, rtol=1e-4)
    assert applied.get_flags(3, 9).all()
