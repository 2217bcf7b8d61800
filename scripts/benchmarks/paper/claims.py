"""Measure the claims of Adari & Slosar that their two results figures do not show."""

import time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hera_gencal.arrays import ComplexArray
from hera_gencal.geometry.redundancy import count_unknowns
from hera_gencal.paper.paper import solve_paper
from hera_gencal.simulate.arrays import hera, square
from hera_gencal.simulate.observation import Simulation, channels, night_times
from hera_gencal.simulate.paper import STRONG, simulate_paper

ARRAY = square(8)


def simulate(n_snapshots: int = 1, error: float = STRONG, **keywords: Any) -> Simulation:
    """The paper's data on our array."""
    return simulate_paper(ARRAY, night_times(1), channels(n_snapshots), error=error, **keywords)


def descent(
    sim: Simulation, steps: list[int], start: ComplexArray | None = None, **how: Any
) -> str:
    """Chi-squared per visibility after each of `steps` iterations, and the time taken."""
    assert sim.truth.pixels is not None
    history: list[float] = []
    began = time.process_time()
    solve_paper(
        sim.data,
        ARRAY,
        np.ones_like(sim.truth.gains) if start is None else start,
        1,
        sim.truth.pixels.fiducial,
        max_iterations=steps[-1],
        tolerance=0,
        callback=lambda fit: history.append(fit.chisq / ARRAY.n_baselines),
        **how,
    )
    values = ", ".join(f"{history[min(n, len(history)) - 1]:.3g} after {n}" for n in steps)
    return f"chisq {values} ({time.process_time() - began:.1f} s)"


def counting() -> None:
    """The orders that HIRAX and HERA can support."""
    for name, layout, orders in [("32 x 32", square(32), (2, 5, 6, 7)), ("HERA", hera(), (1, 2))]:
        ratios = [f"{count_unknowns(layout, m).redundancy:.2f} at M = {m}" for m in orders]
        print(f"{name}: r = {', '.join(ratios)}")


def skies() -> None:
    """Whether M = 14 is fine enough, and whether the two skies look alike."""
    for order in (1, 14, 28):
        truth = simulate(16, order=order).truth
        vis = truth.vis / (truth.gains[ARRAY.ant1] * truth.gains[ARRAY.ant2].conj())
        means = np.add.reduceat(vis, ARRAY.group_start[:-1]).T / np.diff(ARRAY.group_start)
        scatter = np.linalg.norm(vis - means.T[ARRAY.group]) / np.linalg.norm(vis)
        print(f"data at M = {order}: non-redundant part {scatter:.3f}")
    for sky in ("white", "sources"):
        size = np.abs(simulate(16, order=14, sky=sky).truth.vis)
        points = np.percentile(size / np.sqrt(np.mean(size**2, axis=0)), [10, 50, 90])
        print(f"{sky} sky: 10, 50 and 90% points of |V| / rms {points.round(2)}")


def solver() -> None:
    """Speed, local minima, and the freedom of the common beam."""
    rng, sim = np.random.default_rng(0), simulate(snr=100)
    for step in ("wiener", "lsqr"):
        print(f"SNR 100, {step}: {descent(sim, [10, 50], sky_step=step)}")
    for radians in (0.5, 2.0):
        start = np.exp(1j * rng.normal(0, radians, sim.truth.gains.shape))
        print(f"SNR 100, phases {radians} rad off: {descent(sim, [10, 50], start)}")
    print(f"SNR 1000: {descent(simulate(snr=1000), [60, 200, 600])}")
    redundant = simulate(error=0.0, snr=100)
    assert redundant.truth.pixels is not None
    for name, beam in [("true", redundant.truth.pixels.fiducial), ("random", rng.random(9))]:
        print(f"redundant array, {name} common beam: {descent(redundant, [10], fixed_beams=beam)}")


if __name__ == "__main__":
    with threadpool_limits(1):
        counting()
        skies()
        solver()
