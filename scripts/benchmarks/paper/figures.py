"""Regenerate the two results figures of Adari & Slosar, with their simulator and their solver.

Prints every plotted number. docs/paper.md defines the quantities and discusses the results.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize
from scipy.stats import chi2
from threadpoolctl import threadpool_limits

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.geometry.cells import pixel_cells
from hera_gencal.geometry.layout import Layout
from hera_gencal.geometry.redundancy import count_unknowns
from hera_gencal.paper.paper import solve_paper
from hera_gencal.simulate.arrays import HERA_PITCH, square
from hera_gencal.simulate.observation import PixelTruth, channels, night_times
from hera_gencal.simulate.paper import STRONG, WEAK, simulate_paper

METHODS = {"nominal beams": "tab:blue", "true beams": "tab:orange", "generalized": "tab:green"}
TITLES = (
    r"$\chi^2$ per visibility",
    r"$\sigma_V$: sky, fit $-$ truth",
    r"$\Sigma_B$: beams, fit $-$ truth",
    r"$\sigma_B$: beams, fit $-$ nominal",
)
ERRORS = (WEAK, STRONG)
CENTRE = 4  # of the 3 x 3 pixels


@dataclass(frozen=True)
class Plan:
    """An array of `side` x `side`, and how long the solver may try at each signal-to-noise."""

    side: int
    snrs: tuple[float, ...]
    max_iterations: int


FULL = Plan(10, (1, 3, 10, 30, 100, 300, 1000), 60)
QUICK = Plan(8, (1, 30, 1000), 8)


def coarse_truth(layout: Layout, truth: PixelTruth) -> tuple[ComplexArray, ...]:
    """The fiducial beam, true beams and lattice points' sky, averaged to the pixels of M = 1.

    Each beam's central pixel is 1. The sky's scale is arbitrary.
    """
    size = 2 * truth.order + 1
    steps = np.arange(size) - truth.order
    # The part of each fine pixel that lies in each of the three coarse ones.
    edges = np.clip((np.arange(4)[:, None] - 1.5) * size / 3, steps - 0.5, steps + 0.5)
    overlap = np.diff(edges, axis=0)
    fine = np.vstack([truth.fiducial, truth.beams]).reshape(-1, size, size)
    beams = (overlap @ fine @ overlap.T).reshape(-1, 9)
    beams /= beams[:, CENTRE, None]
    cells = np.rint(truth.uv * size / HERA_PITCH).astype(int)
    plane = np.zeros(2 * np.abs(cells).max(axis=0) + 1, complex)
    plane[*cells.T], plane[*-cells.T] = truth.sky.ravel(), truth.sky.ravel().conj()
    sites = np.rint(layout.group_vectors * size / HERA_PITCH).astype(int)
    sky = [overlap[1] @ plane[np.ix_(u + steps, v + steps)] @ overlap[1] for u, v in sites]
    return beams[0].real, beams[1:], np.array(sky)


def sky_error(layout: Layout, sky: ComplexArray, truth: ComplexArray, unit: float) -> float:
    """Rms error of `sky / unit` at the lattice points, over the true rms, at the best shift."""
    cells = pixel_cells(layout, 1)
    own = cells.n_slots // 2
    found = sky.ravel()[cells.cells[:, own]] / unit
    found = np.where(cells.conjugate[:, own], found.conj(), found)

    def error(shift: FloatArray) -> float:
        moved = found * np.exp(1j * layout.group_vectors @ shift / HERA_PITCH)
        return float(np.linalg.norm(moved - truth) / np.linalg.norm(truth))

    return float(minimize(error, np.zeros(2)).fun)


def measure(plan: Plan, order: int, error: float, snr: float, seed: int) -> FloatArray:
    """The four plotted quantities (columns) for each of `METHODS` (rows)."""
    layout = square(plan.side)
    sim = simulate_paper(
        layout, night_times(1), channels(1), snr=snr, error=error, order=order, seed=seed
    )
    pixels = sim.truth.pixels
    assert pixels is not None
    fiducial, true_beams, true_sky = coarse_truth(layout, pixels)
    # What turns the truth's sums over a coarse pixel into the fit's units: the fine pixels in
    # one coarse pixel, and the central pixels' and gains' scale, which the fit holds at 1.
    central = pixels.beams[:, np.abs(pixels.centres).max(axis=1) < HERA_PITCH / 6].mean(axis=1)
    scale = np.exp(np.mean(np.log(np.abs(central * sim.truth.gains.ravel()))))
    unit = (scale * (2 * order + 1) / 3) ** 2
    rows = []
    for method, fixed in zip(METHODS, (fiducial, true_beams, None), strict=True):
        start, limit = np.ones_like(sim.truth.gains), plan.max_iterations
        fit = solve_paper(
            sim.data, layout, start, 1, fiducial, max_iterations=limit, fixed_beams=fixed
        )
        misses = [np.delete(fit.beams - other, CENTRE, axis=1) for other in (true_beams, fiducial)]
        scatters = [np.sqrt(np.mean(np.abs(miss) ** 2) / 2) for miss in misses]
        sigma_v = sky_error(layout, fit.sky, true_sky, unit)
        rows.append([fit.chisq / layout.n_baselines, sigma_v, *scatters])
        numbers = "".join(f"{value:10.3g}" for value in rows[-1])
        steps = f"{fit.iterations}{'' if fit.converged else ', not converged'}"
        print(f"{order:2d}{error:6.2f}{snr:6g}  {method:14}{numbers}  {steps}", flush=True)
    return np.array(rows)


def expected_band(layout: Layout) -> FloatArray:
    """The 5 and 95% points of chi-squared per visibility, by the paper's count of unknowns."""
    count = count_unknowns(layout, 1)
    freedom = 2 * (count.baselines - count.beam_pixels - count.uv_cells) + 4
    return chi2.ppf([0.05, 0.95], freedom) / (2 * count.baselines)


