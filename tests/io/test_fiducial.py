import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyuvdata import AiryBeam, GaussianBeam, ShortDipoleBeam, UVBeam

from hera_gencal.arrays import SPEED_OF_LIGHT
from hera_gencal.errors import GencalError
from hera_gencal.io.guard import offline
from hera_gencal.io.read.fiducial import read_fiducial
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
