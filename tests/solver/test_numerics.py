"""The sparse algebra against dense algebra, and the gradient against finite differences."""

import numpy as np
import pytest

from hera_gencal.numerics.lanes import pack, unpack
from hera_gencal.simulate.arrays import hera, hexagon, square
from hera_gencal.simulate.dishes import simulate_dishes
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.terms.beams.fit.beam_prior import BeamPrior
from hera_gencal.terms.beams.fit.beam_step import JointSystem
from hera_gencal.terms.beams.fit.learning import Learner
from hera_gencal.terms.beams.fit.sample import prepare_sample
from hera_gencal.terms.beams.fit.starts import cold_start
from hera_gencal.terms.beams.models.catalogue import build_model
from hera_gencal.terms.beams.models.fiducial import tapered_disc
from hera_gencal.terms.beams.optics import Optics

DISC = tapered_disc(14.0)


def dense_design(optics, design):
    """Real and imaginary parts of the visibilities, against those of the cells."""
    cells, group = optics.cells, optics.layout.group
    matrix = np.zeros((len(design), cells.n_cells, 2), complex)
    for b, r in np.ndindex(design.shape):
        sign = -1 if cells.conjugate[group[b], r] else 1
        matrix[b, cells.cells[group[b], r]] += design[b, r] * np.array([1, 1j * sign])
    return matrix.reshape(len(design), -1)


@pytest.mark.parametrize(
    ("name", "layout"),
    [("pixel", square(4)), ("pixel", hera(16)), ("taylor", hexagon(3)), ("modes", hexagon(3))],
)
def test_factor_matches_dense_algebra(name, layout):
    rng = np.random.default_rng(0)
    optics = Optics(build_model(name, None, DISC, layout), layout)
    parameters = rng.normal(0, 0.05, (layout.n_antennas, optics.model.n_parameters))
    design = optics.design_of(parameters, 150e6, np.float64)
    weights, power = rng.uniform(0, 50, layout.n_baselines), rng.uniform(1, 9, optics.cells.n_cells)
    factor = optics.view(design, weights, power).factor

    matrix = dense_design(optics, design)
    normal = (matrix.conj().T * weights @ matrix).real + np.diag(np.repeat(1 / power, 2))
    inverse, values = np.linalg.inv(normal), rng.normal(size=len(normal))
    solved = unpack(factor.solve(pack(values.view(complex)[:, None], float)))[:, 0]
    np.testing.assert_allclose(solved, (inverse @ values).view(complex), atol=1e-9)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(normal)[1] / 2)
    variance = np.einsum("bi,bi->b", matrix @ inverse, matrix.conj()).real / 2
    np.testing.assert_allclose(factor.model_variance[:, 0], variance, rtol=1e-8)


@pytest.mark.parametrize("name", ["pixel", "taylor", "modes"])
@pytest.mark.parametrize("part", ["beams", "gains", "slopes"])
def test_gradient_matches_finite_differences(name, part, monkeypatch):
    monkeypatch.setattr("hera_gencal.terms.beams.fit.posterior.SKY_TOLERANCE", 1e-12)
    layout, freqs, rng = hexagon(3), channels(2, spacing=30e6), np.random.default_rng(1)
    sim = simulate_dishes(layout, night_times(3), freqs, snr=5, dtype=complex)
    sample = prepare_sample(sim.data, sim.truth.gains, layout, 1)
    model = build_model(name, None, DISC, layout)
    learner = Learner(Optics(model, layout), sample, freqs, 1)
    parameters, points = cold_start(learner)
    parameters = parameters + rng.normal(0, 0.01, parameters.shape)
    system = JointSystem(learner.problem, learner.problem.solve(parameters, points))
    prior = BeamPrior.typical(model, parameters.shape[-1])
    system.set_prior(prior)

    step = np.zeros_like(system.gradient)
    beams, local = system.split(step)
    if part == "beams":
        beams[:] = rng.normal(size=beams.shape)
    for own, linear in zip(local, system.linear, strict=True):
        rows = {"beams": slice(0), "gains": slice(-1), "slopes": slice(-1, None)}[part]
        own[rows] = rng.normal(size=own[rows].shape)
        own[:] = linear.constrained(own)
    ends = [system.after(sign * 1e-5 * step) for sign in (1, -1)]
    costs = [end.cost + prior.penalty(end.parameters) for end in ends]
    expected = -2 * step @ system.gradient
    assert (costs[0] - costs[1]) / 2e-5 == pytest.approx(expected, rel=1e-3, abs=1e-6)
    assert (expected != 0) == (part != "slopes" or name != "modes")
