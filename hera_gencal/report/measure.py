"""The runs behind a comparison: redcal, and ours once more with some baselines hidden."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hera_gencal.api import named_settings
from hera_gencal.arrays import BoolArray
from hera_gencal.instrument.validation import hold_out
from hera_gencal.io.read.data.visibilities import Observation, baseline_numbers
from hera_gencal.io.read.seed import Seed, read_seed
from hera_gencal.pipeline import messages
from hera_gencal.pipeline.job import open_data, survey
from hera_gencal.pipeline.reader import Reader
from hera_gencal.pipeline.resources.runners import Progress, no_progress, one_blas_thread
from hera_gencal.pipeline.single import Solved, solve_in_memory
from hera_gencal.report.baseline import judge_redcal
from hera_gencal.report.comparison import Comparison, compare_polarization
from hera_gencal.report.omnical import run_hera_cal
from hera_gencal.settings import Settings

logger = logging.getLogger(__name__)

HIDDEN_FRACTIONS = (0.1, 0.2)  # the usual share, and the most that a small array gives up
WANTED_HIDDEN = 40
SLOW_BASELINES = 15_000
HERA_CAL = "hera_cal"


class Contest:
    """One observation, and redcal's gains for it if they are given. Bad input is refused here."""

    def __init__(self, data: Any, settings: Settings, redcal: Any = None) -> None:
        self.began = time.perf_counter()
        self.settings = settings
        self.observation: Observation = open_data(data, settings)
        self.job, (self.source,) = survey([self.observation], settings)
        self.given: Seed | None = None
        self.redcal_source = HERA_CAL
        if redcal is None and self.job.layout.n_baselines > SLOW_BASELINES:
            logger.warning("hera_cal takes many minutes on an array this large; see --redcal")
        if redcal is not None:
            started = time.perf_counter()
            self.given = read_seed(redcal, self.observation, self.job.layout.antennas)
            self.redcal_source = _names(redcal)
            self.began += time.perf_counter() - started

    def judge(self, ours: Solved, progress: Progress = no_progress) -> Comparison:
        """Compare `ours`, which has just been solved, with redcal."""
        seconds = {"gencal": time.perf_counter() - self.began}
        reader, redcal = Reader(self.job, self.source), self.given
        if redcal is None:
            redcal, seconds["redcal"] = run_hera_cal(reader, ours, progress)

        began = time.perf_counter()
        hidden = choose_hidden(ours, redcal)
        trial, start = ours, redcal
        if hidden.any():
            trial, start = self._without(hidden, progress)
        fits = judge_redcal(reader, (redcal, start), (ours, trial), hidden, progress)
        pols = {
            pol: compare_polarization(pol, ours, trial, hidden, redcal, fit)
            for pol, fit in fits.items()
        }
        seconds["held_out_test"] = time.perf_counter() - began
        data = self.observation
        return Comparison(
            name=data.name,
            telescope=str(data.telescope.name),
            antennas=ours.layout.antennas,
            times=data.times,
            freqs=data.freqs,
            hidden=baseline_numbers(ours.layout)[hidden],
            beams=ours.beams,
            pols=pols,
            redcal_source=self.redcal_source,
            stored_beams=self.settings.beams is not None,
            seconds=seconds,
            history=ours.history,
        )

    def _without(self, hidden: BoolArray, progress: Progress) -> tuple[Solved, Seed]:
        """Our solution without the `hidden` baselines, and the gains to refit redcal from."""

        def report(stage: str, fraction: float | None) -> None:
            progress(f"held-out test: {stage}", fraction)

        with _unannounced():
            settings = replace(self.settings, write_model=False)
            trial = solve_in_memory(self.observation, settings, hidden, report)
        if self.given is not None:
            return trial, self.given
        reader = Reader(replace(self.job, hidden=hidden), self.source)
        return trial, run_hera_cal(reader, trial, report)[0]


def compare(uvdata: Any, cal: Any = None, *, redcal: Any = None, **settings: Any) -> Comparison:
    """Calibrate a `UVData` or a file, compare the result with redcal's, and write nothing.

    `cal` and the keywords are those of `hera_gencal.calibrate`. `redcal` holds redcal's gains, as
    a `UVCal`, a path or a list of them; without it, hera_cal solves them.
    """
    named = named_settings("compare", settings)
    with one_blas_thread():
        contest = Contest(uvdata, Settings(**{"cal": cal} | named), redcal)
        return contest.judge(solve_in_memory(contest.observation, contest.settings))


def choose_hidden(ours: Solved, redcal: Seed) -> BoolArray:
    """Random baselines between antennas that both methods solve in every polarization in use."""
    layout = ours.layout
    lives = [(part.solved & ~redcal.flags[pol]).any(axis=(1, 2)) for pol, part in ours.pols.items()]
    live = np.all([each for each in lives if each.any()] or lives, axis=0)
    usable = live[layout.ant1] & live[layout.ant2]
    if not usable.any():
        return usable
    return hold_out(layout, usable, float(np.clip(WANTED_HIDDEN / usable.sum(), *HIDDEN_FRACTIONS)))


@contextmanager
def _unannounced() -> Iterator[None]:
    """The test's models and flags are not those of the outputs: keep them out of the log."""

    def nothing(_: logging.LogRecord) -> bool:
        return False

    messages.logger.addFilter(nothing)
    try:
        yield
    finally:
        messages.logger.removeFilter(nothing)


def _names(sources: Any) -> str:
    listed = sources if isinstance(sources, list | tuple) else [sources]
    return ", ".join(Path(s).name if isinstance(s, str | PathLike) else "a UVCal" for s in listed)
