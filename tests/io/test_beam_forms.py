"""One beam in every form that `UVBeam.check` accepts, against the formula that it was made from."""

import numpy as np
import pytest
from astropy_healpix import HEALPix
from numpy.testing import assert_allclose
from pyuvdata import AiryBeam, BeamInterface, UVBeam
from scipy.special import j1

from hera_gencal.arrays import SPEED_OF_LIGHT
from hera_gencal.errors import GencalError
from hera_gencal.io.read.fiducial import read_fiducial
from hera_gencal.terms.beams.models.field import field_of

FREQS = np.array([100e6, 110e6])
DISHES = {"ee": (8.0, 0.6), "nn": (10.0, -0.4)}  # diameter, and how far east it stands, in metres
GRID = {"axis1_array": np.radians(range(0, 360, 10)), "axis2_array": np.radians(range(0, 91, 2))}
AZ, ZA = np.random.default_rng(0).uniform(0, [[2 * np.pi], [np.radians(35)]], (2, 200))
ANGLES = np.column_stack([ZA * np.cos(AZ), ZA * np.sin(AZ)])


def voltage(pol, freq, az, za, *, displaced=True):
    diameter, east = DISHES[pol]
    turns = freq / SPEED_OF_LIGHT * np.sin(za)
    x = np.pi * diameter * turns + 1e-9
    return 2 * j1(x) / x * np.exp(2j * np.pi * east * turns * np.cos(az) * displaced)


def pixels(kind, rng):
    """Keywords for `UVBeam.new`, and each pixel's azimuth and zenith angle."""
    if kind == "healpix":
        grid = HEALPix(32, order=str(rng.choice(["ring", "nested"])))
        lon, lat = grid.healpix_to_lonlat(np.arange(grid.npix))
        kept = rng.permutation(np.flatnonzero(lat.deg > rng.choice([-1, -90])))
        given = {"nside": 32, "ordering": grid.order, "healpix_pixel_array": kept}
        return given, lon.rad[kept], np.pi / 2 - lat.rad[kept]
    if kind == "orthoslant_zenith":
        axis = np.linspace(-1, 1, rng.choice([60, 61]))
        x, y = np.meshgrid(axis, axis)
        given = {"axis1_array": np.linspace(0, 6, len(axis)), "axis2_array": axis + 1}
        return given, np.arctan2(y, x), np.arcsin(np.hypot(x, y).clip(max=1))
    azimuths = [range(0, 360, 10), range(0, 361, 10), range(5, 360, 10)][rng.integers(3)]
    zenith_angles = [range(0, 91, 2), range(0, 181, 2), range(1, 90, 2)][rng.integers(3)]
    az, za = (np.radians(axis)[:: rng.choice([1, -1])] for axis in (azimuths, zenith_angles))
    return {"axis1_array": az, "axis2_array": za}, *np.meshgrid(az, za)


