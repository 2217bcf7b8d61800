"""Screen and seed every file of a run, from a small sample of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeAlias

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray, Snapshots
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.sampling import evenly_spaced
from hera_gencal.io.read.data.symptoms import is_difference
from hera_gencal.pipeline.job import Input, Job
from hera_gencal.pipeline.learn.screening import Screen, Status, drop_outliers, screen_antennas
from hera_gencal.pipeline.reader import Reader, open_reader
from hera_gencal.pipeline.resources.runners import Progress, Runner, Threads
from hera_gencal.pipeline.tonight import for_file
from hera_gencal.redcal.seed.firstcal import Firstcal
from hera_gencal.redcal.seed.thinning import seed_channels

SAMPLE_SIZE = 1_000_000  # visibilities that cost little to screen
FEWEST_TIMES, MOST_TIMES = 2, 8
FEWEST_CHANNELS = 16  # behind an antenna's median chi-squared

Beams: TypeAlias = Mapping[str, Instrument]
Screens: TypeAlias = dict[str, Screen]


@dataclass(frozen=True, eq=False)
class Screened:
    """One polarization of one file: its screen, and the times and channels that have data.

    `dates` are those times as Julian dates. `suspect` means that redcal finds outliers, which the
    beams may yet explain.
    """

    screen: Screen
    times: IntArray
    dates: FloatArray
    channels: BoolArray
    suspect: bool = False


def screen_files(
    job: Job,
    sources: Sequence[Input | Reader],
    beams: Beams | None,
    runner: Runner,
    progress: Progress,
) -> list[dict[str, Screened]]:
    """Screen each file. If `beams` are not known yet, outliers are only suspected.

    Every firstcal takes the degeneracies of the first, so that the night's gains are continuous.
    """
    found: list[dict[str, Screened]] = []
    like: dict[str, Firstcal] = {}
    while len(found) < len(sources):
        settled = bool(job.settings.cal) or len(like) == len(job.pols)
        batch = sources[len(found) :] if settled else [sources[len(found)]]
        for outcome in runner.map(_screen_file, (job, dict(like), beams), batch):
            found.append(outcome)
            progress("screening antennas", len(found) / len(sources))
            for pol, screened in outcome.items():
                if screened.screen.firstcal is not None and screened.screen.active.any():
                    like.setdefault(pol, screened.screen.firstcal)
    return found


def judge_suspects(
    shared: tuple[Job, str, Instrument], item: tuple[Input | Reader, Screen], threads: int
) -> Screen:
    """The task that drops a file's outliers, once the beams are known."""
    (job, pol, beams), (source, screen) = shared, item
    reader = open_reader(job, source)
    times, channels = _choose_sample(job, *reader.coverage(pol))
    data = reader.sample(pol, times, channels)
    return _without_outliers(reader, pol, screen, data, (times, channels), beams, threads)


def _screen_file(
    shared: tuple[Job, dict[str, Firstcal], Beams | None], source: Input | Reader, threads: int
) -> dict[str, Screened]:
    job, like, beams = shared
    reader = open_reader(job, source)
    pols = reader.observation.pols
    width = reader.budget.width(threads, [None], bool(reader.kept))
    outcomes = Threads(threads, width).map(_screen_pol, (reader, like, beams), pols)
    return dict(zip(pols, outcomes, strict=True))


def _screen_pol(
    shared: tuple[Reader, dict[str, Firstcal], Beams | None], pol: str, threads: int
) -> Screened:
    reader, like, beams = shared
    job, layout = reader.job, reader.job.layout
    if is_difference(reader.observation, pol):
        screen = Screen(np.full(layout.n_antennas, Status.NO_SKY, np.int8))
        return Screened(screen, np.zeros(0, int), np.zeros(0), np.zeros(len(job.freqs), bool))
    usable, alive = reader.coverage(pol)
    times, channels = _choose_sample(job, usable, alive)
    excluded = job.exclusions.antenna_flags(reader.observation, layout.antennas, pol)
    data = reader.sample(pol, times, channels)
    seed = reader.start(pol, None, times, channels) if reader.seed else None
    screen = screen_antennas(data, layout, excluded, seed, like.get(pol), job.settings.max_dims)
    if not screen.active.any():
        return Screened(screen, times[:0], np.zeros(0), np.zeros(len(job.freqs), bool))
    known = None if beams is None else beams[pol]
    judged = _without_outliers(reader, pol, screen, data, (times, channels), known, threads)
    times = np.flatnonzero(usable.any(axis=1))
    outcome = Screened(judged, times, reader.observation.times[times], usable.max(axis=0))
    if beams is None:
        return replace(outcome, screen=screen, suspect=Status.OUTLIER in judged.status)
    return outcome


def _without_outliers(
    reader: Reader,
    pol: str,
    screen: Screen,
    data: Snapshots,
    sample: tuple[IntArray, IntArray],
    beams: Instrument | None,
    threads: int,
) -> Screen:
    """`drop_outliers` on as many of the sample's channels as are cheap to solve."""
    job, (times, channels) = reader.job, sample
    count = max(SAMPLE_SIZE // (4 * job.layout.n_baselines * len(times)), FEWEST_CHANNELS)
    some = evenly_spaced(np.arange(len(channels)), count)
    data = data.at_channels(some)
    start = reader.start(pol, screen.firstcal, times, channels[some])
    tonight = None
    if beams is not None:
        tonight = cache(lambda: for_file(reader, pol, screen, beams, threads).instrument)
    return drop_outliers(screen, data, start, job.layout, tonight, job.settings, threads)


def _choose_sample(job: Job, usable: BoolArray, alive: BoolArray) -> tuple[IntArray, IntArray]:
    """Times and channels across the file, with a time at which each antenna has data."""
    channels = seed_channels(usable.max(axis=0))
    size = job.layout.n_baselines * max(len(channels), 1)
    count = int(np.clip(SAMPLE_SIZE // size, FEWEST_TIMES, MOST_TIMES))
    times = evenly_spaced(np.flatnonzero(usable.any(axis=1)), count)
    alive = alive & usable.any(axis=1)
    for _ in range(FEWEST_TIMES):
        unseen = alive[~alive[:, times].any(axis=1)].sum(axis=0)
        if unseen.any():
            times = np.union1d(times, [unseen.argmax()])
    return times, channels
