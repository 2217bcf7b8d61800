"""The covariance of what the terms leave of the data.

Unlike dishes leave a misfit that is far above the noise, but lies inside each baseline's horizon.
Crosstalk leaves one that is static. Weighting by the misfit's own spectrum in delay, for its steady
parts and for the rest, keeps both from passing for another term, and needs no model of either.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.iterative import ratio

LENGTH_RATIO = 1.35  # between classes of baselines that share a spectrum
FEWEST_BASELINES = 60  # in a class, so that a spectrum is known to about 15%
UPDATES = 10  # of each spectrum in one step of the fit


@dataclass(frozen=True, eq=False)
class ResidualCovariance:
    """`waves` is (n_freqs, n_delays), and `courses` (n_times, n_courses) is orthonormal.

    For each class of baselines, and for each course and then the rest, `powers` holds the spectrum
    with the white level last, and `roots` the whitening matrix.
    """

    classes: list[slice]
    courses: FloatArray
    waves: ComplexArray
    powers: FloatArray
    roots: ComplexArray

    @staticmethod
    def white(classes: list[slice], freqs: FloatArray, courses: FloatArray) -> "ResidualCovariance":
        """The spectra to start from."""
        n, shape = len(freqs), (len(classes), courses.shape[1] + 1)
        delays = np.arange(1 - n, n) / (2 * max(np.ptp(freqs), 1.0))
        waves = np.exp(2j * np.pi * np.outer(freqs - freqs[0], delays))
        powers = np.tile(np.r_[np.full(len(delays), 1 / len(delays)), 1], (*shape, 1))
        return ResidualCovariance(
            classes, courses, waves, powers, np.tile(np.eye(n), (*shape, 1, 1))
        )

    def updated(self, *residuals: ComplexArray) -> "ResidualCovariance":
        """Spectra nearer to the likeliest for weighted `residuals` (channel, baseline, time)."""
        n, courses = len(residuals[0]), self.courses.astype(residuals[0].dtype)
        moments = np.zeros(self.roots.shape, complex)
        for moment, rows in zip(moments, self.classes, strict=True):
            values = np.hstack([each[:, rows] for each in residuals])
            count, along = max(values.any(axis=(0, 2)).sum(), 1), values @ courses
            rest, along = (values - along @ courses.T).reshape(n, -1), np.moveaxis(along, -1, 0)
            moment[:-1] = along @ along.conj().mT / count
            moment[-1] = rest @ rest.conj().T / (count * (len(courses) - len(along)))
        # A floor for the rounding of single precision, and for a part that has no data.
        moments += (1e-6 * np.einsum("...ff", moments).real.max() / n + 1e-12) * np.eye(n)
        powers, waves = self.powers, self.waves
        for _ in range(UPDATES):
            inverse = np.linalg.inv(replace(self, powers=powers).covariance())
            found, expected = (
                np.concatenate(
                    [(waves.conj() * (x @ waves)).sum(axis=-2), np.einsum("...ff", x)[..., None]],
                    axis=-1,
                ).real
                for x in (inverse @ moments @ inverse, inverse)
            )
            powers = powers * found / expected
        values, vectors = np.linalg.eigh(replace(self, powers=powers).covariance())
        roots = vectors * values[..., None, :] ** -0.5 @ vectors.conj().mT
        return replace(self, powers=powers, roots=roots.astype(residuals[0].dtype))

    def whiten(self, values: ComplexArray, times: int = 1) -> ComplexArray:
        """`values` (channel, baseline, time) over the covariance's root, once or twice."""
        out, n = np.empty_like(values), len(values)
        courses = self.courses.astype(values.dtype)
        for rows, roots in zip(self.classes, self.roots, strict=True):
            roots, part = np.linalg.matrix_power(roots, times), values[:, rows]
            along = (roots[:-1] - roots[-1]) @ np.moveaxis(part @ courses, -1, 0).copy()
            out[:, rows] = (roots[-1] @ part.reshape(n, -1)).reshape(part.shape)
            out[:, rows] += np.moveaxis(along, 0, -1).copy() @ courses.T
        return out

    def covariance(self) -> ComplexArray:
        """(class, course, n_freqs, n_freqs)."""
        white = self.powers[..., -1:, None] * np.eye(len(self.waves))
        return self.waves * self.powers[..., None, :-1] @ self.waves.conj().T + white


def steady_courses(roots: FloatArray) -> FloatArray:
    """How what has no fringes runs in time, once it is weighted by `roots` (channel, n, time).

    A static offset follows the weights, and a copy of the autocorrelations stays the same.
    """
    weights = ratio(roots.sum(axis=(0, 1)), np.count_nonzero(roots, axis=(0, 1)))
    courses = np.linalg.qr(np.column_stack([weights, weights > 0]).astype(float))[0]
    return courses[:, : len(weights) - 1]  # so that the rest is never empty


def length_classes(layout: Layout) -> list[slice]:
    """Runs of baselines of about one length."""
    lengths, edges = np.hypot(*layout.group_vectors.T), [0]
    for group, start in enumerate(layout.group_start[:-1]):
        enough = min(start - edges[-1], layout.n_baselines - start) >= FEWEST_BASELINES
        if enough and lengths[group] > LENGTH_RATIO * lengths[layout.group[edges[-1]]]:
            edges.append(int(start))
    return [slice(*ends) for ends in pairwise([*edges, layout.n_baselines])]
