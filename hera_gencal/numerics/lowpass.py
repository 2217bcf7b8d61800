"""A low-pass filter in delay for spectra with gaps: a local parabola under a Gaussian window."""

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray

# Hz. The filter passes 93% at 50 ns, half at 100 ns, a tenth at 150 ns and 0.7% at 200 ns.
WIDTH = 3e6
REACH = 7.0  # widths; the window is 2e-11 there, and is taken to end
RIDGE = 1e-9  # lets a parabola through fewer than three channels
CHUNK = 128  # channels at a time, which bounds the memory


def low_pass(values: ComplexArray, weights: FloatArray, freqs: FloatArray) -> ComplexArray:
    """`values` (..., n_freqs) without their high delays. `weights` broadcast against them.

    Where no weight is within `REACH`, the result is 0.
    """
    out = np.zeros_like(values)
    width = min(WIDTH, max(np.ptp(freqs), 1.0))
    for start in range(0, len(freqs), CHUNK):
        here = freqs[start : start + CHUNK]
        near = slice(*np.searchsorted(freqs, here[[0, -1]] + np.array([-1, 1]) * REACH * WIDTH))
        gaps = freqs[near, None] - here
        window = np.exp(-0.5 * (gaps / WIDTH) ** 2) * (np.abs(gaps) < REACH * WIDTH)
        kernels = [window * (gaps / width) ** k for k in range(5)]
        s0, s1, s2, s3, s4 = (_times(weights[..., near], each) for each in kernels)
        s2r, s4r = s2 + RIDGE * s0, s4 + RIDGE * s0
        row = np.array([s2r * s4r - s3**2, s2 * s3 - s1 * s4r, s1 * s3 - s2 * s2r])
        size = row[0] * s0 + row[1] * s1 + row[2] * s2
        row = np.divide(row, size, out=np.zeros_like(row), where=size > 0)
        given = np.where(weights[..., near] > 0, values[..., near], 0) * weights[..., near]
        parts = np.array([given.real, given.imag], float)
        total = row[0] * _times(parts, kernels[0])
        for k in (1, 2):
            total += row[k] * _times(parts, kernels[k])
        out.real[..., start : start + CHUNK], out.imag[..., start : start + CHUNK] = total
    return out


def _times(rows: FloatArray, matrix: FloatArray) -> FloatArray:
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:-1], -1)
