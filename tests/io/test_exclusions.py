import pickle

import h5py
import numpy as np
import pytest
from astropy.coordinates import AltAz, get_sun
from astropy.time import Time
from numpy.testing import assert_allclose

from hera_gencal.errors import GencalError
from hera_gencal.io.guard import offline
from hera_gencal.io.read.data.visibilities import open_visibilities
from hera_gencal.io.read.exclusions import (
    parse_antennas,
    read_a_priori,
    read_metrics,
    solar_altitude,
)
from tests.io.small_files import HERA_DATA, LOCATION, make_uvdata


@pytest.mark.parametrize(("x_orientation", "ee", "nn"), [("east", [7], []), ("north", [], [7])])
def test_antennas_are_excluded_by_physical_feed(x_orientation, ee, nn):
    observation = open_visibilities(make_uvdata(x_orientation=x_orientation))
    exclusions, numbers = parse_antennas("3 Jee, 7 Jxx") | parse_antennas("40"), np.arange(50)
    for pol, expected in (("ee", [3, *ee, 40]), ("nn", [*nn, 40])):
        assert numbers[exclusions.antenna_flags(observation, numbers, pol)].tolist() == expected


def test_ranges_are_those_of_hera_qm(tmp_path):
    from hera_qm import metrics_io

    observation = open_visibilities(make_uvdata(n_times=60))
    times, hours = observation.times, observation.lsts * 12 / np.pi
    path = tmp_path / "flags.yaml"
    path.write_text(
        "channel_flags: [-2, 0, [9, 10], 500]\nfreq_flags: [[150.3e6, 150.5e6]]\n"
        f"integration_flags: [[20, 22]]\nJD_flags: [[{times[30]}, {times[33]}]]\n"
        f"LST_flags: [[{hours[57] - 1e-6}, {hours[1] + 1e-6}]]"
    )
    exclusions = read_a_priori(path)
    channels = metrics_io.read_a_priori_chan_flags(path, freqs=observation.freqs)
    integrations = metrics_io.read_a_priori_int_flags(path, times=times, lsts=hours)
    assert exclusions.channel_flags(observation).tolist() == [k in channels for k in range(12)]
    assert exclusions.time_flags(observation).tolist() == [k in integrations for k in range(60)]
    assert len(integrations) == 12


def test_channels_count_as_the_file_stores_them(tmp_path):
    uv = make_uvdata()
    uv.reorder_freqs(channel_order="-freq")
    (tmp_path / "flags.yaml").write_text("channel_flags: [0]")
    flags = read_a_priori(tmp_path / "flags.yaml").channel_flags(open_visibilities(uv))
    assert np.flatnonzero(flags).tolist() == [11]


def test_metrics_files(tmp_path):
    from hera_qm.metrics_io import write_metric_file

    write_metric_file(str(tmp_path / "ant.hdf5"), {"xants": [(3, "Jee"), (12, "Jnn")]})
    write_metric_file(str(tmp_path / "none.hdf5"), {"xants": []})
    write_metric_file(str(tmp_path / "auto.h5"), {"ex_ants": {"r2_ex_ants": [7, 3]}})
    paths = [*tmp_path.iterdir(), HERA_DATA / "test_input/zen.2458098.43124.HH.uv.ant_metrics.json"]
    assert read_metrics(paths).antennas == ((3, None), (7, None), (12, None), (50, None))


def test_files_that_are_not_metrics(tmp_path):
    (tmp_path / "a").write_bytes(pickle.dumps({"xants": [1]}))
    (tmp_path / "b").write_text("{")
    h5py.File(tmp_path / "c", "w").close()
    for name, cause in (("a", "pickle"), ("b", "cannot be read as a metrics"), ("c", "cannot be")):
        with pytest.raises(GencalError, match=cause):
            read_metrics([tmp_path / name])


def test_metrics_without_antennas_are_named(tmp_path, caplog):
    (tmp_path / "other").write_text('{"version": "1"}')
    assert read_metrics([tmp_path / "other"]).antennas == ()
    assert "has no xants" in caplog.text


@pytest.mark.parametrize(
    ("text", "antennas", "warning"),
    [
        (
            "ex_ants: [[3, Jee]]\nall_ant: [[4, Jee]]\njd_range: [1, 2]\nfreq_range: [5.0e+7]",
            [(3, "e")],
            "ignoring all_ant, jd_range, freq_range, as hera_qm does",
        ),
        ("ex_ant: [1]", [], "did you mean ex_ants"),
        ("ex_ants: [1]\nEx_ants: [2]", [(1, None)], "ignoring Ex_ants"),
        ("ex_ants: [1]\nex_ants: [2]", [(2, None)], "only the last counts"),
        ("ex_ants: [010]", [(8, None)], "reads 010 as 8"),
        ("base: &a {ex_ants: [5]}\n<<: *a", [(5, None)], "ignoring base"),
        ("ex_ants: [[3, Jen]]", [], "cross hand"),
        ("freq_flags: [[100, 110]]", [], "in Hz"),
        ("channel_flags: [[-5, 9999999999]]", [], "negative indices"),
    ],
)
def test_what_hera_qm_accepts_is_read_as_it_reads_it(tmp_path, caplog, text, antennas, warning):
    (tmp_path / "flags.yaml").write_text(text)
    assert list(read_a_priori(tmp_path / "flags.yaml").antennas) == antennas
    assert warning in caplog.text


def test_solar_altitude_agrees_with_astropy():
    times = np.random.default_rng(0).uniform(2457000, 2460500, 40)
    with offline():
        moments = Time(times, format="jd")
        sun = get_sun(moments).transform_to(AltAz(obstime=moments, location=LOCATION))
    assert_allclose(solar_altitude(times, LOCATION), sun.alt.deg, atol=0.01)
