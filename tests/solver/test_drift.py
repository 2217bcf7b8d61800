"""The sky's map and the patterns fitted about it: their derivatives, and what they recover."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from hera_gencal import calibrate, read_beams
from hera_gencal.geometry.clock import Clock
from hera_gencal.io.solution.beamfile import write_beams
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.simulate.dishes import TYPICAL_DISHES, simulate_dishes
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.sky.mapmaking import Field, Posterior, white_sky
from hera_gencal.sky.response import Survey, Unknowns
from hera_gencal.terms.beams.drift.fit import BandFit
from hera_gencal.terms.beams.drift.problem import BandData
from hera_gencal.terms.beams.models.patterns import N_SHAPES, N_SLOTS

LAYOUT, FREQS = hexagon(3), channels(6, spacing=5e6)


@cache
def night():
    """Two hours of Airy dishes, which the default beam is not."""
    times = night_times(41, 2.0)
    return simulate_dishes(LAYOUT, times, FREQS, snr=200, errors=TYPICAL_DISHES, n_sources=6000)


@cache
def learned():
    """From a seed whose phase slope is wrong by a quarter turn a pitch."""
    seed = to_uvcal(night())
    seed.gain_array *= np.exp(1j * LAYOUT.positions[:, :2] @ [0.1, -0.06])[:, None, None, None]
    return calibrate(to_uvdata(night()), seed, crosstalk="off", max_rerun=1)


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0]


def test_the_night_alone_gives_the_pointings():
    beams, true = learned().beams.pols["ee"], night().truth.dishes.pointing
    misses = beams.readout[:, :2] - true + true.mean(axis=0)
    assert not any("jump" in line for line in beams.decisions)
    assert list(beams.fits) == ["patterns"] and misses.std() < 0.2 * true.std()
    assert np.mean(np.abs(misses) < 2 * beams.readout_errors[:, :2]) > 0.85


def test_the_stored_map_gives_the_same_gains(tmp_path):
    write_beams(path := tmp_path / "beams.h5", learned().beams)
    assert read_beams(path).pols["ee"].fits["patterns"].sky_map.patches
    data = to_uvdata(night()).select(times=np.unique(night().times)[:2], inplace=False)
    stored, held = (calibrate(data, beams=x, max_rerun=1).cal for x in (path, learned().beams))
    np.testing.assert_allclose(stored.gain_array, held.gain_array, rtol=1e-3)


def test_the_gradient_of_the_patterns_cost_is_that_of_finite_differences():
    rng, layout, (n_freqs, n_times) = np.random.default_rng(0), hexagon(2), (2, 6)
    tensors = rng.normal(size=(n_freqs, N_SHAPES, N_SHAPES, N_SLOTS))
    data = BandData(
        layout,
        vis=complex_normal(rng, n_freqs, layout.n_baselines, n_times),
        weights=rng.uniform(1, 2, (n_freqs, layout.n_baselines, n_times)),
        cells=complex_normal(rng, n_freqs, layout.n_groups, N_SLOTS, n_times),
        tensors=tensors + tensors.swapaxes(1, 2),
        spectra=np.array([[1.0, -1], [1, 1]]),
        drifts=np.linspace(-1, 1, n_times)[:, None],
        courses=np.ones((n_times, 1)),
    )
    fit = BandFit(data)
    here, step = ([0.02 * complex_normal(rng, *x.shape) for x in fit.unknowns] for _ in "12")

    def cost(size):
        return fit.cost(fit.unknowns._make(x + size * d for x, d in zip(here, step, strict=True)))

    slope = sum(np.vdot(g, d).real for g, d in zip(cost(0)[1], step, strict=True))
    assert slope == pytest.approx((cost(1e-5)[0] - cost(-1e-5)[0]) / 2e-5, rel=1e-5)


def test_the_gradient_of_the_maps_likelihood_is_that_of_finite_differences():
    fit, rng = learned().beams.pols["ee"].fits["patterns"], np.random.default_rng(1)
    clock = Clock(night().times[:3], np.array([0.0, 0.1, 0.2]), np.zeros(3), -0.5)
    scan, freqs = fit.sky_map.scan(clock), FREQS[[0, -1]]
    tables = [fit.model.expansion(freq).shapes for freq in freqs]
    tables = [replace(table, values=table.values[..., [0, 3, 5]]) for table in tables]
    survey, places = Survey(scan, LAYOUT.group_vectors[:4], freqs, tables), scan.pixels(0.05, 150e6)
    vis = complex_normal(rng, 3, 2, 4)
    field = Field(survey, vis, np.full(vis.shape, 0.1), places, np.zeros(len(places)))
    zero = Unknowns.zeros(survey)
    variances = white_sky(field, zero)
    gradient = Posterior(field, zero, variances).improved()[1]
    sizes = zero.like(0 * zero.flat + 0.02)._replace(
        slope=zero.slope + 1e-3, shift=zero.shift + 1e-3
    )
    found = [
        np.diff([Posterior(field, zero.like(x), variances).cost for x in (step, -step)])[0] / 2
        for step in np.diag(sizes.flat)
    ]
    wanted = gradient * sizes.flat
    np.testing.assert_allclose(found, wanted, rtol=0.05, atol=0.01 * np.abs(wanted).max())
