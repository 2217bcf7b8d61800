"""The yardstick's named rows: the nights of each, and what a user does with them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hera_gencal.arrays import ComplexArray
from scripts.benchmarks.yardstick import contest, plots, scores
from scripts.benchmarks.yardstick.contest import Figures, Ours
from scripts.benchmarks.yardstick.dishes import MOVED_DISH
from scripts.benchmarks.yardstick.night import Night, simulate_night
from scripts.benchmarks.yardstick.options import Options
from scripts.benchmarks.yardstick.peer import Peer, run_peer

LEAKAGE = "times less leakage"
Task = tuple[Options, Path | None]  # a night, and the beam file to use on it


@dataclass
class Bench:
    """How the rows are run. Rows that need the same run share it.

    The product's files go to `work`. `uncorrected` also applies with `--correct_beams off`.
    """

    cache: Path
    work: Path
    run_flags: Sequence[str] = ()
    apply_flags: Sequence[str] = ()
    uncorrected: bool = False
    omnical: bool = False
    plots: bool = False
    runs: dict[Task, Ours] = field(default_factory=dict)
    scored: dict[Task, tuple[Figures, ComplexArray]] = field(default_factory=dict)

    def inputs(self, options: Options) -> tuple[Night, Peer]:
        """A night, and the peer's results on it."""
        night = simulate_night(options, self.cache)
        return night, run_peer(night, self.cache, self.omnical)

    def run(self, options: Options, beams: Path | None = None) -> Ours:
        """Calibrate a night, learning the instrument unless `beams` holds one."""
        if (options, beams) not in self.runs:
            folder = self.work / f"run{len(self.runs)}_seed{options.seed}"
            ours = contest.run(*self.inputs(options), folder, self.run_flags, beams)
            self.runs[options, beams] = ours
        return self.runs[options, beams]

    def score(self, options: Options, beams: Path | None = None) -> tuple[Figures, ComplexArray]:
        """The figures of one night, and our group means."""
        if (options, beams) not in self.scored:
            self.scored[options, beams] = self._score(options, beams)
        return self.scored[options, beams]

    def _score(self, options: Options, beams: Path | None) -> tuple[Figures, ComplexArray]:
        (night, peer), ours = self.inputs(options), self.run(options, beams)
        means = contest.apply(night, ours, self.apply_flags)
        figures = contest.figures(night, peer, ours, means)
        if self.uncorrected:
            plain = contest.apply(night, ours, [*self.apply_flags, "--correct_beams", "off"])
            figures |= contest.visibility_ratios(night, means, plain, "uncorrected")
        if self.plots:
            plots.draw_errors(night, peer, ours.gains, means, ours.folder / "errors.png")
        return figures, means


def one_night(bench: Bench, options: Options) -> Figures:
    """Learn the instrument on the night itself."""
    return bench.score(options)[0]


def white_signal(bench: Bench, quiet: Options, loud: Options) -> Figures:
    """The whole route with a white signal, and without it."""
    (figures, means), without = bench.score(loud), bench.score(quiet)[1]
    lost = scores.signal_lost(bench.inputs(loud)[0], means - without)
    return figures | {"white signal lost, %": lost}


def next_night(bench: Bench, first: Options, later: Options) -> Figures:
    """The stored instrument on another night."""
    return _beside_first(bench, first, bench.score(later, bench.run(first).beams)[0])


def combined(bench: Bench, *nights: Options) -> Figures:
    """The first night again, with the instrument of all of them."""
    beams, named = _combine(bench, nights)
    figures = _beside_first(bench, nights[0], bench.score(nights[0], beams)[0])
    return figures | {"dishes named falsely": len(named)}


def moved_dish(bench: Bench, *nights: Options) -> Figures:
    """Whether `combine` names the dish that was turned before the last night, and no other."""
    named = _combine(bench, nights)[1]
    return {
        "moved dishes named": len(named & {MOVED_DISH}),
        "dishes named falsely": len(named - {MOVED_DISH}),
    }


def _combine(bench: Bench, nights: Sequence[Options]) -> tuple[Path, set[int]]:
    """The combined beam file, and the antennas that are said to have changed."""
    runs = [bench.run(night) for night in nights]
    out = runs[-1].folder / "season.h5"
    text = contest.command(out.parent, "combine", *(run.beams for run in runs), "--out", out)
    changes = text.partition("These dishes changed")[2]
    return out, set(map(int, re.findall(r"antenna (\d+)", changes)))


def _beside_first(bench: Bench, options: Options, figures: Figures) -> Figures:
    return figures | {
        f"{LEAKAGE} / one night's": figures[LEAKAGE] / one_night(bench, options)[LEAKAGE]
    }


@dataclass(frozen=True)
class Row:
    """The `recipe` gives the figures from the row's nights.

    The first night has `changes` to the default `Options`, and each of the `others` changes that.
    """

    changes: dict[str, Any]
    recipe: Callable[..., Figures] = one_night
    others: Sequence[dict[str, Any]] = ()

    def nights(self, **changes: Any) -> list[Options]:
        """Its nights, with further `changes`."""
        first = Options(**self.changes | changes)
        return [first, *(replace(first, **other) for other in self.others)]


ROWS = {
    "default": Row({}),
    "uncoupled": Row({"coupling": 0.0}),
    "crosstalk": Row({"crosstalk": 6e-4}),
    "crosstalk_alone": Row({"crosstalk": 6e-4, "coupling": 0.0}),
    # Channels this narrow hold the latest echo without aliasing it.
    "reflections": Row({"reflections": 1e-3, "channels": 192}),
    "one_hour": Row({"times": 30}),
    "wide_band": Row(
        {"low_mhz": 50.0, "high_mhz": 230.0, "channels": 256}
        | {"antennas": 19, "feeds": 2, "interference": 6}
    ),
    "white_signal": Row({}, white_signal, [{"signal": 1.0}]),
    "off_zenith": Row({"azimuth": 20.0, "elevation": 60.0}),
    "rough_seed": Row({"narrow_firstcal": True}),
    "scattering": Row({"kind": "scattering", "coupling": 0.0}),
    "wire_dishes": Row({"kind": "wire_dishes", "coupling": 0.0}),
    "yagis": Row({"kind": "yagis", "coupling": 0.0}),
    "next_night": Row({}, next_night, [{"night": 1, "jumps": True}]),
    "four_nights": Row({}, combined, [{"night": 1}, {"night": 2}, {"night": 3}]),
    "moved_dish": Row({}, moved_dish, [{"night": 1}, {"night": 2}, {"night": 3, "moved": 0.5}]),
}
