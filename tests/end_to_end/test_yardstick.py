"""The yardstick's own numerics, and a small night of it with the shipped defaults."""

from dataclasses import replace

import numpy as np
import pytest

from hera_gencal.arrays import SPEED_OF_LIGHT
from scripts.benchmarks.yardstick import sky, visibilities
from scripts.benchmarks.yardstick.dishes import Dishes
from scripts.benchmarks.yardstick.options import Options, Scene
from scripts.benchmarks.yardstick.rows import Bench, next_night, one_night

pytestmark = pytest.mark.filterwarnings("ignore")  # those of hera_sim and of hera_cal


def test_the_visibilities_are_those_of_a_direct_sum():
    scene, time, freq = Scene(seed=3, antennas=7, times=20, azimuth=20, elevation=75), 13, 161.3e6
    dishes, layout = Dishes(scene, 0), scene.layout
    seen = visibilities.observe(scene, dishes)

    # Rings of equal width in the height, unlike the simulator's, and no table or interpolation.
    up, widths = np.polynomial.legendre.leggauss(130)
    up, around = np.meshgrid((up + 1) / 2, np.arange(256) * 2 * np.pi / 256)
    out = np.sqrt(1 - up**2)
    grid = np.reshape([out * np.sin(around), out * np.cos(around), up], (3, -1)).T
    areas = np.tile(widths, 256) * np.pi / 256

    def matrices(directions, flux):
        fringes = np.exp(-2j * np.pi * freq / SPEED_OF_LIGHT * directions @ layout.positions.T)
        beams = dishes.patterns(directions, freq)
        volts = np.array([beams[:, :-1] * fringes, beams[:, -1:] * fringes])
        return (volts.mT * flux) @ volts.conj()

    moments = scene.seconds * (time + visibilities.WITHIN)
    maps = [sky.diffuse(scene, places) for places in sky.turned(grid, -moments)]
    total = matrices(grid, areas * sum(level * (freq / sky.FREQ) ** index for level, index in maps))
    points = sky.sources(scene, dishes.diameter)
    for places in sky.turned(points.places, moments):
        flux = points.flux * (freq / sky.FREQ) ** points.index
        total += matrices(places, flux * (places[:, 2] > 0))

    first = layout.group_start[:-1]
    pairs, ideal = total[0][np.triu_indices(7)], total[1][layout.ant1[first], layout.ant2[first]]
    for name, direct in (("pairs", pairs / 2), ("ideal", ideal / 2)):
        fast = visibilities.interpolated(seen["freqs"], seen[name][:, time], np.array([freq]))[0]
        np.testing.assert_allclose(fast, direct, rtol=1e-4, atol=1e-5 * pairs[0].real / 2)


SMALL = Options(seed=7, antennas=19, times=90, channels=40)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return Bench(
        tmp_path_factory.mktemp("cache"), tmp_path_factory.mktemp("work"), uncorrected=True
    )


def test_a_small_night_with_the_defaults(bench):
    """Each bound is within about a third of the measured figure."""
    figures = one_night(bench, SMALL)
    assert figures["times less leakage"] > 35
    assert figures["gain error / peer's"] < 0.33
    assert figures["visibility error / peer's"] < 0.4
    assert figures["pointing error, degrees"] < 0.085
    assert figures["pointings within two bars, %"] > 80
    assert max(value for name, value in figures.items() if "uncorrected" in name) < 1


def test_the_next_night_with_a_flip_and_a_restart(bench):
    figures = next_night(bench, SMALL, replace(SMALL, night=1, jumps=True))
    assert figures["times less leakage / one night's"] > 0.7
    assert figures["gain error / peer's"] < 0.4
