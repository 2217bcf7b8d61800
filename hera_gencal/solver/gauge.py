"""Fix the gain patterns that a beam model leaves free.

Those few patterns are taken from a reference; everything else stays as it was solved.
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.beams import PolarizationBeams
from hera_gencal.geometry.layout import Layout
from hera_gencal.solver.alignment import aligned_logs, continued, frames
from hera_gencal.solver.gains import channel_blocks
from hera_gencal.solver.patterns import free_patterns

RIPPLE_WIDTH = 4e6  # Hz; a Gaussian of this width passes 4% of a ripple at 100 ns
SMOOTH_DELAY = 25e-9  # seconds; the frequency gauge keeps slower ripples than this


def fix_gauge(
    gains: ComplexArray,
    solved: BoolArray,
    reference: ComplexArray,
    known: BoolArray,
    layout: Layout,
    beams: PolarizationBeams,
    freqs: FloatArray,
) -> ComplexArray:
    """`gains` with the free patterns of `reference`, which broadcasts over time."""
    fixed = gains.copy()
    live = solved & known
    ratios = np.divide(gains, reference, out=np.ones(gains.shape, complex), where=live)
    for channels, fit in channel_blocks(freqs, layout, beams):
        if fit is None or not live[..., channels].any():
            continue
        freq = float(freqs[channels].mean())
        patterns = free_patterns(fit.model, fit.model.coefficients(fit.at(freq), freq), freq)
        flat = ratios[..., channels].reshape(len(ratios), -1)
        change = np.zeros(flat.shape, complex)
        for frame, columns in frames(layout, live[..., channels].reshape(flat.shape)):
            logs = frame.logs(flat[:, columns])
            amplitude = _held(logs.real, patterns[0], frame.null.amplitude, frame.live)
            change[:, columns] = amplitude + 1j * _held(
                logs.imag, patterns[1], frame.null.phase, frame.live
            )
        fixed[..., channels] *= np.exp(-change).reshape(*gains.shape[:2], -1)
    return fixed


def modelled(gains: ComplexArray, solved: BoolArray, redcal: ComplexArray) -> BoolArray:
    """`solved`, less the snapshots that kept `redcal`'s gains: in those no pattern is free."""
    return np.asarray(solved & (gains.astype(redcal.dtype) != redcal).any(axis=0))


def _held(logs: FloatArray, patterns: FloatArray, null: FloatArray, live: BoolArray) -> FloatArray:
    """The part of `logs` along `patterns` that stands out from the scatter in other directions.

    That scatter is noise, true change or a wrong reference, of which the patterns have a share.
    """
    patterns = patterns / np.linalg.norm(patterns, axis=0) * live[:, None]
    basis, sizes, _ = np.linalg.svd(patterns - null @ (null.T @ patterns), full_matrices=False)
    basis = basis[:, sizes > 0.1]
    along = basis.T @ logs
    n_other = live.sum() - null.shape[1] - len(along)
    if not len(along) or n_other < 1:
        return np.zeros_like(logs)
    inside = (along**2).sum(axis=0)
    scatter = ((logs**2).sum(axis=0) - inside) / n_other
    return basis @ along * np.clip(1 - len(along) * scatter / np.maximum(inside, 1e-300), 0, 1)


class TimeMean:
    """The running mean of log gain in each channel, apart from the standard degeneracies.

    Along the free patterns a beam model's gains are poorly determined, and so rougher in frequency
    than redcal's. The mean therefore takes its ripples from redcal, real reflections included.
    """

    def __init__(self, layout: Layout, freqs: FloatArray) -> None:
        self._layout, self._freqs = layout, freqs
        self._mean = np.ones((layout.n_antennas, len(freqs)), complex)
        self._count = np.zeros(self._mean.shape, int)
        self._excess, self._solved = np.zeros_like(self._mean), np.zeros_like(self._count)

    def add(self, gains: ComplexArray, solved: BoolArray, redcal: ComplexArray) -> None:
        """Take in more times; all arrays are (n_antennas, n_times, n_freqs)."""
        self._excess += np.log(np.where(solved, gains / redcal, 1)).sum(axis=1, dtype=complex)
        self._solved += solved.sum(axis=1)
        solved = modelled(gains, solved, redcal)
        for now, live in zip(gains.swapaxes(0, 1), solved.swapaxes(0, 1), strict=True):
            known = self._count > 0
            ratios = np.where(live, now / self._mean, 1)
            logs = aligned_logs(self._layout, ratios, live & known)
            self._count += live & known
            self._mean *= np.exp(logs / np.maximum(self._count, 1))
            for channel in np.flatnonzero((live & ~known).any(axis=0)):
                self._admit(channel, ratios[:, channel], live[:, channel], known[:, channel])

    def _admit(self, channel: int, ratios: ComplexArray, live: BoolArray, known: BoolArray) -> None:
        """Start the mean of the antennas that are new in a channel."""
        frame = continued(self._layout, ratios, live & known) if known.any() else np.ones(len(live))
        new = live & ~known & np.isfinite(frame)
        self._mean[new, channel], self._count[new, channel] = ratios[new] / frame[new], 1

    def reference(self) -> tuple[ComplexArray, BoolArray]:
        """The mean gains and where they are known, both (n_antennas, 1, n_freqs)."""
        excess = self._excess / np.maximum(self._solved, 1)
        ripples = excess - _local_lines(excess, self._solved > 0, self._freqs)
        return (self._mean * np.exp(-ripples))[:, None], self._count[:, None] > 0


