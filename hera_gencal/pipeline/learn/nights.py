"""Split a run where its gains jump, and give each long stretch a night of its own."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray, Snapshots
from hera_gencal.geometry.clock import DAY, Clock
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.jumps import states_of
from hera_gencal.instrument.learning import learn_night
from hera_gencal.instrument.sampling import SPECTRUM_SECONDS, evenly_spaced
from hera_gencal.instrument.tonight import stored_night
from hera_gencal.pipeline.job import Input, Job, fit_options, open_data
from hera_gencal.pipeline.learn.drawing import Files
from hera_gencal.pipeline.learn.screening import Screen
from hera_gencal.pipeline.learn.seeding import Screened
from hera_gencal.pipeline.reader import Reader, open_reader
from hera_gencal.pipeline.resources.runners import Progress, Runner
from hera_gencal.pipeline.tonight import given_screen, read_probe
from hera_gencal.terms.catalogue import OF_A_NIGHT

logger = logging.getLogger(__name__)

PROBES = (
    128  # integrations. They place a jump to five minutes of a night, and each file does the rest
)


class Stretch(NamedTuple):
    """The `files` with only the times of one state of the gains, and a `probe` of some of those."""

    files: Files
    probe: Snapshots


def stretches_of(files: Files) -> list[Stretch]:
    """The longest first. Times between two probes of unlike states are in none."""
    dates = files.dates
    probed = dates[evenly_spaced(np.arange(len(dates)), PROBES)]
    items = [(source, x.screen, x.times[np.isin(x.dates, probed)]) for source, x in files.files]
    parts = list(files.runner.map(_probe, (files.job, files.pol), [x for x in items if len(x[2])]))
    vis, weights, autos = (
        np.concatenate([getattr(part, name) for part in parts], axis=1)
        for name in ("vis", "weights", "autos")
    )
    times = np.concatenate([part.clock.times for part in parts if part.clock])
    order = np.argsort(times, kind="stable")
    probe = Snapshots(vis, weights, parts[0].freqs, Clock(times, times, 0 * times, 0), autos)
    probe, times = probe.at_times(order), times[order]
    states = states_of(probe, files.job.layout)

    def within(file: Screened, state: int) -> Screened:
        before = (np.searchsorted(times, file.dates, "right") - 1).clip(0)
        after = np.searchsorted(times, file.dates).clip(max=len(times) - 1)
        own = (states[before] == state) & (states[after] == state)
        return replace(file, times=file.times[own], dates=file.dates[own])

    return [
        Stretch(
            replace(files, files=[(source, within(x, state)) for source, x in files.files]),
            probe.at_times(np.flatnonzero(states == state)),
        )
        for state in np.argsort(-np.bincount(states), kind="stable")
    ]


def with_nights(
    instrument: Instrument, stretches: Sequence[Stretch], memory: int, progress: Progress
) -> Instrument:
    """`instrument` with the night of each stretch. In a short one each file finds its own."""
    for files, probe in stretches:
        job, supply = files.job, files.supply()
        instrument = instrument.for_layout(job.layout)
        stored = stored_night(instrument, probe, job.layout)
        if not _is_long(supply.dates) or (stored and not _insists(job, stored.terms)):
            continue
        nights, notes = learn_night(
            supply,
            replace(instrument, nights=(stored,) if stored else ()),
            fit_options(job.settings, memory),
            lambda text, pol=files.pol: progress(f"learning {pol}: {text}", None),  # type: ignore[misc]
        )
        for note in notes:
            logger.info("%s, JD %.4f to %.4f, %s", files.pol, *supply.dates[[0, -1]], note)
        nights = (*nights, *(night for night in instrument.nights if night is not stored))
        instrument = replace(instrument, nights=nights)
    return instrument


def for_run(files: Files, stored: Instrument, progress: Progress) -> Instrument:
    """A `stored` instrument with the nights of `files`, as far as it lacks them."""
    if not _is_new(files.job, stored, files.dates):
        return stored
    return with_nights(stored, stretches_of(files), files.job.settings.memory_bytes, progress)


def for_given_gains(job: Job, sources: Sequence[Input], runner: Runner, progress: Progress) -> Job:
    """`job` with `for_run` of its stored instruments. The seeds' flags say which antennas work."""
    assert job.stored is not None
    sources, pols = sorted(sources, key=lambda source: source.start), dict(job.stored.pols)
    ends = np.array([sources[0].start, open_data(sources[-1].data, job.settings).times[-1]])
    for pol in (pol for pol in job.pols if _is_new(job, pols[pol], ends)):
        found = zip(sources, runner.map(_as_given, (job, pol), sources), strict=True)
        files = Files(job, pol, [(source, x) for source, x in found if x is not None], runner)
        pols[pol] = for_run(files, pols[pol], progress)
    return replace(job, stored=replace(job.stored, pols=pols))


def _is_new(job: Job, stored: Instrument, dates: FloatArray) -> bool:
    """Whether a night of these `dates` is worth learning."""
    wanted = any(job.settings.switches[kind.name] != "off" for kind in OF_A_NIGHT)
    if not ((wanted or stored.needs_night) and _is_long(dates)):
        return False
    low, high = stored.learned.span if stored.learned else (np.inf, 0)
    decided = low <= dates.max() and dates.min() <= high and not stored.needs_night
    return not decided or _insists(job, ())


def _insists(job: Job, terms: Sequence[object]) -> bool:
    lacking = {kind.name for kind in OF_A_NIGHT if not any(isinstance(x, kind) for x in terms)}
    return any(job.settings.switches[name] == "on" for name in lacking)


def _is_long(dates: FloatArray) -> bool:
    return bool(len(dates) and np.ptp(dates) * DAY > SPECTRUM_SECONDS)


def _probe(
    shared: tuple[Job, str], item: tuple[Input | Reader, Screen, IntArray], _: int
) -> Snapshots:
    (job, pol), (source, screen, times) = shared, item
    return read_probe(open_reader(job, source), pol, screen, times)


def _as_given(shared: tuple[Job, str], source: Input, _: int) -> Screened | None:
    job, pol = shared
    reader = Reader(job, source)
    if pol not in reader.observation.pols or not (screen := given_screen(reader, pol)).active.any():
        return None
    usable = reader.coverage(pol)[0]
    times = np.flatnonzero(usable.any(axis=1))
    return Screened(screen, times, reader.observation.times[times], usable.max(axis=0))
