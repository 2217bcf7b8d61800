"""One instrument for the whole run, learned from samples of all its files."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.learning import learn_instrument
from hera_gencal.pipeline.job import Input, Job, fit_options
from hera_gencal.pipeline.learn.drawing import Files
from hera_gencal.pipeline.learn.priors import priors_of
from hera_gencal.pipeline.learn.screening import Screen
from hera_gencal.pipeline.learn.seeding import Screens, judge_suspects, screen_files
from hera_gencal.pipeline.reader import Reader
from hera_gencal.pipeline.resources.allocator import release_freed_memory
from hera_gencal.pipeline.resources.runners import Progress, Runner
from hera_gencal.terms.beams.drift.learning import Priors

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Fit:
    """The run's instrument by polarization, and each file's screens."""

    beams: dict[str, Instrument]
    screens: list[Screens]


def screen_and_fit(
    job: Job, sources: Sequence[Input | Reader], runner: Runner, progress: Progress
) -> Fit:
    """Everything that must be known before the gains of a whole file are solved."""
    beams: dict[str, Instrument] | None = None
    if job.stored is not None:
        beams = {pol: job.stored.pols[pol] for pol in job.pols}
    else:
        known = priors_of(job)
        if job.settings.model == "redcal" and job.settings.coupling != "on":
            plain = Instrument.plain
            beams = {pol: plain(job.layout, known[pol].fiducial, job.freqs) for pol in job.pols}
    found = screen_files(job, sources, beams, runner, progress)
    if beams is None:
        beams = {}
        for pol in job.pols:
            holders = [k for k, file in enumerate(found) if pol in file]
            files = Files(job, pol, [(sources[k], found[k][pol]) for k in holders], runner)
            beams[pol], screens = _learn_pol(files, known[pol], progress)
            for k, screen in zip(holders, screens, strict=True):
                found[k][pol] = replace(found[k][pol], screen=screen)
    return Fit(beams, [{pol: part.screen for pol, part in file.items()} for file in found])


def _learn_pol(files: Files, known: Priors, progress: Progress) -> tuple[Instrument, list[Screen]]:
    """Learn, judge the suspect antennas by the result, and learn again if any was a true fault."""
    job, pol, pairs = files.job, files.pol, list(files.files)
    held = sum(r.budget.whole for r, _ in pairs if isinstance(r, Reader) and r.kept)
    options = fit_options(job.settings, job.settings.memory_bytes - held)

    def learn() -> Instrument:
        supply = replace(files, files=pairs).supply()
        if not (len(supply.dates) and supply.usable.any()):
            return Instrument.plain(job.layout, known.fiducial, job.freqs)
        beams = learn_instrument(
            supply, known, options, lambda text: progress(f"learning {pol}: {text}", None)
        )
        release_freed_memory()
        return beams

    beams = learn()
    suspects = [k for k, (_, screened) in enumerate(pairs) if screened.suspect]
    items = [(pairs[k][0], pairs[k][1].screen) for k in suspects]
    tainted = False
    for k, screen in zip(
        suspects, files.runner.map(judge_suspects, (job, pol, beams), items), strict=True
    ):
        source, screened = pairs[k]
        tainted |= bool((screen.active != screened.screen.active).any())
        pairs[k] = source, replace(screened, screen=screen)
    return learn() if tainted else beams, [screened.screen for _, screened in pairs]
