"""The default solver on the paper's data, on redundant arrays, and on the real observation."""

import argparse
import time
from collections.abc import Callable
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
from accuracy_tools import main, print_header, print_row, run

from hera_gencal.geometry.redundancy import count_unknowns
from hera_gencal.models.catalogue import build_model
from hera_gencal.models.fiducial import tapered_disc
from hera_gencal.models.fit import BeamFit
from hera_gencal.simulate.arrays import HERA_PITCH, hexagon, square
from hera_gencal.simulate.dishes import PERFECT_DISHES, simulate_dishes
from hera_gencal.simulate.observation import Simulation, channels, night_times
from hera_gencal.simulate.paper import RADIUS, STRONG, WEAK, simulate_paper
from hera_gencal.solver.beam_fit import fit_model
from hera_gencal.solver.paper import PaperSolution, solve_paper
from hera_gencal.solver.sample import prepare_sample

SNRS = (1.0, 3.0, 10.0, 100.0, 1000.0)
ERRORS = {"weak": WEAK, "strong": STRONG}
PAPER_DIAMETER = 2 * RADIUS * HERA_PITCH
N_SNAPSHOTS = 4
REAL_FILE = "zen.2457999.76839.xx.HH.uvA"
REAL_DEAD = (51, 55, 69, 70, 85)


def fit_pixels(sim: Simulation, watch: Callable[[float], None] | None = None) -> BeamFit:
    """The joint fit at M = 1."""
    span = sim.data.freqs[[0, -1]]
    sample = prepare_sample(sim.data, np.ones_like(sim.truth.gains), sim.layout, span, 1)
    assert sample is not None
    model = build_model("pixel", 1, tapered_disc(PAPER_DIAMETER), sim.layout)
    return fit_model(model, sample, span, 1, watch=watch).fit


def true_sigma(sim: Simulation) -> float:
    """The rms change of a pixel about the mean beam, with each beam's pixels summing to 1."""
    assert sim.truth.pixels is not None
    beams = sim.truth.pixels.beams / sim.truth.pixels.beams.sum(axis=1, keepdims=True)
    return float(np.sqrt(np.var(beams, axis=0).mean()))


def _paper_data(snr: float, error: float, seed: int) -> Simulation:
    times, freqs = night_times(N_SNAPSHOTS), channels(1)
    return simulate_paper(square(12), times, freqs, snr=snr, error=error, seed=seed)


class _Stop(Exception):
    pass


def our_seconds(sim: Simulation) -> float:
    """The default solver's CPU seconds to a chi-squared of 1.1."""
    began = time.process_time()

    def watch(chisq: float) -> None:
        if chisq < 1.1:
            raise _Stop

    try:
        fit_pixels(sim, watch)
    except _Stop:
        return time.process_time() - began
    return np.inf


def paper_seconds(sim: Simulation, limit: float) -> float:
    """The paper's solver's CPU seconds to a chi-squared of 1.1; infinite if over `limit`."""
    assert sim.truth.pixels is not None
    counts, began = count_unknowns(sim.layout, 1), time.process_time()
    dof = (
        sim.data.vis.size
        - N_SNAPSHOTS * (counts.uv_cells + sim.layout.n_antennas)
        - counts.beam_pixels
    )

    def watch(fit: PaperSolution) -> None:
        spent = time.process_time() - began
        if fit.chisq / dof < 1.1 or spent > limit:
            raise _Stop(spent if fit.chisq / dof < 1.1 else np.inf)

    start, fiducial = np.ones_like(sim.truth.gains), sim.truth.pixels.fiducial
    try:
        solve_paper(
            sim.data,
            sim.layout,
            start,
            1,
            fiducial,
            max_iterations=999,
            tolerance=0,
            callback=watch,
        )
    except _Stop as stop:
        return float(stop.args[0])
    return np.inf


def convergence(args: argparse.Namespace) -> None:
    """Chi-squared per degree of freedom and sigma_B, on 12 x 12 antennas with M = 1 data."""
    print_header(
        "errors", "S/N", "chi-squared / dof", "within 10%", "converged", "sigma_B / truth",
        "interval covers",
    )  # fmt: skip
    for (name, error), snr in product(ERRORS.items(), args.snr or SNRS):
        rows = []
        for seed in args.seeds:
            sim = _paper_data(snr, error, seed)
            fit, truth = fit_pixels(sim), true_sigma(sim)
            low, high = map(fit.coefficient_width, fit.sigma_interval)
            rows.append([fit.chisq, fit.converged, fit.sigma_b / truth, low <= truth <= high])
        chisq, converged, sigma, covers = np.transpose(rows)
        counts = [f"{int(sum(x))}/{len(rows)}" for x in (abs(chisq - 1) < 0.1, converged, covers)]
        spans = [f"{min(x):.2f} to {max(x):.2f}" for x in (chisq, sigma)]
        print_row(name, f"{snr:g}", spans[0], *counts[:2], spans[1], counts[2])


