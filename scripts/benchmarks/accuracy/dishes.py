"""Gains and pointing on imperfect dishes that matvis simulates, against the truth and redcal."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.calibration.gains import solve_gains
from hera_gencal.gains import correction as settling
from hera_gencal.gains.gauge.gauge import TimeMean
from hera_gencal.gains.gauge.smoothing import smooth_gains
from hera_gencal.geometry.clock import DAY
from hera_gencal.geometry.layout import Layout
from hera_gencal.simulate.arrays import hera, hexagon
from hera_gencal.simulate.dishes import simulate_dishes
from hera_gencal.simulate.gains import GainErrors
from hera_gencal.simulate.observation import Simulation, apply_gains, channels, night_times
from scripts.benchmarks.accuracy.matvis_sky import simulate_matvis
from scripts.benchmarks.accuracy.tools import (
    Run,
    gain_errors,
    main,
    power_at_delays,
    print_header,
    print_row,
    run,
    scatter_in_time,
)

MANY_TIMES = {"times": night_times(48), "freqs": np.array([149.9e6, 150.1e6])}
WIDE_BAND: dict[str, Any] = {"times": night_times(8), "freqs": np.linspace(140e6, 160e6, 44)}
CASES: dict[str, dict[str, Any]] = {
    "standard": {},
    "cable delays": {"gains": GainErrors(delay_ns=100)},
    "split core": {"layout": hera(61), "freqs": np.linspace(149e6, 151e6, 4)},
    "S/N 10": {"snr": 10.0, **MANY_TIMES},
    "S/N 3": {"snr": 3.0, **MANY_TIMES},
}


def noise_floor(sim: Simulation) -> ComplexArray:
    """Redcal's gain errors for the same noise on a perfectly redundant copy of the data."""
    layout, gains = sim.layout, sim.truth.gains
    plain = apply_gains(layout, 1 / gains, sim.truth.vis)
    means = (
        np.add.reduceat(plain, layout.group_start[:-1]) / np.diff(layout.group_start)[:, None, None]
    )
    vis = apply_gains(layout, gains, means[layout.group]) + sim.data.vis - sim.truth.vis
    return gain_errors(sim, solve_gains(replace(sim.data, vis=vis), layout, gains).gains)


def gauged(sim: Simulation, ours: Run, gauge: str, *, of_redcal: bool = False) -> ComplexArray:
    """The errors of our gains, or of redcal's in their place, once `gauge` has been applied."""
    found, layout, freqs = ours.solution.found, ours.layout, sim.data.freqs
    if of_redcal:
        found = found._replace(gains=found.redcal.astype(complex))
    if gauge == "frequency":
        return gain_errors(sim, smooth_gains(found, layout, ours.beams, freqs))
    mean = TimeMean(layout, freqs)
    mean.add(found)
    return gain_errors(sim, settling.gauged(found, mean.reference(), layout, ours.beams, freqs))


def readout_errors(sim: Simulation, beams_run: Run) -> FloatArray:
    """The read-out less the truth, (n_antennas, 5)."""
    dishes = sim.truth.dishes
    truth = np.column_stack([dishes.pointing, dishes.offsets, dishes.width])
    return beams_run.beams.readout - (truth - truth.mean(axis=0))


def _case(name: str, args: argparse.Namespace) -> None:
    rows, labels = [], []
    for seed in args.seeds:
        sim = simulate_matvis(seed=seed, cache=args.cache, **CASES[name])
        ours, redcal = run(sim, seed), run(sim, seed, model="redcal", max_rerun=1)
        errors = readout_errors(sim, ours)
        covered = np.abs(errors) < ours.beams.readout_errors
        scatters = [
            gain_errors(sim, ours.solution.gains),
            gain_errors(sim, redcal.solution.gains),
            gauged(sim, ours, "time", of_redcal=True),
            noise_floor(sim),
        ]
        rows.append([
            ours.held_out, redcal.held_out, *map(scatter_in_time, scatters),
            errors[:, :2].std(), 100 * errors[:, 2:4].std(), 100 * errors[:, 4].std(),
            100 * covered[:, :2].mean(), 100 * covered.mean(),
        ])  # fmt: skip
        labels.append(ours.labels)
        print_row(f"{name}, seed {seed}", *rows[-1], labels[-1])
    print_row(f"**{name}, mean**", *np.mean(rows, axis=0), "")


def _cases(names: list[str], args: argparse.Namespace) -> None:
    print_header(
        "case", "held-out", "redcal's", "scatter %", "redcal's", "redcal's, smoothed",
        "noise floor", "pointing deg", "offset cm", "width %", "pointing covered %",
        "all covered %", "model",
    )  # fmt: skip
    for name in names:
        _case(name, args)


def standard(args: argparse.Namespace) -> None:
    """61 dishes at a signal-to-noise of 100."""
    _cases(["standard"], args)


def variants(args: argparse.Namespace) -> None:
    """The same with cable delays, and on the split core."""
    _cases(["cable delays", "split core"], args)


def faint(args: argparse.Namespace) -> None:
    """The same at the signal-to-noise of single integrations."""
    _cases(["S/N 10", "S/N 3"], args)


