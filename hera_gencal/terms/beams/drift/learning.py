"""Learn the mean beam, the sky and each antenna's patterns, band by band, and join the bands."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.geometry.clock import DAY
from hera_gencal.instrument.sampler import Sampler
from hera_gencal.numerics.legendre import legendre_basis
from hera_gencal.sky.known import KnownSky
from hera_gencal.sky.map import mapped_groups
from hera_gencal.terms.beams.drift.band import MappedSample, band_data, map_sample
from hera_gencal.terms.beams.drift.fit import BandFit
from hera_gencal.terms.beams.drift.readout import BandResult, summarise
from hera_gencal.terms.beams.drift.sample import (
    beam_widths,
    plan_bands,
    steady_sample,
    without_baselines,
)
from hera_gencal.terms.beams.models.fiducial import Fiducial
from hera_gencal.terms.beams.models.fit import BeamFit, Spectra
from hera_gencal.terms.beams.models.patterns import PatternModel

# In beam widths: the least drift that shows a source's transit, and the most between integrations.
LEAST_DRIFT, WIDEST_GAP = 1.0, 0.75


@dataclass(frozen=True, eq=False)
class Priors:
    """What is known beforehand: the `fiducial` beam, where the dishes point, and perhaps a `sky`.

    Unless `maps`, no sky is used or made.
    """

    fiducial: Fiducial
    boresight: tuple[float, float]
    sky: KnownSky | None = None
    maps: bool = True


def why_unmapped(supply: Sampler, priors: Priors, *, insist: bool) -> str | None:
    """Why no map can be made of this run, if none can. To `insist` is to take any run's length."""
    diameter, freq = priors.fiducial.diameter, float(supply.freqs[supply.usable].mean())
    if not priors.maps:
        return "asked"
    if not len(mapped_groups(supply.layout, diameter)):
        return "the array has too few short groups"
    if insist or priors.sky is not None:
        return None
    gaps = beam_widths(np.diff(supply.dates) * DAY, freq, diameter)
    if gaps[gaps < WIDEST_GAP].sum() < LEAST_DRIFT:
        minutes = LEAST_DRIFT / beam_widths(np.array(60.0), freq, diameter)
        return f"it needs {minutes:.0f} minutes of consecutive data, or --sky_model"
    return None


class DriftFit:
    """The fit of a run's bands. Until `complete`, it has not seen the `hidden` antenna pairs."""

    def __init__(
        self,
        supply: Sampler,
        priors: Priors,
        hidden: IntArray,
        effort: float,
        threads: int,
        progress: Callable[[str], None],
    ) -> None:
        diameter, self._span = priors.fiducial.diameter, supply.freqs[[0, -1]]
        groups = mapped_groups(supply.layout, diameter)
        self._bands: list[tuple[MappedSample, BandFit]] = []
        for plan in plan_bands(supply, diameter, effort):
            progress(f"the sky and the beams at {supply.freqs[plan.channels].mean() / 1e6:.0f} MHz")
            sample = steady_sample(supply.draw(plan), supply.layout, groups, threads)
            if sample is not None and sample.layout.n_groups > 2:
                shown = without_baselines(sample, hidden)
                band = map_sample(shown, priors.fiducial, priors.boresight, priors.sky)
                self._bands.append(
                    (replace(band, sample=sample), BandFit(band_data(band)).descend())
                )

    def __bool__(self) -> bool:
        return bool(self._bands)

    @property
    def live(self) -> BoolArray:
        """The antennas that had data."""
        return np.any([fit.live for _, fit in self._bands], axis=0)

    @property
    def explained(self) -> float:
        """The share of a typical group's power that the map holds."""
        return max(1 - float(np.median([band.mapped.misfit for band, _ in self._bands])), 0.0)

    def fit(self, spectra: Spectra) -> BeamFit:
        """The fit as it stands, for single integrations. `spectra` has the visibilities' power."""
        return self._joined([summarise(band, fit) for band, fit in self._bands], spectra)

    def complete(self, spectra: Spectra) -> tuple[BeamFit, FloatArray, FloatArray]:
        """The fit to all baselines, and its read-out with errors, (n_antennas, 5)."""
        results = []
        for band, fit in self._bands:
            weights = np.moveaxis(band.sample.data.weights, -1, 0)
            whole = BandFit(replace(fit.data, weights=weights), fit).descend(1)
            parts = [BandFit(half, whole).descend(2, learn=False) for half in whole.data.halves()]
            results.append(summarise(band, whole, parts))
        values, own, common = (
            np.array([getattr(x, k) for x in results]) for k in ("readout", "own", "common")
        )
        shares = 1 / np.mean(own**2, axis=1, keepdims=True)
        shares /= shares.sum(axis=0)
        errors = np.hypot(np.linalg.norm(shares * own, axis=0), (shares * common).sum(axis=0))
        return self._joined(results, spectra), (shares * values).sum(axis=0), errors

    def _joined(self, results: list[BandResult], spectra: Spectra) -> BeamFit:
        """One smooth curve through each weight's values in all bands."""
        bands = [band for band, _ in self._bands]
        freqs = np.concatenate([band.model.fiducial.freqs for band in bands])
        apertures = np.concatenate([band.model.fiducial.aperture for band in bands])
        model = PatternModel(
            1, replace(bands[0].model.fiducial, freqs=freqs, aperture=apertures), None
        )
        n_terms = len(bands) + self._bands[0][1].data.spectra.shape[1] - 1
        basis = legendre_basis(freqs, self._span, n_terms)
        values, errors = (
            np.concatenate([getattr(x, k) for x in results], axis=2) for k in ("weights", "errors")
        )
        precision = 1 / np.mean(errors**2, axis=0)
        # A band's channels share their errors, so each counts for a part of one measurement.
        weighted = basis.T * (precision * len(bands) / len(freqs))[:, None]
        covariance = np.linalg.inv(
            weighted @ basis
            + np.eye(n_terms) / np.mean(values**2 + errors**2, axis=(0, 2))[:, None, None]
        )
        parameters = np.einsum("ptf,npf->npt", covariance @ weighted, values)
        scales = np.sqrt(np.mean(errors**2 * precision, axis=2))[..., None]
        errors = scales * np.sqrt(np.einsum("ptt->pt", covariance))

        sizes = [prior.size for prior in model.priors]
        squares = np.mean((parameters**2 + errors**2)[self.live], axis=0)
        sigma = np.sqrt(np.add.reduceat(squares, np.cumsum(sizes) - sizes) / np.c_[sizes])
        spread = np.exp(1.645 / np.sqrt(2 * self.live.sum() * np.c_[sizes]))  # a 90% interval
        power, unexplained = (
            np.median([getattr(x, k) for x in results], axis=0) for k in ("power", "unexplained")
        )
        noise = np.concatenate([x.noise for x in results])
        patches = tuple(patch for band in bands for patch in band.sky.patches)
        return BeamFit(
            model=model,
            span=self._span,
            parameters=parameters,
            errors=errors,
            sigma=sigma,
            sigma_interval=np.array([sigma / spread, sigma * spread]),
            spectra=replace(spectra, cells=np.outer(power, spectra.visibility)),
            noise_freqs=freqs,
            noise_scale=noise,
            evidence=sum(x.evidence for x in results),
            chisq=float(np.median(noise)),
            dof=float(np.mean([x.dof for x in results])),
            converged=True,
            iterations=self._bands[0][1].rounds,
            sky_map=replace(bands[0].sky, patches=patches, explained=self.explained),
            unexplained=unexplained,
        ).at_depth(1 / bands[0].sample.depth)
