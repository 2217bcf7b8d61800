"""Fit the coupling to a sample: decouple, run redcal, and regress what is left, in turn.

An antenna at the edge has fewer neighbours, and each re-radiates with its own strength, so the
coupling is not redundant. No sky model is used.
"""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.covariance import (
    ResidualCovariance,
    length_classes,
    steady_courses,
)
from hera_gencal.instrument.night import Night
from hera_gencal.instrument.residual import (
    Residual,
    by_channel,
    residual_of,
)
from hera_gencal.instrument.study import Spectra
from hera_gencal.numerics.iterative import conjugate_gradients, single_dot
from hera_gencal.terms.coupling.decoupling import decouple, sky_powers
from hera_gencal.terms.coupling.fit.curvature import delay_blocks, diagonal
from hera_gencal.terms.coupling.fit.prior import Prior
from hera_gencal.terms.coupling.fit.response import Response
from hera_gencal.terms.coupling.fit.start import first_guess
from hera_gencal.terms.coupling.fit.unknowns import Unknowns
from hera_gencal.terms.coupling.model import Coupling
from hera_gencal.terms.coupling.night import RECEIVER_SHARE

logger = logging.getLogger(__name__)

# Deep data take all these inner steps, and others about half of them.
INNER_STEPS, INNER_TOLERANCE = 30, 3e-3
# The dishes' errors are shared by all the baselines of an antenna, which the misfit's spectra
# cannot say. Their samples are worth about this many times less than independent ones.
COHERENCE = 1.5
ENOUGH = (
    0.5  # chi-squared for each antenna that the inner steps may leave: about the noise in its r
)


class CouplingFit:
    """The state of a fit to `sample`, which never sees its hidden baselines.

    With a `known` coupling and a rough night, it fits the night alone.
    """

    def __init__(
        self,
        sample: Spectra,
        layout: Layout,
        channels: FloatArray,
        threads: int,
        known: tuple[Coupling, Night] | None = None,
    ) -> None:
        data, self._start, curves, self.hidden, autos = sample
        assert data.clock is not None
        self.layout, self.threads, self.data, self._held = layout, threads, data, known is not None
        uncoupled = residual_of(data, layout, self._start, curves, self.hidden, threads)
        axes = layout, data.clock.times, data.freqs, channels, autos
        if known is None:
            curves, spectra = first_guess(
                _shares(uncoupled, sample, layout), curves, layout, data.freqs
            )
            self.unknowns = Unknowns(*axes, curves)
            self.flat = self.unknowns.starting_at(spectra)
        else:
            self.unknowns = Unknowns(*axes, curves, known[0])
            self.flat = self.unknowns.standing_for(*known)
        self.prior = Prior.typical(self.unknowns)
        courses = steady_courses(uncoupled.roots)
        self.misfit, self.steps = (
            ResidualCovariance.white(length_classes(layout), data.freqs, courses),
            0,
        )
        self.errors: FloatArray | None = None
        self.left = self._residual(uncoupled)

    @property
    def coupling(self) -> Coupling:
        """The fit as it stands."""
        return self.unknowns.coupling(self.flat, self.errors)

    @property
    def night(self) -> Night:
        """The gains and the receivers that go with it."""
        night = self.unknowns.night(self.flat)
        return replace(night, shares=night.shares_in(self.data))

    def step(self) -> float:
        """One Gauss-Newton step. Returns the chi-squared that it removes, for each antenna."""
        unknowns, coupling, shown = self.unknowns, self.coupling, ~self.hidden[:, None]
        roots, residual = self.left.roots * shown, self.left.residual * shown
        self.misfit = misfit = self.misfit.updated(residual)
        inverses = coupling.unmixing(self.layout, self.data.freqs, residual.dtype.type)
        jacobian = unknowns.about(self.flat, np.array(list(inverses)))
        powers = by_channel(sky_powers(self.data, self.night))
        response = Response(self.layout, self.left.model, powers, jacobian.matrix, roots)

        def pull(values: ComplexArray, whitenings: int = 2) -> FloatArray:
            values = misfit.whiten(values, whitenings)
            return jacobian.pull(response.pull(values)) / COHERENCE ** (whitenings / 2)

        def curvature(step: FloatArray) -> FloatArray:
            return pull(response.change(jacobian.change(step))) + self.prior.pull(step)

        information = diagonal(unknowns, partial(pull, whitenings=1), residual, self.steps)
        if self._held:
            solve, free = partial(self.prior.diagonal_step, information), unknowns.night_only()
        else:
            autos = roots.mean(axis=1) * powers.mean(axis=1)
            blocks = delay_blocks(unknowns, misfit, autos, information)
            if self.steps:
                self.prior = self.prior.updated(self.flat, information, blocks)
            solve = partial(self.prior.preconditioner(information, blocks))
            free = np.ones(len(self.flat)) if self.steps else unknowns.antennas_only()

        def precondition(gradient: FloatArray) -> FloatArray:
            return free * solve(free * gradient)

        gradient, n = pull(residual) - self.prior.pull(self.flat), self.layout.n_antennas
        goal = INNER_TOLERANCE * single_dot(gradient, precondition(gradient)) + ENOUGH * n
        move = conjugate_gradients(curvature, precondition, single_dot, gradient, goal, INNER_STEPS)
        self.flat, self.steps = unknowns.normalised(self.flat + move), self.steps + 1
        self.errors = self.prior.errors(information)
        self.left, removed = self._residual(self.left), float(gradient @ move) / n
        logger.debug("coupling, step %d: %.3g less chi-squared an antenna", self.steps, removed)
        return removed

    def _residual(self, last: Residual) -> Residual:
        inverses = self.coupling.unmixing(self.layout, self.data.freqs, self.data.vis.dtype.type)
        data: Snapshots = replace(self.data, vis=self.data.vis.copy())
        decouple(data, self.layout, inverses, night := self.night)
        start = np.where(last.redcal.solved, last.redcal.gains, self._start)
        return residual_of(data, self.layout, start, night.gains, self.hidden, self.threads)


def _shares(uncoupled: Residual, sample: Spectra, layout: Layout) -> ComplexArray:
    """Each group's mean over time, as a share of the sky's part of the autocorrelations."""
    assert sample.data.autos is not None
    powers = sample.data.autos / np.abs(sample.curves.at(sample.data.freqs))[:, None] ** 2
    level = np.ma.masked_equal(powers, 0).mean(axis=(0, 1)).filled(np.inf) * (1 - RECEIVER_SHARE)
    return uncoupled.model[:, layout.group_start[:-1]].mean(axis=2).T / level
