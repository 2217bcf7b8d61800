"""The default solver on the paper's data, on redundant arrays, and on the real observation."""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from hera_gencal.arrays import FloatArray, Snapshots
from hera_gencal.calibration.gains import solve_gains
from hera_gencal.calibration.sky import solve_sky
from hera_gencal.instrument.instrument import Band, Instrument
from hera_gencal.instrument.validation import hold_out
from hera_gencal.io.read.data.visibilities import open_visibilities
from hera_gencal.paper.paper import PaperSolution, solve_paper
from hera_gencal.pipeline.reader import blank
from hera_gencal.report.omnical import solve_omnical
from hera_gencal.report.statistics import without_interference
from hera_gencal.simulate.arrays import HERA_PITCH, hexagon, square
from hera_gencal.simulate.dishes import PERFECT_DISHES, simulate_dishes
from hera_gencal.simulate.observation import Simulation, channels, night_times
from hera_gencal.simulate.paper import RADIUS, STRONG, WEAK, simulate_paper
from hera_gencal.terms.beams.fit.beam_fit import fit_model
from hera_gencal.terms.beams.fit.sample import prepare_sample
from hera_gencal.terms.beams.models.catalogue import build_model
from hera_gencal.terms.beams.models.fiducial import tapered_disc
from hera_gencal.terms.beams.models.fit import BeamFit
from scripts.benchmarks.accuracy.tools import REAL_DATA, main, print_header, print_row, run

SNRS = (1.0, 3.0, 10.0, 100.0, 1000.0)
ERRORS = {"weak": WEAK, "strong": STRONG}
PAPER_DIAMETER = 2 * RADIUS * HERA_PITCH
GOOD_CHISQ = 1.1
REAL_FILE = REAL_DATA / "zen.2457999.76839.xx.HH.uvA"
REAL_DEAD = (51, 55, 69, 70, 85)


def fit_pixels(sim: Simulation, watch: Callable[[float], None] | None = None) -> BeamFit:
    """The joint fit at M = 1."""
    span = sim.data.freqs[[0, -1]]
    sample = prepare_sample(sim.data, np.ones_like(sim.truth.gains), sim.layout, 1)
    assert sample is not None
    model = build_model("pixel", 1, tapered_disc(PAPER_DIAMETER), sim.layout)
    return fit_model(model, sample, span, 1, watch=watch).fit


def true_sigma(sim: Simulation) -> float:
    """The rms change of a pixel about the mean beam, with each beam's pixels summing to 1."""
    assert sim.truth.pixels is not None
    beams = sim.truth.pixels.beams / sim.truth.pixels.beams.sum(axis=1, keepdims=True)
    return float(np.sqrt(np.var(beams, axis=0).mean()))


def _paper_data(snr: float, error: float, seed: int, n_snapshots: int) -> Simulation:
    times, freqs = night_times(n_snapshots), channels(1)
    return simulate_paper(square(12), times, freqs, snr=snr, error=error, seed=seed)


def timed_fit(sim: Simulation) -> tuple[BeamFit, float]:
    """The default solver's fit, and its CPU seconds until chi-squared was good."""
    began, seconds = time.process_time(), [np.inf]

    def watch(chisq: float) -> None:
        if chisq < GOOD_CHISQ:
            seconds.append(time.process_time() - began)

    return fit_pixels(sim, watch), min(seconds)


def effective_dof(sim: Simulation, fit: BeamFit) -> float:
    """The degrees of freedom that `fit` leaves, by which both solvers are judged."""
    plain = Instrument.plain(sim.layout, fit.model.fiducial, sim.data.freqs)
    beams = plain.with_beams(bands=(Band(0, np.inf, "pixel", 1),), fits={fit.model.label: fit})
    found = solve_gains(sim.data, sim.layout, np.ones_like(sim.truth.gains), beams)
    sky = solve_sky(sim.data, sim.layout, found.gains, beams, found.slope, with_model=True)
    chisq = np.sum(sim.data.weights * np.abs(sim.data.vis - sky.model) ** 2, axis=0)
    return float(np.sum(chisq / sky.chisq))


class _Stop(Exception):
    pass


def paper_seconds(sim: Simulation, dof: float, limit: float) -> float:
    """The paper's solver's CPU seconds until chi-squared is good; infinite if over `limit`."""
    assert sim.truth.pixels is not None
    began = time.process_time()

    def watch(fit: PaperSolution) -> None:
        spent, is_good = time.process_time() - began, fit.chisq < GOOD_CHISQ * dof
        if is_good or spent > limit:
            raise _Stop(spent if is_good else np.inf)

    problem = sim.data, sim.layout, np.ones_like(sim.truth.gains), 1, sim.truth.pixels.fiducial
    try:
        solve_paper(*problem, max_iterations=999, tolerance=0, callback=watch)
    except _Stop as stop:
        return float(stop.args[0])
    return np.inf


