"""Leakage, gain error, pointing error and CPU time on a night as HERA sees it.

    python -m scripts.benchmarks.yardstick --seeds 113 114 --coupling 0.01 --run known

Each `--run` is one calibration: flags of `hera-gencal run`, among which `known` stands for the CST
beam and the observer's sky, `sky` for that sky alone, and `wrong` for it turned by 7 hours. Seeds
up to 112 were used in development, and 113 for `--repeats`.
"""

import argparse
import logging
import time
import warnings
from dataclasses import fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from hera_gencal.arrays import ComplexArray
from scripts.benchmarks.yardstick import contest, peers, scores
from scripts.benchmarks.yardstick.beam import beam_file
from scripts.benchmarks.yardstick.night import Night, Options, simulate_night

WRONG_HOURS = 7.0


def main() -> None:
    """Print a line for each seed and method."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    names = [option.name for option in fields(Options) if option.name != "seed"]
    for name in names:
        default = getattr(Options(), name)
        parser.add_argument(f"--{name}", type=type(default), default=default, metavar=str(default))
    parser.add_argument("--seeds", type=int, nargs="+", default=[113])
    parser.add_argument("--run", action="append", metavar="'WORDS'", help="write --run='--model x'")
    parser.add_argument("--peers", action="store_true", help="also skycal, and redcal's CPU time")
    parser.add_argument("--costs", action="store_true", help="also time runs that learn nothing")
    parser.add_argument("--plots", type=Path, help="a folder for the errors against frequency")
    parser.add_argument("--cache", type=Path, default=Path("out/yardstick"))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    options = Options(**{name: getattr(args, name) for name in names})
    with threadpool_limits(1):
        for seed in args.seeds:
            _one_night(simulate_night(replace(options, seed=seed), args.cache), args)


def _one_night(night: Night, args: argparse.Namespace) -> None:
    feed, seed = night.feeds["ee"], night.options.seed
    with TemporaryDirectory() as name:
        folder = Path(name)
        redcal = contest.write_night(night, folder)
        _peer(night, "redcal", redcal, peers.bare_call_seconds(night, feed) if args.peers else None)
        if args.peers:
            began = time.process_time()
            _peer(night, "skycal", peers.sky_calibrated(night, feed), time.process_time() - began)
        for k, words in enumerate(args.run or [""]):
            flags = [flag for word in words.split() for flag in _expanded(word, night, folder)]
            ours = contest.run_ours(night, folder, flags)
            figures = contest.figures(night, ours, redcal)
            if args.costs:
                figures |= contest.costs(folder)
            if night.options.signal:
                figures["signal lost %"], figures["+-"] = _signal_lost(night, ours, flags, args)
            _print(f"seed {seed}, {words or 'defaults'} ({ours.beams.bands[0].label})", figures)
            if args.plots:
                _plot(night, ours, redcal, args.plots / f"seed{seed}_run{k}.png")


def _expanded(word: str, night: Night, folder: Path) -> list[str]:
    if word not in ("known", "sky", "wrong"):
        return [word]
    beam = [] if word == "sky" else ["--fiducial", str(beam_file())]
    return beam + contest.write_sky(night, folder, WRONG_HOURS * (word == "wrong"))


def _peer(night: Night, name: str, gains: ComplexArray, seconds: float | None) -> None:
    feed, smoothed = night.feeds["ee"], peers.smoothed(night, gains)
    figures = {
        "leakage / noise": scores.leakage(night, feed, scores.calibrated_means(feed, gains)),
        "smoothed": scores.leakage(night, feed, scores.calibrated_means(feed, smoothed)),
        "gain error %": scores.gain_error(night, feed, smoothed),
    }
    _print(f"seed {night.options.seed}, {name}", figures | ({"CPU s": seconds} if seconds else {}))


def _signal_lost(
    night: Night, ours: contest.Ours, flags: list[str], args: argparse.Namespace
) -> tuple[float, float]:
    """The share of the signal's power that is missing, from the same night without it.

    The error is from the scatter between the delay modes.
    """
    quiet = simulate_night(replace(night.options, signal=0.0), args.cache)
    with TemporaryDirectory() as name:
        contest.write_night(quiet, Path(name))
        without = contest.run_ours(quiet, Path(name), flags)
    feed = night.feeds["ee"]
    put = scores.high_delays(night, scores.group_means(night.layout, feed.signal, feed.weights))
    found = scores.high_delays(night, ours.smoothed_vis - without.smoothed_vis)
    lost = (np.abs(put) ** 2 - np.abs(found) ** 2) / np.mean(np.abs(put) ** 2)
    # The window makes about every fourth mode independent.
    return 100 * float(lost.mean()), 100 * float(lost.std() * np.sqrt(4 / len(lost)))


def _plot(night: Night, ours: contest.Ours, redcal: ComplexArray, path: Path) -> None:
    from matplotlib.figure import Figure

    feed, figure = night.feeds["ee"], Figure((11, 4), layout="constrained")
    gains, means = figure.subplots(1, 2)
    pairs = (redcal, scores.calibrated_means(feed, redcal), "C1"), (ours.gains, ours.vis, "C0")
    for own, vis, colour in pairs:
        gains.plot(night.freqs / 1e6, scores.gain_errors(night, feed, own)[:4, 0].real.T, colour)
        means.plot(night.freqs / 1e6, scores.errors_of(feed, vis)[:4, 0].real.T, colour)
    gains.set(xlabel="MHz", ylabel="error of log gain", title="redcal (orange) and ours (blue)")
    means.set(xlabel="MHz", ylabel="error of a group's mean (Jy)")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def _print(name: str, figures: dict[str, float]) -> None:
    print(f"{name}: " + "; ".join(f"{key} {x:.3g}" for key, x in figures.items()), flush=True)


if __name__ == "__main__":
    main()
