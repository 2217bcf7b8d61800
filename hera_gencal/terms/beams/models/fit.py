"""A fitted beam model: its parameters against frequency, and the priors learned with them."""

from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.numerics.legendre import legendre_terms
from hera_gencal.sky.map import SkyMap
from hera_gencal.sky.prior import SkyPrior
from hera_gencal.terms.beams.models.base import BeamModel


@dataclass(frozen=True, eq=False)
class Spectra:
    """The sky's power at `radii` metres from the origin of the uv plane, up to one factor.

    `visibility` (n_radii,) is the power of a group's visibility, by which each block of snapshots
    finds that factor. `cells` (n_spectra, n_radii) is the power of each class of the model's cells.
    """

    radii: FloatArray
    visibility: FloatArray
    cells: FloatArray

    def at(self, curve: FloatArray, radius: FloatArray) -> FloatArray:
        """One of the curves at `radius`, interpolated in logarithms."""
        place = np.log(np.maximum(radius, self.radii[0]))
        return np.exp(np.interp(place, np.log(self.radii), np.log(curve)))


@dataclass(frozen=True, eq=False)
class BeamFit:
    """`parameters` and their `errors` are (n_antennas, P, n_terms), Legendre terms over `span`.

    `sigma` (n_classes, n_terms) holds the prior widths and `sigma_interval` (2, ...) a cautious
    90% interval. `spectra` is the sky's power against baseline length.
    `noise_scale` at `noise_freqs` is the residual variance over the nominal one. `evidence` is the
    log Bayes factor against identical beams; `chisq` is per degree of freedom, on the fitted
    sample; `dof` is the beams' effective number of complex unknowns per snapshot of that sample.
    `oriented` says that the sample could tell which pattern is which, and with what sign.
    `sky_map` predicts the cells of the `patterns` model, but for the `unexplained` share of each
    class's power. `sky` does the same for a stored `template`, on its own night.
    """

    model: BeamModel
    span: FloatArray
    parameters: FloatArray
    errors: FloatArray
    sigma: FloatArray
    sigma_interval: FloatArray
    spectra: Spectra
    noise_freqs: FloatArray
    noise_scale: FloatArray
    evidence: float
    chisq: float
    dof: float
    converged: bool
    iterations: int
    oriented: bool = True
    sky: SkyPrior | None = None
    sky_map: SkyMap | None = None
    unexplained: FloatArray | None = None

    @property
    def sigma_b(self) -> float:
        """The paper's sigma_B: the prior's rms change of a coefficient c, over the band."""
        return self.coefficient_width(self.sigma)

    def coefficient_width(self, sigma: FloatArray) -> float:
        """`sigma_b` for the widths `sigma`, such as either end of `sigma_interval`."""
        mean = self.parameters[..., 0].mean(axis=0, keepdims=True)
        slopes = np.abs(self.model.jacobian(mean, float(self.span.mean()))[:, 0]) ** 2
        variance = sigma**2 @ (1 / (2 * np.arange(sigma.shape[1]) + 1))
        sizes = [prior.size for prior in self.model.priors]
        return float(np.sqrt(np.repeat(variance, sizes) @ slopes.mean(axis=1)))

    def at(self, freq: float) -> FloatArray:
        """The parameters at `freq`, shape (n_antennas, P)."""
        return self.parameters @ legendre_terms(freq, self.span, self.parameters.shape[-1])

    def noise_at(self, freq: float) -> float:
        """`noise_scale` at `freq`."""
        return float(np.exp(np.interp(freq, self.noise_freqs, np.log(self.noise_scale))))

    def at_depth(self, factor: float) -> "BeamFit":
        """The fit for means of `factor` times as many samples, which have less noise but leave as
        much unexplained."""
        excess = (self.noise_scale - 1).clip(0)
        return replace(self, noise_scale=self.noise_scale + (factor - 1) * excess)

    def for_antennas(self, rows: IntArray) -> "BeamFit":
        """The fit with its antennas in the order `rows`. Row -1 gets the array's mean beam."""
        parameters = np.concatenate([self.parameters, self.parameters.mean(0, keepdims=True)])
        errors = np.concatenate([self.errors, self.errors.max(0, keepdims=True)])
        sky = self.sky and self.sky.for_antennas(rows)
        return replace(self, parameters=parameters[rows], errors=errors[rows], sky=sky)
