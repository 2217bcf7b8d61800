"""The frequency gauge: each gain as a delay, a low polynomial and the echoes that it shows.

The free patterns are taken from that curve. So is the rest of a gain, where it differs from the
curve by no more than its noise.
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.calibration.gains import GainSolution
from hera_gencal.gains.echoes import fit_echoes
from hera_gencal.gains.gauge.gauge import fix_gauge, free_spaces
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.numerics.medians import row_medians

SMOOTH_DELAY = 25e-9  # seconds; the polynomial follows slower ripples than this
FEWEST_CHANNELS = 8  # with fewer, a departure from the curve cannot be told from noise
ROUGH_GAIN = 2.0  # mean squared departure over its noise, from which an antenna keeps it
ROUGH_CHANNEL = 12.0  # likewise for one channel


def smooth_gains(
    found: GainSolution, layout: Layout, beams: Instrument, freqs: FloatArray
) -> ComplexArray:
    """The gains in the frequency gauge."""
    gains = found.gains.astype(complex)
    live = found.solved & core_of(layout).antennas[:, None, None]
    for t in range(gains.shape[1]):
        channels = np.flatnonzero(live[:, t].any(axis=0))
        if len(channels) > 2:
            own, solved, variance = (
                array[:, t, channels] for array in (gains, live, found.variance)
            )
            gains[:, t, channels] = _smoothed(own, solved, variance, layout, beams, freqs[channels])
    return gains


def _smoothed(
    gains: ComplexArray,
    solved: BoolArray,
    variance: FloatArray,
    layout: Layout,
    beams: Instrument,
    freqs: FloatArray,
) -> ComplexArray:
    """`smooth_gains` at one time. The arrays are (n_antennas, n_freqs)."""
    curves, known = smooth_curves(gains, solved, layout, freqs)
    weights = np.divide(1.0, variance, out=np.zeros(known.shape), where=known & (variance > 0))
    is_wide = len(freqs) >= FEWEST_CHANNELS
    if is_wide:
        spaces = list(free_spaces(layout, beams, freqs, known[:, None]))

        def measured(logs: ComplexArray) -> ComplexArray:
            logs = aligned_logs(layout, np.exp(logs), known)
            for space in spaces:
                logs[:, space.channels] -= space.along(logs[:, space.channels])
            return logs

        logs = aligned_logs(layout, gains / curves, known)
        curves = curves * np.exp(fit_echoes(logs, weights, freqs, _terms(freqs), measured))
    live = known[:, None]
    gains = fix_gauge(gains[:, None], live, curves[:, None], live, layout, beams, freqs)
    if not is_wide:
        return gains[:, 0]
    rest = aligned_logs(layout, gains[:, 0] / curves, known)
    chisq = weights * np.abs(rest) ** 2
    mean = np.minimum(chisq, ROUGH_CHANNEL).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    roughness = np.maximum(mean[:, None] / ROUGH_GAIN, chisq / ROUGH_CHANNEL)
    # At twice its limit an antenna keeps what a Wiener filter would.
    noise = rest * (weights > 0) / np.maximum(roughness, 1) ** 2
    return gains[:, 0] * np.exp(-aligned_logs(layout, np.exp(noise), known))


def smooth_curves(
    gains: ComplexArray, solved: BoolArray, layout: Layout, freqs: FloatArray
) -> tuple[ComplexArray, BoolArray]:
    """A cable delay times a low polynomial through each log gain, and where that is known."""
    gains, gaps = np.where(solved, gains, 1), np.diff(freqs)
    paired = solved[:, 1:] & solved[:, :-1] & (gaps <= 1.5 * np.median(gaps))
    steps = aligned_logs(layout, gains[:, 1:] / gains[:, :-1], paired)
    rates = row_medians(steps.imag / gaps, paired)
    # The anchor is the quietest of the fullest channels.
    roughness = np.abs(steps - 1j * np.outer(rates, gaps) * paired).sum(axis=0)
    middling = np.abs(np.arange(len(gaps)) / len(gaps) - 0.5) > 0.3
    anchor = np.lexsort((roughness, middling, -paired.sum(axis=0)))[0]
    reference = gains[:, anchor, None] * np.exp(1j * np.outer(rates, freqs - freqs[anchor]))
    known = solved & solved[:, anchor, None]

    terms, weights = _terms(freqs), np.ones(len(freqs))
    for _ in range(3):
        logs = aligned_logs(layout, gains / reference, known)
        weighted = (known * weights)[:, None] * terms.T
        fitted = np.linalg.pinv(weighted @ terms, hermitian=True) @ (weighted @ logs[..., None])
        curves = fitted[..., 0] @ terms.T
        reference = reference * np.exp(curves)
        misfit = (np.abs(logs - curves) ** 2 * known).mean(axis=0)
        weights = 1 / np.maximum(misfit, 3 * np.median(misfit) + 1e-30)
    return reference, known


def _terms(freqs: FloatArray) -> FloatArray:
    width = freqs[-1] - freqs[0]
    degree = min(1 + round(2 * width * SMOOTH_DELAY), len(freqs) // 3)
    return legvander(2 * (freqs - freqs[0]) / width - 1, degree)
