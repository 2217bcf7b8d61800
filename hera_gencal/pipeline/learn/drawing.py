"""Draw samples from all the files of a run, each time as a mean over its neighbouring integrations.

The instrument is static and the visibilities are linear in the sky, so such a mean obeys the same
model. It may last as long as the fringes of a typical baseline allow, or as its plan asks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.gains.fitting import cable_delays
from hera_gencal.geometry.clock import DAY, EARTH_RATE, Clock
from hera_gencal.geometry.core import core_of
from hera_gencal.instrument.autos import mean_spectra
from hera_gencal.instrument.sampler import AveragedSample, Sampler
from hera_gencal.instrument.sampling import SamplePlan
from hera_gencal.numerics.iterative import ratio
from hera_gencal.pipeline.job import Input, Job
from hera_gencal.pipeline.learn.screening import Screen
from hera_gencal.pipeline.learn.seeding import Screened
from hera_gencal.pipeline.reader import Reader, open_reader
from hera_gencal.pipeline.resources.runners import Runner

LONGEST_MEAN = 300.0  # seconds, in which gains stay the same
FRINGE_TURNS = 0.35  # of the median baseline in one mean, which then keeps 80% of its amplitude
READ_SAMPLES = 4_000_000  # visibilities read at a time, which bounds the memory


class _Share(NamedTuple):
    """Some `times` of one file, the sample's `slots` that they go to, and which are central."""

    source: Input | Reader
    screen: Screen
    times: IntArray
    slots: IntArray
    central: IntArray


class _Sums(NamedTuple):
    """One file's part of each of the sample's `slots`, and what its central times give."""

    slots: IntArray
    vis: ComplexArray
    weights: FloatArray
    autos: FloatArray
    counts: FloatArray
    clock: Clock
    start: ComplexArray
    delays: FloatArray | None


@dataclass(frozen=True, eq=False)
class Files:
    """The files that hold one polarization, in order of time, and where to read them."""

    job: Job
    pol: str
    files: Sequence[tuple[Input | Reader, Screened]]
    runner: Runner

    def supply(self) -> Sampler:
        """What learning may draw from them."""
        usable = np.any([file.channels for _, file in self.files], axis=0)
        return Sampler(self.job.layout, self.job.freqs, usable, self.dates, self.draw)

    def draw(self, plan: SamplePlan) -> AveragedSample:
        """The sample of `plan`, whose times count the usable ones of all files."""
        layout, freqs, channels = self.job.layout, self.job.freqs, np.asarray(plan.channels)
        shares, parts = self._shares(np.asarray(plan.times), plan.seconds), []
        n_slots, vis, weights = len(plan.times), np.zeros(0), np.zeros(0)
        autos, counts = np.zeros((2, layout.n_antennas, n_slots, len(freqs)), np.float32)
        for part in self.runner.map(_sum_file, (self.job, self.pol, channels), shares):
            if not vis.size:
                vis = np.zeros((layout.n_baselines, n_slots, len(channels)), part.vis.dtype)
                weights = np.zeros(vis.shape, part.weights.dtype)
            vis[:, part.slots] += part.vis
            weights[:, part.slots] += part.weights
            autos[:, part.slots] += part.autos
            counts[:, part.slots] += part.counts
            parts.append(part[5:])
        clocks, starts, delays = zip(*parts, strict=True)
        depths = np.bincount(np.concatenate([share.slots for share in shares]))
        times, lsts, seconds = np.hstack([(c.times, c.lsts, c.seconds) for c in clocks])
        order = np.argsort(np.concatenate([s.slots[s.central] for s in shares]))
        clock = Clock(
            times[order], lsts[order], seconds[order] * np.sqrt(depths**2 - 1), clocks[0].latitude
        )
        autos = ratio(autos, counts)
        data = Snapshots(ratio(vis, weights), weights, freqs[channels], clock, autos[..., channels])
        known = [each for each in delays if each is not None]
        start = np.concatenate(starts, axis=1)[:, order]
        return AveragedSample(
            data, start, np.median(known, axis=0), mean_spectra(autos), depths.mean()
        )

    @property
    def dates(self) -> FloatArray:
        """Those of the usable integrations."""
        return np.concatenate([[], *(file.dates for _, file in self.files)])

    def _shares(self, centres: IntArray, seconds: float) -> list[_Share]:
        dates, core = self.dates, core_of(self.job.layout).layout
        reach = np.median(np.abs(core.group_vectors[core.group, 0])) + 1
        rate = EARTH_RATE * reach * self.job.freqs.mean() / SPEED_OF_LIGHT
        half = (seconds or min(LONGEST_MEAN, FRINGE_TURNS / rate)) / 2 / DAY
        slots = np.abs(dates[:, None] - dates[centres]).argmin(axis=1)
        slots[centres] = np.arange(len(centres))
        gaps = dates - dates[centres][slots]
        for slot in range(len(centres)):
            own = slots == slot
            # Each side of a centred mean reaches only as far as the shorter one can.
            side = half if seconds else min(half, gaps[own].max(), -gaps[own].min())
            slots[own & (abs(gaps) > side + 0.5 / DAY)] = -1
        central, shares, first = np.isin(np.arange(len(dates)), centres), [], 0
        for source, file in self.files:
            mine, first = slice(first, first + len(file.times)), first + len(file.times)
            if (kept := slots[mine] >= 0).any():
                places = np.flatnonzero(central[mine][kept])
                shares.append(
                    _Share(source, file.screen, file.times[kept], slots[mine][kept], places)
                )
        return shares


def _sum_file(shared: tuple[Job, str, IntArray], share: _Share, _: int) -> _Sums:
    (job, pol, channels), screen = shared, share.screen
    reader, layout = open_reader(job, share.source), job.layout
    slots, places = np.unique(share.slots, return_inverse=True)
    vis: ComplexArray = np.zeros(
        (layout.n_baselines, len(slots), len(channels)), reader.observation.dtype
    )
    weights = np.zeros(vis.shape, vis.real.dtype)
    autos, counts = np.zeros((2, layout.n_antennas, len(slots), len(job.freqs)), np.float32)
    step = max(READ_SAMPLES // (layout.n_baselines * len(channels)), 1)
    for first in range(0, len(places), step):
        times = share.times[first : first + step]
        data = reader.sample(pol, times, channels)
        screen.apply(data, layout)
        spectra = reader.autos(pol, times, np.arange(len(job.freqs))) * screen.active[:, None, None]
        for k, place in enumerate(places[first : first + step]):
            vis[:, place] += data.vis[:, k] * data.weights[:, k]
            weights[:, place] += data.weights[:, k]
            autos[:, place] += spectra[:, k]
            counts[:, place] += spectra[:, k] > 0
    centres, delays = share.times[share.central], None
    if len(centres):
        one = centres[[len(centres) // 2]]
        gains = reader.start(pol, screen.firstcal, one, np.arange(len(job.freqs)))[:, 0]
        known = screen.active[:, None] & reader.allowed[one]
        if reader.seed is not None:
            known = known & ~reader.seed.flags[pol][:, one[0]]
        delays = cable_delays(gains, known, layout, job.freqs)
    start = reader.start(pol, screen.firstcal, centres, channels)
    clock = replace(reader.clock, seconds=reader.observation.integration_times)[centres]
    return _Sums(slots, vis, weights, autos, counts, clock, start, delays)
