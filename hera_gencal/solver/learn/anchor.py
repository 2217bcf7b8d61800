"""Match a rough sky to the sample: its phase slope, its scale, and how far to trust it."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.models.frame import GainCurves
from hera_gencal.models.sky.known import KnownSky
from hera_gencal.models.sky.prior import SkyPrior
from hera_gencal.models.template import TemplateModel
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.parallel import thread_map
from hera_gencal.solver.learn.frame import with_true_slope
from hera_gencal.solver.learn.sample import Part, Sample
from hera_gencal.solver.snapshot.sky_mean import block_cells, frame_factors, sun_flux, with_sky_mean
from hera_gencal.solver.snapshot.spectra import visibility_power

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Anchored:
    """The sample with the sky's mean in its blocks. `significance` is that of the match, in
    standard errors; each group under each distinct sky is one chance."""

    sample: Sample
    prior: SkyPrior
    significance: float


def anchor_sky(
    sample: Sample, sky: KnownSky, model: TemplateModel, curves: GainCurves, threads: int
) -> Anchored:
    """Find the slope and the scales at which `sky` best predicts redcal's visibilities."""
    parts, layout = sample.parts, sample.layout
    cells = thread_map(lambda p: block_cells(p.block, sky, model, p.freq), parts, threads)
    units = [model.tensor(part.freq)[0, 0, 0].real for part in parts]
    models = np.concatenate([c[:, :, 0] * unit for c, unit in zip(cells, units, strict=True)], -1)
    freqs = np.concatenate([part.block.freqs for part in parts])
    nodes, node = np.unique(
        np.repeat([p.freq for p in parts], len(freqs) // len(parts)), return_inverse=True
    )
    shape = visibility_power(sample.spectra, layout)

    def observed(frame: GainCurves) -> ComplexArray:
        factors = np.hstack([frame_factors(part.block, part.redcal, frame) for part in parts])
        return ratio(np.hstack([p.redcal.vis for p in parts]) * factors.conj(), abs(factors) ** 2)

    vis, seen = observed(curves), np.hstack([_reliability(part, shape) for part in parts])
    weights = seen / shape[:, None]
    # The bandpass is unknown, so the data's level at each node is put on the model.
    powers = (np.bincount(node, (weights * abs(x) ** 2).sum(0)) for x in (vis, models[:2].sum(0)))
    levels = np.sqrt(ratio(*powers))
    models[:2] *= levels[node]
    weights = ratio(
        weights, (weights * np.abs(vis) ** 2).sum(axis=0)
    )  # every snapshot counts alike

    sizes = np.sqrt((weights * np.abs(models) ** 2).sum(axis=(1, 2)))
    total = np.tensordot(ratio(np.ones(len(sizes)), sizes), models, 1)
    frame = with_true_slope(curves, weights * vis * total.conj(), layout, freqs)
    vis, scales = observed(frame), np.zeros(2)
    for _ in range(3):
        sun = models[2] * sun_flux(vis - np.tensordot(scales, models[:2], 1), models[2], weights)
        design, rest = (np.sqrt(weights) * x for x in (models[:2], vis - sun))
        scales = nnls(design.reshape(2, -1).view(float).T, rest.ravel().view(float))[0]
    known = np.tensordot(scales, models[:2], 1)
    left, whole = ((weights * np.abs(x) ** 2).sum() for x in (vis - known - sun, vis))
    prior = SkyPrior(sky, frame, nodes, np.outer(scales, levels), float(1 - left / whole))

    skies = sample.skies.ravel()
    overlaps = (weights * vis * (known + sun).conj()) @ (skies[:, None] == np.unique(skies))
    significance = overlaps.real.sum() / (np.linalg.norm(overlaps) / np.sqrt(2) + 1e-300)
    logger.debug("sky: scales %s, explains %.2f, %.1f sigma", scales, prior.explained, significance)
    parts = [
        replace(p, block=with_sky_mean(p.block, p.redcal, prior, model, p.freq, own))
        for p, own in zip(parts, cells, strict=True)
    ]
    return Anchored(replace(sample, parts=parts), prior, float(significance))


def _reliability(part: Part, shape: FloatArray) -> FloatArray:
    """The share of each group's power that is sky and not noise, and 0 without data."""
    power = part.redcal.level(shape) * shape[:, None]
    return (part.redcal.variance > 0) * power / (power + part.redcal.variance)
