"""Changes of description that must not change a fit of the beams."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from hera_gencal import BeamSolution, calibrate
from tests.end_to_end.dishes import SAME, assert_same, difference, observation, place, seed
from tests.pipeline import examples as ex

pytestmark = pytest.mark.usefixtures("brief_fits")

# Hypothesis starts with the simplest example, which would change nothing, so it draws only a seed.
drawn = given(st.integers(0, 2**32).map(np.random.default_rng))
seeded = settings(
    max_examples=2, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)


def fit(data, cal):
    result = calibrate(data, cal, model="pixel", order=1, threads=1)
    assert not result.cal.flag_array.any()
    return result.cal, result.beams.pols["ee"]


@cache
def original():
    return fit(observation(), seed())


@seeded
@drawn
def test_renumbering_conjugating_and_rescaling_leave_a_fit_alone(rng):
    data, cal, numbers = observation(), seed(), 100 + 3 * rng.permutation(19)
    data.conjugate_bls(np.flatnonzero(np.tile(rng.random(data.Nbls) < 0.5, data.Ntimes)))
    data.data_array *= 10 ** rng.uniform(-12, 9)
    data.telescope.antenna_numbers = cal.telescope.antenna_numbers = cal.ant_array = numbers
    data.ant_1_array, data.ant_2_array = numbers[data.ant_1_array], numbers[data.ant_2_array]
    (cal, beams), (expected, same), rows = fit(data, cal), original(), (numbers - 100) // 3
    assert difference(cal.gain_array[rows], expected.gain_array) < SAME
    change = (beams.readout[rows] - same.readout) / same.readout_errors
    assert np.std(change) < 0.1 * np.std(same.readout / same.readout_errors)


def rotated(angle):
    """The observation and its seed on a turned array, and the matrix that turned it."""
    data, cal, turn = observation(), seed(), np.eye(3)
    turn[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    for telescope in (data.telescope, cal.telescope):
        place(telescope, telescope.get_enu_antpos() @ turn)
    return data, cal, turn


@seeded
@drawn
def test_rotating_the_array_with_its_beams(rng):
    data, cal, turn = rotated(rng.uniform(0, 2 * np.pi))
    expected, beams = original()
    stored = beams.fits["pixel M=1"]
    lattice = replace(stored.model.lattice, basis=stored.model.lattice.basis @ turn[:2, :2])
    model = replace(stored.model, lattice=lattice)
    # The same pixels, in the turned model's parameters.
    parameters = np.einsum(
        "npt,pq->nqt", stored.parameters, (stored.model.shapes @ model.shapes.conj().T).real
    )
    parameters[..., 0] += model.parameters_of(stored.model.fiducial_pixels(150e6)[None], 150e6)
    fits = {model.label: replace(stored, model=model, parameters=parameters)}
    turned = replace(beams, positions=beams.positions @ turn).with_beams(fits=fits)
    assert_same(calibrate(data, cal, beams=BeamSolution({"ee": turned})).cal, expected)


def test_a_rotated_array_is_fitted_as_well():
    """Not identically: so small a data set has many solutions that are nearly as good."""
    cal, expected = fit(*rotated(1.0)[:2])[0], original()[0]
    assert np.median(cal.total_quality_array) < 1.2 * np.median(expected.total_quality_array)
    assert ex.gain_error(cal, seed()) < 1.5 * ex.gain_error(expected, seed())


@seeded
@drawn
def test_gains_put_on_the_data_come_back(beams, rng):
    data, cal = observation(), seed()
    before = calibrate(data, cal, beams=beams).cal
    extra = np.exp(rng.normal(0, 1, (19, 1, 1)) + 2j * np.pi * rng.random((19, 8, 1)))
    factors = extra[data.ant_1_array] * extra[data.ant_2_array].conj()
    data.data_array *= factors.astype(np.complex64)
    cal.gain_array = cal.gain_array * extra[..., None]
    after = calibrate(data, cal, beams=beams).cal
    after.gain_array /= extra[..., None]
    assert_same(after, before)
