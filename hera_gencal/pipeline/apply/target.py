"""One file with the gains, the flags and the instrument that are to be applied to it."""

import logging
from dataclasses import replace

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.removal import gains_have_moved
from hera_gencal.io.read.data.hands import hand_numbers, hand_sets
from hera_gencal.io.read.seed import read_seed
from hera_gencal.io.write.applied import Units
from hera_gencal.pipeline.apply.names import Form
from hera_gencal.pipeline.apply.rows import plan_rows
from hera_gencal.pipeline.job import Input, Job
from hera_gencal.pipeline.learn.seeding import MOST_TIMES, MOVED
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
from hera_gencal.redcal.averaging import Antennas
from hera_gencal.redcal.seed.thinning import seed_channels

logger = logging.getLogger(__name__)


class Target:
    """`cal` and `flags` follow `rows.antennas`. `flags` has the gains' and all that is excluded.

    `beams` holds each feed's instrument, less what does not hold under these gains.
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
        self.flags: dict[str, BoolArray] = {}
        self.beams: dict[str, Instrument] = {}
        self._notes: list[str] = []
        for pol in data.pols:
            excluded = job.exclusions.antenna_flags(data, self.rows.antennas, pol)
            self.flags[pol] = self.cal.flags[pol] | excluded[:, None, None] | ~reader.allowed
            self.beams[pol] = self._instrument(pol)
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

    def _instrument(self, pol: str) -> Instrument:
        job, inner = self.job, self.rows.inner
        assert job.stored is not None
        beams, live = job.stored.pols[pol], ~self.flags[pol][inner]
        if not live.any():
            return beams
        times = np.flatnonzero(live.any(axis=(0, 2)))
        times, channels = (
            times[:: -(-len(times) // MOST_TIMES)],
            seed_channels(live.max(axis=(0, 1))),
        )
        sample = np.ix_(inner, times, channels)
        gains, live = self.cal.gains[pol][sample], ~self.flags[pol][sample]
        if not gains_have_moved(gains, live, job.layout, beams, job.freqs[channels]):
            return beams
        if job.settings.coupling == "on":
            raise GencalError(f"--coupling on cannot be met, as {self.data.name} {MOVED}")
        self._warn(f"{pol} {MOVED}: they are not used")
        return beams.on_another_night()

    def _warn(self, message: str) -> None:
        logger.warning("%s: %s", self.data.name, message)
        self._notes.append(message)
