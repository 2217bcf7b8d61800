"""The beams as a term: which model serves in which band, and the read-out."""

import json
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, replace
from itertools import groupby
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.io.solution.schema import Sizes, get, put
from hera_gencal.terms.beams.combining import combine_beams
from hera_gencal.terms.beams.models.catalogue import MODELS
from hera_gencal.terms.beams.models.fiducial import Fiducial
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.stored import FIDUCIAL, READOUT, read_fit, write_fit
from hera_gencal.terms.term import Term

REDCAL = "redcal"
POINTING = "pointing (degrees east, north)"
QUANTITIES = {POINTING: [0, 1], "offset (metres east, north)": [2, 3], "width (fraction)": [4]}
# The keys of a band's JSON, and of a trial's, in the order of their fields.
BAND_KEYS = ("low", "high", "model", "order", "converged", "iterations")
TRIAL_KEYS = ("label", "held_out", "evidence")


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
class Beams(Term):
    """`fits` holds the fitted models by label. The solver takes their effect out with the gains.

    `readout` and `readout_errors` are (n_antennas, 5): pointing east and north in degrees, offset
    east and north in metres, and fractional width, all about the array's mean.
    """

    name = "beams"

    fiducial: Fiducial
    bands: tuple[Band, ...]
    readout: FloatArray
    readout_errors: FloatArray
    fits: dict[str, BeamFit] = field(default_factory=dict)

    @staticmethod
    def identical(n_antennas: int, fiducial: Fiducial, freqs: FloatArray) -> "Beams":
        """Redcal's beams, and a read-out that says nothing."""
        errors = np.tile(unconstrained_errors(fiducial), (n_antennas, 1))
        bands = (Band(float(np.min(freqs)), float(np.max(freqs))),)
        return Beams(fiducial, bands, np.zeros_like(errors), errors)

    @property
    def has_model(self) -> bool:
        """Whether the beams are more than redcal's."""
        return any(band.label != REDCAL for band in self.bands)

    def band_index(self, freqs: ArrayLike) -> IntArray:
        """The band of each frequency; the outer bands extend without limit."""
        return np.searchsorted([band.low for band in self.bands[1:]], freqs, side="right")

    def fit_at(self, freq: float) -> BeamFit | None:
        """The model in use at `freq`, or None for redcal."""
        return self.fits.get(self.bands[int(self.band_index(freq))].label)

    def at_depth(self, factor: float) -> "Beams":
        """These beams for means of `factor` times as many samples."""
        return replace(self, fits={label: fit.at_depth(factor) for label, fit in self.fits.items()})

    def for_antennas(self, rows: IntArray) -> "Beams":
        """Row -1 gets the mean beam, and no read-out."""
        return replace(
            self,
            readout=np.where(rows[:, None] >= 0, self.readout[rows], 0),
            readout_errors=np.vstack([self.readout_errors, unconstrained_errors(self.fiducial)])[
                rows
            ],
            fits={label: fit.for_antennas(rows) for label, fit in self.fits.items()},
        )

    def on_another_night(self) -> "Beams":
        """Without the sky model, which is tied to the gains that it was matched under."""
        return replace(self, fits={key: replace(fit, sky=None) for key, fit in self.fits.items()})

    def by_antenna(self) -> dict[str, tuple[FloatArray, FloatArray]]:
        """The read-out."""
        return {k: (self.readout[:, c], self.readout_errors[:, c]) for k, c in QUANTITIES.items()}

    @classmethod
    def combined(
        cls, terms: Mapping[str, "Beams"], usable: Mapping[str, BoolArray]
    ) -> tuple["Beams", dict[str, str]]:
        """The weighted mean of those whose models agree."""
        return combine_beams(terms, usable)

    def describe(self) -> list[str]:
        """The model of each run of bands."""
        runs = (list(run) for _, run in groupby(self.bands, lambda band: band.label))
        return [
            f"{run[0].low / 1e6:.1f} to {run[-1].high / 1e6:.1f} MHz: {run[0].label}"
            for run in runs
        ]

    def write(self, group: h5py.Group) -> None:
        """The read-out, `bands`, `fiducial/` and `fits/`."""
        put(group, self, READOUT)
        put(group.create_group("fiducial"), self.fiducial, FIDUCIAL)
        group["bands"] = json.dumps([_as_json(band) for band in self.bands])
        fits = group.create_group("fits")
        for label, fit in self.fits.items():
            write_fit(fits.create_group(label), fit)

    @classmethod
    def read(cls, group: h5py.Group, sizes: Sizes) -> "Beams":
        """Every instrument has beams, if only redcal's."""
        fiducial = Fiducial(**get(group["fiducial"], FIDUCIAL, {}))
        bands = tuple(map(_from_json, json.loads(group["bands"][()])))
        fits = {label: read_fit(each, fiducial, sizes) for label, each in group["fits"].items()}
        if not bands or {band.label for band in bands} - {REDCAL, *fits}:
            raise ValueError(f"{group.name} lacks a band or its fit")
        return Beams(fiducial, bands, fits=fits, **get(group, READOUT, sizes))


def unconstrained_errors(fiducial: Fiducial) -> FloatArray:
    """The error bars of an antenna of which nothing is known: far beyond any working dish."""
    pointing, offset = 70 / fiducial.diameter, fiducial.diameter / 14
    return np.array([pointing, pointing, offset, offset, 0.25])


def _as_json(band: Band) -> dict[str, object]:
    *values, trials = astuple(band)
    listed = [dict(zip(TRIAL_KEYS, trial, strict=True)) for trial in trials]
    return dict(zip(BAND_KEYS, values, strict=True), trials=listed)


def _from_json(band: dict[str, Any]) -> Band:
    trials = tuple(Trial(*(trial[key] for key in TRIAL_KEYS)) for trial in band["trials"])
    return replace(Band(*(band[key] for key in BAND_KEYS)), trials=trials)