def draw(plan: Plan, order: int, results: FloatArray) -> Figure:
    """`results` has the axes (error, signal-to-noise, method, quantity)."""
    figure = Figure(figsize=(12, 5.6), layout="constrained")
    figure.suptitle(f"{plan.side} x {plan.side} antennas: data at M = {order}, fitted at M = 1")
    panels = figure.subplots(len(ERRORS), len(TITLES), sharex=True, squeeze=False)
    for (row, column), panel in np.ndenumerate(panels):
        for k, (method, colour) in enumerate(METHODS.items()):
            values = results[row, :, k, column]
            panel.semilogx(plan.snrs, values, "o-", color=colour, label=method, markersize=4)
        panel.set_yscale("log" if column == 0 else "linear")
    for row, error in enumerate(ERRORS):
        band = expected_band(square(plan.side))
        panels[row, 0].axhspan(*band, color="purple", alpha=0.35, label="expected, 5 to 95%")
        panels[row, 0].set_ylabel(f"errors of {error}")
    for column, title in enumerate(TITLES):
        panels[0, column].set_title(title)
        panels[-1, column].set_xlabel("signal-to-noise per visibility")
    panels[0, 0].legend(fontsize="small")
    return figure


def main(argv: list[str] | None = None) -> None:
    """Run the fits, print their results and write the two figures."""
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a small array and few iterations")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--outdir", type=Path, default=Path("out"))
    args = parser.parse_args(argv)
    plan, began = QUICK if args.quick else FULL, time.process_time()
    args.outdir.mkdir(parents=True, exist_ok=True)
    print("expected chisq: {:.3f} to {:.3f}".format(*expected_band(square(plan.side))))
    print(" M error   SNR  method             chisq   sigma_V   Sigma_B   sigma_B  iterations")
    for order in (1, 14):
        with threadpool_limits(1):
            results = [[measure(plan, order, e, s, args.seed) for s in plan.snrs] for e in ERRORS]
        draw(plan, order, np.array(results)).savefig(args.outdir / f"paper-m{order}.png", dpi=80)
    print(f"{time.process_time() - began:.0f} CPU seconds; the figures are in {args.outdir}")


if __name__ == "__main__":
    main()
