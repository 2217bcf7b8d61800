"""Fit each antenna's patterns and gain to one band, with the cells integrated out about the map.

The data show clearly how antennas differ, but any mixture of those patterns fits as well, and so do
gains that move along them. The map's prediction of the cells settles both.
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.numerics.iterative import ratio
from hera_gencal.terms.beams.drift.problem import BandData, Unknowns, Variances
from hera_gencal.terms.beams.models.patterns import DEGREES, N_SHAPES, N_SLOTS, TYPICAL
from hera_gencal.terms.beams.wiener import wiener

GAIN_ERROR = 0.1  # of the steady gains that the data come with, which are redcal's
DRIFT_ERROR = 0.01  # of each term of a gain's drift: HERA's drift by a few tenths of this an hour
ROUNDS = 4  # of the variances' updates; more change the pointings by far less than their errors
STEPS = 25  # of L-BFGS in a round
LEAST_NOISE = 0.1  # of the nominal variance: a guard for data that have none
MOST_CHANGE = 10.0  # of a variance in one round


class BandFit:
    """The fit of one `BandData`, from nothing or from an `earlier` one to the same antennas."""

    def __init__(self, data: BandData, earlier: "BandFit | None" = None) -> None:
        self.data, layout = data, data.layout
        n, ones = layout.n_antennas, np.ones(layout.n_baselines)
        self._ends = [csr_array((ones, (end, np.arange(len(ones)))), shape=(n, len(ones)))
                      for end in (layout.ant1, layout.ant2)]  # fmt: skip
        self._groups = [slice(*ends) for ends in pairwise(layout.group_start)]
        seen = data.weights > 0
        self._roots = np.sqrt(ratio(data.weights.sum(axis=2), seen.sum(axis=2)))[..., None]
        self.live = (self._ends[0] + self._ends[1]) @ seen.any(axis=(0, 2)) > 0
        places = layout.positions[:, :2] - layout.positions[self.live, :2].mean(axis=0)
        self._level = np.linalg.qr(places * self.live[:, None])[0]
        totals, sums = (self._by_group(x) for x in (data.weights, data.weights * data.vis))
        self._means = ratio(sums, totals)[:, layout.group]
        self._vis = np.where(seen, data.vis, self._means)
        self.filter = self._time_filter(totals)
        self._cells = data.cells @ self.filter
        self.unknowns, self.variances = self._start() if earlier is None else earlier.state
        self.rounds: int = earlier.rounds if earlier else 0
        self._update(learn=False)

    @property
    def state(self) -> tuple[Unknowns, Variances]:
        """Where the fit stands."""
        return self.unknowns, self.variances

    def descend(self, rounds: int = ROUNDS, learn: bool = True) -> "BandFit":
        """Maximise the posterior, and between the rounds `learn` the variances."""
        for _ in range(rounds):
            start = self._flat(self.unknowns)

            def cost(step: FloatArray, start: FloatArray = start) -> tuple[float, FloatArray]:
                value, gradient = self.cost(self._shaped(start + self._scaled(step)))
                return value, self._scaled(self._flat(gradient), transposed=True)

            found = minimize(
                cost, 0 * start, jac=True, method="L-BFGS-B", options={"maxiter": STEPS}
            )
            self.unknowns = self._centred(self._shaped(start + self._scaled(found.x)))
            self._update(learn)
            self.rounds += 1
        return self

    def coefficients(self, unknowns: Unknowns) -> ComplexArray:
        """The weights of all shapes, times the gains, (channel, antenna, shape)."""
        patterns = np.einsum("nkq,fq->fnk", unknowns.patterns, self.data.spectra)
        return np.exp(unknowns.gains.T)[..., None] * np.insert(patterns, 0, 1, axis=2)

    def cost(self, unknowns: Unknowns) -> tuple[float, Unknowns]:
        """-log posterior, and its derivatives by the real and imaginary parts."""
        data, (i, j), centred = self.data, self._pairs, self._centred(unknowns)
        coefficients = self.coefficients(centred)
        halves = np.einsum("fna,fabr->fnbr", coefficients, data.tensors, optimize=True)
        design = (coefficients.conj()[:, j, None] @ halves[:, i])[:, :, 0]
        drift = centred.drift @ data.drifts.T
        vis = (self._vis - self._means * (drift[i] + drift[j].conj())) @ self.filter

        cost, count = 0.0, self.filter.shape[1]
        by_design, by_vis, self._solved = np.empty_like(design), np.empty_like(vis), []
        for g, rows in enumerate(self._groups):
            roots = self._roots[:, rows] / np.sqrt(self.variances.noise[:, g, None, None])
            sizes, weighted = np.sqrt(self.variances.cells[g]), roots * design[:, rows]
            rest = roots * vis[:, rows] - weighted @ self._cells[:, g]
            step = wiener(weighted * sizes, rest)
            cells = self._cells[:, g] + sizes[:, None] * step.cells
            cost += np.vdot(rest, step.residual).real + count * step.log_volume.sum()
            volume = count * step.design @ step.covariance * sizes
            by_design[:, rows] = 2 * roots * (volume - step.residual @ cells.conj().mT)
            by_vis[:, rows] = 2 * roots * step.residual
            self._solved.append((step, cells))
        self._design = design

        by_drift = -(by_vis @ self.filter.T * self._means.conj()).sum(axis=0) @ data.drifts
        by_first = (halves[:, j] @ by_design[..., None])[..., 0]
        by_second = (halves[:, i] @ by_design.conj()[..., None])[..., 0]
        pulls = np.array(
            [
                self._ends[0] @ a + self._ends[1] @ b
                for a, b in zip(by_first, by_second, strict=True)
            ]
        )
        scaled = pulls[..., 1:] * coefficients[..., :1].conj()
        gradient = Unknowns(
            (pulls * coefficients.conj()).sum(axis=2).T,
            self._ends[0] @ by_drift + self._ends[1] @ by_drift.conj(),
            np.einsum("fnk,fq->nkq", scaled, data.spectra),
        )
        flat = self._flat(unknowns)
        pull = flat / self._flat(self._prior_variances())
        cost += float(flat @ pull) / 2
        return cost, self._shaped(self._flat(self._centred(gradient)) + pull)

    @property
    def cells(self) -> ComplexArray:
        """The cells' posterior mean, (channel, group, slot, n), through the filter in time."""
        return np.stack([cells for _, cells in self._solved], axis=1)

    @property
    def errors(self) -> ComplexArray:
        """The rms errors of the patterns' real and imaginary parts, with other antennas held."""
        variance = np.einsum("nij,nij->ni", self._steps, self._steps)
        return self._shaped(np.sqrt(variance).ravel()).patterns

    def draws(self, count: int) -> list[Unknowns]:
        """Random draws from the posterior of each antenna, with the others held."""
        flat, rng = self._flat(self.unknowns), np.random.default_rng(0)
        return [self._shaped(flat + self._scaled(x)) for x in rng.normal(size=(count, len(flat)))]

    def evidence(self) -> tuple[float, float]:
        """The log Bayes factor against identical beams, and the patterns' complex unknowns for
        each snapshot."""
        values, errors = (
            x[self.live].view(float) for x in (self.unknowns.patterns.copy(), self.errors.copy())
        )
        shrinkage = errors**2 / self.variances.patterns.view(float)
        evidence = np.sum((values / errors) ** 2 + np.log(shrinkage)) / 2
        return float(evidence), float(np.sum(1 - shrinkage)) / 2 / self.data.vis[:, 0].size

    @property
    def _pairs(self) -> tuple[FloatArray, FloatArray]:
        return self.data.layout.ant1, self.data.layout.ant2

    def _by_group(self, values: ComplexArray) -> ComplexArray:
        return np.add.reduceat(values, self.data.layout.group_start[:-1], axis=1)

    def _time_filter(self, totals: FloatArray) -> FloatArray:
        """(time, n): it gives each time a like share of the power, and drops the `courses`."""
        power = np.abs(self._means[:, self.data.layout.group_start[:-1]]) ** 2
        level = ratio(power, power.mean(axis=2, keepdims=True)).mean(axis=(0, 1))
        shares = np.sqrt(2 / (1 + level / np.median(level))) * totals.any(axis=(0, 1))
        courses = self.data.courses * shares[:, None]
        return shares[:, None] * np.linalg.svd(courses)[0][:, courses.shape[1] :]

    def _start(self) -> tuple[Unknowns, Variances]:
        """Identical dishes, and a map that is trusted wholly: the first round is a regression."""
        data, n = self.data, self.data.layout.n_antennas
        shape = N_SHAPES - 1, data.spectra.shape[1]
        unknowns = Unknowns(
            *(
                np.zeros((n, *x), complex)
                for x in (data.vis.shape[:1], data.drifts.shape[1:], shape)
            )
        )
        typical = np.outer(TYPICAL[DEGREES[1:] - 1], 0.3 ** np.arange(shape[1])) ** 2 * (1 + 1j)
        power = np.mean(np.abs(self._means @ self.filter) ** 2, axis=(0, 2))[
            data.layout.group_start[:-1]
        ]
        noise = np.ones((len(data.vis), data.layout.n_groups))
        scatter = np.mean(
            np.abs(self._roots * (self._vis - self._means) @ self.filter) ** 2, axis=(1, 2)
        )
        cells = np.outer(power + 1e-30, np.r_[1, np.full(N_SLOTS - 1, 0.1)])
        return unknowns, Variances(
            typical, cells, noise * np.maximum(scatter, LEAST_NOISE)[:, None]
        )

    def _update(self, learn: bool) -> None:
        """Solve the cells, fill the gaps with the model, and perhaps `learn` the variances."""
        self.cost(self.unknowns)
        self._precondition()
        if learn:
            self.variances = self._likelier()
            self.cost(self.unknowns)
            self._precondition()
        if not (self.data.weights > 0).all():
            group, back = self.data.layout.group, np.linalg.pinv(self.filter)
            model = (self._design[:, :, None] @ self.cells[:, group])[:, :, 0]
            filled = self._vis + (model - self._vis @ self.filter) @ back
            self._vis = np.where(self.data.weights > 0, self._vis, filled)

    def _likelier(self) -> Variances:
        """MacKay's step. A cell's variance is one factor for its group times one for its slot."""
        old, count = self.variances, self.filter.shape[1]
        steps = [step for step, _ in self._solved]
        found = np.array([(np.abs(step.cells) ** 2).sum(axis=(0, 2)) for step in steps])
        used = count * (
            1 - np.array([np.einsum("frr->fr", step.covariance).real for step in steps])
        )
        measured = used.sum(axis=1)
        factors = _factor(found.sum(axis=0), measured.sum(axis=0))
        factors[0] = 1
        by_group = _factor((found / factors)[:, 1:].sum(axis=1), measured[:, 1:].sum(axis=1))
        cells = old.cells * factors
        cells[:, 1:] *= by_group[:, None]

        chisq = np.array([(np.abs(step.residual) ** 2).sum(axis=(1, 2)) for step in steps])
        dof = count * self._by_group(self._roots[..., 0] > 0).T - used.sum(axis=2)
        dof *= max(1 - sum(x.size for x in self.unknowns) / max(dof.sum(), 1), 0.1)
        by_channel = _factor(chisq.sum(axis=0), dof.sum(axis=0))
        noise = np.outer(by_channel, _factor((chisq / by_channel).sum(axis=1), dof.sum(axis=1)))

        def parts(values: ComplexArray) -> FloatArray:
            return np.array([values.real, values.imag])

        squares, errors = (parts(x[self.live]) ** 2 for x in (self.unknowns.patterns, self.errors))
        same = np.equal.outer(DEGREES[1:], DEGREES[1:]) * 1.0
        prior = parts(old.patterns)[:, None]
        found, measured = (same @ x.sum(axis=1) for x in (squares / prior, 1 - errors / prior))
        patterns = prior[:, 0] * _factor(found, measured)
        return Variances(
            patterns[0] + 1j * patterns[1], cells, np.maximum(old.noise * noise, LEAST_NOISE)
        )

    def _prior_variances(self) -> Unknowns:
        gains, drift, patterns = (np.ones_like(x) for x in self.unknowns)
        return Unknowns(
            gains * GAIN_ERROR**2 * (1 + 1j),
            drift * DRIFT_ERROR**2 * (1 + 1j),
            patterns * self.variances.patterns,
        )

    def _precondition(self) -> None:
        """Each antenna's own curvature, as the root of its inverse."""
        data, layout, n_freqs = self.data, self.data.layout, len(self.data.vis)
        seen = np.einsum("far,fgrt->fgat", data.tensors[:, :, 0], self.cells)
        moments = (seen.conj() @ seen.mT).real
        weights = self._roots[..., 0] ** 2 / self.variances.noise[:, layout.group]
        spare = 1 - 1 / np.diff(layout.group_start)[layout.group]
        members = np.eye(layout.n_groups)[layout.group] * spare[:, None]
        shares = np.array(
            [(self._ends[0] + self._ends[1]) @ (w[:, None] * members) for w in weights]
        )
        curvature = np.einsum("fng,fgab->nfab", shares, moments, optimize=True)
        n_drifts, n_patterns = data.drifts.shape[1], self.unknowns.patterns[0].size
        size = n_freqs + n_drifts + n_patterns
        lift = np.zeros((n_freqs, N_SHAPES, size))
        lift[:, 0, :n_freqs] = np.eye(n_freqs)
        lift[:, 1:, size - n_patterns :] = np.kron(np.eye(N_SHAPES - 1), data.spectra[:, None])
        normal = (lift.mT @ curvature @ lift).sum(axis=1)
        own = np.arange(n_freqs, n_freqs + n_drifts)
        normal[:, own, own] = np.outer(
            curvature[..., 0, 0].sum(axis=1), np.mean(data.drifts**2, axis=0)
        )
        normal = np.kron(2 * normal, np.eye(2))
        precision = 1 / self._flat(self._prior_variances()).reshape(len(normal), -1)
        normal[:, np.arange(2 * size), np.arange(2 * size)] += precision
        self._steps = np.linalg.inv(np.linalg.cholesky(normal)).mT

    def _scaled(self, flat: FloatArray, transposed: bool = False) -> FloatArray:
        steps = self._steps.mT if transposed else self._steps
        return (steps @ flat.reshape(len(steps), -1, 1)).ravel()

    def _centred(self, unknowns: Unknowns) -> Unknowns:
        """Without what changes all of a group's baselines alike, and so belongs to the sky: the
        mean over antennas, and a phase that grows evenly across the array."""
        rows, level = self._flat(unknowns).reshape(len(self.live), -1, 2), self._level
        rows = (rows - rows[self.live].mean(axis=0)) * self.live[:, None, None]
        rows[..., 1] -= level @ (level.T @ rows[..., 1])
        return self._shaped(rows.ravel())

    def _flat(self, unknowns: Unknowns) -> FloatArray:
        rows = np.hstack([x.reshape(len(x), -1) for x in unknowns])
        return np.ascontiguousarray(rows).view(float).ravel()

    def _shaped(self, flat: FloatArray) -> Unknowns:
        rows, like = flat.view(complex).reshape(len(self.live), -1), self.unknowns
        parts = np.split(rows, np.cumsum([x[0].size for x in like])[:-1], axis=1)
        return Unknowns(*(new.reshape(old.shape) for new, old in zip(parts, like, strict=True)))


def _factor(found: FloatArray, measured: FloatArray) -> FloatArray:
    """What a variance is multiplied by, with one measurement's belief that it is right."""
    return np.clip((found + 1) / (np.maximum(measured, 0) + 1), 1 / MOST_CHANGE, MOST_CHANGE)
