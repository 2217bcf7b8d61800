"""What the plots show."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

from hera_gencal import BeamSolution, GencalError, report
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.simulate.arrays import hera
from hera_gencal.terms.beams.models.fiducial import tapered_disc
from tests.instrument import seasons
from tests.report import cases

OF_COMPARISON = [
    report.plot_chisq_by_frequency,
    report.plot_chisq_by_time,
    report.plot_chisq_by_antenna,
    report.plot_gain_differences,
    report.plot_delay_spectra,
    report.plot_leakage,
]
OF_BEAMS = [report.plot_array, report.plot_apertures, report.plot_sky_beams]
OF_BEAMS += [report.plot_coupling, report.plot_reflections]
OF_BEAMS += [report.plot_sky_map, report.plot_mean_beam]


def arrows(axes):
    return [item for item in axes.collections if isinstance(item, Quiver)]


@pytest.mark.parametrize("plot", OF_COMPARISON + OF_BEAMS, ids=lambda plot: plot.__name__)
def test_axes_have_units(plot):
    subject = cases.modelled() if plot in OF_COMPARISON else cases.modelled().beams
    figure = plot(subject)
    assert isinstance(figure, Figure)
    for axes in figure.axes:
        labels = [axes.get_ylabel(), axes.get_xlabel()][
            : 1 if "colorbar" in axes.get_label() else 2
        ]
        assert all("(" in label or " per " in label or "number" in label for label in labels)
    with pytest.raises(GencalError, match="'nn'"):
        plot(subject, "nn")


def test_pyplot_is_not_imported():
    code = "import sys, hera_gencal.report; sys.exit('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_only_measured_vectors_get_arrows():
    layout = hera()
    plain = Instrument.plain(layout, tapered_disc(14), np.array([150e6]))
    values, errors = np.zeros((350, 5)), plain.readout_errors.copy()
    values[[3, 4, 5, 340], :4] = 0.6, -0.8, 0.1, 0
    errors[[3, 5, 340], :2] = 0.1
    beams = BeamSolution({"ee": plain.with_beams(readout=values, readout_errors=errors)})
    pointing, offset, outer, _ = report.plot_array(beams, flagged=[5]).axes
    for axes, antenna in ((pointing, 3), (outer, 340)):
        (drawn,) = arrows(axes)
        assert np.allclose(drawn.get_offsets(), layout.positions[[antenna], :2])
        assert (drawn.U.tolist(), drawn.V.tolist()) == ([0.6], [-0.8])
    assert not arrows(offset)


def test_sky_image_is_the_beam_with_east_to_the_right():
    fitted = cases.modelled().beams.pols["ee"]
    ((label, fit),) = fitted.fits.items()
    pointed = np.zeros_like(fit.parameters)
    pointed[0, :2, 0] = 3.0, -1.0
    beams = BeamSolution({"ee": fitted.with_beams(fits={label: replace(fit, parameters=pointed)})})
    figure = report.plot_antenna(beams, 0, freq=150e6)
    (image,) = figure.axes[2].images
    decibels = image.get_array()
    degrees = np.linspace(*image.get_extent()[:2], len(decibels))
    row, column = np.unravel_index(decibels.argmax(), decibels.shape)
    assert image.origin == "lower"
    assert (degrees[column], degrees[row]) == pytest.approx((3, -1), abs=0.5)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_every_solved_antenna_has_a_tile():
    figure = report.plot_sky_beams(cases.modelled().beams, flagged=[36])
    assert [text.get_text() for text in figure.axes[0].texts] == list(map(str, range(36)))


@pytest.mark.parametrize("hour", [5, 0], ids=["plain", "across 0 h"])
def test_the_map_shows_a_source_where_it_is(hour):
    (mesh,) = report.plot_sky_map(seasons.mapped(0, hour=hour)).axes[0].collections
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    ra, dec = mesh.get_coordinates()[row, column]
    assert (ra % 24, dec) == (
        pytest.approx((hour - 0.25) % 24, abs=0.06),
        pytest.approx(-30.7, abs=1),
    )
    assert np.ptp(mesh.get_coordinates()[..., 0]) < 4


def test_a_tapered_mean_beam_is_drawn_wider_than_the_discs():
    disc, east, _ = report.plot_mean_beam(seasons.mapped(0, taper=0.6)).axes[1].lines
    assert 1.05 < (east.get_ydata() > -6).sum() / (disc.get_ydata() > -6).sum() < 1.3
