"""Time hera_cal and hera_gencal on the same simulated files, as whole processes.

Tables go to standard output as Markdown, and to WORK/results.json with every run, as they come.
The simulated files stay in WORK for the next time; they take a few GB.

    python -m scripts.benchmarks.speed           # every section
    python -m scripts.benchmarks.speed versus --antennas 127
    python -m scripts.benchmarks.speed --quick   # tiny files: checks the script, not the speed
"""

import argparse
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from scripts.benchmarks.speed.applying import applying
from scripts.benchmarks.speed.bench import BOUND, HERA_CHANNEL_KHZ, Bench, Run
from scripts.benchmarks.speed.night import integration, night, parallel
from scripts.benchmarks.speed.versus import pixel_beams, ratios, versus

# name: (default, default with --quick, help)
SIZES: dict[str, tuple[Any, Any, str]] = {
    "antennas": ([37, 127, 350], [7, 19], "versus, applying: hexagons, or 350 for HERA"),
    "channels": (384, 16, "versus, applying: channels"),
    "effort": (0.4, 0.25, "the --effort of the instruments that are stored and reused"),
    "full": ([350, 384], [19, 96], "night: antennas and channels of the file; HERA has 1536"),
    "thinned": ([16, 32], [16, 24], "night, parallel: times and channels to learn from"),
    "shared": ([127, 384], [19, 96], "parallel: antennas and channels"),
    "base": ([127, 32], [19, 4], "scaling: antennas, and channels before the tenfold"),
    "core": (350, 37, "kernel: how many of HERA's antennas"),
    "side": (32, 6, "snapshot: antennas along the square"),
    "snr": (10.0, 10.0, "signal-to-noise of each visibility"),
    "threads": (1, 1, "versus, applying, night: threads, for both programs"),
    "limit": (2400.0, 300.0, "seconds after which a run is stopped, and reported as a bound"),
}


def scaling(bench: Bench) -> None:
    """Ten times the channels, times or files, with stored pixel beams."""
    flags, channels = _stored(bench), bench.args.base[1]
    base, _ = bench.ours("scaling", _base_files(bench), *flags)
    rows = [["base", *_figures(base), None, None, None, base.failure]]
    for label, files in {
        "channels": _base_files(bench, channels=10 * channels),
        "times": _base_files(bench, times=20),
        "files": _base_files(bench, times=20, files=10),
    }.items():
        run, _ = bench.ours("scaling", files, *flags)
        growth = *ratios(run, base), run.memory / base.memory
        rows.append([f"10 x {label}", *_figures(run), *growth, run.failure])
    bench.table(
        f"Ten times the data of {bench.args.base[0]} antennas, 2 x {channels} channels",
        ["", "seconds", "CPU seconds", "GB", "time ratio", "CPU ratio", "memory ratio", "note"],
        rows,
        "`run --beams` with pixel M=1, on one thread, start-up included. The targets are a time "
        f"ratio of 11 and the same memory, here under --max_memory {bench.args.base_memory}.",
    )


def kernel(bench: Bench) -> None:
    """The main kernels' arithmetic rate, beside that of a matrix product."""
    rows, names = [], ("predict", "project", "matmul")
    for order in (1, 2):
        run = bench.probe(f"ours kernel {bench.args.core} {order}", "rates", bench.args.core, order)
        rows.append([f"pixel M={order}", *map(run.found.get, names), run.failure])
    bench.table(
        f"GFLOP/s on HERA's {bench.args.core} antennas",
        ["", *names, "note"],
        rows,
        "Single precision, one thread, fastest call. matmul is NumPy's, on 1024 x 1024.",
    )


def snapshot(bench: Bench) -> None:
    """One snapshot of a large square array."""
    rows, side, names = [], bench.args.side, ("gains", "sky", "chisq", "redcal_chisq", "converged")
    for order in (1, 2):
        run = bench.probe(f"ours snapshot {side} {order}", "snapshot", side, order, bench.args.snr)
        rows.append([f"pixel M={order}", *map(run.found.get, names), run.memory, run.failure])
    bench.table(
        f"One snapshot of a {side} x {side} array, given its beams",
        ["", "gains, s", "sky, s", "chi-squared", "redcal's", "converged", "GB", "note"],
        rows,
        "The paper's white sky and strong errors; CPU time on one thread. The memory includes the "
        "simulator's. Up to 16 neighbouring channels are solved side by side.",
    )


def warm_up(bench: Bench) -> None:
    """Fill numba's cache, so that no timed run compiles."""
    files = bench.simulate(19, channels=4)
    for name in [name for name in bench.runs if "warm-up" in name]:
        del bench.runs[name]
    bench.ours("warm-up", files, "--effort", 0.25)
    bench.ours("warm-up pixel", files, "--model", "pixel", "--order", 1)


def _figures(run: Run) -> list[float]:
    return [run.wall, run.cpu, run.memory]


def _base_files(bench: Bench, **flags: int) -> list[Path]:
    """The base file, or a larger one over the same band."""
    antennas, channels = bench.args.base
    if "channels" in flags:
        spacing = HERA_CHANNEL_KHZ * channels / flags["channels"]
        return bench.simulate(antennas, channel_khz=spacing, **flags)
    return bench.simulate(antennas, channels=channels, **flags)


def _stored(bench: Bench) -> tuple[object, ...]:
    _, beams = pixel_beams(bench, _base_files(bench)[0])
    return "--beams", beams, "--max_memory", bench.args.base_memory


SECTIONS: dict[str, Callable[[Bench], None]] = {
    section.__name__: section
    for section in (versus, applying, night, scaling, parallel, integration, kernel, snapshot)
}


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    """The arguments, with the sizes that were not given filled in."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    add("--quick", action="store_true", help="tiny files")
    add("--work", type=Path, default=Path("out/benchmark"), help="default: %(default)s")
    add("--resume", action="store_true", help="keep the finished runs of WORK/results.json")
    add("--redo", nargs="+", default=[], metavar="WORD", help="except those named so, as 'ours'")
    add("--only_hera_cal", action="store_true", help="versus: its runs alone, for a later --resume")
    add("--max_memory", default="4GB", help="night: default: %(default)s")
    add("--base_memory", default="1GB", help="scaling: default: %(default)s")
    for name, (default, _, text) in SIZES.items():
        several = isinstance(default, list)
        count: Any = ("+" if name == "antennas" else 2) if several else None
        kind = int if several else type(default)
        add(f"--{name}", type=kind, nargs=count, metavar="N", help=f"{text} (default: {default})")
    args = parser.parse_args(words)
    for name, (default, quick, _) in SIZES.items():
        if getattr(args, name) is None:
            setattr(args, name, quick if args.quick else default)
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}; there are {', '.join(SECTIONS)}")
    return args


def main(words: Sequence[str] | None = None) -> int:
    """Run the sections. The exit status is 1 if a run failed."""
    args = parse(words)
    bench = Bench(args)
    print(", ".join(f"{name}: {value}" for name, value in bench.machine.items()))
    if not args.only_hera_cal:
        warm_up(bench)
    for name in args.sections or SECTIONS:
        SECTIONS[name](bench)
    return int(any(run.failure not in ("", BOUND) for run in bench.runs.values()))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the child is stopped too
    sys.exit(main())
