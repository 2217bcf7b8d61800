"""The instrument: a list of terms that last a season, and the nights on which they act."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from hera_gencal.arrays import SPEED_OF_LIGHT, BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.exporting import checked_frequencies, efield_beam, frequency_grid
from hera_gencal.instrument.night import Night
from hera_gencal.terms.beams.models.fiducial import Fiducial, fourier
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.models.taylor import TaylorModel
from hera_gencal.terms.beams.term import REDCAL as REDCAL
from hera_gencal.terms.beams.term import Band, Beams
from hera_gencal.terms.catalogue import OF_THE_INSTRUMENT
from hera_gencal.terms.coupling.model import Coupling
from hera_gencal.terms.term import Term

SAME_PLACE = 1.0  # metres

AnyTerm = TypeVar("AnyTerm", bound=Term)


class Learned(NamedTuple):
    """What an instrument was learned from: the `span` of dates (JD), and its `live` antennas.

    `held_out` is the held-out misfit there with all the terms, over redcal's; None if untested.
    """

    span: FloatArray
    live: BoolArray
    held_out: float | None = None


@dataclass(frozen=True, eq=False)
class Instrument:
    """One polarization's `terms`, for the antenna numbers `antennas` at `positions` (metres).

    The terms hold no gain, flux scale or phase slope. Those are in its `nights`.
    `decisions` says in words what was used, and why.
    """

    antennas: IntArray
    positions: FloatArray
    terms: tuple[Term, ...]
    nights: tuple[Night, ...] = ()
    decisions: tuple[str, ...] = ()
    learned: Learned | None = None

    @staticmethod
    def plain(layout: Layout, fiducial: Fiducial, freqs: FloatArray) -> "Instrument":
        """Redcal's: identical beams, and nothing else."""
        beams = Beams.identical(layout.n_antennas, fiducial, freqs)
        return Instrument(layout.antennas, layout.positions, (beams,))

    def term(self, kind: type[AnyTerm]) -> AnyTerm | None:
        """Its term of that `kind`, if it has one."""
        return next((term for term in self.terms if isinstance(term, kind)), None)

    def with_term(self, term: Term) -> "Instrument":
        """The instrument with `term`, in place of any of its kind."""
        terms = {type(each): each for each in (*self.terms, term)}
        return replace(
            self, terms=tuple(terms[kind] for kind in OF_THE_INSTRUMENT if kind in terms)
        )

    def without(self, name: str) -> "Instrument":
        """The instrument, and its nights, without the term of that `name`."""

        def others(terms: tuple[Term, ...]) -> tuple[Term, ...]:
            return tuple(term for term in terms if term.name != name)

        nights = tuple(replace(night, terms=others(night.terms)) for night in self.nights)
        return replace(self, terms=others(self.terms), nights=nights)

    def noting(self, *decisions: str) -> "Instrument":
        """The instrument with more `decisions`."""
        return replace(self, decisions=(*self.decisions, *decisions))

    def on_another_night(self) -> "Instrument":
        """As much as holds under other gains."""
        terms = tuple(term.on_another_night() for term in self.terms)
        return replace(self, terms=terms, nights=())

    def for_layout(self, layout: Layout) -> "Instrument":
        """The instrument on the antennas of `layout`. Those that it lacks are typical ones."""
        if np.array_equal(self.antennas, layout.antennas):
            return self
        rows, learned = self.rows(layout.antennas), self.learned
        return Instrument(
            layout.antennas,
            layout.positions,
            tuple(term.for_antennas(rows) for term in self.terms),
            tuple(night.for_antennas(rows) for night in self.nights),
            self.decisions,
            learned and learned._replace(live=learned.live[rows] & (rows >= 0)),
        )

    @property
    def all_terms(self) -> tuple[Term, ...]:
        """Its own terms, and those of its nights."""
        return (*self.terms, *(term for night in self.nights for term in night.terms))

    @property
    def needs_night(self) -> bool:
        """Whether any term is taken out of the raw data, for which it needs their night."""
        return any(term.needs_night for term in self.all_terms)

    def describe(self) -> list[str]:
        """Its terms in words."""
        return [line for term in self.all_terms for line in term.describe()]

    @property
    def coupling(self) -> Coupling | None:
        """Its coupling, for those who show or export it."""
        return self.term(Coupling)

    @property
    def beams(self) -> Beams:
        """Its beams. The properties below are theirs, and are part of the public interface."""
        beams = self.term(Beams)
        assert beams is not None
        return beams

    def with_beams(self, **changes: Any) -> "Instrument":
        """The instrument with some fields of its beams replaced."""
        return self.with_term(replace(self.beams, **changes))

    @property
    def fiducial(self) -> Fiducial:
        """The beam of an ideal dish."""
        return self.beams.fiducial

    @property
    def bands(self) -> tuple[Band, ...]:
        """Which model serves where."""
        return self.beams.bands

    @property
    def readout(self) -> FloatArray:
        """Each antenna's pointing, offset and width."""
        return self.beams.readout

    @property
    def readout_errors(self) -> FloatArray:
        """Their error bars."""
        return self.beams.readout_errors

    @property
    def fits(self) -> dict[str, BeamFit]:
        """The fitted beam models, by label."""
        return self.beams.fits

    @property
    def has_model(self) -> bool:
        """Whether the beams are more than redcal's."""
        return self.beams.has_model

    def at_depth(self, factor: float) -> "Instrument":
        """The instrument for means of `factor` times as many samples."""
        return self.with_term(self.beams.at_depth(factor))

    def band_index(self, freqs: ArrayLike) -> IntArray:
        """The band of each frequency."""
        return self.beams.band_index(freqs)

    def fit_at(self, freq: float) -> BeamFit | None:
        """The beam model in use at `freq`, or None for redcal."""
        return self.beams.fit_at(freq)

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
        beams = self._instrument(pol)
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

    def to_uvbeam(self, antenna: int, freqs: ArrayLike | None = None) -> Any:
        """An antenna's `sky_beam` as an E-field `UVBeam`, with a feed for each polarization.

        `freqs` are in Hz. By default they span the band, closely enough to interpolate.
        """
        if freqs is None:
            bands = [band for each in self.pols.values() for band in each.bands]
            freqs = frequency_grid(min(b.low for b in bands), max(b.high for b in bands))
        voltages = {pol: partial(self.sky_beam, antenna, pol) for pol in self.pols}
        return efield_beam(voltages, checked_frequencies(freqs), f"antenna {antenna}")

    def coupling_matrix(self, pol: str, freqs: ArrayLike) -> ComplexArray:
        """X at `freqs` Hz, (n_freqs, n, n), in the order of `pols[pol].antennas`; 0 if it has none.

        Calibrated visibilities are (1 + X) S (1 + X)^H, where S are those of uncoupled antennas.
        """
        instrument, freqs = self._instrument(pol), checked_frequencies(freqs)
        if (coupling := instrument.coupling) is None:
            return np.zeros((len(freqs), *[len(instrument.antennas)] * 2), complex)
        if not coupling.covers(np.sort(freqs)):
            low, high = coupling.freqs[[0, -1]] / 1e6
            raise GencalError(f"the coupling is known only from {low:.3f} to {high:.3f} MHz")
        return np.array(list(coupling.matrices(instrument.positions, freqs, complex)))

    def _instrument(self, pol: str) -> Instrument:
        if pol not in self.pols:
            raise GencalError(f"no beams for polarization {pol!r}; there are {list(self.pols)}")
        return self.pols[pol]
