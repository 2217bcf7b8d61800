"""The prior of the coupling fit, with its widths learned by MacKay's updates.

In each frequency mode, x times the distance is a smooth law of length and direction, plus a free
part for each vector. The data say how large each of the two is.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.solver.learn.coupling.unknowns import Unknowns
from hera_gencal.solver.learn.frame import lattice_places

TYPICAL_COUPLING = 0.01  # between neighbours, to start from: HERA's is about this
TYPICAL_FREE = 0.3  # of that, for the part that follows no law
TYPICAL_REFLECTION = 0.2
HARMONICS = {0: 1.0, 2: 0.7, 4: 0.3, 6: 0.15}  # of the direction, and their relative sizes
FRAME_ERROR = 0.05  # of the gain curves, which carry redcal's errors
DRIFT_ERROR = 0.02
FREE_SLOPE = 1e-4  # the share of the frame's prior that holds its phase slopes
COMMON_ERRORS = (0.25, 0.05)  # of the receivers' share: its mean, and each further term
OWN_ERROR = 0.05  # of one receiver's share
PSEUDO_COUNT = 0.3  # measurements' worth of belief that a width is right as it is
MOST_CHANGE = 10.0  # of a variance in one update


@dataclass(frozen=True, eq=False)
class Prior:
    """Mean squares: `law` and `free` for each frequency mode, and `reflection`.

    Gradients and curvatures are halves of those of -log posterior.
    """

    unknowns: Unknowns
    law: FloatArray
    free: FloatArray
    reflection: float

    @staticmethod
    def typical(unknowns: Unknowns) -> "Prior":
        """The prior to start from."""
        law = TYPICAL_COUPLING**2 * unknowns.mode_powers
        return Prior(unknowns, law, TYPICAL_FREE**2 * law, TYPICAL_REFLECTION**2)

    def pull(self, flat: FloatArray) -> FloatArray:
        """The precision times `flat`."""
        out = flat * self._precision
        given, parts = self.unknowns.split(flat), self.unknowns.split(out)
        parts.modes[:] = self._solve(self.free[None], given.modes)
        slopes = self._slopes
        parts.frame.imag -= (1 - FREE_SLOPE) * slopes @ (slopes.T @ parts.frame.imag)
        return out

    def precondition(self, information: FloatArray, gradient: FloatArray) -> FloatArray:
        """The step for `gradient`, if the data's curvature were the diagonal `information`."""
        out = gradient / (information + self._precision)
        known = self.unknowns.split(information).modes.real
        guess = self.unknowns.split(gradient).modes / known
        self.unknowns.split(out).modes[:] = (
            guess - self._solve(self.free + 1 / known, guess) / known
        )
        return out

    def updated(self, flat: FloatArray, information: FloatArray) -> "Prior":
        """New widths, from the posterior's peak `flat`."""
        parts, known = self.unknowns.split(flat), self.unknowns.split(information)
        pulls, features = self._solve(self.free[None], parts.modes), self._features
        variance = self.free + 1 / known.modes.real
        inner = self._inner(variance)
        law_count = features.shape[1] - np.einsum("mhh->m", inner) / self.law
        taken = np.einsum("gh,mhk,gk->gm", features, inner, features, optimize=True)
        free_count = self.free * (1 / variance - taken / variance**2).sum(axis=0)
        law_found = self.law * (np.abs(features.T @ pulls) ** 2).sum(axis=0)
        free_found = self.free * (np.abs(pulls) ** 2).sum(axis=0)
        shares = known.reflection.real / (known.reflection.real + 1 / self.reflection)
        found = (np.abs(parts.reflection) ** 2).sum() / self.reflection
        return replace(
            self,
            law=self.law * _factor(law_found, law_count),
            free=self.free * _factor(free_found, free_count),
            reflection=self.reflection * float(_factor(found, shares.sum())),
        )

    def reflection_errors(self, information: FloatArray) -> FloatArray:
        """The rms error of each r, with all else held."""
        return (self.unknowns.split(information).reflection.real + 1 / self.reflection) ** -0.5

    def _solve(self, variance: FloatArray, values: ComplexArray) -> ComplexArray:
        """`values` (vector, mode) over the law's covariance plus the diagonal `variance`."""
        features, values = self._features, values / variance
        law = np.einsum("mhk,km->hm", self._inner(variance), features.T @ values)
        return values - features @ law / variance

    def _inner(self, variance: FloatArray) -> FloatArray:
        """The covariance of the law's terms, given vectors of this `variance`."""
        features = self._features
        weights = np.broadcast_to(1 / variance, (len(features), len(self.law)))
        normal = features.T * weights.T[:, None] @ features
        return np.linalg.inv(normal + np.eye(features.shape[1]) / self.law[:, None, None])

    @cached_property
    def _features(self) -> FloatArray:
        return law_features(self.unknowns.vectors)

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
        parts.common[:1], parts.common[1:] = 0.5 / np.square(COMMON_ERRORS)
        return out


def law_features(vectors: FloatArray) -> FloatArray:
    """Harmonics of the direction, each as it is and falling faster with the distance."""
    places = vectors @ [1, 1j]
    waves = [size * (places / np.abs(places)) ** n for n, size in HARMONICS.items()]
    columns = np.column_stack([*np.real(waves), *np.imag(waves[1:])])
    return np.hstack([columns, columns * np.abs(places).min() / np.abs(places)[:, None]]) / 2


def _factor(found: FloatArray, count: FloatArray) -> FloatArray:
    ratio = (found + PSEUDO_COUNT) / (np.maximum(count, 0) + PSEUDO_COUNT)
    return np.clip(ratio, 1 / MOST_CHANGE, MOST_CHANGE)
