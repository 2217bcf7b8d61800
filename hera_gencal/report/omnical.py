"""hera_cal's redcal on the same samples, antennas and noise as ours."""

import time

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, IntArray, Snapshots
from hera_gencal.errors import GencalError
from hera_gencal.geometry.groups import antennas_of, redundant_baselines
from hera_gencal.geometry.layout import Layout
from hera_gencal.io.guard import offline
from hera_gencal.io.read.seed import Seed
from hera_gencal.pipeline.reader import Reader, blank
from hera_gencal.pipeline.resources.runners import Progress
from hera_gencal.pipeline.single import Solved

# The defaults of redcal_run.py.
OMNICAL = {"conv_crit": 1e-10, "maxiter": 500, "check_every": 10, "check_after": 50, "gain": 0.4}
BYTES_PER_SAMPLE = 120  # hera_cal's working copies of a single-precision visibility
FILLER_WEIGHT = 1e-8
FEWEST_CHANNELS = 2  # for firstcal's delays


def run_hera_cal(reader: Reader, ours: Solved, progress: Progress) -> tuple[Seed, float]:
    """hera_cal's gains wherever `ours` has any, and the seconds that its solver took."""
    layout, data, settings = ours.layout, ours.observation, reader.job.settings
    room = reader.budget.free // (BYTES_PER_SAMPLE * layout.n_baselines * len(data.freqs))
    step = max(min(room, settings.nInt_to_load or room), 1)
    gains, flags, seconds = {}, {}, 0.0
    for pol, solution in ours.pols.items():
        found = np.full(solution.gains.shape, np.nan, complex)
        times = np.flatnonzero(solution.solved.any(axis=(0, 2)))
        for first in range(0, len(times), step):
            progress(f"hera_cal's redcal, {pol}", first / len(times))
            some = times[first : first + step]
            part = reader.sample(pol, some, np.arange(len(data.freqs)))
            blank(part.weights, layout, ~solution.solved[:, some])
            found[:, some], taken = solve_omnical(part, layout)
            seconds += taken
        flags[pol] = ~(solution.solved & np.isfinite(found) & (found != 0))
        gains[pol] = np.where(flags[pol], 1, found)
    return Seed(gains, flags), seconds


def solve_omnical(data: Snapshots, layout: Layout) -> tuple[ComplexArray, float]:
    """Gains by firstcal, logcal and omnical, NaN for antennas without data, and the seconds taken.

    hera_cal knows no flags, so samples without weight are overwritten in `data` by a filler.
    """
    with offline():
        from hera_cal import redcal

    missing = (data.weights == 0) | (data.vis == 0)
    used = redundant_baselines(layout, ~missing.all(axis=(1, 2)))
    live = np.flatnonzero(antennas_of(layout, used)).tolist()
    gains = np.ones((layout.n_antennas, *data.vis.shape[1:]), data.vis.dtype)
    found = np.full(gains.shape, np.nan, complex)
    if not live:
        return found, 0.0
    keys = {b: (int(layout.ant1[b]), int(layout.ant2[b]), "ee") for b in np.flatnonzero(used)}
    groups = np.split(np.flatnonzero(used), np.flatnonzero(np.diff(layout.group[used])) + 1)
    reds = [[keys[b] for b in group] for group in groups]
    vis = {key: data.vis[b] for b, key in keys.items()}
    weights = {key: data.weights[b] for b, key in keys.items()}
    data.vis[missing] = 0

    began = time.perf_counter()
    try:
        with offline(), np.errstate(all="ignore"):
            calibrator, first = redcal.RedundantCalibrator(reds), None
            if len(data.freqs) >= FEWEST_CHANNELS:
                first = calibrator.firstcal(vis, data.freqs)[1]
                gains[live] = [first.gains[k, "Jee"] for k in live]
            paused = time.perf_counter()
            for group in groups:
                _fill(data, layout, group, missing[group], gains)
            began += time.perf_counter() - paused
            rough = calibrator.logcal(vis, sol0=first)[1]
            solution = calibrator.omnical(vis, rough, wgts=weights, **OMNICAL)[1]
    except (ArithmeticError, LookupError, ValueError) as error:
        raise GencalError(
            f"hera_cal's redcal failed on these data ({type(error).__name__}: {error}); "
            "give a redcal solution with --redcal"
        ) from error
    found[live] = [solution.gains[k, "Jee"] for k in live]
    return found, time.perf_counter() - began


def _fill(
    data: Snapshots, layout: Layout, group: IntArray, missing: BoolArray, gains: ComplexArray
) -> None:
    """Give a group's missing samples its mean under `gains`, and next to no weight."""
    if not missing.any():
        return
    vis, weights = data.vis[group], data.weights[group]
    phases = gains[layout.ant1[group]] * gains[layout.ant2[group]].conj()
    mean = (vis / phases).sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
    mean[mean == 0] = np.median(np.abs(vis[~missing]))
    data.vis[group] = np.where(missing, mean * phases, vis)
    data.weights[group] = np.where(missing, FILLER_WEIGHT * np.median(weights[~missing]), weights)
