"""The prior of all the unknowns of the coupling fit.

Gradients and curvatures are halves of those of -log posterior. `information` is the diagonal of the
data's curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.gains.fitting import lattice_places
from hera_gencal.terms.coupling.fit.law import Blocks, Law, Posterior, width_factor
from hera_gencal.terms.coupling.fit.unknowns import Unknowns
from hera_gencal.terms.coupling.night import SHARE_ERRORS

TYPICAL_REFLECTION = 0.2
FRAME_ERROR = 0.05  # of the gain curves, which carry redcal's errors
DRIFT_ERROR = 0.02
FREE_SLOPE = 1e-4  # the share of the frame's prior that holds its phase slopes
OWN_ERROR = 0.05  # of one receiver's share
LAW_UPDATES = 2  # in each step; more would close the delays that the fit has not yet reached


@dataclass(frozen=True, eq=False)
class Prior:
    """x follows `law`, and `reflection` is the mean square of r - 1. The data set both."""

    unknowns: Unknowns
    law: Law
    reflection: float

    @staticmethod
    def typical(unknowns: Unknowns) -> "Prior":
        """The prior to start from."""
        law = Law.typical(unknowns.vectors, unknowns.mode_powers)
        return Prior(unknowns, law, TYPICAL_REFLECTION**2)

    def pull(self, flat: FloatArray) -> FloatArray:
        """The precision times `flat`."""
        out = flat * self._precision
        parts, slopes = self.unknowns.split(out), self._slopes
        parts.modes[:] = self.law.pull(self.unknowns.split(flat).modes)
        parts.frame.imag -= (1 - FREE_SLOPE) * slopes @ (slopes.T @ parts.frame.imag)
        return out

    def preconditioner(
        self, information: FloatArray, blocks: Blocks
    ) -> Callable[[FloatArray], FloatArray]:
        """From a gradient to its step, if the curvature were `blocks` and otherwise diagonal."""
        posterior, split = Posterior(self.law, blocks), self.unknowns.split

        def step(gradient: FloatArray) -> FloatArray:
            out = self.diagonal_step(information, gradient)
            split(out).modes[:] = posterior.solve(split(gradient).modes)
            return out

        return step

    def diagonal_step(self, information: FloatArray, gradient: FloatArray) -> FloatArray:
        """The step for `gradient`, if the curvature were diagonal."""
        return gradient / (information + self._precision)

    def updated(self, flat: FloatArray, information: FloatArray, blocks: Blocks) -> "Prior":
        """New widths, from the posterior's peak `flat`."""
        parts, known = self.unknowns.split(flat), self.unknowns.split(information).reflection.real
        law, evidence = self.law, blocks.times(parts.modes) + self.law.pull(parts.modes)
        for _ in range(LAW_UPDATES):
            law = Posterior(law, blocks).updated(evidence)
        found = (np.abs(parts.reflection) ** 2).sum() / self.reflection
        factor = width_factor(found, (known / (known + 1 / self.reflection)).sum())
        return replace(self, law=law, reflection=self.reflection * float(factor))

    def errors(self, information: FloatArray) -> FloatArray:
        """The rms error of each unknown, with all else held."""
        precision, law = self._precision.copy(), self.law
        variance = np.outer((law.features**2).sum(axis=1), law.shared) + law.free
        self.unknowns.split(precision).modes[:] = (1 + 1j) / variance
        return (information + precision) ** -0.5

    @cached_property
    def _slopes(self) -> FloatArray:
        return np.linalg.qr(lattice_places(self.unknowns.layout))[0]

    @cached_property
    def _precision(self) -> FloatArray:
        """The diagonal, apart from that of the modes."""
        out = self.unknowns.zeros()
        parts = self.unknowns.split(out)
        parts.modes[:], parts.reflection[:] = 1 + 1j, (1 + 1j) / self.reflection
        parts.frame[:], parts.own[:] = (1 + 1j) / FRAME_ERROR**2, 0.5 / OWN_ERROR**2
        parts.drift[:] = (1 + 1j) / DRIFT_ERROR**2
        parts.common[:1], parts.common[1:] = 0.5 / np.square(SHARE_ERRORS)
        return out
