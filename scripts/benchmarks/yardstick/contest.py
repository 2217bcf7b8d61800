"""Calibrate a night with hera-gencal as a user would, and score it beside the peer."""

import io
import time
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hera_gencal import read_beams
from hera_gencal.arrays import BoolArray, ComplexArray
from hera_gencal.cli.main import main
from scripts.benchmarks.yardstick import files, route, scores
from scripts.benchmarks.yardstick.night import Night
from scripts.benchmarks.yardstick.peer import Peer

Figures = dict[str, float]


@dataclass(frozen=True, eq=False)
class Ours:
    """What `run` left in `folder`: its gains, smoothed, their flags, and the beam file in use."""

    folder: Path
    gains: ComplexArray
    flags: BoolArray
    beams: Path
    seconds: float


def command(folder: Path, *words: object) -> str:
    """Run `hera-gencal`, and return what it printed, which `log.txt` in `folder` also keeps."""
    folder.mkdir(parents=True, exist_ok=True)
    with redirect_stdout(text := io.StringIO()), redirect_stderr(text):
        code = main([str(word) for word in words])
    with (folder / "log.txt").open("a") as log:
        print("$ hera-gencal", *words, "\n" + text.getvalue(), file=log)
    if code:
        raise RuntimeError(f"hera-gencal {words[0]} ended with {code}:\n{text.getvalue()}")
    return text.getvalue()


def run(
    night: Night, peer: Peer, folder: Path, flags: Sequence[str] = (), beams: Path | None = None
) -> Ours:
    """`hera-gencal run` from the peer's seed, then absolute calibration and smoothing."""
    o, began = night.options, time.process_time()
    words = [night.path, "--cal", peer.seed, *_output(folder), *flags]
    if beams:
        words += ["--beams", beams]
    elif o.elevation != 90:
        words += ["--boresight", o.azimuth, o.elevation]
    command(folder, "run", *words)
    seconds = time.process_time() - began
    gains, flagged = files.read_gains(folder / "night.gen.calfits")
    gains = route.absolute_and_smooth(night, gains, flagged)
    files.write_gains(folder / "smooth.calfits", o, gains, flagged | ~night.clean)
    return Ours(folder, gains, flagged, beams or folder / "night.gen_beams.h5", seconds)


def apply(night: Night, ours: Ours, flags: Sequence[str] = ()) -> ComplexArray:
    """The group means that `hera-gencal apply` makes with the smoothed gains."""
    words = "--cal", ours.folder / "smooth.calfits", "--beams", ours.beams, *_output(ours.folder)
    command(ours.folder, "apply", night.path, *words, *flags)
    return files.read_means(ours.folder / "night.gen_applied.uvh5", night.options)


def _output(folder: Path) -> list[object]:
    return ["--outdir", folder, "--clobber", "--threads", 1]


def figures(night: Night, peer: Peer, ours: Ours, means: ComplexArray) -> Figures:
    """Our figures, most of them over the peer's."""
    found: Figures = {}
    for filters, name in ((2, ""), (1, ", notch alone"), (0, ", unfiltered")):
        theirs, own = (scores.leakage(night, each, filters) for each in (peer.means, means))
        found[f"times less leakage{name}"] = theirs.mean() / own.mean()
        if filters == 2:
            found["peer's leakage / noise"] = theirs.mean()
            if len(own) > 1:
                found["times less leakage, worst window"] = np.min(theirs / own)
    gain_error = scores.gain_error(night, peer.gains)
    found["gain error / peer's"] = scores.gain_error(night, ours.gains) / gain_error
    found["peer's gain error, %"] = gain_error
    found |= visibility_ratios(night, means, peer.means, "peer's")
    found["peer's visibility error, %"] = scores.visibility_errors(night, peer.means, 2)["all"]

    pols, true = read_beams(ours.beams).pols, scores.truth(night, "pointing")
    if np.isfinite(true).all():
        misses = np.array([pols[pol].readout[:, :2] for pol in night.feeds]) - true
        bars = np.array([pols[pol].readout_errors[:, :2] for pol in night.feeds])
        found["pointing error, degrees"] = np.sqrt(np.mean(np.abs(misses) ** 2))
        found["pointings within two bars, %"] = 100 * np.mean(np.abs(misses) < 2 * bars)
    found["gains flagged, %"] = 100 * ours.flags[..., night.clean].mean()
    return found | {"CPU seconds of run": ours.seconds}


def visibility_ratios(night: Night, means: ComplexArray, other: ComplexArray, name: str) -> Figures:
    """The visibility error of `means` over that of `other`, in all and by baseline length."""
    found = {}
    for filters, note in ((2, ""), (0, ", unfiltered")):
        own, theirs = (scores.visibility_errors(night, each, filters) for each in (means, other))
        for key in own:
            label = f"visibility error / {name}{note}" + ("" if key == "all" else f", {key}")
            found[label] = own[key] / theirs[key]
    return found
