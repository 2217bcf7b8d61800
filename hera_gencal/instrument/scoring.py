"""Judge fits on the baselines that they never saw, with the solver that will use them."""

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray
from hera_gencal.numerics.lanes import LANES
from hera_gencal.numerics.parallel import thread_map
from hera_gencal.redcal.snapshot import kernels
from hera_gencal.redcal.snapshot.descent import CLOSE, descend
from hera_gencal.redcal.snapshot.sky_step import group_means
from hera_gencal.redcal.snapshot.spectra import Means
from hera_gencal.terms.beams.fit.sample import Part, Sample
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.snapshot import solve_with_beams

logger = logging.getLogger(__name__)

# Times the median chi-squared. A bright source through unlike dishes stays below this.
GROSS = 300.0
SIGNIFICANCE = 2.0  # standard errors by which a fit must beat its rival
MIN_HIDDEN, MIN_SAMPLES = 8, 100  # fewer baselines or samples give no usable standard error
MAX_SAMPLES = 20_000  # more would not change a verdict


@dataclass(frozen=True, eq=False)
class Score:
    """Sums of chi-squared and counts of samples, for each hidden baseline."""

    sums: FloatArray
    counts: FloatArray

    @property
    def mean(self) -> float:
        """Chi-squared per sample."""
        return float(self.sums.sum() / max(self.counts.sum(), 1))

    @property
    def can_judge(self) -> bool:
        """Whether there are enough hidden data for a verdict."""
        return bool(self.counts.sum() >= MIN_SAMPLES and (self.counts > 0).sum() >= MIN_HIDDEN)

    def beats(self, other: "Score") -> bool:
        """Whether this is lower than `other` by more than chance.

        A baseline's errors persist from snapshot to snapshot, so baselines are the unit of chance.
        Their misfits span decades, so each is compared by its own ratio.
        """
        if not (self.can_judge and self.mean < other.mean):
            return False
        gains = self.counts * np.log((other.sums + 1e-30) / (self.sums + 1e-30))
        error = np.linalg.norm(gains - gains.sum() * self.counts / self.counts.sum())
        return bool(gains.sum() > SIGNIFICANCE * error)


@dataclass(frozen=True, eq=False)
class Trials:
    """A sample split in two: `training` lacks the `hidden` baselines."""

    whole: Sample
    training: Sample
    hidden: BoolArray
    threads: int

    def score(self, fit: BeamFit | None) -> Score:
        """The held-out chi-squared of `fit`, or of redcal.

        Each block counts in units of redcal's misfit there, so a band of crosstalk cannot rule.
        Samples that redcal misses grossly are interference, and count for no candidate.
        """
        redcal, clean, limit = self._redcal
        chisq = redcal if fit is None else np.minimum(self._chisq(fit)[0], limit)
        return Score(np.where(clean, chisq, 0).sum(axis=1, dtype=float), clean.sum(axis=1))

    @cached_property
    def _redcal(self) -> tuple[FloatArray, BoolArray, float]:
        chisq, present = self._chisq(None)
        limit = GROSS * float(np.median(chisq[present])) if present.any() else 0.0
        if lost := np.count_nonzero(present & (chisq > limit)):
            message = "the beams' held-out test sets aside %d of %d samples as interference"
            logger.info(message, lost, present.sum())
        return chisq, present & (chisq <= limit), limit

    def _chisq(self, fit: BeamFit | None) -> tuple[FloatArray, BoolArray]:
        """Of each hidden baseline in each snapshot, and where it can be predicted."""

        def judge(parts: tuple[Part, Part]) -> tuple[FloatArray, BoolArray]:
            whole, part = parts
            block = part.block
            state = descend(block, None, group_means(block, part.redcal.gains), CLOSE).state
            predictable = (state.factor.cell_variance > 0)[block.layout.group[self.hidden]]
            if fit is not None:
                state = solve_with_beams(block, Means.of(state), fit, part.freq).descent.state
            weights = whole.block.weights * whole.trust * np.float32(usual / part.noise_scale)
            weights = kernels.calibrate(state.wiring, block.vis, weights, state.sloped_gains)[1]
            chisq = kernels.squared(weights, state.residual)[self.hidden]
            present = (whole.block.weights[self.hidden] > 0) & predictable
            return np.nan_to_num(chisq, nan=np.inf), present

        most = -(-MAX_SAMPLES // (LANES * max(self.hidden.sum(), 1)))
        pairs = list(
            zip(*(s.thinned(most).parts for s in (self.whole, self.training)), strict=True)
        )
        usual = np.median([part.noise_scale for _, part in pairs])
        chisq, present = zip(*thread_map(judge, pairs, self.threads), strict=True)
        return np.hstack(chisq), np.hstack(present)
