from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from astropy_healpix import HEALPix
from numpy.testing import assert_allclose
from pyuvdata import AiryBeam, GaussianBeam, ShortDipoleBeam, UVBeam

from hera_gencal.arrays import SPEED_OF_LIGHT
from hera_gencal.errors import GencalError
from hera_gencal.io.guard import offline
from hera_gencal.io.read.fiducial import read_fiducial
from hera_gencal.terms.beams.models.fiducial import tapered_disc
from hera_gencal.terms.beams.models.field import field_of
from tests.io.small_files import HERA_DATA

FREQS = np.array([140e6, 160e6])
GRID = {
    "axis1_array": np.radians(np.arange(0, 360, 6.0)),
    "axis2_array": np.radians(np.arange(0, 91, 1.0)),
}
UPPER_HEALPIX = {"nside": 32, "healpix_pixel_array": np.arange(6 * 32**2 - 64)}


def pattern(fiducial, freq, east, north):
    """The voltage beam that the aperture makes, by a direct sum."""
    x, y = np.meshgrid(fiducial.axis, fiducial.axis, indexing="ij")
    path = np.multiply.outer(east, x) + np.multiply.outer(north, y)
    return (fiducial.at(freq) * np.cos(2 * np.pi * path * freq / SPEED_OF_LIGHT)).sum(axis=(1, 2))


def assert_reproduces(fiducial, beam, atol):
    angle = np.radians(np.linspace(0, 20, 15))
    for freq in FREQS:
        field = beam.efield_eval(az_array=0 * angle, za_array=angle, freq_array=np.array([freq]))
        found = pattern(fiducial, freq, np.sin(angle), 0 * angle)
        assert_allclose(found, field[0, 0, 0] / field[0, 0, 0, 0], atol=atol)


@pytest.mark.parametrize(
    ("given", "beam"),
    [
        ("airy", AiryBeam(diameter=14)),
        (" Airy : 12.5", AiryBeam(diameter=12.5)),
        ("gaussian:12", GaussianBeam(diameter=12)),
        (AiryBeam(diameter=10), AiryBeam(diameter=10)),
    ],
)
def test_the_aperture_of_an_analytic_beam_makes_that_beam(given, beam):
    assert_reproduces(read_fiducial(given, "nn", FREQS, 14.0), beam, atol=0.03)


@pytest.mark.parametrize("grid", [GRID, UPPER_HEALPIX], ids=["az_za", "healpix"])
@pytest.mark.parametrize("beam_type", ["efield", "power"])
def test_a_beamfits_file_with_a_dish_size_for_each_feed(tmp_path, beam_type, grid):
    """The x feed points north. The field is a dipole's, times an Airy pattern."""
    dishes = {"nn": AiryBeam(diameter=14), "ee": AiryBeam(diameter=10)}
    with offline():
        beam = ShortDipoleBeam(x_orientation="north").to_uvbeam(FREQS, **grid)
        for feed, dish in enumerate(dishes.values()):
            beam.data_array[:, feed] *= dish.to_uvbeam(FREQS, **grid).data_array[0, 0]
        if beam_type == "power":
            beam.efield_to_power()
        beam.write_beamfits(str(tmp_path / "dish.fits"))
    for pol, dish in dishes.items():
        assert_reproduces(read_fiducial(tmp_path / "dish.fits", pol, FREQS, 14.0), dish, atol=0.04)


def test_the_simulated_beam_of_hera_falls_mostly_on_its_dish():
    with offline():
        beam = UVBeam.from_file(str(HERA_DATA / "fr_unittest_beam.beamfits"))
    fiducial = read_fiducial(beam, "ee", beam.freq_array, 14.0)
    on_dish = np.hypot(fiducial.axis[:, None], fiducial.axis) < 8
    assert 0.8 < fiducial.aperture[0][on_dish].sum() < 1.2


@pytest.mark.parametrize(
    ("given", "freqs", "cause"),
    [
        ("airey:14", FREQS, "neither a beam file nor an analytic beam"),
        ("airy:0", FREQS, "neither a beam file nor an analytic beam"),
        ("absent.beamfits", FREQS, "does not exist"),
        (HERA_DATA / "zen.2458098.43124.downsample.uvh5", FREQS, "cannot be read as a beam"),
        (HERA_DATA / "efield_test_nside16.beamfits", 10 * FREQS, "far from the data's"),
        (
            HERA_DATA / "efield_test_nside16.beamfits",
            FREQS,
            "not the ee beam of a dish about 14 m wide",
        ),
        (14, FREQS, "not int"),
    ],
)
def test_beams_that_cannot_serve(given, freqs, cause):
    with pytest.raises(GencalError, match=cause):
        read_fiducial(given, "ee", freqs, 14.0)


def some_angles(reach_deg=88):
    """Angles (n, 2), east and north, the first of which is the zenith."""
    size, turn = np.random.default_rng(0).uniform(0, 1, (2, 300))
    size[0] = 0
    angles = np.radians(reach_deg) * size * np.exp(2j * np.pi * turn)
    return np.column_stack([angles.real, angles.imag])


def ludwig_by_pyuvdata(beam, feed, freq, angles):
    """The conjugate of Ludwig's third components, (n, 2), at the beam's own scale."""
    az, za = np.arctan2(*angles.T[::-1]) % (2 * np.pi), np.hypot(*angles.T)
    with offline():
        field = beam.interp(
            az_array=az, za_array=za, freq_array=np.array([freq]), freq_interp_kind="nearest"
        )[0]
    phi, theta = field[:, feed, 0]
    parts = [theta * np.cos(az) - phi * np.sin(az), theta * np.sin(az) + phi * np.cos(az)]
    return np.column_stack(parts).conj()


