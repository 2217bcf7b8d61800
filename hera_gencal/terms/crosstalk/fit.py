"""The Wiener estimate of each baseline's offsets, under a spectrum in delay that the data set.

Arrays of samples are (channel, baseline, time), as in a `Residual`.
"""

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.instrument.covariance import ResidualCovariance
from hera_gencal.instrument.residual import Residual
from hera_gencal.numerics.iterative import ratio

# The least Wiener factor of a delay that is kept: as it is, and in standard errors.
FAINTEST, SIGNIFICANCE = 0.1, 3.0
UPDATES = 12  # of the spectrum, each of which about halves the power of an empty delay


class OffsetFit:
    """For the baselines `rows`, which are of about one length and so have like errors.

    `courses` (channel, time, 2) multiply A and B, and `waves` (channel, delay) are their modes.
    The spectrum is learned from the `shown` baselines of `first`.
    """

    def __init__(
        self, first: Residual, rows: slice, shown: BoolArray, courses: FloatArray,
        waves: ComplexArray, freqs: FloatArray,
    ) -> None:  # fmt: skip
        self.rows, self.waves, roots = rows, waves, first.roots[:, rows].astype(float)
        usual = ratio(roots.sum(axis=1), np.count_nonzero(roots, axis=1))
        self.scales = ratio(roots.sum(axis=(0, 2)), (usual[:, None] * (roots > 0)).sum((0, 2)))
        self._design = usual[..., None] * courses
        self._live = shown[rows] & (self.scales > 0)
        # What does not take these courses measures the noise, with the dishes' errors in it.
        values, basis = first.residual[:, rows][:, self._live], np.linalg.qr(self._design)[0]
        rest = values - values @ basis @ basis.mT
        count = basis.shape[1]
        alike = np.ones((count, 0))
        noise = ResidualCovariance.white([slice(None)], freqs, alike).updated(rest).updated(rest)
        self._noise = np.kron(np.eye(2), noise.covariance()[0, 0] * count / (count - 2))
        self.powers = np.zeros(2 * waves.shape[1])

    def learn(self, values: ComplexArray) -> BoolArray:
        """Set the spectrum from weighted `values`. Returns the delays that show any."""
        seen, modes = self._project(values[:, self.rows], slice(None))
        if not self._live.any():
            return np.zeros(self.waves.shape[1], bool)
        scale, seen = np.sqrt(np.mean(self.scales[self._live] ** 2)), seen[:, self._live]
        moments, modes = seen @ seen.conj().T / seen.shape[1], modes * scale
        powers = np.full(len(self.powers), np.trace(moments).real / np.sum(np.abs(modes) ** 2))
        for _ in range(UPDATES):
            whitened = np.linalg.solve(modes * powers @ modes.conj().T + self._noise, modes)
            expected = (modes.conj() * whitened).real.sum(axis=0)
            powers *= ratio((whitened.conj() * (moments @ whitened)).real.sum(axis=0), expected)
        self.powers, self._scale = powers, scale
        return (powers * expected).reshape(2, -1).max(axis=0) > max(
            FAINTEST, SIGNIFICANCE / np.sqrt(seen.shape[1])
        )

    def estimate(self, values: ComplexArray, kept: BoolArray, times: slice) -> ComplexArray:
        """The amplitudes (baseline, 2, delay) at the `kept` delays, from some `times` alone."""
        seen, modes = self._project(values[:, self.rows], times)
        kept = np.tile(kept, 2)
        if not self.powers.any():
            return np.zeros((seen.shape[1], 2, kept.sum() // 2), complex)
        weighted = modes[:, kept] * self.powers[kept] * self._scale**2
        pulls = np.linalg.solve(weighted @ modes[:, kept].conj().T + self._noise, seen)
        amplitudes = ratio(pulls.T @ weighted.conj(), self.scales[:, None])
        return amplitudes.reshape(len(amplitudes), 2, -1)

    def predict(self, amplitudes: ComplexArray, kept: BoolArray) -> ComplexArray:
        """What these `amplitudes` add to the weighted samples. It stands in for those that lack."""
        spectra = np.moveaxis(amplitudes @ self.waves[:, kept].T, -1, 0)
        return spectra @ self._design.mT * self.scales[:, None]

    def _project(self, values: ComplexArray, times: slice) -> tuple[ComplexArray, ComplexArray]:
        """`values` along each channel's two courses, and what each mode gives there."""
        basis, mixing = np.linalg.qr(self._design[:, times])
        signs = np.where(np.einsum("fkk->fk", mixing) < 0, -1, 1)
        basis, mixing = basis * signs[:, None], mixing * signs[..., None]
        seen = np.moveaxis(values[..., times] @ basis, -1, 0)
        modes = np.einsum("fkl,fm->kflm", mixing, self.waves)
        return seen.reshape(2 * len(basis), -1), modes.reshape(2 * len(basis), -1)
