"""With redcal's instrument, `apply` gives the `UVData` that `uvcalibrate` gives."""

import numpy as np
import pytest
from pyuvdata import UVData
from pyuvdata.utils import uvcalibrate

from hera_gencal import GencalError, apply_calibration, calibrate
from hera_gencal.io.guard import offline
from tests.pipeline import examples as ex
from tests.pipeline.test_apply import apply, four_hands, plain_beams, write_inputs

pytestmark = pytest.mark.filterwarnings("ignore")  # uvcalibrate's, on gains without units


def decorated():
    """Data with every optional attribute, unusual orders, and some flags."""
    (data, cal), rng = four_hands(), np.random.default_rng(0)
    data.extra_keywords, data.rdate, data.timesys = (
        {"obs_id": 1234, "who": "x"},
        "2022-10-14",
        "UTC",
    )
    data.dut1, data.earth_omega, data.gst0, data.uvplane_reference_time = 0.1, 360.9, 12.5, 0
    data.eq_coeffs = rng.random((data.telescope.Nants, data.Nfreqs))
    data.eq_coeffs_convention = "divide"
    data.rename_phase_center(0, "drift")
    data.uvw_array[data.ant_1_array != data.ant_2_array] += 0.01
    data.reorder_blts("time", minor_order="ant2")
    data.reorder_pols([1, 0, 3, 2])
    data.scan_number_array = np.arange(data.Nblts) // data.Nbls
    data.set_rectangularity(force=True)
    data.flag_array[5, 3] = cal.flag_array[2, 7] = True
    return data, cal


def assert_equal_but_for_what_the_docs_list(out, expected):
    earlier = expected.history.partition("\nCalibrated with")[0]
    assert earlier.removesuffix(expected.pyuvdata_version_str) in out.history
    expected.history = out.history
    expected.data_array[expected.flag_array] = expected.nsample_array[expected.flag_array] = 0
    np.testing.assert_allclose(out.data_array, expected.data_array, rtol=1e-5)
    expected.data_array = out.data_array
    assert out == expected


@pytest.mark.parametrize(("scale", "convention"), [("Jy", "sum"), ("K str", None), (None, None)])
def test_in_memory(scale, convention):
    data, cal = decorated()
    cal.gain_scale, cal.pol_convention = scale, convention
    out = apply_calibration(data, cal, plain_beams(), all_baselines=True)
    assert_equal_but_for_what_the_docs_list(out, uvcalibrate(data, cal, inplace=False))
    means = apply_calibration(data, cal, plain_beams())
    assert means.check() and (means.extra_keywords, means.dut1) == (data.extra_keywords, 0.1)


def test_on_disk(tmp_path):
    data, cal = decorated()
    (path,), flags = write_inputs(tmp_path, data, cal, plain_beams())
    assert apply(path, *flags, "--all_baselines") == 0
    out, data = (ex.read_vis(file) for file in (tmp_path / "zen0.gen_applied.uvh5", path))
    assert_equal_but_for_what_the_docs_list(out, uvcalibrate(data, cal, inplace=False))


def test_a_real_file():
    path = ex.HERA_DATA / "zen.2458098.43124.downsample.uvh5"
    with offline():
        data, fit = UVData.from_file(str(path)), calibrate(path, model="redcal", max_rerun=1)
        fit.cal.gain_array *= 1e4  # uvcalibrate flags products of gains under 1e-8
        expected = uvcalibrate(data, fit.cal, inplace=False)
    expected.flag_array |= data.data_array == 0
    out = apply_calibration(path, fit.cal, fit.beams, all_baselines=True)
    assert_equal_but_for_what_the_docs_list(out, expected)


def test_a_second_calibration_gets_a_warning(caplog):
    (data, cal), beams = four_hands(), plain_beams()
    in_jy, cal.gain_scale, cal.pol_convention = uvcalibrate(data, cal, inplace=False), None, None
    ours = apply_calibration(data, cal, beams, all_baselines=True)
    corrected = apply_calibration(data, cal, beams, uncalibrated=True)
    apply_calibration(corrected, cal, beams, coupling="off", correct_beams="off")
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    for again, words in (
        (in_jy, "calibrated already, as its units are Jy"),
        (uvcalibrate(data, cal, inplace=False), "names pyuvdata's uvcalibrate"),
        (ours, "names hera-gencal apply"),
        (corrected, "would correct it twice"),
    ):
        caplog.clear()
        apply_calibration(again, cal, beams)
        assert words in caplog.text


def test_a_clash_of_conventions_is_refused():
    data, cal = four_hands()
    data.vis_units, data.pol_convention = "Jy", "sum"
    with pytest.raises(GencalError, match=r"pol_convention 'sum'.*'avg'"):
        apply_calibration(data, cal, plain_beams())
    with pytest.raises(GencalError, match="pol_convention 'sum'"):
        calibrate(data, cal, model="redcal")
