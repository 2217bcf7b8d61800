"""Seed gains from redundancy alone: one amplitude, phase and delay for each antenna."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.degeneracy import degeneracies
from hera_gencal.geometry.groups import redundant_baselines, select_baselines
from hera_gencal.geometry.layout import Layout
from hera_gencal.redcal.seed.delays import DelaySearch
from hera_gencal.redcal.seed.growth import antenna_sums, grow_ramps, sum_rows
from hera_gencal.redcal.seed.slopes import SlopeSearch
from hera_gencal.redcal.seed.thinning import sufficient_baselines

MAX_ATTEMPTS = 5  # bounds the cost where none is clearly good, as on noise
ODD_SIGNAL = 0.15  # antennas this far from the median are fitted last, and lead nothing
CLIP = 1.5  # times a snapshot's median amplitude: most of the sky passes, and no spike does
CLEARLY_GOOD = 0.97  # of the power of perfect phases; a misplaced patch of antennas loses more


@dataclass(frozen=True)
class Firstcal:
    """Gains amplitudes * exp(i (phases + 2 pi delays (f - centre))), one value per antenna.

    Delays are in seconds and have no mean or slope across the array. Amplitudes have a geometric
    mean of 1. An antenna that is not `solved` has a gain of 1.
    """

    amplitudes: FloatArray
    phases: FloatArray
    delays: FloatArray
    centre: float
    solved: BoolArray

    def gains(self, freqs: FloatArray) -> ComplexArray:
        """The gains at `freqs`, shape (n_antennas, 1, n_freqs)."""
        angle = self.phases[:, None] + 2 * np.pi * np.outer(self.delays, freqs - self.centre)
        return (self.amplitudes[:, None] * np.exp(1j * angle))[:, None, :]


def firstcal(data: Snapshots, layout: Layout, like: Firstcal | None = None) -> Firstcal:
    """Solve all of `data`'s times together. A hundred channels spread over the band are plenty.

    The phase degeneracies are set as in `like`, another file's solution, if there is one;
    otherwise so that the phases are as near zero as they can be.
    """
    usable = redundant_baselines(layout, data.weights.max(axis=(1, 2)) > 0)
    search = DelaySearch(data.freqs)
    zeros = np.zeros(layout.n_antennas)
    if not usable.any():
        return Firstcal(zeros + 1, zeros, zeros, search.centre, zeros > 0)
    keep = sufficient_baselines(layout, usable, data.vis[0].size)
    layout, vis, weights = select_baselines(layout, keep), data.vis[keep], data.weights[keep]
    solved = antenna_sums(layout, np.ones(layout.n_baselines)) > 0

    prior = np.zeros((layout.n_antennas, 2))
    if like is not None:
        shift = 2 * np.pi * (search.centre - like.centre)
        prior = np.column_stack([like.phases + shift * like.delays, like.delays])
    whitened = (vis * np.sqrt(weights)).astype(np.complex64)
    fit = _RampFit(_clip(whitened) * _corrections(search, layout, prior), layout, search)
    ramps = fit.solve(_strong_antennas(whitened, layout))

    free = degeneracies(layout, np.ones(layout.n_baselines, bool)).phase
    ramps[:, 1] -= free @ (free.T @ ramps[:, 1])
    to_zero_hz = 2 * np.pi * search.centre * ramps[:, 1]
    views = [zeros] if like is not None else [zeros, to_zero_hz]
    ramps[:, 0] = _level_phases(ramps[:, 0], views, layout.positions[:, :2], free, solved)
    ramps = np.where(solved[:, None], ramps + prior, 0.0)
    amplitudes = _amplitudes(vis, weights, layout)
    return Firstcal(amplitudes, _wrap(ramps[:, 0]), ramps[:, 1], search.centre, solved)


class _RampFit:
    """Maximises the power that adds coherently within groups, over the antennas' ramps."""

    def __init__(self, vis: ComplexArray, layout: Layout, search: DelaySearch) -> None:
        self.vis, self.layout, self.search = vis, layout, search

    def solve(self, strong: BoolArray) -> FloatArray:
        """Grow from one antenna after another, until a solution is clearly good."""
        layout = self.layout
        usable = redundant_baselines(layout, strong[layout.ant1] & strong[layout.ant2])
        sizes = np.diff(layout.group_start)[layout.group]
        starts = np.argsort(-antenna_sums(layout, usable * sizes), kind="stable")
        ceiling = self._coherent_power(np.abs(self.vis))
        best, best_power = np.zeros((layout.n_antennas, 2)), -np.inf
        for first in starts[:: max(1, strong.sum() // (2 * MAX_ATTEMPTS))][:MAX_ATTEMPTS]:
            ramps = grow_ramps(self.vis, layout, usable, self.search, first)
            ramps = self._polish(self._search_again(self._polish(ramps)))
            power = self._coherent_power(self._calibrated(ramps))
            if power > best_power:
                best, best_power = ramps, power
            if power > CLEARLY_GOOD * ceiling:
                break
        return best

    def _calibrated(self, ramps: FloatArray) -> ComplexArray:
        return self.vis * _corrections(self.search, self.layout, ramps)

    def _coherent_power(self, vis: ComplexArray) -> float:
        """Sum of V_a conj(V_b) over all pairs of different baselines in a group."""
        sums = sum_rows(vis, self.layout.group, self.layout.n_groups)
        return float(np.sum(np.abs(sums) ** 2, dtype=float) - np.sum(np.abs(vis) ** 2, dtype=float))

    def _residual_spectra(self, ramps: FloatArray) -> tuple[ComplexArray, FloatArray]:
        """Each antenna's baselines against the rest of their groups, and each baseline's power."""
        layout, vis = self.layout, self._calibrated(ramps)
        sizes = np.diff(layout.group_start).astype(np.float32)[layout.group, None]
        others = sum_rows(vis, layout.group, layout.n_groups)[layout.group] - vis
        product = (vis * others.conj()).sum(axis=1) / sizes
        return antenna_sums(layout, product), np.abs(product) * sizes / np.maximum(sizes - 1, 1)

    def _polish(self, ramps: FloatArray, steps: int = 3) -> FloatArray:
        """Gauss-Newton steps on all phases and delays at once."""
        basis = np.stack([np.ones_like(self.search.omega), self.search.omega])
        for _ in range(steps):
            spectra, power = self._residual_spectra(ramps)
            if not power.any():
                break
            # The curvature is close to a product of one factor for antennas and one for channels.
            by_channel = power.sum(axis=0, dtype=float) / power.sum(dtype=float)
            step = _solve_redundant(self.layout, power.sum(axis=1), -1, spectra.imag @ basis.T)
            scale = np.array([1.0, max(np.ptp(self.search.omega), 1.0)])
            curvature = (basis * by_channel) @ basis.T / np.outer(scale, scale)
            ramps = ramps + (step / scale) @ np.linalg.pinv(curvature, 1e-6) / scale
        return ramps

    def _search_again(self, ramps: FloatArray) -> FloatArray:
        """Move the antennas that fit much better at another phase or delay."""
        spectra, _ = self._residual_spectra(ramps)
        design = np.column_stack([np.ones(len(ramps)), self.layout.positions[:, :2]])
        placed = ramps[:, 1] != 0
        plane = design @ np.linalg.lstsq(design[placed], ramps[placed, 1], rcond=None)[0]
        jumps = self.search.fit(spectra, np.where(placed, 0.0, plane))
        there = (spectra * self.search.phasors(jumps).conj()).real.sum(axis=1)
        # Noise alone does not double an antenna's coherence; leaving a wrong peak does.
        return ramps + jumps * (spectra.real.sum(axis=1) < 0.5 * there)[:, None]


def _solve_redundant(
    layout: Layout, weights: FloatArray, sign: int, gradient: FloatArray
) -> FloatArray:
    """Least-norm x for rows x[ant1] + sign x[ant2] + (a term per group), given A^T W residual."""
    n = layout.n_antennas
    weights = weights.astype(float)
    cross = np.bincount(layout.ant1 * n + layout.ant2, weights, n * n).reshape(n, n)
    normal = np.diag(antenna_sums(layout, weights)) + sign * (cross + cross.T)
    cells = layout.n_groups * n
    coupling = np.bincount(layout.group * n + layout.ant1, weights, cells)
    coupling += sign * np.bincount(layout.group * n + layout.ant2, weights, cells)
    total = np.bincount(layout.group, weights, layout.n_groups)
    coupling = coupling.reshape(-1, n) / np.sqrt(np.where(total > 0, total, 1.0))[:, None]
    ridge = 1e-6 * normal.diagonal().mean()
    return np.linalg.solve(normal - coupling.T @ coupling + ridge * np.eye(n), gradient)


def _amplitudes(vis: ComplexArray, weights: FloatArray, layout: Layout) -> FloatArray:
    """Logarithmic least squares on each baseline's amplitude relative to its group's."""
    good = (weights > 0) & (vis != 0)
    logs = np.log(np.abs(vis), out=np.zeros(vis.shape, np.float32), where=good)
    counts = sum_rows(good.astype(np.float32), layout.group, layout.n_groups)
    means = sum_rows(logs, layout.group, layout.n_groups) / np.maximum(counts, 1)
    excess = ((logs - means[layout.group]) * good).sum(axis=(1, 2), dtype=float)
    samples = good.sum(axis=(1, 2))
    if not samples.any():
        return np.ones(layout.n_antennas)
    solution = _solve_redundant(layout, samples, 1, antenna_sums(layout, excess))
    free = degeneracies(layout, samples > 0).amplitude
    return np.exp(solution - free @ (free.T @ solution))


def _level_phases(
    phases: FloatArray,
    views: list[FloatArray],
    positions: FloatArray,
    free: FloatArray,
    solved: BoolArray,
) -> FloatArray:
    """Use the degeneracies `free` to bring `phases - view` nearest zero, for the likeliest view."""
    search = SlopeSearch(positions, free, solved)
    fits = [(view, *search.best((phases - view)[solved])) for view in views]
    view, plane, _ = max(fits, key=lambda fit: fit[2])
    level = phases - view - plane
    # Flipped feeds sit at +-pi, where rounding would decide which way they pull.
    return view + level - free @ (free.T @ (_wrap(2 * level) / 2))


def _strong_antennas(whitened: ComplexArray, layout: Layout) -> BoolArray:
    """Antennas with most of their samples, and a power above the noise that is like the others'."""
    power = np.median(np.abs(whitened.reshape(len(whitened), -1)) ** 2, axis=1)
    count = antenna_sums(layout, np.ones(len(power)))
    level = np.exp(antenna_sums(layout, np.log(np.maximum(power, 1e-3))) / np.maximum(count, 1))
    signal = level - np.log(2)  # the median power of noise alone
    typical = np.median(signal[count > 0])
    strong = (signal > ODD_SIGNAL * typical) & (signal < typical / ODD_SIGNAL) & (count > 0)
    enough = redundant_baselines(layout, strong[layout.ant1] & strong[layout.ant2]).any()
    return strong if enough else count > 0


def _clip(whitened: ComplexArray) -> ComplexArray:
    """Limit the say of any one sample, and of any one snapshot, against interference."""
    amplitude = np.abs(whitened)
    middle = len(amplitude) - 1 - np.count_nonzero(amplitude, axis=0) // 2
    median = np.take_along_axis(np.sort(amplitude, axis=0), middle.clip(0)[None], axis=0)
    scale = np.maximum(median, amplitude / CLIP)
    return whitened / np.where(scale > 0, scale, 1)


def _corrections(search: DelaySearch, layout: Layout, ramps: FloatArray) -> ComplexArray:
    gains = search.phasors(ramps)
    return (gains.conj()[layout.ant1] * gains[layout.ant2])[:, None, :]


def _wrap(angle: FloatArray) -> FloatArray:
    return (angle + np.pi) % (2 * np.pi) - np.pi
