"""Match a rough sky to the sample: its phase slope, its scale, and how far to trust it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.gains.fitting import with_true_slope
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.parallel import thread_map
from hera_gencal.redcal.snapshot.spectra import visibility_power
from hera_gencal.sky.known import KnownSky
from hera_gencal.sky.prior import SkyPrior
from hera_gencal.terms.beams.fit.sample import Part, Sample
from hera_gencal.terms.beams.models.fiducial import Fiducial
from hera_gencal.terms.beams.models.template import TemplateModel
from hera_gencal.terms.beams.readout.uncertainty import MIN_SKIES
from hera_gencal.terms.beams.sky_mean import block_cells, frame_factors, sun_flux, with_sky_mean

logger = logging.getLogger(__name__)

SIZES = (1.0, 0.87, 0.75)  # of an aperture; HERA's dishes have the main lobe of about 0.85
SCOUT_BLOCKS = 6  # enough to rank the beams


class Proof(NamedTuple):
    """What makes a match more than chance: standard errors, where each group under each distinct
    sky is one chance, and the share of the power that it explains. `credit` multiplies that share
    when matches are ranked. The best `spent` skies do not count, if there are several."""

    significance: float
    explained: float
    credit: float
    spent: int


# Some slope lays any one bright source on another, so the sky that chose it is no evidence. Even
# so, at the best of all slopes a wrong sky or beam has explained 4%.
GIVEN_SLOPE, SEARCHED_SLOPE = Proof(3.5, 0.01, 2.0, 0), Proof(7.0, 0.05, 1.0, 1)


@dataclass(frozen=True, eq=False)
class Match:
    """How the sky fits through the beam of `model`, and whether that `is_real` or may be chance."""

    model: TemplateModel
    prior: SkyPrior
    is_real: bool
    merit: float


def best_match(
    sample: Sample,
    sky: KnownSky,
    fiducials: Sequence[Fiducial],
    frames: Sequence[ReferenceGains],
    threads: int,
) -> Match:
    """The match through the one of `fiducials` that explains most, at the size that suits it.

    A dish's lit part is smaller than the dish, so a beam that is only an aperture is also shrunk.
    `frames` are the gains with each phase slope that may be the true one.
    """
    trials = [
        replace(fiducial, half_width=size * fiducial.half_width)
        for fiducial in fiducials
        for size in (SIZES[:1] if fiducial.field.size else SIZES)
    ]
    models = [TemplateModel(1, each, sample.layout.lattice) for each in trials]
    few = sample.thinned(SCOUT_BLOCKS)
    best = max((_match(few, sky, model, frames, threads) for model in models), key=_rank)
    return best if few is sample else _match(sample, sky, best.model, frames, threads)


def with_sky(sample: Sample, match: Match, threads: int) -> Sample:
    """`sample` with the sky's mean in its blocks."""

    def add(part: Part) -> Part:
        block = with_sky_mean(part.block, part.redcal, match.prior, match.model, part.freq)
        return replace(part, block=block)

    return replace(sample, parts=thread_map(add, sample.parts, threads))


def _match(
    sample: Sample,
    sky: KnownSky,
    model: TemplateModel,
    frames: Sequence[ReferenceGains],
    threads: int,
) -> Match:
    """Find the slope and the scales at which `sky` best predicts redcal's visibilities."""
    parts, layout = sample.parts, sample.layout
    cells = thread_map(lambda p: block_cells(p.block, sky, model, p.freq, False), parts, threads)
    models = np.concatenate(cells, axis=-1)[:, :, 0].astype(complex)
    freqs = np.concatenate([part.block.freqs for part in parts])
    nodes, node = np.unique(
        np.repeat([p.freq for p in parts], len(freqs) // len(parts)), return_inverse=True
    )
    shape = visibility_power(sample.spectra, layout)

    def observed(frame: ReferenceGains) -> ComplexArray:
        factors = np.hstack([frame_factors(part.block, part.redcal, frame) for part in parts])
        return ratio(np.hstack([p.redcal.vis for p in parts]) * factors.conj(), abs(factors) ** 2)

    vis, seen = observed(frames[0]), np.hstack([_reliability(part, shape) for part in parts])
    weights = seen / shape[:, None]
    # The bandpass is unknown, so the data's level at each node is put on the model.
    powers = (np.bincount(node, (weights * abs(x) ** 2).sum(0)) for x in (vis, models[:2].sum(0)))
    levels = np.sqrt(ratio(*powers))
    models[:2] *= levels[node]
    weights = ratio(weights, (weights * np.abs(vis) ** 2).sum(axis=0))  # each snapshot counts alike
    skies = sample.skies.ravel()

    def under(frame: ReferenceGains, proof: Proof) -> Match:
        vis, scales = observed(frame), np.zeros(2)
        for _ in range(3):
            rest = vis - np.tensordot(scales, models[:2], 1)
            sun = models[2] * sun_flux(rest, models[2], weights)
            design, rest = (np.sqrt(weights) * x for x in (models[:2], vis - sun))
            scales = nnls(design.reshape(2, -1).view(float).T, rest.ravel().view(float))[0]
        known = np.tensordot(scales, models[:2], 1) + sun
        left, whole = ((weights * np.abs(x) ** 2).sum() for x in (vis - known, vis))
        prior = SkyPrior(sky, frame, nodes, np.outer(scales, levels), float(1 - left / whole))
        overlaps = (weights * vis * known.conj()) @ (skies[:, None] == np.unique(skies))
        if sample.n_skies >= MIN_SKIES:
            overlaps = overlaps[:, np.argsort(-overlaps.real.sum(axis=0))[proof.spent :]]
        significance = overlaps.real.sum() / (np.linalg.norm(overlaps) / np.sqrt(2) + 1e-300)
        beam = f"{model.fiducial.source}, {model.fiducial.half_width:.1f} m"
        logger.debug("%s: the sky explains %.3f, %.1f sigma", beam, prior.explained, significance)
        is_real = significance > proof.significance and prior.explained > proof.explained
        return Match(model, prior, bool(is_real), proof.credit * prior.explained)

    # A coarse map can be far off where the sources are right, so they also get a search alone.
    sizes = np.sqrt((weights * np.abs(models) ** 2).sum(axis=(1, 2)))
    guides = np.tensordot(ratio(np.array([[1.0, 1, 1], [1, 0, 1]]), sizes), models, 1)
    searched = [with_true_slope(frames[0], weights * vis * x.conj(), layout, freqs) for x in guides]
    found = [under(frame, GIVEN_SLOPE) for frame in frames]
    return max(found + [under(frame, SEARCHED_SLOPE) for frame in searched], key=_rank)


def _rank(match: Match) -> tuple[bool, float]:
    return match.is_real, match.merit


def _reliability(part: Part, shape: FloatArray) -> FloatArray:
    """The share of each group's power that is sky and not noise, and 0 without data."""
    power = part.redcal.level(shape) * shape[:, None]
    return (part.redcal.variance > 0) * power / (power + part.redcal.variance)
