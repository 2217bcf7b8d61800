"""Our dish simulator and matvis check each other: signs of pointing, position and conjugation."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import AltAz, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from hera_gencal.geometry.hera import hera_location
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.simulate.dishes import (
    TYPICAL_DISHES,
    dish_visibilities,
    draw_dishes,
    source_directions,
)
from hera_gencal.simulate.observation import START_JD
from scripts.benchmarks.accuracy import matvis_sky

pytest.importorskip("matvis")


def astropy_directions(sky, time):
    with iers.conf.set_temp("auto_download", False):
        frame = AltAz(obstime=Time(time, format="jd"), location=hera_location())
        north, east, up = SkyCoord(sky.ra, sky.dec, unit="rad").transform_to(frame).cartesian.xyz
    return np.column_stack([east.value, north.value, up.value])


def test_matvis_agrees_with_our_dishes_and_with_no_flipped_sign():
    layout, freqs = hexagon(2), np.array([120e6, 180e6])
    dishes = draw_dishes(layout.n_antennas, TYPICAL_DISHES, seed=1)
    sky = matvis_sky.point_sources(seed=1)
    theirs = matvis_sky.matvis_visibilities(layout, dishes, sky, START_JD, freqs)
    directions = astropy_directions(sky, START_JD)
    up = directions[:, 2] > 0
    fluxes = sky.flux[up, None] * (freqs / 150e6) ** sky.index[up, None]

    def misfit(dishes):
        ours = dish_visibilities(layout, dishes, directions[up], fluxes, freqs, complex)
        return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)

    assert misfit(dishes) < 1e-5
    for name in ["pointing", "offsets", "width"]:
        assert misfit(replace(dishes, **{name: -getattr(dishes, name)})) > 3e-3


def test_our_sky_turns_as_astropy_has_it_but_for_precession():
    sky = matvis_sky.point_sources(seed=0)
    ours = source_directions(sky.ra, sky.dec, START_JD + 0.1)
    assert np.abs(ours - astropy_directions(sky, START_JD + 0.1)).max() < np.radians(0.2)


def test_the_cache_serves_another_noise_level_but_not_another_seed(tmp_path, monkeypatch):
    axes = hexagon(2), [START_JD], [150e6]
    first = matvis_sky.simulate_matvis(*axes, snr=100, cache=tmp_path)
    monkeypatch.setattr(matvis_sky, "matvis_visibilities", None)
    again = matvis_sky.simulate_matvis(*axes, snr=10, cache=tmp_path)
    np.testing.assert_array_equal(again.truth.vis, first.truth.vis)
    np.testing.assert_allclose(100 * again.data.weights, first.data.weights, rtol=1e-5)
    with pytest.raises(TypeError, match="not callable"):
        matvis_sky.simulate_matvis(*axes, seed=1, cache=tmp_path)
