"""Judge fits on the baselines that they never saw, with the solver that will use them."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.models.fit import BeamFit
from hera_gencal.numerics.lanes import LANES
from hera_gencal.numerics.parallel import thread_map
from hera_gencal.solver.learn.sample import Part, Sample
from hera_gencal.solver.snapshot import kernels
from hera_gencal.solver.snapshot.descent import CLOSE, descend
from hera_gencal.solver.snapshot.sky_step import group_means
from hera_gencal.solver.snapshot.snapshot import solve_with_beams
from hera_gencal.solver.snapshot.spectra import Means

SIGNIFICANCE = 2.0  # standard errors by which a fit must beat redcal
MIN_HIDDEN = 8
MIN_SAMPLES = 100
MAX_SAMPLES = 10_000  # in one band; more would not change a verdict


@dataclass(frozen=True, eq=False)
class Score:
    """Sums of chi-squared and counts of samples, for each band and hidden baseline."""

    sums: FloatArray
    counts: FloatArray

    @property
    def means(self) -> FloatArray:
        """Chi-squared per sample in each band, or NaN."""
        counts = self.counts.sum(axis=1)
        return self.sums.sum(axis=1) / np.where(counts > 0, counts, np.nan)

    @property
    def can_judge(self) -> BoolArray:
        """The bands with enough hidden data for a verdict."""
        enough = self.counts.sum(axis=1) >= MIN_SAMPLES
        return np.asarray(enough & ((self.counts > 0).sum(axis=1) >= MIN_HIDDEN))

    def beats(self, other: "Score") -> BoolArray:
        """The bands in which this is lower than `other` by more than chance.

        A baseline's errors persist from snapshot to snapshot, so baselines are the unit of chance.
        """
        gains = other.sums - self.sums
        share = self.counts / np.maximum(self.counts.sum(axis=1, keepdims=True), 1)
        total = gains.sum(axis=1)
        error = np.linalg.norm(gains - total[:, None] * share, axis=1)
        return np.asarray(self.can_judge & (total > SIGNIFICANCE * error))


@dataclass(frozen=True, eq=False)
class Trials:
    """A sample split in two: `training` lacks the `hidden` baselines. `bands` places each block."""

    whole: Sample
    training: Sample
    hidden: BoolArray
    bands: IntArray
    n_bands: int
    threads: int

    def score(self, fit: BeamFit | None) -> Score:
        """The held-out chi-squared of `fit`, or of redcal."""

        def judge(parts: tuple[Part, Part]) -> tuple[FloatArray, FloatArray]:
            whole, part = parts
            block = part.block
            state = descend(block, None, group_means(block, part.redcal.gains), CLOSE).state
            predictable = (state.factor.cell_variance > 0)[block.layout.group[self.hidden]]
            if fit is not None:
                state = solve_with_beams(block, Means.of(state), fit, part.freq).descent.state
            weights = whole.block.weights * whole.trust
            weights = kernels.calibrate(state.wiring, block.vis, weights, state.sloped_gains)[1]
            chisq = kernels.squared(weights, state.residual)[self.hidden] * predictable
            present = (whole.block.weights[self.hidden] > 0) & predictable
            return np.nan_to_num(chisq, nan=np.inf).sum(axis=1, dtype=float), present.sum(axis=1)

        most = -(-MAX_SAMPLES // (LANES * max(self.hidden.sum(), 1)))
        kept: list[int] = []
        for band in range(self.n_bands):
            members = np.flatnonzero(self.bands == band)
            kept.extend(members[:: max(len(members) // most, 1)])
        pairs = [(self.whole.parts[k], self.training.parts[k]) for k in kept]
        totals = np.zeros((self.n_bands, 2, int(self.hidden.sum())))
        np.add.at(totals, self.bands[kept], np.array(thread_map(judge, pairs, self.threads)))
        return Score(totals[:, 0], totals[:, 1])
