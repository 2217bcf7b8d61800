"""The prior of a block's cells that the night's map gives.

Without it, gains could move along the beams' own patterns while the cells make up for it: under
one bright source, a mispointed dish looks just like a weak one.
"""

from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.numerics.iterative import ratio
from hera_gencal.redcal.snapshot.block import Block
from hera_gencal.redcal.snapshot.spectra import Means, visibility_power
from hera_gencal.sky.neighbours import neighbours_of, pixel_powers
from hera_gencal.sky.slope import matching_slopes
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.models.patterns import PatternModel

SAME_GROUP = 1.0  # metres
NEIGHBOURS_MISS = 0.12  # of a cell's power: the uv plane is sampled only once a dish's width


class CellPrior(NamedTuple):
    """The cells' `mean` (group, slot, lane), and the `share` (group, slot) of their power that it
    leaves unknown. Both allow for the `trust` that the map has earned in this block."""

    mean: ComplexArray
    share: FloatArray
    trust: float


def map_prior(block: Block, redcal: Means, fit: BeamFit, freq: float) -> CellPrior | None:
    """The prior in the block's units and with its phase slopes, if the map covers the block.

    It counts only as far as the map matches the block's own short groups.
    """
    if fit.sky_map is None or fit.unexplained is None or block.clock is None:
        return None
    times = np.unique(block.times[block.used])
    priors = [x for time in times if (x := _at_time(block, redcal, fit, freq, time)) is not None]
    if len(priors) < max(len(times), 1):
        return None
    means, shares, trusts = zip(*priors, strict=True)
    return CellPrior(np.sum(means, axis=0), np.mean(shares, axis=0), float(np.mean(trusts)))


def _at_time(block: Block, redcal: Means, fit: BeamFit, freq: float, time: int) -> CellPrior | None:
    """The prior of the lanes of one `time`. Its mean is 0 in the others."""
    sky, layout, used = fit.sky_map, block.layout, block.used & (block.times == time)
    assert (
        sky and block.clock and fit.unexplained is not None and isinstance(fit.model, PatternModel)
    )
    scan, vectors = sky.scan(block.clock), layout.group_vectors
    patch, serves = sky.nearest_patch(scan, time, freq)
    gaps = np.abs(vectors @ [1, 1j] - np.r_[patch.vectors, -patch.vectors] @ [[1], [1j]])
    seen = (redcal.variance > 0) & used
    mapped = np.flatnonzero((gaps.min(axis=0) < SAME_GROUP) & seen.any(axis=1))
    if not serves or len(mapped) < 3:
        return None

    local, flux, slots = patch.field(scan, time, freq, fit.model.expansion(freq).slots)
    scaled = vectors[mapped, None] * (block.freqs / freq)[:, None]
    fringes = scan.fringes(time, local, scaled.reshape(-1, 2), freq)
    cells = (fringes @ (slots * flux[:, None])).reshape(len(mapped), len(used), -1).mT
    vis = redcal.vis * seen
    slopes, scales, misfits = matching_slopes(
        vis[mapped], redcal.variance[mapped], cells[:, 0], vectors[mapped]
    )
    turns, trust = np.exp(1j * vectors @ slopes), 1 - float(np.median(misfits[used]))

    shape = visibility_power(fit.spectra, layout)
    variance = ratio((redcal.variance * seen).sum(axis=1), seen.sum(axis=1))
    usual = np.median(shape)
    noise = (shape / usual - 1).clip(0) + variance / (usual * redcal.level(shape))
    near = neighbours_of(layout, sky.diameter)
    filters = near.filters(
        np.where(seen.any(axis=1), noise, 1e6),
        scan.fringes(time, local, near.offsets, freq),
        pixel_powers(flux, slots),
    )
    mean = filters @ near.around(vis * turns.conj())
    mean[mapped] = cells * scales
    missing = NEIGHBOURS_MISS + noise / (1 + noise)
    share = np.repeat(missing[:, None].clip(0, 1), mean.shape[1], axis=1)
    share[mapped] = fit.unexplained[fit.model.slot_classes]
    share[:, 0] = 1
    return CellPrior(trust * mean * turns[:, None] * used, 1 - trust * (1 - share), trust)