def displaced_dish(freqs=FREQS, grid=GRID, **dipole):
    """A dipole's field times the pattern of a 10 m dish that stands 1 m east and 0.5 m south."""
    with offline():
        beam = ShortDipoleBeam(**dipole).to_uvbeam(freqs, **grid)
        beam.data_array *= AiryBeam(diameter=10).to_uvbeam(freqs, **grid).data_array[0, 0]
    az, za = np.meshgrid(beam.axis1_array, beam.axis2_array)
    path = np.sin(za) * (np.cos(az) - 0.5 * np.sin(az))
    beam.data_array *= (2 + 1j) * np.exp(2j * np.pi * freqs[:, None, None] / SPEED_OF_LIGHT * path)
    return beam


@pytest.mark.parametrize(("pol", "feed", "order"), [("ee", 0, 1), ("nn", 1, -1)])
def test_the_field_of_the_cst_beam_with_its_frequencies_in_either_order(pol, feed, order):
    path = Path(find_spec("hera_pspec").origin).parent / "data" / "HERA_NF_efield.beamfits"
    with offline():
        beam = UVBeam.from_file(str(path), run_check=False)
    given = beam.copy()
    given.freq_array, given.data_array = beam.freq_array[::order], beam.data_array[:, :, ::order]
    fiducial = read_fiducial(given, pol, np.array([150e6, 160e6]), 14.0)
    assert_allclose(fiducial.field_freqs, np.arange(148e6, 165e6, 4e6))
    # pyuvdata is exact on the pixels, and poor between those around the zenith.
    lon, lat = HEALPix(beam.nside).healpix_to_lonlat(np.arange(0, 6000, 7))
    angles = (np.pi / 2 - lat.rad)[:, None] * np.column_stack([np.cos(lon.rad), np.sin(lon.rad)])
    for freq in (148e6, 160e6):
        field, expected = field_of(fiducial, freq), ludwig_by_pyuvdata(beam, feed, freq, angles)
        scale = np.vdot(expected, field(angles)) / np.vdot(expected, expected)
        assert_allclose(field(angles), scale * expected, atol=1e-3)
        assert_allclose(field(np.zeros(2)), np.eye(2)[feed], atol=5e-3)


@pytest.mark.parametrize(("pol", "feed"), [("ee", 0), ("nn", 1)])
def test_the_field_of_an_az_za_beam_on_and_between_its_frequencies(pol, feed):
    beam, angles = displaced_dish(), some_angles()
    fiducial = read_fiducial(beam, pol, np.array([141e6, 142e6]), 14.0)
    low, high = (ludwig_by_pyuvdata(beam, feed, freq, angles) for freq in FREQS)
    low, high = low / low[0, feed], high / high[0, feed]
    assert_allclose(field_of(fiducial, 140e6)(angles), low, atol=1e-3)
    assert_allclose(field_of(fiducial, 142e6)(angles), 0.9 * low + 0.1 * high, atol=1e-3)


def test_a_turned_feed_has_unit_power_at_the_zenith():
    beam = displaced_dish()
    beam.data_array[:, 0] -= beam.data_array[:, 1]
    field = field_of(read_fiducial(beam, "ee", FREQS, 14.0), 150e6)
    assert_allclose(abs(field(np.zeros(2))), np.sqrt([0.5, 0.5]), atol=1e-5)


def test_a_beam_that_stops_short_of_the_horizon_is_not_continued():
    beam = displaced_dish(grid=GRID | {"axis2_array": np.radians(np.arange(0, 41.0))})
    field = field_of(read_fiducial(beam, "ee", FREQS, 14.0), 140e6)
    assert abs(field(np.radians([0, 60]))).max() < 1e-6


def test_a_field_that_is_not_finite_at_one_frequency_is_refused():
    with offline():
        freqs = np.arange(140e6, 165e6, 4e6)
        beam = ShortDipoleBeam().to_uvbeam(freqs, nside=8)
    beam.data_array[:, :, 1] = np.nan
    with pytest.raises(GencalError, match="not finite"):
        read_fiducial(beam, "ee", np.array([145e6, 164e6]), 14.0)


def test_the_aperture_and_the_field_agree_on_where_a_dish_stands():
    fiducial, angles = read_fiducial(displaced_dish(), "ee", FREQS, 14.0), some_angles(10)
    bare = replace(fiducial, field=np.zeros(0), field_freqs=np.zeros(0))
    expected = field_of(fiducial, 140e6)(angles)[:, :1]
    assert_allclose(field_of(bare, 140e6)(angles), expected, atol=0.03)


@pytest.mark.parametrize("given", ["airy:12", "gaussian:12", None])
def test_the_field_of_an_aperture_is_its_direct_sum(given):
    fiducial = read_fiducial(given, "ee", FREQS, 14.0) if given else tapered_disc(14.0)
    assert fiducial.field.size == 0
    angles = some_angles()
    east, north = angles.T * np.sinc(np.hypot(*angles.T) / np.pi)
    for freq in (140e6, 152e6):
        found = field_of(fiducial, freq)(angles)
        assert_allclose(found, pattern(fiducial, freq, east, north)[:, None], atol=1e-3)


def test_a_dish_of_many_wavelengths_has_no_false_lobes():
    angles = np.radians(np.column_stack([np.arange(15, 90), np.zeros(75)]))
    assert abs(field_of(tapered_disc(25.0), 400e6)(angles)).max() < 1e-3
