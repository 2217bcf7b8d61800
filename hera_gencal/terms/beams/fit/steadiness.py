"""The prior that an antenna's gain in one channel changes little from time to time.

Within one snapshot a mispointing looks much like a gain. As sources drift through the beam it
looks like a gain that changes, and this prior gives that change to the beam. Its width is learned,
so gains that do change switch it off. It serves the beam fit alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.numerics.lanes import LANES, pack, unpack
from hera_gencal.redcal.snapshot.block import Block, remove_null

FIRST_SHARE = 0.3  # of redcal's scatter in time, taken for true change at the start
LEAST_CHANGE = 0.003


@dataclass(frozen=True, eq=False)
class Steadiness:
    """Lanes with one number in `kin`, (n_blocks, LANES), have log gains `width` from their mean.

    Arrays of log gains are complex lane arrays, (n_blocks, n_antennas, 2, LANES).
    """

    blocks: list[Block]
    kin: IntArray
    live: FloatArray
    offsets: ComplexArray
    width: float

    @staticmethod
    def of(blocks: list[Block], kin: IntArray, gains: list[FloatArray]) -> "Steadiness":
        """The prior to start from, given redcal's `gains`."""
        _, first, families = np.unique(kin, return_index=True, return_inverse=True)
        families = families.reshape(kin.shape)
        bases = np.array([block.base for block in blocks])
        anchors = np.moveaxis(np.hstack(list(bases))[:, first[families]], 0, 1)
        live = np.array([block.live for block in blocks], float)[:, :, None]
        prior = Steadiness(blocks, families, live, bases / anchors, 1.0)
        scatter = prior._scatter(gains, np.zeros((bases.shape[1], 0), complex))
        return replace(prior, width=max(FIRST_SHARE * scatter, LEAST_CHANGE))

    def centred(self, logs: FloatArray) -> FloatArray:
        """`logs` less their mean over each family."""
        member = np.eye(self.kin.max() + 1)[self.kin][:, None]
        sums, counts = ((values @ member).sum(axis=0) for values in (logs * self.live, self.live))
        return (logs - (sums / np.maximum(counts, 1)) @ member.mT) * self.live

    def deviations(self, gains: list[FloatArray]) -> FloatArray:
        """Each lane's log gains about its family's, apart from the standard degeneracies."""
        logs = pack(np.log(self.offsets * unpack(np.array(gains))), float)
        pairs = zip(self.blocks, self.centred(logs), strict=True)
        return np.array([remove_null(block.null, each) for block, each in pairs])

    def penalty(self, gains: list[FloatArray]) -> float:
        """-log prior."""
        squares = np.sum(self.deviations(gains) ** 2)
        return float(squares / self.width**2 + 2 * self._count * np.log(self.width))

    def updated(
        self, gains: list[FloatArray], patterns: ComplexArray, noise: float
    ) -> "Steadiness":
        """A new width: the gains' scatter apart from the `patterns` that the beams leave free.

        It stays above the gains' own `noise`, below which it would add nothing but stiffness.
        """
        return replace(self, width=max(self._scatter(gains, patterns), noise, LEAST_CHANGE))

    @property
    def _count(self) -> float:
        member = np.eye(self.kin.max() + 1)[self.kin][:, None]
        return float(np.maximum((self.live @ member).sum(axis=0) - 1, 0).sum())

    def _scatter(self, gains: list[FloatArray], patterns: ComplexArray) -> float:
        deviations = self.deviations(gains).reshape(len(gains), -1, LANES)
        basis = np.linalg.qr(np.ascontiguousarray(patterns.T).view(float).T)[0]
        rest = deviations - basis @ (basis.T @ deviations)
        return float(
            np.sqrt(np.sum(rest**2) / max(self._count * (1 - basis.shape[1] / len(basis)), 1))
        )
