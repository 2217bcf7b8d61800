"""Undoing the coupling against dense algebra, and its derivatives against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from hera_gencal.arrays import Snapshots
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.clock import Clock
from hera_gencal.instrument.residual import by_channel
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.terms.coupling.decoupling import decouple, sky_powers
from hera_gencal.terms.coupling.fit.response import Response
from hera_gencal.terms.coupling.fit.unknowns import Parts, Unknowns

LAYOUT, TIMES, FREQS = hexagon(3), night_times(4), channels(12, spacing=2e6)
I, J, N = LAYOUT.ant1, LAYOUT.ant2, 19  # noqa: E741
POWER = 30.0  # of the sky, over a cross-correlation


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0]


@pytest.fixture(scope="module")
def case():
    """Unknowns, a point among them, a redundant sky, and the raw data that those give."""
    rng = np.random.default_rng(0)
    terms, drift = 0.1 * normal(rng, N, 2), 0.01 * normal(rng, N, 1)
    delays, known = rng.normal(0, 50e-9, N), np.ones(N, int)
    curves = ReferenceGains(FREQS[[0, -1]], delays, terms, TIMES[[0, -1]], drift, known)
    unknowns = Unknowns(LAYOUT, TIMES, FREQS, FREQS, np.full((N, 12), 1.4 * POWER), curves)
    flat = 0.02 * rng.normal(size=len(unknowns.zeros()))
    unknowns.split(flat).modes[:] *= 0.1
    coupling, night = unknowns.coupling(flat), unknowns.night(flat)

    sky = normal(rng, LAYOUT.n_groups, 4, 12)[LAYOUT.group]
    matrix, mixing = np.zeros((4, 12, N, N), complex), np.zeros((12, N, N), complex)
    matrix[..., I, J] = sky.transpose(1, 2, 0)
    matrix += matrix.conj().mT + POWER * np.eye(N)
    mixing[:, I, J] = mixing[:, J, I] = coupling.at(FREQS)[LAYOUT.group].T
    mixing = np.eye(N) + mixing * coupling.reflection
    seen = (mixing @ matrix @ mixing.conj().mT).transpose(2, 3, 0, 1)
    gains, drifts = night.gains.grid(TIMES, FREQS), night.gains.drift_at(TIMES)[..., None]
    autos = seen[range(N), range(N)].real * abs(gains) ** 2
    autos += night.receivers[:, None] * abs(drifts) ** 2
    vis, clock = seen[I, J] * gains[I] * gains[J].conj(), Clock(TIMES, TIMES, 0 * TIMES, 0.0)
    return unknowns, flat, sky, Snapshots(vis, np.ones(vis.shape), FREQS, clock, autos)


def decoupled(case, flat):
    """The data without the coupling of `flat`, over the true gains."""
    unknowns, true, _, data = case
    data = replace(data, vis=data.vis.copy())
    unknowns.coupling(flat).remove(data, LAYOUT, unknowns.night(flat))
    gains = unknowns.night(true).gains.grid(TIMES, FREQS)
    return data.vis / (gains[I] * gains[J].conj())


def linearised(case):
    unknowns, flat, sky, data = case
    coupling, night = unknowns.coupling(flat), unknowns.night(flat)
    jacobian = unknowns.about(flat, np.array(list(coupling.unmixing(LAYOUT, FREQS, complex))))
    powers, roots = by_channel(sky_powers(data, night)), by_channel(data.weights)
    return jacobian, Response(LAYOUT, by_channel(sky), powers, jacobian.matrix, roots)


def test_the_true_coupling_is_undone_exactly(case):
    np.testing.assert_allclose(decoupled(case, case[1]), case[2], atol=1e-9)
    assert np.std(decoupled(case, 0 * case[1]) - case[2]) > 0.2
    night, data = case[0].night(case[1]), case[3]
    inverses = case[0].coupling(case[1]).unmixing(LAYOUT, FREQS, complex)
    autos = decouple(replace(data, vis=data.vis.copy()), LAYOUT, inverses, night)
    np.testing.assert_allclose(sky_powers(replace(data, autos=autos), night), POWER)


@pytest.mark.parametrize("part", Parts._fields)
def test_derivatives_match_finite_differences(case, part):
    unknowns, flat, *_ = case
    step, rng = unknowns.zeros(), np.random.default_rng(1)
    values = getattr(unknowns.split(step), part).view(float)
    values[:] = 1e-6 * rng.normal(size=values.shape)
    found = (decoupled(case, flat - step) - decoupled(case, flat + step)) / 2
    sizes = np.diff(LAYOUT.group_start)[:, None, None]
    found = by_channel(
        found - (np.add.reduceat(found, LAYOUT.group_start[:-1]) / sizes)[LAYOUT.group]
    )
    jacobian, response = linearised(case)
    error = np.linalg.norm(response.change(jacobian.change(step)) - found) / np.linalg.norm(found)
    # The drift's keeps only the largest term. The others lack X's small part in the autos.
    assert error < (0.4 if part == "drift" else 0.015)


def test_pull_is_the_adjoint_of_change(case):
    (jacobian, response), rng = linearised(case), np.random.default_rng(2)
    step, values = rng.normal(size=len(case[1])), normal(rng, *response.roots.shape)
    forward = np.vdot(response.change(jacobian.change(step)), values).real
    assert step @ jacobian.pull(response.pull(values)) == pytest.approx(forward, rel=1e-5)


def test_a_wrecked_time_does_not_reach_the_one_that_shares_its_products(case):
    unknowns, flat, _, data = case
    coupling, night, outs = unknowns.coupling(flat), unknowns.night(flat), []
    for wreck, weights in ((1, [1, 1, 1, 1]), (1e9, [1, 1, 1, 1]), (1, [0, 1, 1, 1])):
        vis = (data.vis * np.c_[[wreck, 1, 1, 1]]).astype(np.complex64)
        coupling.remove(
            replace(data, vis=vis, weights=data.weights * np.c_[weights]), LAYOUT, night
        )
        outs.append(vis[:, 1:])
    np.testing.assert_allclose(outs[1:], [outs[0]] * 2, atol=1e-4)
