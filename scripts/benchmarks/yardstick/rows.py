"""The yardstick's named rows: the nights of each, and what a user does with them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hera_gencal.arrays import ComplexArray
from scripts.benchmarks.yardstick import contest, plots, scores
from scripts.benchmarks.yardstick.contest import Figures, Ours
from scripts.benchmarks.yardstick.night import Night, simulate_night
from scripts.benchmarks.yardstick.options import Options
from scripts.benchmarks.yardstick.peer import Peer, run_peer

LEAKAGE = "times less leakage"
N_NIGHTS, MOVE_DEG = 4, 0.5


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
    runs: dict[tuple[Options, Path | None], Ours] = field(default_factory=dict)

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


def white_signal(bench: Bench, options: Options) -> Figures:
    """The whole route with a white signal as strong as the noise, and without it."""
    loud = replace(options, signal=1.0)
    (figures, means), without = bench.score(loud), bench.score(options)[1]
    lost = scores.signal_lost(bench.inputs(loud)[0], means - without)
    return figures | {"white signal lost, %": lost}


def next_night(bench: Bench, options: Options) -> Figures:
    """The stored instrument on another night, whose gains jump."""
    later = bench.score(replace(options, night=1, jumps=True), bench.run(options).beams)[0]
    return _beside_first(bench, options, later)


def _beside_first(bench: Bench, options: Options, figures: Figures) -> Figures:
    return figures | {
        f"{LEAKAGE} / one night's": figures[LEAKAGE] / one_night(bench, options)[LEAKAGE]
    }


@dataclass(frozen=True)
class Row:
    """`changes` to the default `Options`, and the `recipe` that gives the figures."""

    changes: dict[str, Any]
    recipe: Callable[[Bench, Options], Figures] = one_night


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
    "white_signal": Row({}, white_signal),
    "off_zenith": Row({"azimuth": 20.0, "elevation": 60.0}),
    "rough_seed": Row({"narrow_firstcal": True}),
    "next_night": Row({}, next_night),
}
