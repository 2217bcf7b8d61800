"""The section that runs hera_cal and us on the same files."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from scripts.benchmarks.speed.bench import BOUND, Bench, Run, cell

BARE, OMNICAL = "read and `redundantly_calibrate`", "omnical alone"
SOLVE, REDCAL = "our redcal solve alone", "`run --model redcal`"
FIT, STORED = "`run --model taylor --coupling off`", "`run --beams`, with those beams"
PAIRS = [(SOLVE, OMNICAL), (REDCAL, BARE), (STORED, BARE), (FIT, BARE)]


@dataclass(frozen=True)
class Entry:
    """A run, and its gains' quality."""

    run: Run
    quality: dict[str, Any] = field(default_factory=dict)


def versus(bench: Bench) -> None:
    """A table for each array, then the ratios, and the growth with the number of baselines."""
    args, found = bench.args, {}
    for antennas in args.antennas:
        (path,) = bench.simulate(antennas, channels=args.channels)
        entries = _hera_cal(bench, path)
        if args.only_hera_cal:
            continue
        found[antennas] = entries = entries | _ours(bench, path)
        bench.table(
            f"{antennas} antennas, 2 x {args.channels} channels, one polarization",
            ["", "seconds", "CPU seconds", "GB", "gain error", "chi-squared", "antennas", "note"],
            [_row(label, entry) for label, entry in entries.items()],
            f"Signal-to-noise {args.snr:g}; {args.threads} thread(s). The gain error is the rms of "
            "log(gain / truth) beyond redcal's degeneracies, and chi-squared is the median stored. "
            + _agreement(bench, path),
        )
        bench.table(
            f"Times faster than hera_cal at {antennas} antennas",
            ["ours", "against", "by the clock", "by CPU time"],
            [
                [ours, theirs, *ratios(entries[theirs].run, entries[ours].run)]
                for ours, theirs in PAIRS
                if ours in entries
            ],
        )
    if len(found) > 1:
        _growth(bench, *sorted(found.items())[-2:])


def ratios(over: Run, under: Run) -> list[float | str | None]:
    """Of the time by the clock and of CPU time; bounds, if either run is only a lower bound."""
    sign = {("", ""): "", (BOUND, ""): "> ", ("", BOUND): "< "}.get((over.failure, under.failure))
    pairs = (over.wall, under.wall), (over.cpu, under.cpu)
    if sign is None:
        return [None, None]
    return [None if not a * b else sign + cell(a / b) if sign else a / b for a, b in pairs]


def pixel_beams(bench: Bench, path: Path) -> tuple[Run, Path]:
    """The fit of pixel M=1 to a file, and the beam file that it writes."""
    flags = "--model", "pixel", "--order", 1, "--effort", bench.args.effort, "--coupling", "off"
    run, out = bench.ours("pixel fit", [path], *flags, threads=bench.args.threads)
    return run, out / f"{path.stem}.gen_beams.h5"


def _ours(bench: Bench, path: Path) -> dict[str, Entry]:
    def measure(name: str, *flags: object) -> tuple[Entry, Path]:
        run, out = bench.ours(name, [path], *flags, threads=bench.args.threads)
        gains, beams = (out / f"{path.stem}.{end}" for end in ("gen.calfits", "gen_beams.h5"))
        return Entry(run, quality(bench, run, path, gains)), beams

    entries = {SOLVE: _part(bench.probe(f"ours solve {path.stem}", "solve", path), "solve")}
    entries[REDCAL], _ = measure("redcal", "--model", "redcal")
    entries[FIT], beams = measure("fit", "--model", "taylor", "--coupling", "off")
    if not entries[FIT].run.failure:
        entries[STORED], _ = measure("stored", "--beams", beams)
    return entries


def _hera_cal(bench: Bench, path: Path) -> dict[str, Entry]:
    bare = _bare(bench, path)
    return {BARE: bare, OMNICAL: _part(bare.run, "omnical")}


def _bare(bench: Bench, path: Path) -> Entry:
    threads, gains = bench.args.threads, path.with_suffix(".bare.npz")
    name = f"hera_cal bare {path.stem} threads={threads}"
    run = bench.probe(name, "bare", path, gains, threads=threads)
    return Entry(run, quality(bench, run, path, gains))


def _agreement(bench: Bench, path: Path) -> str:
    """How far apart the two redcal solutions are: the check that both converge alike."""
    if _bare(bench, path).run.failure:
        return ""
    flags = "--model", "redcal", "--max_rerun", 1  # like the bare call, it drops no outlier
    run, out = bench.ours("redcal one pass", [path], *flags, threads=bench.args.threads)
    if run.failure:
        return ""
    gains = out / f"{path.stem}.gen.calfits", path.with_suffix(".bare.npz")
    found = bench.probe(
        f"agreement {out.name} after {run.wall:.3f} s", "quality", path, *gains
    ).found
    return f"Our redcal gains differ from omnical's by {cell(found.get('difference'))} rms."


def quality(bench: Bench, run: Run, path: Path, gains: Path) -> dict[str, Any]:
    name = f"quality {gains.relative_to(bench.folder)} after {run.wall:.3f} s"
    return {} if run.failure else bench.probe(name, "quality", path, gains).found


def _part(run: Run, key: str) -> Entry:
    """The CPU time that a probe measured within its process."""
    return Entry(Run(0, run.found.get(key, 0), 0, run.failure))


def _row(label: str, entry: Entry) -> list[object]:
    run, fit = entry.run, [entry.quality.get(key) for key in ("error", "chisq", "antennas")]
    return [label, run.wall or None, run.cpu or None, run.memory or None, *fit, run.failure]


def _growth(bench: Bench, *sizes: tuple[int, dict[str, Entry]]) -> None:
    (few, small), (many, large) = sizes
    factor, rows = math.log(many * (many - 1) / (few * (few - 1))), []
    for label in (SOLVE, REDCAL, FIT, STORED):
        if label in small and label in large:
            found = ratios(large[label].run, small[label].run)
            powers = [math.log(r) / factor if isinstance(r, float) else None for r in found]
            rows.append([label, *powers, 1.2])
    bench.table(
        f"From {few} to {many} antennas, time grows as baselines to the power",
        ["", "by the clock", "by CPU time", "target"],
        rows,
    )
