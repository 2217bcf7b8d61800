"""The sections on what a night costs: learning, a full file, workers, and one real integration."""

from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

from scripts.benchmarks.speed.bench import BIN, HERA_CHANNEL_KHZ, Bench, Run, execute
from scripts.benchmarks.speed.versus import ratios

FILE_SECONDS, FILES_IN_A_NIGHT = 19.3, 1900  # HERA's, of two integrations each
HERA_CHANNELS = 1536
N_FILES = 8
REAL_INTEGRATION = "data/zen.2457698.40355.partial_pol_test.uvh5"  # as hera_qm installs it
# `on` makes a run fail, not run fast, if a term would go unused.
EVERY_TERM = "--coupling", "on", "--correct_beams", "on"
# Cables short enough for the wide channels of a thinned night.
INSTRUMENT = {"coupling": 0.01, "delay_ns": 10, "pols": 1}


def night(bench: Bench) -> None:
    """Learn every term from a thinned night, then calibrate a full file with them."""
    args, (antennas, channels) = bench.args, bench.args.full
    width, share = HERA_CHANNEL_KHZ, channels / HERA_CHANNELS
    learning, thinned, beams = _learn(bench, antennas, width * (channels - 1))
    (path,) = bench.simulate(antennas, channels=channels, channel_khz=width, **INSTRUMENT)

    def measure(label: str, files: list[Path], *flags: object) -> Run:
        flags = *flags, "--max_memory", args.max_memory
        return bench.ours(f"{label} {args.max_memory}", files, *flags, threads=args.threads)[0]

    again = measure("stored", thinned, "--beams", beams, *EVERY_TERM)
    redcal = measure("redcal", [path], "--model", "redcal")
    stored = measure("stored", [path], "--beams", beams, *EVERY_TERM)
    rows = [
        [
            label,
            run.cpu,
            ratios(run, redcal)[1],
            2 * run.cpu / share / FILE_SECONDS,
            run.memory,
            run.failure,
        ]
        for label, run in (("`run --model redcal`", redcal), ("`run --beams`, every term", stored))
    ]
    bench.table(
        f"One feed of a file: {antennas} antennas, 2 x {channels} channels",
        ["", "CPU seconds", "over redcal's", "cores that keep up with two feeds", "GB", "note"],
        rows,
        f"The cores are for HERA's {HERA_CHANNELS} channels. The target is 3 times redcal's CPU.",
    )
    cost = learning.cpu - again.cpu
    shares = cost / again.cpu, cost / (FILES_IN_A_NIGHT * stored.cpu)
    bench.table(
        f"Learning one feed of {antennas} antennas, --max_memory {args.max_memory}",
        [
            "CPU seconds",
            "over calibrating its own files",
            "over a night of full ones",
            "GB",
            "note",
        ],
        [[cost, *shares, learning.memory, learning.failure or again.failure]],
        f"It is learned from {args.thinned[0]} consecutive means of three minutes, with "
        f"{args.thinned[1]} channels across the band. Learning is `run` less `run --beams`. A "
        f"night has {FILES_IN_A_NIGHT} full files, and the target is a tenth of their CPU.",
    )


def parallel(bench: Bench) -> None:
    """Two workers, threads or commands against one. Needs two idle cores."""
    antennas, channels = bench.args.shared
    _, _, beams = _learn(bench, antennas, HERA_CHANNEL_KHZ * (channels - 1), effort=0.5)
    shape = {"channels": channels, "times": 2 * N_FILES, "files": N_FILES}
    files = bench.simulate(antennas, **shape, **INSTRUMENT)
    flags = "--beams", beams, *EVERY_TERM
    one, two = (bench.ours("workers", files, *flags, "--workers", n, threads=n)[0] for n in (1, 2))
    alone, threaded = (bench.ours("threads", files, *flags, threads=n)[0] for n in (1, 2))

    def whole_command(k: int) -> Run:
        out = "--outdir", bench.folder / f"beside_{k}", "--clobber", "--threads", 1
        return execute([BIN / "hera-gencal", "run", *files, *flags, *out], 1, bench.args.limit)

    with ThreadPoolExecutor(2) as pool:
        beside = max(pool.map(whole_command, range(2)), key=lambda run: run.wall)
    cases = {
        "workers": (one, two, 1),
        "threads": (alone, threaded, 1),
        "independent commands, each with all the files": (alone, beside, 2),
    }
    bench.table(
        f"Two against one, on {N_FILES} files of {antennas} antennas and 2 x {channels} channels",
        ["", "seconds with one", "seconds with two", "times the work in a second", "note"],
        [
            [label, a.wall, b.wall, work * a.wall / b.wall, a.failure or b.failure]
            for label, (a, b, work) in cases.items()
        ],
        "`run --beams` with every term, start-up included. The last row is all that the machine "
        "can give. The target for workers is 1.6 where that is 1.7.",
    )


def integration(bench: Bench) -> None:
    """A default run of one real integration: 19 antennas, 1024 channels and two feeds."""
    spec = find_spec("hera_qm")
    assert spec is not None and spec.origin is not None
    path = Path(spec.origin).parent / REAL_INTEGRATION
    cases = {"`run`": (), "`run --model redcal`": ("--model", "redcal")}
    runs = {label: bench.ours(f"real {len(x)}", [path], *x)[0] for label, x in cases.items()}
    bench.table(
        "One real integration: 19 antennas, 1024 channels, two feeds",
        ["", "CPU seconds", "GB", "note"],
        [[label, run.cpu, run.memory, run.failure] for label, run in runs.items()],
        "The target for the default run is 20 CPU seconds.",
    )


def _learn(
    bench: Bench, antennas: int, band_khz: float, effort: float = 1.0
) -> tuple[Run, list[Path], Path]:
    """Consecutive hours in a few channels across the band: their run, files and beam file."""
    args, (times, channels) = bench.args, bench.args.thinned
    axes = {"times": times, "hours": (times - 1) / 20, "files": max(times // 4, 1)}
    axes |= {"channels": channels, "channel_khz": band_khz / (channels - 1)}
    files = bench.simulate(antennas, **axes, **INSTRUMENT | {"snr": 10 * args.snr})
    flags = "--model", "patterns", *EVERY_TERM, "--effort", effort, "--max_memory", args.max_memory
    run, out = bench.ours(f"learning {args.max_memory}", files, *flags, threads=args.threads)
    return run, files, out / f"{files[0].stem}.gen_beams.h5"
