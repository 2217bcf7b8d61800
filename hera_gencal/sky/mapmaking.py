"""The Wiener map of a drifting sky, with the mean beam and phase slope that make it likeliest.

The group means are d = A x + n. The pixels x are integrated out, so the unknowns of A and the
variances of x and n all maximise the likelihood of d under its covariance A S A^T + N.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.sky.map import spectral_terms
from hera_gencal.sky.response import Response, Survey, Unknowns

# Pixels' worth of belief, for each one that the data measure, that a pixel has the usual variance.
# Brighter ones learn their own, which is how the map comes to know a point source for one.
BELIEF = 1.0
FIRST_NOISE = 0.01  # of a group's power, to start from: about what the far sidelobes add
LEAST_NOISE = 1e-5  # of the largest variance, which keeps the factor accurate in single precision
MOST_CHANGE = 30.0  # of a variance in one step; a bright source's is a million times the usual
GUIDE_ERROR = 0.3  # of a given flux, to start from: catalogues at these frequencies differ so much


@dataclass(frozen=True, eq=False)
class Field:
    """Group means `vis` and their `variance`, (time, channel, group), and the pixels that they see.

    The variance is infinite where there are no data. `guide` is a given sky on the pixels, or 0.
    The map takes as much of it as the data support.
    """

    survey: Survey
    vis: ComplexArray
    variance: FloatArray
    places: FloatArray
    guide: FloatArray


@dataclass(frozen=True, eq=False)
class Variances:
    """Those of each of the `pixels`, and of a `usual` one. `noise` (2, n_groups) holds those of
    what the map lacks: what differs from sample to sample, and what is the same at all times."""

    pixels: FloatArray
    usual: float
    noise: FloatArray


class Posterior:
    """The map of a `field`, under given unknowns and variances. `cost` is -log likelihood."""

    def __init__(self, field: Field, unknowns: Unknowns, variances: Variances) -> None:
        survey, vis, variance, places = field.survey, field.vis, field.variance, field.places
        self._variances, self._shape, self._guide = variances, (*vis.shape, 2), field.guide
        self.response = Response(survey, places, unknowns)
        self._spectra = spectral_terms(survey.freqs, survey.freqs[[0, -1]])
        self._mixing = (self._spectra @ self._spectra.T).astype(np.float32)
        self._seen = np.isfinite(variance).ravel().repeat(2)
        data = np.ascontiguousarray(vis, complex).view(float).ravel() * self._seen

        factor = lapack.spotrf(self._covariance(variance).T, lower=True, overwrite_a=True)[0]
        self._factor, self.weights = factor, lapack.spotrs(factor, data, lower=True)[0]
        self.cost = self.weights @ data / 2 + np.log(np.diag(factor)[self._seen]).sum(dtype=float)
        by_channel = self.weights.reshape(len(vis), len(survey.freqs), 1, -1)
        matrix = self.response.matrix.reshape(*vis.shape[:2], -1, len(places))
        self._pulls = (by_channel @ matrix).sum(axis=0)[:, 0]

    @property
    def flux(self) -> FloatArray:
        """The pixels' weights of the `spectral_terms`, (2, n_pixels)."""
        return self._prior_times(self._spectra.T @ self._pulls)

    @cached_property
    def inverse(self) -> FloatArray:
        """The inverse covariance of the data, and 0 where there are none."""
        inverse = lapack.spotri(self._factor, lower=True)[0].T
        inverse += np.triu(inverse, 1).T
        inverse[~self._seen] = 0
        return inverse

    def improved(self) -> tuple[Variances, FloatArray, FloatArray]:
        """MacKay's step of the variances, and the log likelihood's gradient and curvature in the
        unknowns. The curvature is Gauss-Newton's, with the pixels eliminated."""
        old, matrix = self._variances, self.response.matrix
        sky = self._mixing @ self._prior_times(self._pulls)
        changes = self.response.changed(sky).astype(np.float32)
        known = self._mixed(self.inverse.copy()) @ matrix
        gradient = changes @ self.weights - self.response.gradient(self._prior_times(known))

        found = old.pixels * np.einsum("fp,fg,gp->p", self._pulls, self._mixing, self._pulls)
        measured = old.pixels * np.einsum("rp,rp->p", known, matrix).clip(0)
        noise = old.noise * self._noise_factors(self.inverse)
        new = Variances(*_pixel_variances(old, found, measured), noise)
        return new, gradient, changes @ self.inverse @ changes.T

    def _covariance(self, variance: FloatArray) -> FloatArray:
        old, (n_times, n_freqs, *_) = self._variances, self._shape
        scaled = self.response.matrix * np.sqrt(old.pixels).astype(np.float32)
        covariance = scaled @ scaled.T
        if self._guide.any():
            guided = self.response.matrix @ self._guide.astype(np.float32)
            covariance += np.outer(guided, guided)
        covariance = self._mixed(covariance)
        size = len(covariance) // n_times
        blocks, own = covariance.reshape(n_times, size, n_times, size), np.arange(size)
        blocks[:, own, :, own] += np.tile(old.noise[1].repeat(2), n_freqs)[:, None, None] / 2
        noise = (variance + old.noise[0]).ravel().repeat(2) / 2
        noise = noise + LEAST_NOISE * np.diag(covariance).max()
        covariance[~self._seen], covariance[:, ~self._seen] = 0, 0
        covariance[np.diag_indices(len(noise))] += np.where(self._seen, noise, 1)
        return covariance

    def _mixed(self, square: FloatArray) -> FloatArray:
        """`square` (n_rows, n_rows) times the correlation between its channels, in place."""
        n_times, n_freqs, n_groups, _ = self._shape
        rows = np.tile(self._mixing.repeat(2 * n_groups, axis=1), n_times)
        view = square.reshape(n_times, n_freqs, -1, len(square))
        view *= rows[:, None]
        return view.reshape(square.shape)

    def _prior_times(self, values: FloatArray) -> FloatArray:
        """S times `values` (..., n_pixels)."""
        out = values * self._variances.pixels.astype(values.dtype)
        if self._guide.any():
            guide = self._guide.astype(values.dtype)
            out += (values @ guide)[..., None] * guide
        return out

    def _noise_factors(self, inverse: FloatArray) -> FloatArray:
        n_times, size = self._shape[0], len(inverse) // self._shape[0]
        weights = self.weights.reshape(self._shape)
        static = np.einsum("tkuk->k", inverse.reshape(n_times, size, n_times, size))
        found = (weights**2).sum(axis=(0, 1, 3)), (weights.sum(axis=0) ** 2).sum(axis=(0, 2))
        expected = (
            np.diag(inverse).reshape(self._shape).sum(axis=(0, 1, 3)),
            static.reshape(self._shape[1:]).sum(axis=(0, 2)),
        )
        return _bounded(np.array(found), np.array(expected))


