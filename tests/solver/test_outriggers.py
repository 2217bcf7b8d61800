"""Outriggers keep redcal's gains and fit, while the core has its beams."""

import numpy as np
import pytest

from hera_gencal.calibration.gains import solve_gains
from hera_gencal.calibration.sky import solve_sky
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.groups import build_layout
from hera_gencal.simulate.arrays import HERA_PITCH, hera, hexagon, square
from hera_gencal.simulate.dishes import simulate_dishes
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.terms.beams.cost import FitOptions
from hera_gencal.terms.beams.models.fiducial import tapered_disc
from tests.solver.redundant_arrays import fit_beams

N_CORE = 61


@pytest.fixture(scope="module")
def solved(brief_fits):
    far = HERA_PITCH * np.array([[14, 0], [21, 0], [-14, 0]])
    places = np.vstack([hexagon(5).positions[:, :2], far])
    layout = build_layout(np.arange(len(places)), places)
    sim = simulate_dishes(layout, night_times(4), channels(1), snr=30, seed=1)
    start, freqs = np.ones_like(sim.truth.gains), sim.data.freqs
    beams = fit_beams(sim.data, start, layout, tapered_disc(14.0), freqs, FitOptions("taylor"))
    return sim, beams, solve_gains(sim.data, layout, start, beams)


def test_heras_outriggers_are_its_last_thirty():
    np.testing.assert_array_equal(core_of(hera()).layout.antennas, np.arange(320))


@pytest.mark.parametrize("layout", [hexagon(2), hexagon(7), square(2), square(12), hera(61)])
def test_compact_arrays_have_none(layout):
    assert core_of(layout).layout is layout


def test_outriggers_keep_redcals_gains_and_have_no_read_out(solved):
    _, beams, found = solved
    assert found.modelled.all()
    np.testing.assert_allclose(found.gains[N_CORE:], found.redcal[N_CORE:], rtol=1e-6)
    assert np.abs(found.gains / found.redcal - 1)[:N_CORE].mean() > 1e-3
    assert not beams.readout[N_CORE:].any()
    assert (beams.readout_errors[N_CORE:] > beams.readout_errors[:N_CORE].max(axis=0)).all()


def test_their_baselines_have_redcals_model_and_the_cores_a_better_one(solved):
    sim, beams, found = solved
    inner = core_of(sim.layout).baselines
    ours = solve_sky(sim.data, sim.layout, found.gains, beams, found.slope, with_model=True)
    plain = solve_sky(sim.data, sim.layout, found.gains, with_model=True)
    scale = np.abs(sim.data.vis).mean()
    np.testing.assert_allclose(ours.model[~inner], plain.model[~inner], atol=1e-4 * scale)
    errors = [np.std((each.model - sim.truth.vis)[inner]) for each in (ours, plain)]
    assert errors[0] < errors[1] / 2
    assert (ours.chisq < plain.chisq).all()
