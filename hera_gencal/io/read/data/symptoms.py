"""Name what is wrong with a file's raw samples, from a few of its rows."""

import numpy as np

from hera_gencal.arrays import BoolArray
from hera_gencal.io.read.data.sources import Block
from hera_gencal.io.read.data.visibilities import Observation

PROBED_ROWS = 64  # these faults fill a whole file, so a few rows show them
NEGATIVE_SHARE = 0.4  # a difference is negative half the time; a power only where it overflows


def is_difference(observation: Observation, pol: str) -> bool:
    """Whether the autocorrelations take either sign, as in the correlator's `.diff.` files."""
    header = observation.samples.header
    block = _probe(observation, pol, header.ant1 == header.ant2)
    if block is None:
        return False
    powers = np.where(block.flags, 0, block.parts[..., 0])
    negative, counts = (powers < 0).sum(axis=1), (powers != 0).sum(axis=1)
    shares = negative[counts > 0] / counts[counts > 0]
    return len(shares) > 0 and bool(NEGATIVE_SHARE < np.median(shares) < 1 - NEGATIVE_SHARE)


def why_weightless(observation: Observation, pol: str) -> str | None:
    """Why unflagged cross-correlations have no weight, if that is so."""
    header = observation.samples.header
    block = _probe(observation, pol, header.ant1 != header.ant2)
    if block is None or block.flags.all():
        return None
    if not (block.nsamples[~block.flags] > 0).any():
        return "its nsample is 0, which gives the data no weight; set nsample_array to 1"
    parts = block.parts[~block.flags]
    if not (np.isfinite(parts).all(axis=1) & parts.any(axis=1)).any():
        return "its visibilities are zero or not finite"
    return None


def _probe(observation: Observation, pol: str, among: BoolArray) -> Block | None:
    """Some of the rows `among`, with every channel and without the axis of polarizations."""
    samples, rows = observation.samples, np.flatnonzero(among)
    if not len(rows):
        return None
    rows = rows[:: -(-len(rows) // PROBED_ROWS)]
    column = samples.pol_columns[[observation.pols.index(pol)]]
    pieces = samples.source.blocks(rows, np.arange(len(observation.freqs)), column)
    parts = [[array[0, piece.rows] for array in piece.block] for piece in pieces]
    return Block(*map(np.concatenate, zip(*parts, strict=True)))