def race(args: argparse.Namespace) -> None:
    """CPU time to a chi-squared per degree of freedom of 1.1. The paper's solver is stopped at
    ten times ours, so that a ratio of 10 is a lower bound."""
    fit_pixels(_paper_data(100.0, WEAK, 0))  # loads the kernels
    print_header(
        "errors", "S/N", "ours, median s", "paper's got there", "its median s", "least ratio"
    )
    for (name, error), snr in product(ERRORS.items(), args.snr or SNRS):
        rows = []
        for seed in args.seeds:
            sim = _paper_data(snr, error, seed)
            ours = our_seconds(sim)
            rows.append([ours, paper_seconds(sim, 10 * ours)])
        mine, theirs = np.transpose(rows)
        done = np.isfinite(theirs)
        median = float(np.median(theirs[done])) if done.any() else ""
        least = float(np.minimum(theirs / mine, 10).min())
        print_row(
            name, f"{snr:g}", float(np.median(mine)), f"{done.sum()}/{len(done)}", median, least
        )


def redundant(args: argparse.Namespace) -> None:
    """How often auto keeps redcal on 37 identical dishes."""
    print_header("S/N", "redcal kept")
    for snr in (1.0, 10.0, 1000.0):
        kept = 0
        for seed in args.seeds:
            grid = hexagon(4), night_times(8), channels(2)
            sim = simulate_dishes(*grid, snr=snr, errors=PERFECT_DISHES, seed=seed)
            kept += run(sim, seed).labels == "redcal"
        print_row(f"{snr:g}", f"{kept}/{len(args.seeds)}")


def held_out(args: argparse.Namespace) -> None:
    """Auto's held-out chi-squared over redcal's, on 37 imperfect dishes."""
    print_header("S/N", "median ratio", "worst ratio", "redcal kept")
    for snr in args.snr or SNRS:
        ratios, kept = [], 0
        for seed in args.seeds:
            sim = simulate_dishes(hexagon(4), night_times(8), channels(2), snr=snr, seed=seed)
            ours = run(sim, seed)
            ratios.append(ours.held_out / run(sim, seed, model="redcal").held_out)
            kept += ours.labels == "redcal"
        print_row(f"{snr:g}", float(np.median(ratios)), max(ratios), f"{kept}/{len(ratios)}")


def ceiling(args: argparse.Namespace) -> None:
    """The paper's M = 14 data on 10 x 10 antennas: auto's chi-squared, fitted and held-out."""
    print_header("errors", "S/N", "chi-squared / dof", "held-out", "redcal's", "model")
    for name, snrs in (("weak", (100.0, 1000.0)), ("strong", (10.0, 30.0, 100.0, 300.0))):
        for snr in snrs:
            grid, seed = (square(10), night_times(8), channels(1)), args.seeds[0]
            sim = simulate_paper(*grid, snr=snr, error=ERRORS[name], order=14, seed=seed)
            ours, redcal = (
                run(sim, seed, model=m, diameter=PAPER_DIAMETER) for m in ("auto", "redcal")
            )
            chisq = float(ours.solution.chisq.mean())
            print_row(name, f"{snr:g}", chisq, ours.held_out, redcal.held_out, ours.labels)


def real(args: argparse.Namespace) -> None:
    """Held-out chi-squared over redcal's in each quarter of the real observation's band.

    Channels in which redcal's own held-out chi-squared is ten times its quarter's median hold
    interference, and are left out of both.
    """
    spec = find_spec("hera_cal")
    assert spec is not None and spec.origin is not None
    path = Path(spec.origin).parent / "data" / REAL_FILE
    print_header("seed", *(f"quarter {k + 1}" for k in range(4)), "models")
    totals = np.zeros((2, 4))
    for seed in args.seeds:
        pair = [run(path, seed, model=model, ex_ants=REAL_DEAD) for model in ("auto", "redcal")]
        both = np.array([each.solution.held_out for each in pair])
        sums = np.where(np.isnan(both).any(axis=0), 0, both).sum(axis=(1, 2))
        quarters = np.array_split(sums, 4, axis=1)
        found = np.transpose([q[:, q[1] < 10 * np.median(q[1])].sum(axis=1) for q in quarters])
        totals += found
        print_row(seed, *(found[0] / found[1]), ", ".join(b.label for b in pair[0].beams.bands))
    print_row("**all**", *(totals[0] / totals[1]), "")


if __name__ == "__main__":
    main(__doc__, [convergence, race, redundant, held_out, ceiling, real], seeds=10)
