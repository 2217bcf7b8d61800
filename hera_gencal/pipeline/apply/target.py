"""One file with the gains, the flags and the instrument that are to be applied to it."""

import logging
from dataclasses import replace

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, IntArray
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.sampling import evenly_spaced
from hera_gencal.io.read.data.hands import hand_numbers, hand_sets
from hera_gencal.io.read.seed import read_seed
from hera_gencal.io.write.applied import Units
from hera_gencal.numerics.iterative import ratio
from hera_gencal.pipeline.apply.names import Form
from hera_gencal.pipeline.apply.rows import plan_rows
from hera_gencal.pipeline.job import Input, Job
from hera_gencal.pipeline.means import feed_of
from hera_gencal.pipeline.messages import run_history
from hera_gencal.pipeline.provenance import (
    APPLIED,
    CORRECTED,
    check_conventions,
    sign_of_calibration,
)
from hera_gencal.pipeline.reader import Reader
from hera_gencal.pipeline.resources.budget import Tile
from hera_gencal.pipeline.tonight import for_file, given_screen
from hera_gencal.redcal.averaging import Antennas
from hera_gencal.terms.reflections.model import Reflections

logger = logging.getLogger(__name__)

CHECKED_TIMES = 2  # one's autocorrelations show an echo of 0.01% over a hundred channels


class Target:
    """`cal` and `flags` follow `rows.antennas`. `flags` has the gains' and all that is excluded.

    `beams` holds each feed's instrument, with the nights of this file.
    """

    def __init__(self, job: Job, source: Input, form: Form) -> None:
        self.job, self.source, self.form = job, source, form
        self.all_baselines = form != "groups"
        # A reader's own seed would lack the antennas outside the layout.
        reader = Reader(job, replace(source, seeds=()))
        self.data = data = reader.observation
        self.clock, self.bins, self.hand_sets = reader.clock, reader.budget.bins, hand_sets(data)
        self.rows = plan_rows(data, job.layout, self.all_baselines)
        self.cal = read_seed(source.seeds, data, self.rows.antennas)
        check_conventions(data, self.cal)
        reader.seed = replace(
            self.cal,
            gains={pol: each[self.rows.inner] for pol, each in self.cal.gains.items()},
            flags={pol: each[self.rows.inner] for pol, each in self.cal.flags.items()},
        )
        self.flags: dict[str, BoolArray] = {}
        self.beams: dict[str, Instrument] = {}
        self._notes: list[str] = []
        for pol in data.pols:
            excluded = job.exclusions.antenna_flags(data, self.rows.antennas, pol)
            self.flags[pol] = self.cal.flags[pol] | excluded[:, None, None] | ~reader.allowed
            self.beams[pol] = self._instrument(reader, pol)
            self._restore_reflections(reader, pol)
        if form != "uncalibrated" and (sign := sign_of_calibration(data)):
            self._warn(f"seems to be calibrated already, as {sign}; the gains are applied on top")
        if lost := sorted(set(hand_numbers(data)).difference(*self.hand_sets)):
            self._warn(f"{', '.join(lost)} left out: cross hands need all four polarizations")

    def antennas(self, pol: str, tile: Tile) -> Antennas:
        """One feed's gains and noise at the times and channels of `tile`."""
        gains, live = self.cal.gains[pol][tile.where], ~self.flags[pol][tile.where]
        feed = feed_of(self.data, tile._replace(pol=pol), self.rows.antennas, gains, live)
        return feed._replace(level=None) if self.all_baselines else feed

    def response(self, pol: str, pairs: IntArray, times: range) -> ComplexArray:
        """g_i conj(g_j) for some of the written baselines of a parallel hand."""
        gains = self.cal.gains[pol][:, times.start : times.stop]
        first, second = np.searchsorted(self.rows.antennas, self.rows.written[pairs].T)
        return gains[first] * gains[second].conj()

    @property
    def units(self) -> Units:
        """The gains' units and convention, or the data's own if the gains give them none."""
        convention = self.data.samples.source.provenance()[1]
        if self.form == "uncalibrated" or self.cal.gain_scale is None:
            return self.data.vis_units, convention
        return self.cal.gain_scale, self.cal.pol_convention or convention

    def history(self, key: str | None) -> str:
        """The file's history, and what is done to it. `key` lets `--resume` know the output."""
        own = replace(self.job.settings, cal=self.source.seeds)
        kind = "every baseline" if self.all_baselines else "the mean of each redundant group"
        done = CORRECTED if self.form == "uncalibrated" else APPLIED
        lines = [f"{done}; kept {kind}.", *self._notes, ""]
        earlier = self.data.samples.source.provenance()[0]
        return f"{earlier}\n" + run_history(self.job, self.beams, key, own) + "\n".join(lines)

    def _instrument(self, reader: Reader, pol: str) -> Instrument:
        assert self.job.stored is not None
        screen = given_screen(reader, pol)
        across = any(len(hands) == 2 for hands in self.hand_sets)
        instrument, warnings = for_file(reader, pol, screen, self.job.stored.pols[pol], 1, across)
        for line in warnings:
            self._warn(f"{pol} {line}")
        return instrument

    def _restore_reflections(self, reader: Reader, pol: str) -> None:
        """Put back into the gains the echoes that smoothing took, if the data still hold them."""
        if (term := self.beams[pol].term(Reflections)) is None:
            return
        inner, freqs, live = self.rows.inner, self.job.freqs, ~self.flags[pol][self.rows.inner]
        times = evenly_spaced(np.flatnonzero(live.any(axis=(0, 2))), CHECKED_TIMES)
        if not len(times):
            return
        powers = np.abs(self.cal.gains[pol][inner][:, times]) ** 2
        autos = ratio(reader.autos(pol, times, np.arange(len(freqs))) * live[:, times], powers)
        if (factors := term.missing_from(autos, freqs)) is not None:
            gains = np.array(self.cal.gains[pol])
            gains[inner] *= factors[:, None]
            self.cal = replace(self.cal, gains=self.cal.gains | {pol: gains})
            self._notes.append(f"{pol}: the gains lacked the {term.name}, which were added.")

    def _warn(self, message: str) -> None:
        logger.warning("%s: %s", self.data.name, message)
        self._notes.append(message)
