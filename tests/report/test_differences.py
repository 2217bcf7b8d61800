"""Gain differences and their delay spectra."""

import numpy as np
import pytest

from hera_gencal.report.differences import delay_spectra, gain_differences
from hera_gencal.simulate.arrays import hexagon

FREQS = 140e6 + 1e5 * np.arange(200)


def test_degeneracies_vanish_through_any_number_of_turns():
    layout, rng = hexagon(3), np.random.default_rng(0)
    redcal = np.exp(rng.normal(size=(19, 1, 200)) + 6j * rng.random((19, 1, 200)))
    ours = 3 * redcal * np.exp(1j * layout.positions[:, :2] @ rng.normal(size=(2, 200)))[:, None]
    ours[9] *= 1.1
    live = np.ones(ours.shape, bool)
    live[0] = False
    found = gain_differences(layout, FREQS, ours, redcal, live)
    assert np.isnan(found.logs[0]).all() and np.abs(found.logs[1:].imag).max() < 1e-5
    assert found.logs[9].real - found.logs[3].real == pytest.approx(np.log(1.1), abs=1e-5)


@pytest.mark.parametrize("kept", [np.s_[:], np.arange(200) % 17 != 5], ids=["even", "uneven"])
def test_a_reflection_lies_at_its_delay(kept):
    logs = 0.01 * np.exp(2j * np.pi * 300e-9 * FREQS)[None, None].repeat(2, axis=1)
    logs[0, 0, 50] = logs[0, 1] = np.nan
    delays, (power,) = delay_spectra(logs[..., kept], FREQS[kept])
    assert delays[power.argmax()] == pytest.approx(300e-9)
    assert power.max() == pytest.approx(1e-4, rel=0.01)
    assert power[np.abs(delays + 300e-9).argmin()] < 1e-2 * power.max()
