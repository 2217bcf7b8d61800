"""Calibrate one night by every method, as a user would, and score each against the truth."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pyuvdata import UVCal, UVData

from hera_gencal import read_beams
from hera_gencal.arrays import ComplexArray
from hera_gencal.cli.main import main
from hera_gencal.io.guard import offline
from hera_gencal.io.write.simulated import to_uvcal
from scripts.benchmarks.yardstick import peers, scores
from scripts.benchmarks.yardstick.night import Night
from scripts.benchmarks.yardstick.sky import known_sky

COMMON = "--clobber", "--threads", "1"


@dataclass(frozen=True, eq=False)
class Ours:
    """The first feed's results of one run. `smoothed_vis` is from `apply` with `smoothed` gains."""

    gains: ComplexArray
    smoothed: ComplexArray
    vis: ComplexArray
    smoothed_vis: ComplexArray
    flagged: float
    beams: Any
    seconds: float


def write_gains(night: Night, gains: Sequence[ComplexArray], path: Path) -> Path:
    """Each feed's gains as a calh5, flagged where the night is."""
    cal = to_uvcal([feed.simulation for feed in night.feeds.values()])
    cal.gain_array[:] = np.transpose(gains, (1, 3, 2, 0))
    cal.flag_array[:, night.flags] = True
    with offline():
        cal.write_calh5(str(path), clobber=True)
    return path


def write_night(night: Night, folder: Path) -> ComplexArray:
    """Write the data and omnical's gains for them, and return the first feed's."""
    with offline():
        night.data.write_uvh5(str(folder / "night.uvh5"), run_check=False, clobber=True)
    redcal = [peers.omnical(feed) for feed in night.feeds.values()]
    write_gains(night, redcal, folder / "seed.calh5")
    return redcal[0]


def write_sky(night: Night, folder: Path, turn_hours: float = 0.0) -> list[str]:
    """Write the sky that an observer might know, and return the flags that name it."""
    paths = [str(folder / name) for name in ("catalogue.skyh5", "map.skyh5")]
    for model, path in zip(known_sky(night.options.seed, turn_hours), paths, strict=True):
        model.write_skyh5(path, clobber=True)
    return ["--sky_model", *paths]


def timed_run(folder: Path, flags: Sequence[str]) -> float:
    """The CPU time of `hera-gencal run` on the `night.uvh5` and `seed.calh5` in `folder`."""
    inputs = [str(folder / "night.uvh5"), "--cal", str(folder / "seed.calh5")]
    began = time.process_time()
    if main(["run", *inputs, *COMMON, *flags]):
        raise SystemExit("hera-gencal run failed")
    return time.process_time() - began


def costs(folder: Path) -> dict[str, float]:
    """The CPU times of runs that learn nothing, with the instrument that `run_ours` left."""
    stored = "--beams", str(folder / "night.gen_beams.h5")
    cases = {
        "redcal CPU s": ("--model", "redcal"),
        "stored": stored,
        "without coupling": (*stored, "--coupling", "off"),
    }
    return {
        name: timed_run(folder, [*flags, "--outdir", str(folder / name)])
        for name, flags in cases.items()
    }


def run_ours(night: Night, folder: Path, flags: Sequence[str]) -> Ours:
    """`timed_run`, then hera_cal's smoothing of its gains, then `apply`."""
    data, seconds = str(folder / "night.uvh5"), timed_run(folder, flags)
    with offline():
        cal = UVCal.from_file(str(next(folder.glob("night.gen.cal*"))))
    gains = cal.gain_array.transpose(3, 0, 2, 1)
    smoothed = [
        peers.smoothed(night, each, pol) for each, pol in zip(gains, night.feeds, strict=True)
    ]
    beams = folder / "night.gen_beams.h5"
    words = [
        "--cal",
        str(write_gains(night, smoothed, folder / "smooth.calh5")),
        "--beams",
        str(beams),
    ]
    level = logging.root.manager.disable
    logging.disable(logging.INFO)
    if main(["apply", data, *words, *COMMON]):
        raise SystemExit("hera-gencal apply failed")
    logging.disable(level)
    own, applied = (read_means(night, folder / f"night.gen_{x}.uvh5") for x in ("vis", "applied"))
    flagged = float(cal.flag_array[:, ~night.flags].mean())
    return Ours(gains[0], smoothed[0], own, applied, flagged, read_beams(beams).pols["ee"], seconds)


def read_means(night: Night, path: Path) -> ComplexArray:
    """The first feed's group means in a file, on the layout's groups."""
    with offline():
        data = UVData.from_file(str(path), run_check=False)
    layout = night.layout
    means = np.zeros((layout.n_groups, len(night.times), len(night.freqs)), complex)
    held = set(data.get_antpairs())
    for group, i, j in zip(layout.group, *layout.antennas[[layout.ant1, layout.ant2]], strict=True):
        if (i, j) in held or (j, i) in held:
            means[group] = data.get_data(int(i), int(j), "ee")
    return means


def figures(night: Night, ours: Ours, redcal: ComplexArray) -> dict[str, float]:
    """Our figures for the first feed, most of them over those of `redcal`'s gains."""
    feed, smoothed = night.feeds["ee"], peers.smoothed(night, redcal)

    def leak(means: ComplexArray) -> float:
        return scores.leakage(night, feed, means)

    plain, smooth, applied = (
        leak(scores.calibrated_means(feed, gains)) for gains in (redcal, smoothed, ours.gains)
    )
    truth = night.array.errors[:, :2] - night.array.errors[:, :2].mean(axis=0)
    misses, error = ours.beams.readout[:, :2] - truth, scores.gain_error(night, feed, ours.smoothed)
    fits = ours.beams.fits.values()
    return {
        "gen_vis leakage / redcal's": leak(ours.vis) / plain,
        "calfits leakage / redcal's": applied / plain,
        "smoothed redcal's leakage / apply's": smooth / leak(ours.smoothed_vis),
        "gain error %": error,
        "/ redcal's": error / scores.gain_error(night, feed, smoothed),
        "pointing deg": float(np.sqrt(np.mean(misses**2))),
        "within 2 bars %": 100 * float(np.mean(abs(misses) < 2 * ours.beams.readout_errors[:, :2])),
        "flagged %": 100 * ours.flagged,
        "explained %": 100 * max((f.sky.explained for f in fits if f.sky), default=0.0),
        "coupling %": 100 * ours.beams.coupling.strength if ours.beams.coupling else 0.0,
        "CPU s": ours.seconds,
    }
