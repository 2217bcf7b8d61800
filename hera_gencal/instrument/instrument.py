"""The beam solution: what was fitted, which model serves in which band, and the beams' shapes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.layout import Layout
from hera_gencal.terms.beams.models.catalogue import MODELS
from hera_gencal.terms.beams.models.fiducial import Fiducial, fourier
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.models.taylor import TaylorModel
from hera_gencal.terms.coupling.model import Coupling

REDCAL = "redcal"
SAME_PLACE = 1.0  # metres


@dataclass(frozen=True)
class Trial:
    """A candidate's chi-squared per sample on the validation baselines, and its log evidence."""

    label: str
    held_out: float
    evidence: float


@dataclass(frozen=True)
class Band:
    """The model used from `low` to `high` Hz, how its fit ended, and the candidates tried.

    A run gives one band. Only a stored solution of format 1 can have several.
    """

    low: float
    high: float
    model: str = REDCAL
    order: int = 0
    converged: bool = True
    iterations: int = 0
    trials: tuple[Trial, ...] = ()

    @property
    def label(self) -> str:
        """The model and its order."""
        return REDCAL if self.model == REDCAL else MODELS[self.model].label_of(self.order)


@dataclass(frozen=True, eq=False)
class Instrument:
    """One polarization's beams, for the antenna numbers `antennas` at `positions` (metres).

    `fits` holds the fitted models by label. `readout` and `readout_errors` are (n_antennas, 5):
    pointing east and north in degrees, offset east and north in metres, and fractional width, all
    about the array's mean. `coupling` is undone before the gains are solved, and `decisions` says
    in words what was used, and why.
    """

    antennas: IntArray
    positions: FloatArray
    fiducial: Fiducial
    bands: tuple[Band, ...]
    readout: FloatArray
    readout_errors: FloatArray
    fits: dict[str, BeamFit] = field(default_factory=dict)
    coupling: Coupling | None = None
    decisions: tuple[str, ...] = ()

    @property
    def has_model(self) -> bool:
        """Whether the beams are more than redcal's."""
        return any(band.label != REDCAL for band in self.bands)

    @property
    def frame(self) -> ReferenceGains | None:
        """The gains under which the coupling or the sky model was learned, if there is either."""
        holders = [self.coupling, *(fit.sky for fit in self.fits.values())]
        return next((holder.frame for holder in holders if holder is not None), None)

    def at_depth(self, factor: float) -> "Instrument":
        """These beams for means of `factor` times as many samples."""
        return replace(self, fits={label: fit.at_depth(factor) for label, fit in self.fits.items()})

    def without_frame(self) -> "Instrument":
        """The beams alone, which hold under any gains."""
        fits = {label: replace(fit, sky=None) for label, fit in self.fits.items()}
        return replace(self, fits=fits, coupling=None)

    @staticmethod
    def plain(layout: Layout, fiducial: Fiducial, freqs: FloatArray) -> "Instrument":
        """Identical beams, and a read-out that says nothing."""
        errors = np.tile(unconstrained_errors(fiducial), (layout.n_antennas, 1))
        bands = (Band(float(np.min(freqs)), float(np.max(freqs))),)
        zeros = np.zeros_like(errors)
        return Instrument(layout.antennas, layout.positions, fiducial, bands, zeros, errors)

    def band_index(self, freqs: ArrayLike) -> IntArray:
        """The band of each frequency; the outer bands extend without limit."""
        return np.searchsorted([band.low for band in self.bands[1:]], freqs, side="right")

    def fit_at(self, freq: float) -> BeamFit | None:
        """The model in use at `freq`, or None for redcal."""
        return self.fits.get(self.bands[int(self.band_index(freq))].label)

    def rows(self, antennas: IntArray) -> IntArray:
        """The place of each antenna number among ours, or -1."""
        places = {int(number): row for row, number in enumerate(self.antennas)}
        return np.array([places.get(int(number), -1) for number in antennas], int)

    def missing(self, layout: Layout) -> IntArray:
        """The antenna numbers of `layout` that have no beam here."""
        return layout.antennas[self.rows(layout.antennas) < 0]

    def check_array(self, layout: Layout) -> None:
        """Refuse an array whose antennas are not where ours were."""
        rows = self.rows(layout.antennas)
        known = rows >= 0
        if known.sum() < 2:
            raise GencalError("the beams are another array's: it shares no baseline with the data")
        moves = layout.positions[known, :2] - self.positions[rows[known], :2]
        distances = np.linalg.norm(moves - np.median(moves, axis=0), axis=1)
        if distances.max() > SAME_PLACE:
            worst = layout.antennas[known][distances.argmax()]
            raise GencalError(
                f"the beams are another array's: antenna {worst} "
                f"stands {distances.max():.1f} m from its place in the data"
            )


def unconstrained_errors(fiducial: Fiducial) -> FloatArray:
    """The error bars of an antenna of which nothing is known: far beyond any working dish."""
    pointing, offset = 70 / fiducial.diameter, fiducial.diameter / 14
    return np.array([pointing, pointing, offset, offset, 0.25])


@dataclass(frozen=True, eq=False)
class BeamSolution:
    """Beams by polarization ("ee", "nn"), with the settings and history of the run."""

    pols: dict[str, Instrument]
    settings: dict[str, Any] = field(default_factory=dict)
    history: str = ""

    def aperture(self, antenna: int, pol: str, freq: float) -> tuple[FloatArray, ComplexArray]:
        """The grid's axis in metres, and an antenna's aperture on it, axes (east, north).

        Under `modes` and `template`, this is the aperture of the physical read-out.
        """
        if pol not in self.pols:
            raise GencalError(f"no beams for polarization {pol!r}; there are {list(self.pols)}")
        beams = self.pols[pol]
        row = int(beams.rows(np.array([antenna]))[0])
        if row < 0:
            raise GencalError(f"no beam for antenna {antenna}")
        fit = beams.fit_at(freq)
        if fit is None:
            return beams.fiducial.axis, beams.fiducial.at(freq).astype(complex)
        image = fit.model.aperture(fit.at(freq)[row], freq)
        if image is None:
            image = TaylorModel(0, beams.fiducial, None).aperture(beams.readout[row], freq)
        return beams.fiducial.axis, image

    def sky_beam(
        self, antenna: int, pol: str, freq: float, east: ArrayLike, north: ArrayLike
    ) -> ComplexArray:
        """An antenna's voltage beam at the direction cosines `east` and `north`."""
        axis, image = self.aperture(antenna, pol, freq)
        along_east, along_north = (
            fourier(np.asarray(cosines, float) * freq / SPEED_OF_LIGHT, axis)
            for cosines in (east, north)
        )
        return ((along_east @ image) * along_north).sum(axis=-1)
