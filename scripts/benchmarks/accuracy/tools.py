"""What the accuracy benchmarks share: runs with hidden baselines, and their tables."""

import argparse
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hera_gencal.arrays import BoolArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.validation import hold_out
from hera_gencal.io.write.simulated import to_uvdata
from hera_gencal.pipeline.calibrate.solving import Solution
from hera_gencal.pipeline.job import open_data, survey
from hera_gencal.pipeline.single import solve_in_memory
from hera_gencal.settings import Settings
from hera_gencal.simulate.observation import Simulation

REAL_DATA = Path(str(files("hera_cal"))) / "data"


@dataclass(frozen=True, eq=False)
class Run:
    """One polarization of a whole run, from which the baselines `hidden` were kept."""

    layout: Layout
    hidden: BoolArray
    solution: Solution
    beams: Instrument
    everything: Any

    @property
    def held_out(self) -> float:
        """Chi-squared per sample on the hidden baselines."""
        return float(np.nanmean(self.solution.held_out))

    @property
    def labels(self) -> str:
        """The models in use."""
        return ", ".join(dict.fromkeys(band.label for band in self.beams.bands))


def run(data: Any, seed: int, choose: Callable[..., BoolArray] = hold_out, **keywords: Any) -> Run:
    """Calibrate a simulation or a file as a user would, with a tenth of the baselines hidden."""
    settings = Settings(threads=1, **keywords)
    observation = open_data(to_uvdata(data) if isinstance(data, Simulation) else data, settings)
    layout = survey([observation], settings)[0].layout
    live = ~np.isin(layout.antennas, keywords.get("ex_ants", ()))
    hidden = choose(layout, live[layout.ant1] & live[layout.ant2], 0.1, seed)
    solved = solve_in_memory(observation, settings, hidden)
    (pol,) = solved.pols
    return Run(layout, hidden, solved.pols[pol], solved.beams.pols[pol], solved.beams)


def print_row(*cells: Any) -> None:
    """One row of a Markdown table."""
    texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("| " + " | ".join(texts) + " |", flush=True)


def print_header(*titles: str) -> None:
    """The head of a Markdown table."""
    print()
    print_row(*titles)
    print("|" + "---|" * len(titles))


def main(
    description: str, sections: Sequence[Callable[[argparse.Namespace], None]], seeds: int
) -> None:
    """Run the `sections` that the command line names, or all."""
    names = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(names))
    parser.add_argument("--seeds", type=int, default=seeds, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--snr", type=float, nargs="+", help="only these rows of a table by S/N")
    parser.add_argument("--snapshots", type=int, default=16, help="convergence: how many")
    parser.add_argument("--races", type=int, default=10, help="convergence: seeds that race")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(names):
        parser.error(f"no section {unknown.pop()!r}; there are {', '.join(names)}")
    args.seeds = range(args.first, args.first + args.seeds)
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        for name in args.sections or names:
            names[name](args)
