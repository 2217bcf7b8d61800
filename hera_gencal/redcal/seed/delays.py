"""Fit a delay and a phase to spectra whose channels may be uneven, sparse or few."""

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray

MAX_DELAY = 2.5e-6  # four cables enter one comparison of baselines
OVERSAMPLING = 4  # trials in a peak's half width, at which a parabola fits its top
MAX_TRIALS = 8192  # bounds the memory; it reaches MAX_DELAY in bands of up to 400 MHz


class DelaySearch:
    """A matched filter for exp(i (phase + 2 pi delay (f - centre))) on fixed channels.

    A *ramp* is a row (phase at the centre in radians, delay in seconds).
    """

    def __init__(self, freqs: FloatArray) -> None:
        self.centre = float(np.mean(freqs))
        self.omega = 2 * np.pi * (freqs - self.centre)
        self.trials = _trial_delays(freqs)
        self._kernel = unit_phasor(-np.outer(self.omega, self.trials))

    def phasors(self, ramps: FloatArray) -> ComplexArray:
        """The spectra of `ramps`, shape (n, n_freqs)."""
        return unit_phasor(ramps[:, :1] + ramps[:, 1:] * self.omega)

    def fit(self, spectra: ComplexArray, expected: FloatArray) -> FloatArray:
        """The best ramp for each row of `spectra`, searched around the delays `expected`."""
        delays = np.zeros(len(spectra))
        if len(self.trials) > 1:
            centred = spectra * unit_phasor(-np.outer(expected, self.omega))
            delays = expected + self._peak(np.abs(centred.astype(np.complex64) @ self._kernel))
        aligned = spectra * unit_phasor(-np.outer(delays, self.omega))
        return np.column_stack([np.angle(aligned.sum(axis=1)), delays])

    def _peak(self, response: FloatArray) -> FloatArray:
        """Delay of each row's maximum, interpolated by a parabola."""
        best = 1 + response[:, 1:-1].argmax(axis=1)
        left, top, right = (response[np.arange(len(best)), best + k] for k in (-1, 0, 1))
        curvature = 2 * top - left - right
        shift = 0.5 * (right - left) / np.where(curvature > 0, curvature, np.inf)
        found = self.trials[best] + np.clip(shift, -1, 1) * (self.trials[1] - self.trials[0])
        return np.where(top > 0, found, 0.0)


def unit_phasor(angle: FloatArray) -> ComplexArray:
    """exp(i angle) in single precision, several times faster than the complex exponential."""
    reduced = (angle - 2 * np.pi * np.rint(angle / (2 * np.pi))).astype(np.float32)
    phasor = np.empty(reduced.shape, np.complex64)
    phasor.real, phasor.imag = np.cos(reduced), np.sin(reduced)
    return phasor


def _trial_delays(freqs: FloatArray) -> FloatArray:
    """Delays to try: fine enough for the band, and short of the aliases of an even grid."""
    if len(freqs) < 2:
        return np.zeros(1)
    step = min(1 / (OVERSAMPLING * np.ptp(freqs)), MAX_DELAY / OVERSAMPLING)
    spacing = np.diff(freqs).min()
    places = (freqs - freqs[0]) / spacing
    even = np.allclose(places, np.rint(places), rtol=0, atol=0.01)
    reach = min(MAX_DELAY, 0.5 / spacing) if even else MAX_DELAY
    half = min(int(np.ceil(reach / step)) + 1, MAX_TRIALS // 2)
    return step * np.arange(-half, half + 1)
