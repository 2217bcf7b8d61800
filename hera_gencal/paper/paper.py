"""The alternating solver of Adari & Slosar, kept as the baseline for the joint one.

Each iteration fits in turn the uv cells, each antenna's pixels, the gains and sigma_B, to lower

    sum w |V - model|^2 + sum |B - fiducial|^2 / (2 sigma_B^2) + sum |U|^2 / S.

As in the paper's results, each beam's central pixel is held and the gain stands for it. Inside
this module times and channels are one axis of snapshots.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr, splu

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.errors import GencalError
from hera_gencal.geometry.cells import pixel_cells, pixel_slots, require_lattice
from hera_gencal.geometry.layout import Layout

WARM_UP = 3  # rounds of sky and gains before the beams are let go
LEAST_SIGMA_B = 1e-8  # relative to the central pixel
OMNICAL_STEPS = 8
OMNICAL_DAMPING = 0.4
LSQR_STEPS = 200  # each solve goes on from the last one's sky


@dataclass(frozen=True, eq=False)
class PaperSolution:
    """`beams` is (n_antennas, K) in `pixel_offsets` order, `sky` is on the cells of `pixel_cells`.

    `gains`, `sky` and `model` (every baseline, gains included) end in (n_times, n_freqs).
    `sigma_b` is per real part of a pixel. `chisq` is the plain sum of w |V - model|^2.
    """

    beams: ComplexArray
    gains: ComplexArray
    sky: ComplexArray
    model: ComplexArray
    sigma_b: float
    chisq: float
    iterations: int
    converged: bool


def solve_paper(
    data: Snapshots,
    layout: Layout,
    start: ComplexArray,
    order: int,
    fiducial_pixels: FloatArray,
    *,
    sky_step: str = "wiener",
    max_iterations: int = 100,
    tolerance: float = 1e-4,
    fixed_beams: ComplexArray | None = None,
    callback: Callable[[PaperSolution], object] | None = None,
) -> PaperSolution:
    """Fit one set of beams to all the snapshots, from the gains `start` and the fiducial beam.

    `sky_step` is "wiener" or "lsqr". With `fixed_beams` only gains and sky are fitted. The fit has
    converged when an iteration changes chi-squared and sigma_B by less than the fraction
    `tolerance`. `callback` sees the solution after each iteration.
    """
    if sky_step not in ("wiener", "lsqr"):
        raise GencalError(f"the sky step must be wiener or lsqr, not {sky_step!r}")
    if order < 0 or max_iterations < 1:
        raise GencalError("the paper's solver needs an order of 0 or more, and one iteration")
    fit = _Fit(data, layout, start, order, fiducial_pixels, fixed_beams)
    solve_sky = fit.wiener_step if sky_step == "wiener" else fit.lsqr_step
    for _ in range(WARM_UP if fixed_beams is None else 0):
        solve_sky()
        fit.gain_step()
    last_chisq, last_sigma, axes = np.inf, np.inf, data.vis.shape[1:]
    for iteration in range(1, max_iterations + 1):
        solve_sky()
        if fixed_beams is None:
            fit.beam_step()
        model = fit.gain_step()
        fit.sigma_step()
        chisq = float(np.sum(fit.weights * np.abs(fit.vis - model) ** 2))
        converged = (
            abs(chisq - last_chisq) <= tolerance * max(chisq, fit.n_samples)
            and abs(fit.sigma_b - last_sigma) <= tolerance * fit.sigma_b
        )
        last_chisq, last_sigma = chisq, fit.sigma_b
        gains, sky, model = (x.reshape(-1, *axes).copy() for x in (fit.gains, fit.sky, model))
        solution = PaperSolution(
            fit.beams.copy(), gains, sky, model, fit.sigma_b, chisq, iteration, converged
        )
        if callback is not None:
            callback(solution)
        if converged:
            break
    return solution


class _Fit:
    """The current beams, gains, sky and sigma_B, and the step that updates each."""

    def __init__(
        self,
        data: Snapshots,
        layout: Layout,
        start: ComplexArray,
        order: int,
        fiducial: FloatArray,
        beams: ComplexArray | None,
    ) -> None:
        self.layout, self.fiducial = layout, fiducial
        self.slots = pixel_slots(require_lattice(layout)[0].kind, order)
        if fiducial.shape != self.slots.shape[:1]:
            raise GencalError(f"order {order} has {len(self.slots)} pixels, not {len(fiducial)}")
        self.cells = pixel_cells(layout, order)
        self.weights = data.weights.reshape(layout.n_baselines, -1).astype(float)
        self.vis = data.vis.reshape(self.weights.shape).astype(complex)
        self.n_samples = int(np.count_nonzero(self.weights))
        self.gains = start.reshape(layout.n_antennas, -1).astype(complex)
        self.sky = np.zeros((self.cells.n_cells, self.vis.shape[1]), complex)
        self.beams = np.zeros((layout.n_antennas, len(fiducial)), complex)
        self.beams[:] = fiducial if beams is None else beams
        self.free = np.arange(len(fiducial)) != len(fiducial) // 2
        self.unit = float(abs(fiducial[len(fiducial) // 2]))
        # The paper gives no first width. One much above 1 / SNR lets the first beam step run off
        # into a local minimum, and one much below it collapses.
        signal = np.sum(self.weights * np.abs(self.vis) ** 2)
        self.sigma_b = self.unit * float(np.sqrt(self.n_samples / signal)) if signal else self.unit
        self.groups = list(map(slice, layout.group_start[:-1], layout.group_start[1:]))
        antennas = sparse.eye_array(layout.n_antennas, format="csc")
        self.first, self.second = antennas[:, layout.ant1], antennas[:, layout.ant2]
        # Conjugation is linear only in the real and imaginary parts, which lie side by side.
        signs = np.where(self.cells.conjugate.reshape(-1, 1), [1.0, -1.0], 1.0).ravel()
        columns = (2 * self.cells.cells.reshape(-1, 1) + np.arange(2)).ravel()
        self.to_slots = sparse.csr_array((signs, (np.arange(len(signs)), columns)))
        self.kernels = self._convolved_beams()
        self.sky_power = self._white_power()

    def wiener_step(self) -> None:
        """Solve (S^-1 + M^H N^-1 M) U = M^H N^-1 V in each snapshot."""
        factors, identity = self._gain_products(), sparse.eye_array(2 * self.cells.n_cells)
        for s in np.flatnonzero(self.sky_power):
            design = factors[:, s, None] * self.kernels
            weighted = (self.weights[:, s, None] * design).conj()
            blocks = np.stack([weighted[rows].T @ design[rows] for rows in self.groups])
            normal = _real_blocks(blocks, np.arange(len(blocks)))
            normal = self.to_slots.T @ normal @ self.to_slots + identity / self.sky_power[s]
            seen = np.add.reduceat(weighted * self.vis[:, s, None], self.layout.group_start[:-1])
            factor = splu(normal.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            self.sky[:, s] = factor.solve(self.to_slots.T @ seen.view(float).ravel()).view(complex)

    def lsqr_step(self) -> None:
        """Solve V = M U by plain least squares in each snapshot."""
        factors, root = self._gain_products(), np.sqrt(self.weights)
        for s in np.flatnonzero(self.sky_power):
            rows = (root[:, s] * factors[:, s])[:, None] * self.kernels
            design = _real_blocks(rows[:, None], self.layout.group) @ self.to_slots
            target, last = (root[:, s] * self.vis[:, s]).view(float), self.sky[:, s].copy()
            found = lsqr(design, target, atol=1e-10, iter_lim=LSQR_STEPS, x0=last.view(float))
            self.sky[:, s] = found[0].view(complex)

    def beam_step(self) -> None:
        """Fit each antenna's pixels in turn, against the newest pixels of the others."""
        ant1, ant2, group = self.layout.ant1, self.layout.ant2, self.layout.group
        patches, factors = self._patches(), self._gain_products()
        prior = np.eye(self.free.sum()) / (2 * self.sigma_b**2)
        for i in range(self.layout.n_antennas):
            first, second = np.flatnonzero(ant1 == i), np.flatnonzero(ant2 == i)
            left = patches[group[first]][..., self.slots]
            right = patches[group[second]][..., self.slots]
            left = np.einsum("nsab,nb->nsa", left, self.beams[ant2[first]].conj())
            right = np.einsum("nsab,na->nsb", right, self.beams[ant1[second]])
            root = np.sqrt(self.weights[np.concatenate([first, second])])
            left, right = left * factors[first, :, None], right * factors[second, :, None]
            design = (root[..., None] * np.concatenate([left, right.conj()])).reshape(root.size, -1)
            target = (root * np.concatenate([self.vis[first], self.vis[second].conj()])).ravel()
            misfit, design = target - design @ self.fiducial, design[:, self.free]
            change = np.linalg.solve(design.conj().T @ design + prior, design.conj().T @ misfit)
            self.beams[i, self.free] = self.fiducial[self.free] + change
        self.kernels = self._convolved_beams()

    def gain_step(self) -> ComplexArray:
        """Omnical's damped updates against the fixed sky and beams. Returns the model."""
        pairs = zip(self.groups, self._patches(), strict=True)
        bare = np.concatenate([self.kernels[rows] @ patch.T for rows, patch in pairs])
        before = np.abs(self.gains)
        for _ in range(OMNICAL_STEPS):
            model = self._gain_products() * bare
            match, power = self.weights * self.vis * model.conj(), self.weights * np.abs(model) ** 2
            match = self.first @ match + self.second @ match.conj()
            power = self.first @ power + self.second @ power
            ratio = np.divide(match, power, out=np.ones_like(match), where=power > 0)
            self.gains *= 1 + OMNICAL_DAMPING * (ratio - 1)
        model = self._gain_products() * bare
        # The sky's prior would push the overall scale, which no datum sees, into the gains.
        live = power > 0
        scale = np.exp(np.log(np.abs(self.gains) / before).sum(axis=0) / live.sum(axis=0).clip(1))
        self.gains /= np.where(live, scale, 1)
        self.sky *= scale**2
        return model

    def sigma_step(self) -> None:
        """The width of the prior that makes the present beams most likely."""
        live = (self.first + self.second) @ self.weights.any(axis=1) > 0
        departure = np.abs(self.beams - self.fiducial)[live][:, self.free]
        variance = np.sum(departure**2) / max(2 * departure.size, 1)
        self.sigma_b = max(float(np.sqrt(variance)), LEAST_SIGMA_B * self.unit)

    def _convolved_beams(self) -> ComplexArray:
        """Each baseline's weight on each slot of its group, (n_baselines, n_slots)."""
        first, second = self.beams[self.layout.ant1].T, self.beams[self.layout.ant2].T.conj()
        kernels = np.zeros((self.cells.n_slots, self.layout.n_baselines), complex)
        for pixel, slots in zip(first, self.slots, strict=True):
            kernels[slots] += pixel * second
        return np.ascontiguousarray(kernels.T)

    def _white_power(self) -> FloatArray:
        """S of each snapshot: the white sky that gives the data's power. 0 without data."""
        response = np.abs(self._gain_products()) ** 2 * np.sum(abs(self.kernels) ** 2, 1)[:, None]
        expected = np.sum(self.weights * response, axis=0)
        seen = np.sum(self.weights * np.abs(self.vis) ** 2, axis=0)
        return seen / np.where(expected > 0, expected, 1)

    def _patches(self) -> ComplexArray:
        """The sky as each group sees it, (n_groups, n_snapshots, n_slots)."""
        seen = self.sky[self.cells.cells]
        return np.where(self.cells.conjugate[..., None], seen.conj(), seen).transpose(0, 2, 1)

    def _gain_products(self) -> ComplexArray:
        return self.gains[self.layout.ant1] * self.gains[self.layout.ant2].conj()


def _real_blocks(blocks: ComplexArray, columns: IntArray) -> sparse.csr_array:
    """The real form of a matrix whose k-th row of blocks holds `blocks[k]` at `columns[k]`."""
    n, height, width = blocks.shape
    real = np.stack([blocks.conj(), 1j * blocks.conj()], axis=2).view(float)
    real = real.reshape(n, 2 * height, 2 * width)
    return sparse.bsr_array((real, columns, np.arange(n + 1))).tocsr()
