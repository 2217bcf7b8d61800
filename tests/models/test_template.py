"""The template model and its sky, against a direct sum over displaced Airy beams."""

import pickle

import numpy as np
import pytest

from hera_gencal.geometry.clock import Clock
from hera_gencal.io.read.fiducial import read_fiducial
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.simulate.dishes import TYPICAL_DISHES, dish_visibilities, draw_dishes
from hera_gencal.simulate.observation import START_JD
from hera_gencal.sky.known import KnownSky
from hera_gencal.sky.prior import predict_cells
from hera_gencal.terms.beams.models.template import TemplateModel, node_of
from hera_gencal.terms.beams.optics import Optics

LAYOUT, FREQ = hexagon(3), node_of(150e6)
CLOCK = Clock(np.array([START_JD]), np.array([1.0]), np.zeros(1), -0.536)


@pytest.fixture(scope="module")
def model():
    return TemplateModel(1, read_fiducial("airy:14", "ee", np.array([FREQ]), 14.0), None)


def test_it_predicts_what_unlike_dishes_see(model):
    rng = np.random.default_rng(0)
    plane = rng.uniform(-0.2, 0.2, (40, 2))
    directions, flux = np.column_stack([plane, np.sqrt(1 - (plane**2).sum(1))]), rng.random(40)
    none = np.zeros(0)
    sky = KnownSky(directions @ CLOCK.rotation(0), flux, np.zeros(40), none, none, "made up")
    cells = predict_cells(sky, model, LAYOUT.group_vectors, CLOCK, 0, np.array([FREQ]), FREQ)
    dishes = draw_dishes(19, TYPICAL_DISHES, 0)
    true = np.column_stack([dishes.pointing, dishes.offsets, dishes.width, np.zeros((19, 2))])
    ours, plain = (
        (Optics(model, LAYOUT).design_of(x, FREQ, float) * cells[0, LAYOUT.group, :, 0]).sum(axis=1)
        for x in (true, 0 * true)
    )
    expected = dish_visibilities(LAYOUT, dishes, directions, flux[:, None], np.array([FREQ]))[:, 0]
    assert np.linalg.norm(ours - expected) < 0.1 * np.linalg.norm(plain - expected)


def test_it_can_be_sent_to_a_worker(model):
    tensor = model.tensor(FREQ)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).tensor(FREQ), tensor)
