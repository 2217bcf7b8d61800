"""hera_cal's absolute calibration, on the output of `apply --uncalibrated`."""

import numpy as np
import pytest
from hera_cal.abscal import post_redcal_abscal_run
from pyuvdata.utils import uvcalibrate

from hera_gencal.io.guard import offline
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from tests.pipeline import examples as ex
from tests.pipeline.test_apply import apply, rms
from tests.pipeline.test_coupling import night

EXCLUDED = 3


@pytest.mark.filterwarnings("ignore")  # hera_cal's
def test_abscal_does_not_put_the_coupling_back_into_the_gains(tmp_path):
    coupled, clean = night(0.01), night(0)
    raw = ex.write(to_uvdata(coupled), tmp_path / "zen.uvh5")
    sky = uvcalibrate(to_uvdata(clean), to_uvcal(clean), inplace=False)
    sky.vis_units = "Jy"
    model = ex.write(sky, tmp_path / "model.uvh5")
    gains, beams = tmp_path / "zen.gen.calfits", ("--beams", tmp_path / "zen.gen_beams.h5")

    assert ex.run(raw, "--model", "redcal", "--coupling", "on", "--ex_ants", EXCLUDED) == 0
    assert apply(raw, "--cal", gains, *beams, "--uncalibrated", "--outdir", tmp_path / "first") == 0
    ripple, live = {}, np.arange(37) != EXCLUDED
    for name, data in {"raw": raw, "abs": tmp_path / "first" / "zen.gen_applied.uvh5"}.items():
        output = tmp_path / f"zen.{name}.calfits"
        with offline():
            files = str(data), str(gains), [str(model)]
            post_redcal_abscal_run(*files, output_file=str(output), max_bl_cut=30, verbose=False)
        cal = ex.read_cal(output)
        assert ex.flagged(cal) == [EXCLUDED]
        errors = (ex.gains_of(cal) / coupled.truth.gains)[live]
        ripple[name] = rms(np.log(errors * np.exp(-1j * np.angle(errors[0]))))
    assert ripple["abs"] < 0.005 and ripple["raw"] > 0.05

    assert apply(raw, "--cal", output, *beams, "--all_baselines") == 0
    out = ex.read_vis(tmp_path / "zen.gen_applied.uvh5")
    crosses = (out.ant_1_array != out.ant_2_array)[:, None, None] & ~out.flag_array
    assert out.vis_units == "Jy"
    assert rms((out.data_array - sky.data_array)[crosses]) < 0.02 * rms(sky.data_array[crosses])
