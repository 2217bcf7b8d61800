"""The section that times `hera-gencal apply` against hera_cal's `apply_cal.py`."""

from pathlib import Path

from scripts.benchmarks.speed.bench import BIN, HERA_CHANNEL_KHZ, Bench, Run
from scripts.benchmarks.speed.versus import ratios

TARGET = 3  # times faster, as the project has set itself
FEWEST_ANTENNAS = 19  # the smallest hexagon whose coupling can be learned
CABLE_DELAY_NS = 10  # short enough for the wide channels of --quick
LEAST_BAND_KHZ = 30_000  # a coupling cannot be learned from a narrow band


def applying(bench: Bench) -> None:
    """Group means of four polarizations, with more and more of the instrument taken out."""
    args = bench.args
    _warm_up(bench)
    for antennas in (n for n in args.antennas if n >= FEWEST_ANTENNAS):
        path = _simulate(bench, antennas, args.channels)
        gains, cases = _cases(bench, path)
        theirs = _hera_cal(bench, path, gains)
        rows = [
            ["`apply_cal.py --redundant_average`", *_figures(theirs), None, None, theirs.failure]
        ]
        for label, flags in cases.items():
            run = _ours(bench, label, path, gains, flags)
            rows.append([f"`apply`, {label}", *_figures(run), *ratios(theirs, run), run.failure])
        bench.table(
            f"Applying to {antennas} antennas, 2 x {args.channels} channels, four polarizations",
            ["", "seconds", "CPU seconds", "GB", "times faster", "by CPU time", "note"],
            rows,
            f"Whole processes on {args.threads} thread(s). hera_cal only calibrates and averages. "
            f"The target is {TARGET}.",
        )


def _simulate(bench: Bench, antennas: int, channels: int) -> Path:
    width = max(HERA_CHANNEL_KHZ, LEAST_BAND_KHZ / channels)
    kind = {"channel_khz": width, "pols": 4, "coupling": 0.01, "delay_ns": CABLE_DELAY_NS}
    return bench.simulate(antennas, channels=channels, **kind)[0]


def _cases(bench: Bench, path: Path) -> tuple[Path, dict[str, list[object]]]:
    """The gains to apply, and the flags of each case."""

    def solve(label: str, *flags: object) -> Path:
        return bench.ours(label, [path], *flags, threads=bench.args.threads)[1] / path.stem

    plain = solve("redcal", "--model", "redcal")
    seed, effort = ("--cal", f"{plain}.gen.calfits"), ("--effort", bench.args.effort)
    both = solve("whole fit", *seed, *effort, "--model", "taylor", "--coupling", "on")
    # `on` makes a case fail, not run fast, if its coupling would go unused.
    return Path(seed[1]), {
        "gains alone": ["--beams", f"{plain}.gen_beams.h5"],
        "beams": ["--beams", f"{both}.gen_beams.h5", "--coupling", "off"],
        "beams and coupling": ["--beams", f"{both}.gen_beams.h5", "--coupling", "on"],
    }


def _ours(bench: Bench, label: str, path: Path, gains: Path, flags: list[object]) -> Run:
    threads = bench.args.threads
    return bench.ours(
        f"apply {label}", [path], "--cal", gains, *flags, threads=threads, verb="apply"
    )[0]


def _hera_cal(bench: Bench, path: Path, gains: Path) -> Run:
    threads, out = bench.args.threads, bench.folder / "hera_cal" / f"{path.stem}.applied.uvh5"
    out.parent.mkdir(exist_ok=True)
    command = (
        BIN / "apply_cal.py",
        path,
        out,
        "--new_cal",
        gains,
        "--redundant_average",
        "--clobber",
    )
    return bench.measure(f"hera_cal apply {path.stem} threads={threads}", *command, threads=threads)


def _warm_up(bench: Bench) -> None:
    """Compile the kernels that only `apply` uses."""
    path = _simulate(bench, 19, 16)
    gains, cases = _cases(bench, path)
    _ours(bench, "warm-up", path, gains, cases["beams and coupling"])


def _figures(run: Run) -> list[object]:
    return [run.wall, run.cpu, run.memory]