def variation(kind, seed):
    """The dishes with seeded pixels, feeds, basis vectors, order of frequencies and scale."""
    rng = np.random.default_rng(seed)
    given, az, za = pixels(kind, rng)
    freqs, pols = rng.permutation(FREQS), rng.permutation(list(DISHES))
    beam = UVBeam.new(
        telescope_name="two dishes",
        data_normalization="physical",
        freq_array=freqs,
        feed_array=rng.permutation(["x", "y"]),
        feed_angle=np.where(pols == "ee", np.pi / 2, 0) + rng.choice([0, np.pi, 0.05]),
        mount_type="fixed",
        **given,
    )
    ludwig = {"ee": [-np.sin(az), np.cos(az)], "nn": [np.cos(az), np.sin(az)]}
    if kind == "orthoslant_zenith":
        beam.pixel_coordinate_system = kind
        beam.axis1_array = beam.axis2_array = beam.axis2_array - 1
        beam._axis1_array.acceptable_range = beam._axis2_array.acceptable_range = None
        ludwig = {"ee": [1 + 0 * az, 0 * az], "nn": [0 * az, 1 + 0 * az]}
    turn = rng.choice([0, np.pi / 2, 1]) + rng.integers(2) * az
    beam.basis_vector_array = np.array(
        [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    )
    for k, freq in enumerate(freqs):
        scale = 10 ** rng.uniform(-4, 2) * np.exp(2j * np.pi * rng.random())
        for feed, pol in enumerate(pols):
            field = scale * voltage(pol, freq, az, za) * ludwig[pol]
            beam.data_array[:, feed, k] = (beam.basis_vector_array * field).sum(axis=1)
    return beam


def aperture_beam(fiducial, freq):
    east, north = np.sin(ZA) * [np.cos(AZ), np.sin(AZ)] * freq / SPEED_OF_LIGHT
    phases = [np.exp(2j * np.pi * np.outer(waves, fiducial.axis)) for waves in (east, north)]
    return ((phases[0] @ fiducial.at(freq)) * phases[1]).sum(axis=1)


FORMS = [("az_za", seed) for seed in range(6)] + [("healpix", 0), ("healpix", 1)]


@pytest.mark.parametrize(("kind", "seed"), [*FORMS, ("orthoslant_zenith", 0)])
def test_every_form_of_a_field_gives_that_field(kind, seed):
    beam, feed = variation(kind, seed), seed % 2
    assert beam.check()
    before, pol = beam.copy(), list(DISHES)[feed]
    fiducial = read_fiducial(beam, pol, FREQS, 12.0)
    assert beam == before
    for freq in FREQS:
        expected = voltage(pol, freq, AZ, ZA)
        field = field_of(fiducial, freq)(ANGLES)
        assert_allclose(field, np.outer(expected.conj(), np.eye(2)[feed]), atol=4e-3)
        assert_allclose(aperture_beam(fiducial, freq), expected, atol=0.03)


@pytest.mark.parametrize(("kind", "seed"), FORMS[3:7])
def test_every_form_of_a_power_beam_gives_the_centred_dish(kind, seed):
    beam, pol = variation(kind, seed), list(DISHES)[seed % 2]
    beam.feed_angle = (beam.feed_angle / (np.pi / 2)).round() * np.pi / 2
    beam.efield_to_power(keep_basis_vector=seed % 2 == 0, calc_cross_pols=seed > 3)
    fiducial = read_fiducial(beam, pol, FREQS, 12.0)
    expected = voltage(pol, FREQS[0], AZ, ZA, displaced=False)
    assert_allclose(aperture_beam(fiducial, FREQS[0]), expected, atol=0.03)


@pytest.mark.parametrize("beam_type", ["efield", "power", "feed_aligned_response"])
def test_pyuvdatas_airy_beam_is_the_same_as_a_table(beam_type):
    dish = AiryBeam(diameter=10.0)
    found = read_fiducial(dish.to_uvbeam(FREQS, beam_type, **GRID), "nn", FREQS, 10.0)
    expected = read_fiducial(BeamInterface(dish, "efield"), "nn", FREQS, 10.0)
    power = [(abs(field_of(each, FREQS[0])(ANGLES)) ** 2).sum(1) for each in (found, expected)]
    assert_allclose(*power, atol=0.03)
    assert_allclose(*(aperture_beam(each, FREQS[0]) for each in (found, expected)), atol=0.01)


@pytest.mark.parametrize("band", [(70e6, 101e6), (150e6, 152e6)])
def test_a_beam_outside_the_band_is_named_and_scaled(caplog, band):
    beam = variation("az_za", 0)
    read_fiducial(beam, "ee", FREQS * [0.999, 1.001], 12.0)
    assert not caplog.text
    fiducial = read_fiducial(beam, "ee", np.array(band), 12.0)
    assert "UVBeam object covers 100 to 110 MHz, not the data's" in caplog.text
    expected = voltage("ee", band[0], AZ, ZA).conj()
    assert_allclose(field_of(fiducial, band[0])(ANGLES)[:, 0], expected, atol=5e-3)


def test_a_gap_in_a_beams_frequencies_is_named(caplog):
    beam = AiryBeam(diameter=10.0).to_uvbeam(np.array([60e6, 200e6]), "power", **GRID)
    read_fiducial(beam, "ee", FREQS, 10.0)
    assert "has nothing near 110 MHz" in caplog.text


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"beam_type": "feed_aligned_projection"}, "only a feed's projection"),
        ({"axis1_array": np.radians(range(0, 181, 10))}, "azimuths from 0 to 180 degrees"),
        ({"axis2_array": np.radians(range(30, 91, 10))}, "no pixel near the zenith"),
    ],
)
def test_a_table_that_lacks_part_of_the_beam_is_refused(given, cause):
    with pytest.raises(GencalError, match=cause):
        read_fiducial(AiryBeam(diameter=10.0).to_uvbeam(FREQS, **GRID | given), "ee", FREQS, 10.0)
