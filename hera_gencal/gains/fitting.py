"""Find a run's gains as smooth curves, and the phase slope across the array that a seed lacks."""

import numpy as np
from scipy.optimize import minimize

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.legendre import legendre_basis
from hera_gencal.numerics.medians import row_medians

LAG_STEP = 8  # in the distance of the channels compared; noisy gains still never wrap
TERM_WIDTH = 15e6  # Hz for each Legendre term: antennas' bandpasses differ slowly
TERM_HOURS = 3.0  # likewise in time: gains follow the temperature
MOST_DELAY = 20e-9  # seconds a pitch. True cable delays have next to no slope across an array
# The search for a slope takes the groups out to between these lengths, in pitches, as far as its
# grid stays this small. Longer groups sharpen the peak, and are left to its refinement.
SEARCH_PITCHES, SEARCH_POINTS = (3.1, 8.1), 2e6


def cable_delays(
    gains: ComplexArray, solved: BoolArray, layout: Layout, freqs: FloatArray
) -> FloatArray:
    """Each antenna's delay, from `gains` (n_antennas, n_freqs) in ever more distant channels.

    The delays have no mean and no slope across the array, whatever the gains' degeneracies.
    """
    gains, delays, lag = np.where(solved, gains, 1), np.zeros(len(gains)), 1
    while lag == 1 < len(freqs) or lag < len(freqs) / LAG_STEP:
        gaps = freqs[lag:] - freqs[:-lag]
        paired = solved[:, lag:] & solved[:, :-lag] & (gaps <= 1.5 * np.median(gaps))
        turns = gains[:, lag:] / gains[:, :-lag] * np.exp(-2j * np.pi * np.outer(delays, gaps))
        delays += row_medians(aligned_logs(layout, turns, paired).imag / gaps, paired) / 2 / np.pi
        lag *= LAG_STEP
    return delays


def gain_curves(
    gains: ComplexArray,
    solved: BoolArray,
    delays: FloatArray,
    layout: Layout,
    times: FloatArray,
    freqs: FloatArray,
    span: FloatArray,
) -> ReferenceGains:
    """Curves through `gains` (n_antennas, n_times, n_freqs), apart from their degeneracies.

    The overall amplitude is 1, and the phase slope that of one snapshot. The drift is left at 0:
    most of what redcal shows of it is the sky moving through unlike beams.
    """
    count, ramps = solved.sum(axis=0), np.exp(2j * np.pi * np.outer(delays, freqs))
    middling = np.abs(np.linspace(-1, 1, len(freqs)))
    time, channel = np.unravel_index(np.argmax(count - middling / 2), count.shape)
    known = solved[:, time, channel]
    anchor = np.where(known, gains[:, time, channel] / ramps[:, channel], 1)
    anchor /= np.exp(np.mean(np.log(np.abs(anchor[known]))))
    n_drifts = min(round(24 * np.ptp(times) / TERM_HOURS), (len(times) - 1) // 3)
    terms, drift = np.log(anchor + 0j)[:, None], np.zeros((len(gains), n_drifts), complex)
    curves = ReferenceGains(span, delays, terms, times[[0, -1]], drift, known.astype(int))
    n_terms = min(1 + round((span[1] - span[0]) / TERM_WIDTH), 1 + len(freqs) // 4)
    basis, live = legendre_basis(freqs, span, n_terms), solved & known[:, None, None]
    weights = live.sum(axis=1).astype(float)
    for _ in range(3):
        logs = aligned_logs(layout, gains / curves.at(freqs)[:, None], live)
        median = np.ma.median(np.ma.array([logs.real, logs.imag], mask=[~live] * 2), axis=2)
        logs = median[0].filled(0) + 1j * median[1].filled(0)
        weighted = weights[:, None] * basis.T
        ridge = 1e-3 * np.eye(n_terms)  # holds an antenna that has data in a part of the band
        change = np.linalg.solve(weighted @ basis + ridge, weighted @ logs[..., None])[..., 0]
        curves = curves.moved(change)
        misfit = (np.abs(logs - change @ basis.T) ** 2 * (weights > 0)).mean(axis=0)
        usual = 3 * np.median(misfit) + 1e-30  # interference counts for less
        weights = live.sum(axis=1) * usual / np.maximum(misfit, usual)
    return curves


def with_true_slope(
    curves: ReferenceGains,
    evidence: ComplexArray,
    layout: Layout,
    freqs: FloatArray,
    power: int = 1,
) -> ReferenceGains:
    """`curves` with the `phase_slope` of `evidence` that was divided by them."""
    slope = phase_slope(evidence, layout, freqs, curves.span, power)
    return curves.moved(1j * lattice_places(layout) @ slope)


def phase_slope(
    evidence: ComplexArray, layout: Layout, freqs: FloatArray, span: FloatArray, power: int = 1
) -> FloatArray:
    """The slope whose removal makes `evidence` (n_groups, n_freqs) real and positive.

    The evidence must go as the visibilities, raised to `power`. The slope is in radians a metre:
    rows east and north, and columns the first two Legendre terms over `span`.
    """
    lengths = np.hypot(*layout.group_vectors.T)
    pitch = lengths.min()
    vectors, half = layout.group_vectors / pitch, max(np.diff(span)[0] / 2, 1.0)
    places = legendre_basis(freqs, span, 2)[:, 1]
    evidence = evidence / (np.linalg.norm(evidence) + 1e-300)

    def cost(slopes: FloatArray) -> tuple[float, FloatArray]:
        phases = vectors @ slopes.reshape(2, 2)
        turned = evidence * np.exp(-1j * (phases[:, :1] + phases[:, 1:] * places))
        pulls = np.column_stack([turned.imag.sum(axis=1), turned.imag @ places])
        return -float(turned.real.sum()), -(vectors.T @ pulls).ravel()

    subdivision = layout.lattice.subdivision if layout.lattice else 1
    widest_turn = 4 * np.pi / 3 * subdivision  # covers the reciprocal lattice's cell
    widest_tilt = 2 * np.pi * power * MOST_DELAY * half
    longest = (SEARCH_POINTS / (2 * widest_turn * widest_tilt) ** 2) ** 0.25
    longest = float(np.clip(longest, *SEARCH_PITCHES))
    step, near = 1 / longest, lengths < longest * pitch
    turns, tilts = _square(widest_turn, step), _square(widest_tilt, 2 * step)
    samples = np.linspace(-1, 1, 2 + int(8 * np.abs(tilts).max() * longest))
    reach = np.abs(vectors[near] @ tilts.T).max() + step
    spectra = evidence[near] @ np.exp(-1j * reach * np.outer(places, samples))
    pairs = zip(vectors[near] @ tilts.T / reach, spectra, strict=True)
    tilted = np.array([np.interp(where, samples, row) for where, row in pairs], np.complex64)
    scores = (np.exp(-1j * turns @ vectors[near].T).astype(np.complex64) @ tilted).real
    turn, tilt = np.unravel_index(scores.argmax(), scores.shape)
    found = minimize(cost, np.column_stack([turns[turn], tilts[tilt]]).ravel(), jac=True).x
    return found.reshape(2, 2) / (pitch * power)


def lattice_places(layout: Layout) -> FloatArray:
    """East and north of each antenna, on the lattice if there is one, about their mean."""
    places = layout.positions[:, :2]
    if layout.lattice is not None and layout.indices is not None:
        places = layout.indices @ layout.lattice.basis / layout.lattice.subdivision
    return places - places.mean(axis=0)


def _square(reach: float, step: float) -> FloatArray:
    axis = step * np.arange(-int(reach / step), int(reach / step) + 1)
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
