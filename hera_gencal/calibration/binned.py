"""Solve each snapshot by redcal, and the beams' change on the means of its bin."""

from dataclasses import replace

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, Snapshots
from hera_gencal.calibration.bins import Bins
from hera_gencal.calibration.gains import GainSolution, solve_gains
from hera_gencal.calibration.sky import SkySolution, solve_sky
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.numerics.iterative import ratio
from hera_gencal.redcal.snapshot.descent import CLOSER
from hera_gencal.redcal.snapshot.quality import reduced_chisq


def solve_binned(
    data: Snapshots,
    layout: Layout,
    start: ComplexArray,
    beams: Instrument,
    bins: Bins,
    threads: int,
) -> tuple[GainSolution, SkySolution]:
    """What `solve_gains` gives and fills in, with the beams solved once in each of `bins`."""
    grid, dtype = data.vis.shape[1:], data.vis.dtype
    sky = SkySolution.empty(layout, grid, dtype)
    if bins.size == 1 or not beams.has_model:
        return solve_gains(data, layout, start, beams, threads=threads, sky=sky), sky
    fine = solve_gains(data, layout, start, threads=threads, sky=sky, goal=CLOSER)
    means, own = bins.means(data, layout, fine.gains, fine.solved, beams)
    after = SkySolution.empty(layout, own.shape[1:], dtype)
    found = solve_gains(means, layout, own, beams.at_depth(bins.size), threads=threads, sky=after)
    before = solve_sky(means, layout, found.redcal, threads=threads)

    def spread(values: FloatArray) -> FloatArray:
        return bins.spread(values, grid)

    # The beams take as much from the sum over a bin's snapshots as from the bin's mean.
    sums = sky.sums
    kept = 1 - ratio(before.sums - after.sums, bins.sums(sums))
    chisq, antenna_chisq = reduced_chisq(sums * spread(kept.clip(0)))
    sky = replace(sky, excess=spread(after.excess), support=spread(after.support))
    sky = replace(sky, chisq=chisq, antenna_chisq=antenna_chisq)
    counts = bins.sums(fine.modelled.astype(np.float32))
    return fine._replace(
        gains=fine.gains * np.where(fine.solved, spread(found.gains / found.redcal), 1),
        converged=fine.converged & spread(found.converged),
        modelled=fine.modelled & spread(found.modelled),
        variance=spread(found.variance * counts) * fine.solved,
        slope=spread(found.slope),
    ), sky
