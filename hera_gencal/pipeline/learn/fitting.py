"""One instrument for the whole run, learned from samples of all its files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.learning import learn_instrument
from hera_gencal.pipeline.driver import Driver
from hera_gencal.pipeline.job import Input, Job, fit_options
from hera_gencal.pipeline.learn.drawing import Files
from hera_gencal.pipeline.learn.nights import for_run, stretches_of, with_nights
from hera_gencal.pipeline.learn.priors import priors_of
from hera_gencal.pipeline.learn.screening import Screen
from hera_gencal.pipeline.learn.seeding import Screened, Screens, judge_suspects, screen_files
from hera_gencal.pipeline.reader import Reader
from hera_gencal.pipeline.resources.allocator import release_freed_memory
from hera_gencal.pipeline.resources.runners import Progress, Runner, Threads, no_progress
from hera_gencal.terms.beams.drift.learning import Priors


@dataclass(frozen=True, eq=False)
class Fit:
    """The run's instrument by polarization, and each file's screens."""

    beams: dict[str, Instrument]
    screens: list[Screens]


class _Feed(NamedTuple):
    pol: str
    priors: Priors
    files: list[tuple[Input | Reader, Screened]]


def screen_and_fit(job: Job, sources: Sequence[Input | Reader], driver: Driver) -> Fit:
    """Everything that must be known before the gains of a whole file are solved."""
    beams: dict[str, Instrument] | None = None
    if job.stored is not None:
        beams = {pol: job.stored.pols[pol] for pol in job.pols}
    else:
        known = priors_of(job)
        if job.settings.model == "redcal" and not job.may_need_night:
            plain = Instrument.plain
            beams = {pol: plain(job.layout, known[pol].fiducial, job.freqs) for pol in job.pols}
    runner = Threads(driver.threads) if isinstance(sources[0], Reader) else driver.by_file
    found = screen_files(job, sources, beams, runner, driver.progress)
    screens = [{pol: part.screen for pol, part in file.items()} for file in found]
    holders = {pol: [k for k, file in enumerate(found) if pol in file] for pol in job.pols}
    pairs = {pol: [(sources[k], found[k][pol]) for k in holders[pol]] for pol in job.pols}
    if beams is not None:
        for pol in job.pols:
            beams[pol] = for_run(Files(job, pol, pairs[pol], runner), beams[pol], driver.progress)
        return Fit(beams, screens)

    feeds = [_Feed(pol, known[pol], pairs[pol]) for pol in job.pols]
    if driver.cluster is not None and len(feeds) > 1:
        driver.progress(f"learning {' and '.join(job.pols)}", None)
        threads = max(job.settings.n_threads // len(feeds), 1)
        each = replace(job, settings=replace(job.settings, threads=threads))
        learned = driver.cluster.map_with_help(_learn_feed, each, feeds)
    else:
        learned = (_learn_feed(job, feed, runner, driver.progress) for feed in feeds)
    beams = {}
    for pol, (instrument, judged) in zip(job.pols, learned, strict=True):
        beams[pol] = instrument
        for k, screen in zip(holders[pol], judged, strict=True):
            screens[k][pol] = screen
    return Fit(beams, screens)


def _learn_feed(
    job: Job, feed: _Feed, runner: Runner, progress: Progress = no_progress
) -> tuple[Instrument, list[Screen]]:
    """Learn, judge the suspect antennas by the result, and learn again if any was a true fault."""
    pol, known, pairs = feed.pol, feed.priors, list(feed.files)
    files = Files(job, pol, pairs, runner)
    # Room for a small file counts whether it is kept or not, so that workers learn the same.
    held = sum(r.budget.whole for r, _ in pairs if isinstance(r, Reader) and r.budget.is_small)
    options = fit_options(job.settings, job.settings.memory_bytes - held)

    def learn() -> Instrument:
        supply = files.supply()
        if not (len(supply.dates) and supply.usable.any()):
            return Instrument.plain(job.layout, known.fiducial, job.freqs)
        longest, *others = stretches_of(files)
        beams = learn_instrument(
            longest.files.supply(), known, options, lambda x: progress(f"learning {pol}: {x}", None)
        )
        if others:
            share = f"{len(longest.files.dates)} of {len(supply.dates)} integrations"
            beams = beams.noting(f"the gains jump: learned from the longest stretch, {share}")
            beams = with_nights(beams, others, int(options.max_memory), progress)
        release_freed_memory()
        return beams

    beams = learn()
    suspects = [k for k, (_, screened) in enumerate(pairs) if screened.suspect]
    items = [(pairs[k][0], pairs[k][1].screen) for k in suspects]
    tainted = False
    for k, screen in zip(
        suspects, runner.map(judge_suspects, (job, pol, beams), items), strict=True
    ):
        source, screened = pairs[k]
        tainted |= bool((screen.active != screened.screen.active).any())
        pairs[k] = source, replace(screened, screen=screen)
    return learn() if tainted else beams, [screened.screen for _, screened in pairs]
