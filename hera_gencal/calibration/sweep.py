"""Go through a grid of snapshots block by block, each with the beams of its channels."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.numerics.lanes import LANES
from hera_gencal.numerics.parallel import thread_map, useful_threads
from hera_gencal.redcal.snapshot.block import Block, gather_block
from hera_gencal.terms.beams.models.fit import BeamFit

BLOCK = LANES
# Hz. A block has the beams of its middle channel. `low_pass` then smooths the steps between blocks.
MAX_BLOCK_WIDTH = 8e6


def each_block(
    solve: Callable[[Block, BeamFit | None, int, slice], None],
    data: Snapshots,
    layout: Layout,
    gains: ComplexArray,
    beams: Instrument | None,
    threads: int,
) -> None:
    """Call `solve` on every block that has data, with the fit for the antennas of the core."""
    data = replace(
        data, vis=np.ascontiguousarray(data.vis), weights=np.ascontiguousarray(data.weights)
    )
    gains = np.broadcast_to(gains, (layout.n_antennas, *data.vis.shape[1:]))
    spans = list(channel_blocks(data.freqs, core_of(layout).layout, beams))

    def task(item: tuple[int, tuple[slice, BeamFit | None]]) -> None:
        time, (span, fit) = item
        channels = np.arange(span.start, span.stop)
        block = gather_block(data, layout, gains, np.full(len(channels), time), channels)
        if block.used.any():
            solve(block, fit, time, span)

    items = [(t, span) for span in spans for t in range(data.vis.shape[1])]
    thread_map(task, items, useful_threads(layout.n_baselines, threads))


def channel_blocks(
    freqs: FloatArray, layout: Layout, beams: Instrument | None
) -> Iterator[tuple[slice, BeamFit | None]]:
    """Runs of channels that share their beams, and the fit for the layout's antennas in each."""
    fits: list[BeamFit | None] = [None]
    band = np.zeros(len(freqs), int)
    if beams is not None:
        rows, band = beams.rows(layout.antennas), beams.band_index(freqs)
        placed = {label: fit.for_antennas(rows) for label, fit in beams.fits.items()}
        fits = [placed.get(each.label) for each in beams.bands]
    start = 0
    for stop in range(1, len(freqs) + 1):
        fit = fits[band[start]]
        if (
            stop % BLOCK == 0
            or stop == len(freqs)
            or fits[band[stop]] is not fit
            or (fit is not None and freqs[stop] > freqs[start] + MAX_BLOCK_WIDTH)
        ):
            yield slice(start, stop), fit
            start = stop
