"""Give a block the prior mean of its cells, in its own units and with its own degeneracies."""

from dataclasses import replace

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.lanes import LANES, pack, unpack
from hera_gencal.redcal.snapshot.block import Block
from hera_gencal.redcal.snapshot.spectra import Means
from hera_gencal.sky.known import KnownSky
from hera_gencal.sky.prior import PARTS, SkyPrior, predict_cells
from hera_gencal.terms.beams.models.base import BeamModel
from hera_gencal.terms.beams.models.template import N_SLOTS, TemplateModel

SUN_SIGNIFICANCE = 6.0  # squared standard errors below which its free flux fades to nothing


def block_cells(
    block: Block, sky: KnownSky, model: BeamModel, freq: float, whole: bool = True
) -> ComplexArray:
    """What the sky predicts in each used lane, (part, group, slot, LANES)."""
    assert isinstance(model, TemplateModel) and block.clock is not None
    vectors = block.layout.group_vectors
    cells = np.zeros((len(PARTS), len(vectors), N_SLOTS if whole else 1, LANES), np.complex64)
    for time in np.unique(block.times[block.used]):
        lanes = np.flatnonzero(block.used & (block.times == time))
        axes = block.clock, time, block.freqs[lanes], freq, whole
        cells[..., lanes] = predict_cells(sky, model, vectors, *axes)
    return cells


def frame_factors(block: Block, redcal: Means, frame: ReferenceGains) -> ComplexArray:
    """Each group's visibility in the block, over that of data divided by `frame`."""
    layout, first = block.layout, block.layout.group_start[:-1]
    live = block.live & (frame.known > 0)[:, None]
    ratios = np.where(live, frame.at(block.freqs) / (block.base * unpack(redcal.gains)), 1)
    pure = ratios * np.exp(-aligned_logs(layout, ratios, live)) * live
    counts = np.add.reduceat((live[layout.ant1] & live[layout.ant2]).astype(float), first)
    sums = np.add.reduceat(pure[layout.ant1] * pure[layout.ant2].conj(), first)
    return ratio(sums, counts) * block.scale


def with_sky_mean(
    block: Block,
    redcal: Means,
    prior: SkyPrior,
    model: BeamModel,
    freq: float,
) -> Block:
    """`block` with the mean that `prior` gives."""
    cells = block_cells(block, prior.sky, model, freq)
    factors = frame_factors(block, redcal, prior.frame).astype(np.complex64)[:, None]
    sources, diffuse = prior.scales_at(block.freqs).astype(np.float32)
    mean = (sources * cells[0] + diffuse * cells[1]) * factors
    if cells[2].any():
        sun, unit = cells[2] * factors, model.tensor(freq)[0, 0, 0].real
        mean += sun * sun_flux(redcal.vis / unit - mean[:, 0], sun[:, 0], redcal.variance > 0)
    return replace(block, sky_mean=pack(mean.reshape(-1, LANES), block.dtype))


def sun_flux(rest: ComplexArray, sun: ComplexArray, weights: FloatArray) -> FloatArray:
    """In each lane, the flux that best fits `sun` to the `rest` of the visibilities."""
    size, overlap = (weights * np.abs(sun) ** 2).sum(0), (weights * sun.conj() * rest).real.sum(0)
    flux = ratio(np.maximum(overlap, 0), size)
    left = (weights * np.abs(rest - flux * sun) ** 2).sum(axis=0)
    score = ratio(2 * flux**2 * size * np.count_nonzero(weights, axis=0), left + 1e-9 * size)
    return flux * score**2 / (score**2 + SUN_SIGNIFICANCE**2)
