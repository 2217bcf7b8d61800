from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

from hera_gencal.errors import GencalError
from hera_gencal.simulate.arrays import HERA_PITCH, hera, hexagon, square
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.simulate.paper import (
    STRONG,
    WEAK,
    Apertures,
    pixel_beams,
    simulate_paper,
    source_visibilities,
)

AXES = night_times(1), channels(1)


def calibrated(sim):
    gains = sim.truth.gains
    return (sim.truth.vis / (gains[sim.layout.ant1] * gains[sim.layout.ant2].conj()))[:, 0, 0]


@pytest.mark.parametrize("layout", [square(3), hexagon(2), hera(14)])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_white_sky_is_the_direct_sum_over_pairs_of_pixels(layout, order):
    sim = simulate_paper(layout, *AXES, error=STRONG, order=order)
    truth = sim.truth.pixels
    places = layout.positions[:, None, :2] + truth.centres
    separations = places[layout.ant1, :, None] - places[layout.ant2, None, :]
    distance, cell = KDTree(np.vstack([truth.uv, -truth.uv])).query(separations)
    assert distance.max() < 0.05
    sky = np.concatenate([truth.sky, truth.sky.conj()]).ravel()[cell]
    direct = np.einsum(
        "na,nb,nab->n", truth.beams[layout.ant1], truth.beams[layout.ant2].conj(), sky
    )
    np.testing.assert_allclose(calibrated(sim), direct, atol=1e-10)


def test_a_source_through_fine_pixels_equals_one_through_continuous_apertures():
    layout, rng = square(2), np.random.default_rng(0)
    apertures = Apertures(rng.normal(0, 0.01, (4, 2)), rng.normal(0, 0.5, (4, 2)))
    angle, steps = np.array([0.4, -0.3]), np.indices((29, 29)).reshape(2, -1).T - 14
    places = layout.positions[:, None, :2] / HERA_PITCH + steps / 29
    beams = pixel_beams(layout.lattice, apertures, 14)
    voltages = np.sum(beams * np.exp(-2j * np.pi * places @ angle), axis=1) / abs(beams).sum(axis=1)
    np.testing.assert_allclose(
        source_visibilities(layout, HERA_PITCH, apertures, angle[None], np.ones(1)),
        voltages[layout.ant1] * voltages[layout.ant2].conj(),
        atol=3e-3,
    )


def test_the_true_pointing_and_offset_are_those_of_the_pixels():
    truth = simulate_paper(square(3), *AXES, error=WEAK, order=14).truth
    beams, centres = truth.pixels.beams, truth.pixels.centres
    centroids = abs(beams) @ centres / abs(beams).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(centroids, truth.dishes.offsets, atol=0.02)
    # Toward its pointing, every pixel of a dish adds in phase.
    turns = np.radians(truth.dishes.pointing) @ centres.T * 150e6 / 299792458
    assert np.abs(np.angle(beams * np.exp(-2j * np.pi * turns))).max() < 1e-9


@pytest.mark.parametrize("sky", ["white", "sources"])
def test_non_redundancy_grows_with_the_errors_from_none(sky):
    layout, scatter = hexagon(3), []
    for error in (0.0, WEAK, STRONG):
        vis = calibrated(simulate_paper(layout, *AXES, error=error, sky=sky))
        scatter.append(np.std(vis - vis[layout.group_start[layout.group]]) / np.std(vis))
    assert scatter[0] < 1e-10
    assert 5 < scatter[2] / scatter[1] < 12


def test_impossible_requests_are_refused():
    with pytest.raises(GencalError, match="lattice"):
        simulate_paper(replace(square(3), lattice=None), *AXES)
    with pytest.raises(GencalError, match="at order 5000"):
        simulate_paper(square(3), *AXES, order=5000)
    with pytest.raises(GencalError, match="must be positive"):
        simulate_paper(square(3), *AXES, snr=0)
