"""The report of a run that undoes coupling."""

import numpy as np
import pytest

from hera_gencal import report
from hera_gencal.report.verdict import models
from tests.report import cases


def test_undoing_coupling_is_not_keeping_redcal():
    figures = report.summary(cases.coupled())
    assert figures["outcome"] == "better" and figures["held_out"]["ratio"] < 0.8
    assert "redcal + coupling at" in models(cases.coupled())
    part, coupling = figures["pols"]["ee"], cases.coupled().beams.pols["ee"].coupling
    assert part["coupling_strength"] == pytest.approx(0.01, rel=0.4)
    for row in part["antennas"]:
        factor = complex(row["reflection_real"], row["reflection_imag"])
        assert factor == coupling.reflection[row["antenna"]]


def test_plots_show_the_coupling():
    beams = cases.coupled().beams
    coupling = beams.pols["ee"].coupling
    distance, _, delay, _ = report.plot_coupling(beams).axes
    lengths, sizes = distance.lines[0].get_data()
    assert np.sqrt(np.mean(sizes[lengths < 15] ** 2)) == pytest.approx(
        100 * coupling.strength, rel=0.05
    )
    nearest, *_, farthest = (line.get_data() for line in delay.lines[::2])
    peaks = [delays[decibels.argmax()] for delays, decibels in (nearest, farthest)]
    assert peaks == pytest.approx([49, 265], abs=50)  # ns: light crosses 14.6 m and 80 m
    _, kept, crossed = report.plot_reflections(beams, flagged=[5]).axes[0].lines
    assert len(kept.get_xdata()) == 36
    assert crossed.get_ydata() == pytest.approx([abs(coupling.reflection[5])])
