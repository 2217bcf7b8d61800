import numpy as np
import pytest
from pyuvdata import utils

from hera_gencal.arrays import SPEED_OF_LIGHT
from hera_gencal.numerics.lanes import pack, unpack
from hera_gencal.redcal.snapshot import kernels
from hera_gencal.simulate.arrays import hera, hexagon, square
from hera_gencal.terms.beams.models.catalogue import build_model
from hera_gencal.terms.beams.models.fiducial import tapered_disc
from hera_gencal.terms.beams.optics import Optics

FREQ = 150e6
DISC = tapered_disc(14.0)
WAVELENGTH = SPEED_OF_LIGHT / FREQ


def predict(optics, parameters, cells):
    design = optics.design_of(parameters, FREQ, np.float64)
    return unpack(kernels.predict(optics.wiring, design, pack(cells[:, None], float)))[:, 0]


def ideal_positions(layout):
    return layout.indices @ layout.lattice.basis / layout.lattice.subdivision


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "layout", [square(3), hexagon(2), hera(14)], ids=["square", "hex", "split"]
)
def test_pixel_model_equals_a_direct_sum(layout, order):
    rng = np.random.default_rng(order)
    model = build_model("pixel", order, DISC, layout)
    parameters = rng.normal(0, 0.05, (layout.n_antennas, model.n_parameters))
    waves, fluxes = rng.normal(0, 0.1, (7, 2)), rng.random(7)

    def sky(uv):
        return np.exp(-2j * np.pi * uv @ waves.T) @ fluxes

    pixels, places = model.coefficients(parameters, FREQ), ideal_positions(layout)
    expected = [
        sum(
            c * np.conj(d) * sky(places[i] + a - places[j] - b)
            for c, a in zip(pixels[i], model.centres, strict=True)
            for d, b in zip(pixels[j], model.centres, strict=True)
        )
        for i, j in zip(layout.ant1, layout.ant2, strict=True)
    ]
    optics = Optics(model, layout)
    np.testing.assert_allclose(
        predict(optics, parameters, sky(optics.cells.uv)), expected, atol=1e-11
    )


def test_point_source_follows_pyuvdatas_sign():
    layout, direction = hexagon(3), np.array([0.05, -0.02])
    model = build_model("pixel", 1, DISC, layout)
    parameters = np.random.default_rng(0).normal(0, 0.05, (layout.n_antennas, model.n_parameters))
    optics = Optics(model, layout)
    cells = np.exp(-2j * np.pi * optics.cells.uv @ direction / WAVELENGTH)
    phases = np.exp(-2j * np.pi * model.centres @ direction / WAVELENGTH)
    beams = model.coefficients(parameters, FREQ) @ phases
    # pyuvdata's uvw runs from the first antenna to the second, and V goes as exp(+2 pi i uvw.s).
    uvw = utils.phasing.calc_uvw(
        use_ant_pos=True,
        antenna_positions=layout.positions[:, [2, 0, 1]],  # at latitude and longitude 0
        antenna_numbers=layout.antennas,
        ant_1_array=layout.antennas[layout.ant1],
        ant_2_array=layout.antennas[layout.ant2],
        telescope_lat=0.0,
        telescope_lon=0.0,
        to_enu=True,
    )
    fringe = np.exp(2j * np.pi * uvw[:, :2] @ direction / WAVELENGTH)
    expected = beams[layout.ant1] * beams[layout.ant2].conj() * fringe
    np.testing.assert_allclose(predict(optics, parameters, cells), expected, atol=1e-9)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_taylor_slots_span_the_products_of_displaced_beams(order):
    layout, rng = hexagon(5), np.random.default_rng(1)
    model = build_model("taylor", order, DISC, layout)
    parameters = rng.normal(0, [0.5, 0.5, 0.03, 0.03, 0.02], (layout.n_antennas, 5))
    grid = np.stack(np.meshgrid(DISC.axis, DISC.axis, indexing="ij"), axis=-1)
    waves = np.exp(-2j * np.pi * grid @ np.array([0.06, -0.03]) / WAVELENGTH)
    beams = np.array([np.sum(model.aperture(row, FREQ) * waves) for row in parameters])
    group = slice(*layout.group_start[:2])
    products = beams[layout.ant1[group]] * beams[layout.ant2[group]].conj()
    design = Optics(model, layout).design_of(parameters, FREQ, np.float64)[group]
    left = np.linalg.svd(design, full_matrices=False)[0][:, :14]
    assert np.std(products - left @ (left.conj().T @ products)) < 0.02 * np.std(products)


@pytest.mark.parametrize(("name", "order"), [("pixel", 2), ("taylor", 1), ("modes", 3)])
def test_jacobians_match_finite_differences(name, order):
    model, rng = build_model(name, order, DISC, hexagon(2)), np.random.default_rng(2)
    parameters, step = rng.normal(0, 0.02, (2, 4, model.n_parameters))
    change = model.coefficients(parameters + 1e-4 * step, FREQ)
    change = (change - model.coefficients(parameters - 1e-4 * step, FREQ)) / 2e-4
    predicted = np.einsum("pnk,np->nk", model.jacobian(parameters, FREQ), step)
    np.testing.assert_allclose(predicted, change, atol=1e-4 * np.abs(change).max())


@pytest.mark.parametrize(
    ("name", "order"), [("pixel", 1), ("taylor", 1), ("taylor", 0), ("modes", 2)]
)
def test_sizes_are_those_of_the_real_arrays(name, order):
    layout = hexagon(8)
    model = build_model(name, order, DISC, layout)
    cells, (n_shapes, n_slots, n_shared, per_group) = model.cells(layout), model.sizes
    assert model.tensor(FREQ).shape == (n_shapes, n_shapes, n_slots)
    assert (cells.n_slots, cells.n_shared) == (n_slots, n_shared)
    assert cells.n_cells == pytest.approx(per_group * layout.n_groups, rel=0.1)