def white_sky(field: Field, unknowns: Unknowns) -> Variances:
    """Equal variances, which give the field's groups their typical power."""
    survey, seen = field.survey, np.isfinite(field.variance)
    powers = (np.abs(field.vis) ** 2 * seen).sum(axis=(0, 1)) / seen.sum(axis=(0, 1)).clip(1)
    first = replace(survey, scan=replace(survey.scan, clock=survey.scan.clock[:1]))
    unit = np.square(Response(first, field.places, unknowns).matrix).sum() / field.vis[0].size
    usual = float(np.median(powers[powers > 0]) / unit)
    pixels = usual + (GUIDE_ERROR * field.guide) ** 2
    return Variances(pixels, usual, FIRST_NOISE * np.array([powers, powers]))


def _pixel_variances(
    old: Variances, found: FloatArray, measured: FloatArray
) -> tuple[FloatArray, float]:
    """`found` is each pixel's square, and `measured` what the data took from its variance, both
    over its prior variance."""
    count = BELIEF * np.average(measured * old.usual / old.pixels, weights=measured + 1e-30)
    pixels = (found * old.pixels + count * old.usual) / (measured + count)
    pixels = np.clip(pixels, old.usual, old.pixels * MOST_CHANGE)
    factor = float(_bounded(found.sum(), measured.sum()))
    return pixels * factor, old.usual * factor


def _bounded(found: FloatArray, expected: FloatArray) -> FloatArray:
    return np.clip((found + 1e-300) / (expected + 1e-300), 1 / MOST_CHANGE, MOST_CHANGE)
