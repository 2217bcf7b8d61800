"""The covariance of what neither redundancy nor the coupling explains.

Unlike dishes leave a misfit that is far above the noise, but lies inside each baseline's horizon.
Crosstalk leaves one that is static. Weighting by the misfit's own spectrum in delay, for its mean
over time and for the rest, keeps both from passing for coupling, and needs no model of either.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.geometry.layout import Layout

LENGTH_RATIO = 1.35  # between classes of baselines that share a spectrum
FEWEST_BASELINES = 60  # in a class, so that a spectrum is known to about 15%
UPDATES = 10  # of each spectrum in one step of the fit


@dataclass(frozen=True, eq=False)
class Misfit:
    """`waves` is (n_freqs, n_delays). For each class of baselines, and for the static part and the
    rest, `powers` holds the spectrum with the white level last, and `roots` the whitening matrix.
    """

    classes: list[slice]
    waves: ComplexArray
    powers: FloatArray
    roots: ComplexArray

    @staticmethod
    def white(classes: list[slice], freqs: FloatArray) -> "Misfit":
        """The spectra to start from."""
        n = len(freqs)
        delays = np.arange(1 - n, n) / (2 * max(np.ptp(freqs), 1.0))
        waves = np.exp(2j * np.pi * np.outer(freqs - freqs[0], delays))
        powers = np.tile(np.r_[np.full(len(delays), 1 / len(delays)), 1], (len(classes), 2, 1))
        return Misfit(classes, waves, powers, np.tile(np.eye(n), (len(classes), 2, 1, 1)))

    def updated(self, *residuals: ComplexArray) -> "Misfit":
        """Spectra nearer to the likeliest for weighted `residuals` (channel, baseline, time)."""
        n, _, n_times = residuals[0].shape
        moments = np.zeros((len(self.classes), 2, n, n), complex)
        for moment, rows in zip(moments, self.classes, strict=True):
            values = np.hstack([each[:, rows] for each in residuals])
            count, mean = max(values.any(axis=(0, 2)).sum(), 1), values.mean(axis=2)
            rest = (values - mean[..., None]).reshape(n, -1)
            moment[0] = mean @ mean.conj().T * (n_times / count)
            moment[1] = rest @ rest.conj().T / (count * max(n_times - 1, 1))
        # A floor for the rounding of single precision, and for a part that has no data.
        moments += (1e-6 * np.einsum("...ff", moments).real.max() / n + 1e-12) * np.eye(n)
        powers, waves = self.powers, self.waves
        for _ in range(UPDATES):
            inverse = np.linalg.inv(self._covariance(powers))
            found, expected = (
                np.concatenate(
                    [(waves.conj() * (x @ waves)).sum(axis=-2), np.einsum("...ff", x)[..., None]],
                    axis=-1,
                ).real
                for x in (inverse @ moments @ inverse, inverse)
            )
            powers = powers * found / expected
        values, vectors = np.linalg.eigh(self._covariance(powers))
        roots = vectors * values[..., None, :] ** -0.5 @ vectors.conj().mT
        return Misfit(self.classes, waves, powers, roots.astype(residuals[0].dtype))

    def whiten(self, values: ComplexArray, times: int = 1) -> ComplexArray:
        """`values` (channel, baseline, time) over the covariance's root, once or twice."""
        out, n = np.empty_like(values), len(values)
        average = np.full(values.shape[2], 1 / values.shape[2], values.dtype)
        for rows, roots in zip(self.classes, self.roots, strict=True):
            static, rest = np.linalg.matrix_power(roots, times)
            part = values[:, rows]
            out[:, rows] = (rest @ part.reshape(n, -1)).reshape(part.shape)
            out[:, rows] += ((static - rest) @ (part @ average))[..., None]
        return out

    def _covariance(self, powers: FloatArray) -> ComplexArray:
        white = powers[..., -1:, None] * np.eye(len(self.waves))
        return self.waves * powers[..., None, :-1] @ self.waves.conj().T + white


def length_classes(layout: Layout) -> list[slice]:
    """Runs of baselines of about one length."""
    lengths, edges = np.hypot(*layout.group_vectors.T), [0]
    for group, start in enumerate(layout.group_start[:-1]):
        enough = min(start - edges[-1], layout.n_baselines - start) >= FEWEST_BASELINES
        if enough and lengths[group] > LENGTH_RATIO * lengths[layout.group[edges[-1]]]:
            edges.append(int(start))
    return [slice(*ends) for ends in pairwise([*edges, layout.n_baselines])]