def convergence(args: argparse.Namespace) -> None:
    """Chi-squared, sigma_B and the race with the paper's solver, on 12 x 12 antennas at M = 1.

    The paper's solver is stopped at ten times our time, and has then lost by 10 or more.
    """
    fit_pixels(_paper_data(10.0, WEAK, 0, 1))  # loads the kernels
    print_header(
        "errors", "S/N", "chi-squared / dof", "converged", "sigma_B / truth", "interval covers",
        "our median s", "ten times faster", "least ratio",
    )  # fmt: skip
    for (name, error), snr in product(ERRORS.items(), args.snr or SNRS):
        rows = []
        for seed in args.seeds:
            sim = _paper_data(snr, error, seed, args.snapshots)
            (fit, ours), truth = timed_fit(sim), true_sigma(sim)
            ratio = np.nan
            if np.isfinite(ours) and seed < args.seeds[0] + args.races:
                ratio = paper_seconds(sim, effective_dof(sim, fit), 10 * ours) / ours
            low, high = map(fit.coefficient_width, fit.sigma_interval)
            covers = low <= truth <= high
            rows.append([fit.chisq, fit.converged, fit.sigma_b / truth, covers, ours, ratio])
        chisq, converged, sigma, covered, seconds, ratios = np.transpose(rows)
        ratios = ratios[~np.isnan(ratios)]
        least = float(ratios.min(initial=np.inf))
        print_row(
            name, f"{snr:g}", _span(chisq), _count(converged), _span(sigma), _count(covered),
            float(np.median(seconds)), _count(ratios >= 10), least if least < np.inf else "",
        )  # fmt: skip


def _span(values: FloatArray) -> str:
    return f"{min(values):.2f} to {max(values):.2f}"


def _count(marks: FloatArray) -> str:
    return f"{int(marks.sum())}/{len(marks)}"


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
    interference, and are left out of both. The last row is the pointing from each half of the band.
    """
    path = REAL_FILE
    cases: dict[str, dict[str, Any]] = {
        "defaults": {},
        "coupling on": {"coupling": "on"},
    }
    print_header("case", *(f"quarter {k + 1}" for k in range(4)), "decisions")
    totals = np.zeros((len(cases), 2, 4))
    for seed in args.seeds:
        redcal = run(path, seed, model="redcal", ex_ants=REAL_DEAD)
        for total, (name, case) in zip(totals, cases.items(), strict=True):
            ours = run(path, seed, ex_ants=REAL_DEAD, **case)
            both = np.array([each.solution.held_out for each in (ours, redcal)])
            sums = np.where(np.isnan(both).any(axis=0), 0, both).sum(axis=(1, 2))
            quarters = np.array_split(sums, 4, axis=1)
            found = np.transpose([q[:, q[1] < 10 * np.median(q[1])].sum(axis=1) for q in quarters])
            total += found
            print_row(
                f"{name}, seed {seed}", *(found[0] / found[1]), "; ".join(ours.beams.decisions)
            )
    for name, total in zip(cases, totals, strict=True):
        print_row(f"**{name}**", *(total[0] / total[1]), "")

    half = len(open_visibilities(path).freqs) // 2
    halves = [
        run(path, 0, hold_out, ex_ants=REAL_DEAD, **{end: half}).beams
        for end in ("flag_nchan_high", "flag_nchan_low")
    ]
    live = ~np.isin(halves[0].antennas, REAL_DEAD)
    low, high = (each.readout[live, :2].ravel() for each in halves)
    bars = np.hypot(*(each.readout_errors[live, :2].ravel() for each in halves))
    print_header("halves' correlation", "rms pointing", "rms difference", "its error bar")
    print_row(
        float(np.corrcoef(low, high)[0, 1]), np.std([low, high]), np.std(low - high), bars.mean()
    )


def minima(args: argparse.Namespace) -> None:
    """Our redcal's held-out chi-squared over hera_cal's on the real file, each from its firstcal.

    Neither sees the hidden baselines. hera_cal's gains are scored as they stand, since our solver
    would lend them its prior. Interference is discounted as `compare` does it.
    """
    observation = open_visibilities(REAL_FILE)
    print_header("seed", *(f"quarter {k + 1}" for k in range(4)))
    rows = []
    for seed in args.seeds:
        ours = run(REAL_FILE, seed, model="redcal", ex_ants=REAL_DEAD)
        (data,) = observation.read(ours.layout, observation.pols).values()
        blank(data.weights, ours.layout, ~ours.solution.solved)
        blind = replace(data, weights=data.weights * ~ours.hidden[:, None, None])
        scratch = Snapshots(blind.vis.copy(), blind.weights.copy(), blind.freqs)
        gains = np.nan_to_num(solve_omnical(scratch, ours.layout)[0], nan=1)
        model = solve_sky(blind, ours.layout, gains, with_model=True).model
        assert model is not None
        pairs = [
            (data.weights * np.abs(data.vis - model) ** 2)[ours.hidden],
            ours.solution.held_out,
        ]
        quarters = map(without_interference, np.array_split(np.stack(pairs), 4, axis=-1))
        rows.append([float(np.nansum(q[1]) / np.nansum(q[0])) for q in quarters])
        print_row(seed, *rows[-1])
    print_row("**geometric mean**", *np.exp(np.log(rows).mean(axis=0)))


if __name__ == "__main__":
    main(__doc__, [convergence, redundant, ceiling, real, minima], seeds=10)
