"""Autocorrelations, with their gaps and spikes mended."""

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.numerics.iterative import ratio

# An antenna's value is a spike if it is this far from the array's median: as a share of that
# median, and in median deviations. Dishes that work differ by a tenth of either.
SPIKE_SHARE, SPIKE_DEVIATIONS = 0.5, 20.0


def mended(values: ComplexArray, known: BoolArray) -> ComplexArray:
    """`values` (n_antennas, n_times, n_freqs), with the array's where unknown or a spike."""
    middle = typical(values, known)
    deviations = np.abs(values - middle)
    limit = np.maximum(SPIKE_SHARE * np.abs(middle), SPIKE_DEVIATIONS * _median(deviations, known))
    return np.where(known & (deviations <= limit), values, middle)


def typical(values: ComplexArray, known: BoolArray) -> ComplexArray:
    """The antennas' median. Where none is `known`, it comes from nearby channels, or else times."""
    middle, seen = _median(values.real, known), np.asarray(known.any(axis=0))
    if np.iscomplexobj(values):
        middle = middle + 1j * _median(values.imag, known)
    for rows, present in ((middle, seen), (middle.T, seen.T)):
        places = np.arange(rows.shape[1])
        for k in np.flatnonzero(present.any(axis=1) & ~present.all(axis=1)):
            rows[k], present[k] = np.interp(places, places[present[k]], rows[k, present[k]]), True
    return middle


def mean_spectra(autos: FloatArray) -> FloatArray:
    """Each antenna's mean over time, with no step where a time is flagged, and its gaps filled."""
    known, channels = autos > 0, np.arange(autos.shape[2])
    plain = ratio(autos.sum(axis=1), known.sum(axis=1))[:, None]
    levels = ratio(autos.sum(axis=2), (plain * known).sum(axis=2))[..., None]
    mean = ratio(autos.sum(axis=1), (levels * known).sum(axis=1)).astype(float)
    for row in mean:
        if row.any():
            row[:] = np.interp(channels, channels[row > 0], row[row > 0])
    return mean


def _median(values: ComplexArray, known: BoolArray) -> ComplexArray:
    ordered, counts = np.sort(np.where(known, values, np.inf), axis=0), known.sum(axis=0)
    pair = np.take_along_axis(ordered, np.array([(counts - 1) // 2, counts // 2]), axis=0)
    return np.where(counts > 0, pair.mean(axis=0), 0)
