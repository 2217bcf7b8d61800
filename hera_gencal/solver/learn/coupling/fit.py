"""Fit the coupling to a sample: decouple, run redcal, and regress what is left, in turn.

An antenna at the edge has fewer neighbours, and each re-radiates with its own strength, so the
coupling is not redundant. No sky model is used.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.layout import Layout
from hera_gencal.models.coupling import Coupling
from hera_gencal.numerics.iterative import conjugate_gradients
from hera_gencal.solver.learn.coupling.cables import with_echoes
from hera_gencal.solver.learn.coupling.leftover import (
    Leftover,
    by_channel,
    leftover,
    usable_snapshots,
)
from hera_gencal.solver.learn.coupling.misfit import Misfit
from hera_gencal.solver.learn.coupling.prior import Prior
from hera_gencal.solver.learn.coupling.response import Response
from hera_gencal.solver.learn.coupling.start import first_guess
from hera_gencal.solver.learn.coupling.unknowns import N_COMPLEX, RECEIVER_SHARE, Unknowns
from hera_gencal.solver.learn.drawn import Drawn
from hera_gencal.solver.snapshot.decoupling import decouple, sky_powers, unmixing

logger = logging.getLogger(__name__)

INNER_STEPS, INNER_TOLERANCE = 12, 1e-3  # more steps of the outer loop gain more than more of these
N_PROBES = 4  # for the diagonal of the curvature, which is then good to a half
# The dishes' errors are shared by all the baselines of an antenna, which the misfit's spectra
# cannot say. Their samples are worth about this many times less than independent ones.
COHERENCE = 5.0


class CouplingFit:
    """The state of a fit to `drawn`, which never sees the baselines in `hidden`."""

    def __init__(
        self, drawn: Drawn, layout: Layout, channels: FloatArray, hidden: BoolArray, threads: int
    ) -> None:
        self.layout, self.hidden, self.threads = layout, hidden, threads
        data, curves = drawn.data, drawn.curves(layout, channels, threads)
        first = leftover(data, layout, drawn.start, curves, hidden, threads)
        usable = usable_snapshots(first)
        clean = first.redcal._replace(solved=first.redcal.solved & usable)
        curves = with_echoes(curves, clean, data, layout)
        kept = np.flatnonzero(usable.any(axis=0))
        self.data = data = replace(data, weights=data.weights * usable).at_channels(kept)
        assert data.autos is not None and data.clock is not None
        self.uncoupled = leftover(data, layout, drawn.start[..., kept], curves, hidden, threads)

        powers = data.autos / np.abs(curves.at(data.freqs))[:, None] ** 2
        level = np.ma.masked_equal(powers, 0).mean(axis=(0, 1)).filled(np.inf) * (
            1 - RECEIVER_SHARE
        )
        means = self.uncoupled.model[:, layout.group_start[:-1]].mean(axis=2).T
        curves, spectra = first_guess(means / level, curves, layout, data.freqs)
        self.unknowns = Unknowns(
            layout, data.clock.times, data.freqs, channels, drawn.autos, curves
        )
        self.flat, self.prior = self.unknowns.starting_at(spectra), Prior.typical(self.unknowns)
        self.misfit, self.steps = Misfit.white(layout, data.freqs), 0
        self.errors = np.ones(layout.n_antennas)
        self.left = self._leftover(self.uncoupled)

    @property
    def coupling(self) -> Coupling:
        """The fit as it stands."""
        return self.unknowns.coupling(self.flat, self.errors)

    def step(self) -> float:
        """One Gauss-Newton step. Returns the squared change of x, over x's own square."""
        unknowns, coupling, shown = self.unknowns, self.coupling, ~self.hidden[:, None]
        roots, residual = self.left.roots * shown, self.left.residual * shown
        self.misfit = misfit = self.misfit.updated(residual)
        inverses = unmixing(coupling, self.layout, self.data.freqs, residual.dtype.type)
        jacobian = unknowns.about(self.flat, np.array(list(inverses)))
        powers = by_channel(sky_powers(self.data, coupling))
        response = Response(self.layout, self.left.model, powers, jacobian.matrix, roots)

        def pull(values: ComplexArray, whitenings: int = 2) -> FloatArray:
            values = misfit.whiten(values, whitenings)
            return jacobian.pull(response.pull(values)) / COHERENCE ** (whitenings / 2)

        def curvature(step: FloatArray) -> FloatArray:
            return pull(response.change(jacobian.change(step))) + self.prior.pull(step)

        information = self._diagonal(partial(pull, whitenings=1))
        if self.steps > 1:
            self.prior = self.prior.updated(self.flat, information)
        free = unknowns.antennas_only() if self.steps == 0 else np.ones(len(self.flat))
        weak = unknowns.weak_directions(self.flat) * free
        weak = weak[weak.any(axis=1)]
        inverse = np.linalg.pinv(weak @ np.array([curvature(each) for each in weak]).T, rtol=1e-12)

        def precondition(gradient: FloatArray) -> FloatArray:
            step = free * self.prior.precondition(information, free * gradient)
            return step + (inverse @ (weak @ gradient)) @ weak

        gradient = pull(residual) - self.prior.pull(self.flat)
        goal = INNER_TOLERANCE * _dot(gradient, precondition(gradient))
        move = conjugate_gradients(curvature, precondition, _dot, gradient, goal, INNER_STEPS)
        before = unknowns.split(self.flat).modes
        self.flat, self.steps = unknowns.normalised(self.flat + move), self.steps + 1
        self.errors = self.prior.reflection_errors(information)
        self.left, after = self._leftover(self.left), unknowns.split(self.flat).modes
        change = float(np.linalg.norm(after - before) / np.linalg.norm(after)) ** 2
        logger.debug("coupling, step %d: changed by %.2g", self.steps, change)
        return change

    def held_out(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each hidden baseline's misfit without the coupling and with it, and its samples.

        Both misfits are weighted by their common spectrum, so that neither is favoured.
        """
        pair = self.uncoupled.residual, self.left.residual
        misfit = self.misfit.updated(*pair)
        without, with_it = ((abs(misfit.whiten(x)[:, self.hidden]) ** 2).sum((0, 2)) for x in pair)
        return without, with_it, np.count_nonzero(self.left.roots[:, self.hidden], axis=(0, 2))

    def _diagonal(self, pull: Callable[[ComplexArray], FloatArray]) -> FloatArray:
        """The diagonal of the data's curvature: the mean square of the pull of white noise."""
        rng, like = np.random.default_rng(self.steps), self.left.residual
        total = self.unknowns.zeros()
        for _ in range(N_PROBES):
            signs = (
                2 * rng.integers(2, size=(*like.shape, 2), dtype=bool).astype(like.real.dtype) - 1
            )
            total += pull(signs.view(like.dtype)[..., 0]) ** 2 / N_PROBES
        for part in self.unknowns.split(total)[:N_COMPLEX]:
            part[:] = (1 + 1j) * ((part.real + part.imag) / 2 + 1e-9)
        return total

    def _leftover(self, last: Leftover) -> Leftover:
        coupling = self.coupling
        data: Snapshots = replace(self.data, vis=self.data.vis.copy())
        decouple(data, self.layout, coupling)
        start = last.redcal.gains
        return leftover(data, self.layout, start, coupling.frame, self.hidden, self.threads)


def _dot(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.array([a @ b])
