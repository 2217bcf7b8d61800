from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hera_gencal.errors import GencalError
from hera_gencal.simulate import coupling
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.simulate.coupling import couple, draw_coupling
from hera_gencal.simulate.dishes import receiver_power, simulate_dishes
from hera_gencal.simulate.observation import channels, complex_normal, night_times

LAYOUT, TIMES, FREQS = hexagon(3), night_times(3), channels(4)


def calibrated_matrices(sim):
    """(n_times, n_freqs, n, n), without noise or gains."""
    n = LAYOUT.n_antennas
    matrices = np.zeros((len(TIMES), len(FREQS), n, n), complex)
    matrices[..., LAYOUT.ant1, LAYOUT.ant2] = sim.truth.vis.transpose(1, 2, 0)
    matrices += matrices.conj().mT
    matrices[..., range(n), range(n)] = sim.truth.autos.transpose(1, 2, 0)
    gains = sim.truth.gains.transpose(1, 2, 0)
    return matrices / (gains[..., None] * gains[..., None, :].conj())


def test_couple_is_hera_sims_to_first_order():
    from hera_sim.sigchain import MutualCoupling

    positions, n = hexagon(2).positions, 7
    voltages = complex_normal(np.random.default_rng(0), 4 * 14 * 20).reshape(4, 14, 20)
    sky = voltages @ voltages.conj().mT
    matrix = np.zeros(sky.shape, complex)
    for k in range(2):
        matrix[:, k::2, k::2] = draw_coupling(positions, FREQS, 1e-3, seed=0, pol=k)
    first, second = np.triu_indices(n)

    def rows(matrices):
        hands = [(0, 0), (1, 1), (0, 1), (1, 0)]
        return np.array([matrices[:, 2 * first + p, 2 * second + q] for p, q in hands]).T

    added = MutualCoupling(
        ant_1_array=first,
        ant_2_array=second,
        pol_array=np.array([-5, -6, -7, -8]),
        array_layout=dict(enumerate(positions)),
        coupling_matrix=matrix[None],
        use_numba=False,
    )(FREQS / 1e9, rows(sky))
    second_order = matrix @ sky @ matrix.conj().mT
    assert abs(added).max() > 100 * abs(second_order).max()
    assert_allclose(rows(couple(sky, matrix) - sky - second_order), added, atol=1e-10)


def test_undoing_the_model_gives_the_uncoupled_sky():
    simulate = partial(simulate_dishes, LAYOUT, TIMES, FREQS, seed=2, pol=1, dtype=complex)
    receiver = receiver_power(FREQS)[:, None, None] * np.eye(LAYOUT.n_antennas)
    skies = []
    for rms in (0.01, 0.03):
        mixing = np.eye(LAYOUT.n_antennas) + draw_coupling(LAYOUT.positions, FREQS, rms, 2, 1)
        undo = np.linalg.inv(mixing)
        skies.append(
            undo @ (calibrated_matrices(simulate(coupling=rms)) - receiver) @ undo.conj().mT
        )
    assert_allclose(*skies, atol=1e-8)
    plain = simulate().truth
    expected = plain.vis / (plain.gains[LAYOUT.ant1] * plain.gains[LAYOUT.ant2].conj())
    assert_allclose(skies[0][..., LAYOUT.ant1, LAYOUT.ant2].transpose(2, 0, 1), expected, atol=1e-8)


def test_the_sizes_are_like_heras():
    matrices = calibrated_matrices(simulate_dishes(LAYOUT, TIMES, FREQS, coupling=1e-6))
    autos = np.einsum("...ii", matrices).real / LAYOUT.n_antennas
    assert_allclose(receiver_power(FREQS) / autos, 0.3, rtol=0.05)
    # Few sources are in the beam at once, so it takes many skies to see their rms.
    skies = [simulate_dishes(LAYOUT, TIMES, FREQS[:1], seed=seed).truth.vis for seed in range(30)]
    assert autos.mean() / np.std(skies) == pytest.approx(100, rel=0.2)
    near = np.linalg.norm(LAYOUT.positions[:, None] - LAYOUT.positions, axis=-1) < 15
    np.fill_diagonal(near, False)
    draws = [draw_coupling(LAYOUT.positions, FREQS, 0.01, seed)[:, near] for seed in range(20)]
    assert np.sqrt(np.mean(np.abs(draws) ** 2)) == pytest.approx(0.01, rel=0.2)


def test_the_noise_has_the_asked_level_and_obeys_the_radiometer_equation():
    sim = simulate_dishes(hexagon(4), TIMES, FREQS, snr=7, coupling=0.01)
    weights, autos = sim.data.weights, sim.autos(10, 1e5)
    assert np.mean(weights * abs(sim.data.vis - sim.truth.vis) ** 2) == pytest.approx(1, abs=0.04)
    assert_allclose(np.mean(weights * abs(sim.truth.vis) ** 2, axis=0), 49, rtol=1e-4)
    variance = autos[sim.layout.ant1] * autos[sim.layout.ant2] / (1e6 * sim.nsamples(10, 1e5))
    assert_allclose(variance * weights, 1, rtol=1e-4)


def test_a_part_equals_the_same_part_of_the_whole(monkeypatch):
    part = simulate_dishes(LAYOUT, TIMES[1:2], FREQS[2:], coupling=0.01)
    monkeypatch.setattr(coupling, "MATRIX_ENTRIES", 3 * LAYOUT.n_antennas**2)
    whole = simulate_dishes(LAYOUT, TIMES, FREQS, coupling=0.01)
    assert_allclose(part.data.vis, whole.data.vis[:, 1:2, 2:], rtol=1e-4)
    assert_allclose(part.truth.autos, whole.truth.autos[:, 1:2, 2:], rtol=1e-6)


@pytest.mark.parametrize("rms", [-0.01, np.nan, 1.0])
def test_an_impossible_coupling_is_refused(rms):
    with pytest.raises(GencalError, match="coupling must be"):
        simulate_dishes(LAYOUT, TIMES, FREQS, coupling=rms)
