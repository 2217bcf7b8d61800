"""The prior of x against dense algebra; its updates and the first guess against planted truths."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.terms.coupling.fit.law import Blocks, Law, Posterior
from hera_gencal.terms.coupling.fit.start import first_guess

VECTORS = hexagon(4).group_vectors
N, KINDS = len(VECTORS), np.arange(len(VECTORS)) % 3
MEMBERS = [np.flatnonzero(kind == KINDS) for kind in range(3)]


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def test_the_precision_and_the_step_equal_dense_ones():
    rng, law = np.random.default_rng(0), Law.typical(VECTORS, np.array([0.7, 0.2, 0.099, 0.001]))
    roots, values = 100 * normal(rng, 3, 4, 4), normal(rng, N, 4)
    blocks = Blocks(MEMBERS, roots @ roots.conj().mT)
    covariance = np.kron(law.features @ law.features.T, np.diag(law.shared))
    precision = np.linalg.inv(covariance + np.diag(np.tile(law.free, N)))
    np.testing.assert_allclose(law.pull(values).ravel(), precision @ values.ravel(), rtol=1e-8)
    step = np.linalg.solve(precision + block_diag(*blocks.matrices[KINDS]), values.ravel())
    np.testing.assert_allclose(Posterior(law, blocks).solve(values).ravel(), step, rtol=1e-8)


def test_updates_find_the_delays_that_hold_a_law_a_free_part_or_nothing():
    rng, law, noise = np.random.default_rng(0), Law.typical(VECTORS, np.full(3, 1 / 3)), 1e-3
    true = np.c_[np.full(N, 0.01), 0.01 * normal(rng, N), np.zeros(N)]
    seen = true + noise * normal(rng, N, 3)
    blocks = Blocks(MEMBERS, np.tile(np.eye(3) / noise**2 + 0j, (3, 1, 1)))
    for _ in range(12):
        law = Posterior(law, blocks).updated(blocks.times(seen))
    assert law.free[1] == pytest.approx(1e-4, rel=0.4)
    errors = np.linalg.norm(Posterior(law, blocks).solve(blocks.times(seen)) - true, axis=0)
    assert (errors / (noise * np.sqrt(N)) < [0.6, 1.2, 0.3]).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_first_guess_finds_the_slope_under_a_sky_that_outshines_the_coupling(seed):
    rng, layout, freqs = np.random.default_rng(seed), hexagon(5), np.linspace(150e6, 181e6, 48)
    lengths, across = np.hypot(*layout.group_vectors.T)[:, None], np.linspace(-1, 1, 48)
    x = 0.003 * 14.6 / lengths * np.exp(2j * np.pi * freqs * (lengths / 3e8 + 15e-9))
    sky = 0.02 * 14.6 / lengths * (normal(rng, len(x), 2) @ [across**0, 0.3 * across])
    terms = 1j * layout.positions[:, :2] @ rng.normal(0, 0.02, (2, 2))
    none, span, known = np.zeros((61, 0)), freqs[[0, -1]], np.ones(61, int)
    wrong = ReferenceGains(span, np.zeros(61), np.c_[terms, np.zeros(61)], span, none, known)
    i, j = (ends[layout.group_start[:-1]] for ends in (layout.ant1, layout.ant2))
    shares = (2 * x.real + sky) / (wrong.at(freqs)[i] * wrong.at(freqs)[j].conj())
    found = first_guess(shares, wrong, layout, freqs)[0].at(freqs)
    assert np.abs(np.angle(found[i] / found[j]) * 14.6 / lengths).max() < 0.1
