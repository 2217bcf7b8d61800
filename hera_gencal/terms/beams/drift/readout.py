"""What one band's fit has found: the patterns' weights, the read-out, and their error bars."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray
from hera_gencal.terms.beams.drift.band import MappedSample
from hera_gencal.terms.beams.drift.fit import BandFit
from hera_gencal.terms.beams.drift.problem import Unknowns
from hera_gencal.terms.beams.models.patterns import PEAK, WHOLE_LOBE

N_DRAWS = 16  # from the posterior, which give its width to a sixth


class BandResult(NamedTuple):
    """The model's parameters in each channel, `weights` (antenna, parameter, channel), with their
    `errors`. The `readout` (antenna, 5) has errors of this band's `own`, and `common` ones.

    For each class of cells, `power` is over the visibility's, and the map leaves a share of it
    `unexplained`. `noise`, `evidence` and `dof` are as in `BeamFit`.
    """

    weights: FloatArray
    errors: FloatArray
    readout: FloatArray
    own: FloatArray
    common: FloatArray
    power: FloatArray
    unexplained: FloatArray
    noise: FloatArray
    evidence: float
    dof: float


def summarise(band: MappedSample, fit: BandFit, halves: Sequence[BandFit] = ()) -> BandResult:
    """The errors add the posterior's to what fits to two `halves` of the data show.

    The halves differ by twice the error of the whole. A distorted beam has no one pointing, so the
    read-out's errors also hold the difference between that of its peak and of its whole main lobe.
    """
    model, freqs, live = band.model, band.sample.data.freqs, fit.live

    def figures(unknowns: Unknowns, focus: float = PEAK) -> tuple[FloatArray, FloatArray]:
        patterns = np.ascontiguousarray(np.moveaxis(unknowns.patterns @ fit.data.spectra.T, -1, 0))
        weights = patterns.view(float)
        values = np.mean(
            [model.physical(w, f, focus) for w, f in zip(weights, freqs, strict=True)], axis=0
        )
        return np.moveaxis(weights, 0, -1), (values - values[live].mean(axis=0))[:, :5]

    found, draws = figures(fit.unknowns), [figures(x) for x in fit.draws(N_DRAWS)]
    variances = [
        np.mean([(draw[k] - x) ** 2 for draw in draws], axis=0) for k, x in enumerate(found)
    ]
    if halves:
        pairs = zip(*(figures(half.unknowns) for half in halves), strict=True)
        for variance, (early, late) in zip(variances, pairs, strict=True):
            variance += _pooled((early - late) / 2, live)
    variances[1] += _pooled(figures(fit.unknowns, WHOLE_LOBE)[1] - found[1], live)
    # A pointing is the slope of the beam's logarithm times the square of its width.
    east, north, skew = 2 * band.width_errors
    common = np.abs(found[1]) * [east, north, 0, 0, (east + north) / 2]
    common[:, :2] = np.hypot(common[:, :2], skew * found[1][:, [1, 0]])

    classes = model.slot_classes == np.unique(model.slot_classes)[:, None]
    missing = fit.variances.cells
    power = np.mean(np.abs(fit.data.cells @ fit.filter) ** 2, axis=(0, 3)) + missing
    power[:, 0] = np.mean(np.abs(fit.cells[:, :, 0]) ** 2, axis=(0, 2))
    shares = [
        np.median(x, axis=0) @ classes.T / classes.sum(axis=1)
        for x in (power / power[:, :1], missing / power[:, :1])
    ]
    return BandResult(
        found[0],
        np.sqrt(variances[0]),
        found[1],
        np.sqrt(variances[1]),
        common,
        shares[0],
        np.minimum(shares[1] / shares[0], 1),
        np.median(fit.variances.noise, axis=1),
        *fit.evidence(),
    )


def _pooled(differences: FloatArray, live: BoolArray) -> FloatArray:
    """Each antenna's square is one draw, so half of it is replaced by the mean over antennas."""
    return (differences**2 + np.mean(differences[live] ** 2, axis=0)) / 2
