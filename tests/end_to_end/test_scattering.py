"""Scattering into other patterns, on a small night of the yardstick and by a direct sum."""

from dataclasses import replace

import numpy as np
import pytest

from hera_gencal import read_beams
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.terms.scattering.cells import N_PATTERNS, cell_rows
from hera_gencal.terms.scattering.model import Scattering, scattered
from scripts.benchmarks.yardstick import contest
from scripts.benchmarks.yardstick.options import Options
from scripts.benchmarks.yardstick.rows import LEAKAGE, Bench, next_night, one_night

pytestmark = pytest.mark.filterwarnings("ignore")  # those of hera_cal

SMALL = Options(seed=1, kind="scattering", coupling=0.0, antennas=19, times=90, channels=32)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return Bench(tmp_path_factory.mktemp("cache"), tmp_path_factory.mktemp("work"))


def test_what_is_added_is_the_sum_over_neighbours_and_patterns():
    layout, rng = hexagon(2), np.random.default_rng(0)
    vectors, places = np.r_[layout.group_vectors, -layout.group_vectors], layout.positions[:, :2]
    amplitudes = rng.normal(size=(len(vectors), N_PATTERNS, 2)).view(complex)
    term = Scattering(None, vectors, np.array([20e-9]), amplitudes, vectors[:, 0], np.zeros(2))
    # One source, so that each cell is its fringe times a real weight for each pattern.
    weights, freq, wave = rng.normal(size=N_PATTERNS), 150e6, np.array([0.21, -0.13])
    cells = np.exp(1j * layout.group_vectors @ wave)[:, None] * weights
    values = term.at(np.array([freq]))
    found = scattered(values, cells[None, ..., None], term.pairs(layout), cell_rows(layout), layout)

    def heard(i, j):
        total = 0
        for k in set(range(7)) - {i, j}:
            gap = places[i] - places[k]
            own = amplitudes[np.linalg.norm(vectors - gap, axis=1).argmin(), :, 0] @ weights
            delay = np.hypot(*gap) / 299792458 + 20e-9
            total += own * np.exp(2j * np.pi * freq * delay + 1j * (places[k] - places[j]) @ wave)
        return total

    pairs = zip(layout.ant1, layout.ant2, strict=True)
    np.testing.assert_allclose(
        found[0, :, 0], [heard(i, j) + np.conj(heard(j, i)) for i, j in pairs]
    )


def test_it_is_learned_and_serves_the_next_night(bench):
    first = one_night(bench, SMALL)
    assert read_beams(bench.run(SMALL).beams).pols["ee"].term(Scattering) is not None
    later = next_night(bench, SMALL, replace(SMALL, night=1))
    assert first[LEAKAGE] > 1.5 and later[LEAKAGE] > 0.9 * first[LEAKAGE]
    assert max(first["gain error / peer's"], first["visibility error / peer's"]) < 0.45


@pytest.mark.parametrize("flags", [["--coupling", "off"], ["--sky_model", "none"]])
def test_it_goes_off_with_the_coupling_or_the_map(bench, flags):
    (night, peer), ours = bench.inputs(SMALL), bench.run(SMALL)
    figures = contest.figures(night, peer, ours, contest.apply(night, ours, flags))
    assert figures[LEAKAGE] < 0.7 * one_night(bench, SMALL)[LEAKAGE]