def _local_lines(values: ComplexArray, known: BoolArray, freqs: FloatArray) -> ComplexArray:
    """At each channel, the line through the known `values` (n_antennas, n_freqs) about it."""
    smooth = np.zeros_like(values)
    for rows in np.array_split(np.arange(len(freqs)), len(freqs) // 256 + 1):
        gaps = (freqs[:, None] - freqs[rows]) / RIPPLE_WIDTH
        window = np.exp(-0.5 * np.minimum(gaps**2, 100))
        s0, s1, s2 = (known @ (window * gaps**k) for k in range(3))
        t0, t1 = ((values * known) @ (window * gaps**k) for k in range(2))
        s2 += 1e-4 * s0
        np.divide(s2 * t0 - s1 * t1, s0 * s2 - s1**2, out=t0, where=known[:, rows])
        smooth[:, rows] = t0 * known[:, rows]
    return smooth


def smooth_reference(
    gains: ComplexArray, solved: BoolArray, layout: Layout, freqs: FloatArray
) -> tuple[ComplexArray, BoolArray]:
    """At each time, a cable delay times a low polynomial through each antenna's log gain."""
    reference, known = np.ones(gains.shape, complex), np.zeros(gains.shape, bool)
    for t in range(gains.shape[1]):
        channels = np.flatnonzero(solved[:, t].any(axis=0))
        if len(channels) > 2:
            smooth = _smooth(gains[:, t, channels], solved[:, t, channels], layout, freqs[channels])
            reference[:, t, channels], known[:, t, channels] = smooth
    return reference, known


def _smooth(
    gains: ComplexArray, solved: BoolArray, layout: Layout, freqs: FloatArray
) -> tuple[ComplexArray, BoolArray]:
    gains, gaps = np.where(solved, gains, 1), np.diff(freqs)
    paired = solved[:, 1:] & solved[:, :-1] & (gaps <= 1.5 * np.median(gaps))
    steps = aligned_logs(layout, gains[:, 1:] / gains[:, :-1], paired)
    rates = np.ma.median(np.ma.array(steps.imag / gaps, mask=~paired), axis=1).filled(0)
    # The anchor is the quietest of the fullest channels.
    roughness = np.abs(steps - 1j * np.outer(rates, gaps) * paired).sum(axis=0)
    middling = np.abs(np.arange(len(gaps)) / len(gaps) - 0.5) > 0.3
    anchor = np.lexsort((roughness, middling, -paired.sum(axis=0)))[0]
    reference = gains[:, anchor, None] * np.exp(1j * np.outer(rates, freqs - freqs[anchor]))
    known = solved & solved[:, anchor, None]

    width = freqs[-1] - freqs[0]
    degree = min(1 + round(2 * width * SMOOTH_DELAY), len(freqs) // 3)
    terms = legvander(2 * (freqs - freqs[0]) / width - 1, degree)
    weights = np.ones(len(freqs))
    for _ in range(3):
        logs = aligned_logs(layout, gains / reference, known)
        weighted = (known * weights)[:, None] * terms.T
        fitted = np.linalg.pinv(weighted @ terms, hermitian=True) @ (weighted @ logs[..., None])
        curves = fitted[..., 0] @ terms.T
        reference = reference * np.exp(curves)
        misfit = (np.abs(logs - curves) ** 2 * known).mean(axis=0)
        weights = 1 / np.maximum(misfit, 3 * np.median(misfit) + 1e-30)
    return reference, known