def delay(args: argparse.Namespace) -> None:
    """The gain errors' power at 100 to 1000 ns, in units of the noise floor's.

    The beams are fitted once for each seed.
    """
    print_header("case", "frequency gauge", "no gauge", "redcal", "redcal, smoothed")
    cases: dict[str, dict[str, Any]] = {
        "smooth gains": {},
        "1% reflections": {"gains": GainErrors(reflection=0.01)},
        "S/N 10": {"snr": 10.0},
        "S/N 3": {"snr": 3.0},
    }
    rows: dict[str, list[list[float]]] = {name: [] for name in cases}
    for seed in args.seeds:
        ours = run(simulate_matvis(seed=seed, cache=args.cache, **WIDE_BAND), seed, gauge="none")
        for name, case in cases.items():
            keywords: dict[str, Any] = WIDE_BAND | case
            sim = simulate_matvis(seed=seed, cache=args.cache, **keywords)
            free = run(sim, seed, beams=ours.everything, gauge="none") if case else ours
            errors = [
                gauged(sim, free, "frequency"),
                gain_errors(sim, free.solution.gains),
                gain_errors(sim, free.solution.redcal),
                gauged(sim, free, "frequency", of_redcal=True),
                noise_floor(sim),
            ]
            *powers, floor = (power_at_delays(each, sim.data.freqs) for each in errors)
            rows[name].append([power / floor for power in powers])
            print_row(f"{name}, seed {seed}", *rows[name][-1])
    for name, values in rows.items():
        print_row(f"**{name}, mean**", *np.mean(values, axis=0))


def one_file(args: argparse.Namespace) -> None:
    """The rms gain error over redcal's, when the beams are fitted to two integrations."""
    print_header("S/N", *(f"seed {seed}" for seed in args.seeds), "oriented")
    freqs, night = np.linspace(130e6, 170e6, 96), night_times(8)
    for snr in args.snr or (3.0, 10.0, 30.0, 100.0):
        ratios, oriented = [], 0
        for seed in args.seeds:
            times = night[seed % len(night)] + np.array([0, 10 / DAY])
            sim = simulate_matvis(seed=seed, cache=args.cache, times=times, freqs=freqs, snr=snr)
            ours = run(sim, seed)
            both = ours.solution.gains, ours.solution.redcal
            error, redcals = (np.linalg.norm(gain_errors(sim, gains)) for gains in both)
            ratios.append(error / redcals)
            oriented += any(fit.oriented for fit in ours.beams.fits.values())
        print_row(f"{snr:g}", *ratios, f"{oriented}/{len(ratios)}")


def mirrors(args: argparse.Namespace) -> None:
    """Pointing maps without a sky model, under 8 sparse skies of our own simulator."""
    print_header("dishes", "mirrored", "with small bars", "unsettled", "within 2 bars %", "least")
    for layout in (hexagon(3), hexagon(5)):
        rows = []
        for seed in args.seeds:
            sim = simulate_dishes(layout, night_times(8), channels(2), seed=seed)
            ours = run(sim, seed, model="taylor", sky_model=["none"])
            found, bars = ours.beams.readout[:, :2], ours.beams.readout_errors[:, :2]
            misses = readout_errors(sim, ours)[:, :2]
            mirrored = (np.sum(found * (found - misses), axis=0) < 0).any()
            rows.append([mirrored, (bars > abs(found)).all(), np.mean(abs(misses) < 2 * bars)])
        mirrored, unsettled, covered = np.transpose(rows)
        counts = (int(x.sum()) for x in (mirrored, mirrored * (1 - unsettled), unsettled))
        print_row(layout.n_antennas, *counts, 100 * covered.mean(), 100 * covered.min())


def _any_predictable(layout: Layout, usable: BoolArray, fraction: float, seed: int) -> BoolArray:
    """Baselines at random from all groups of three or more, leaving each group two."""
    draws = np.random.default_rng(seed).random(layout.n_baselines)
    kept = np.arange(layout.n_baselines) - layout.group_start[layout.group] < 2
    return usable & ~kept & (draws < fraction)


def costs(args: argparse.Namespace) -> None:
    """What the time gauge costs when the true gains drift, and the small groups' held-out fit."""
    drifts = (0.0, 0.003, 0.01, 0.03)
    print_header(
        "seed", *(f"{100 * d:g}%/h: gauge, none, redcal" for d in drifts), "held-out, all groups"
    )
    for seed in args.seeds:
        first = run(
            simulate_matvis(seed=seed, cache=args.cache), seed, _any_predictable, model="taylor"
        )
        cells = []
        for drift in drifts:
            sim = simulate_matvis(seed=seed, cache=args.cache, gains=GainErrors(drift=drift))
            free = run(sim, seed, beams=first.everything, gauge="none")
            errors = (
                gauged(sim, free, "time"),
                gain_errors(sim, free.solution.gains),
                gain_errors(sim, free.solution.redcal),
            )
            cells.append(", ".join(f"{scatter_in_time(each):.2f}" for each in errors))
        print_row(seed, *cells, first.held_out)


if __name__ == "__main__":
    main(__doc__, [standard, variants, faint, delay, one_file, mirrors, costs], seeds=5)
