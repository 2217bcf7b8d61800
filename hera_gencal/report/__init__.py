"""The comparison with redcal: figures, plots and the HTML report."""

from hera_gencal.report.array_plots import plot_array
from hera_gencal.report.beam_plots import plot_antenna, plot_apertures, plot_sky_beams
from hera_gencal.report.chisq_plots import (
    plot_chisq_by_antenna,
    plot_chisq_by_frequency,
    plot_chisq_by_time,
)
from hera_gencal.report.comparison import Comparison
from hera_gencal.report.coupling_plots import plot_coupling, plot_reflections
from hera_gencal.report.figures import summary
from hera_gencal.report.files import write_report
from hera_gencal.report.gain_plots import plot_delay_spectra, plot_gain_differences
from hera_gencal.report.leakage_plots import plot_leakage
from hera_gencal.report.measure import compare
from hera_gencal.report.sky_plots import plot_mean_beam, plot_sky_map

__all__ = [
    "Comparison",
    "compare",
    "plot_antenna",
    "plot_apertures",
    "plot_array",
    "plot_chisq_by_antenna",
    "plot_chisq_by_frequency",
    "plot_chisq_by_time",
    "plot_coupling",
    "plot_delay_spectra",
    "plot_gain_differences",
    "plot_leakage",
    "plot_mean_beam",
    "plot_reflections",
    "plot_sky_beams",
    "plot_sky_map",
    "summary",
    "write_report",
]
