"""One tile's calibrated group means and their noise, for `run` and `apply` alike."""

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.geometry.layout import Layout
from hera_gencal.io.read.data.visibilities import Observation
from hera_gencal.numerics.iterative import ratio
from hera_gencal.pipeline.resources.budget import Tile
from hera_gencal.redcal.averaging import Antennas, Runs, calibrated_means


def feed_of(
    data: Observation, tile: Tile, numbers: IntArray, gains: ComplexArray, live: BoolArray
) -> Antennas:
    """The antennas `numbers` in a tile of a parallel hand, with their noise where `live`."""
    precision, measured = np.zeros(gains.shape), np.zeros(gains.shape, bool)
    present = np.isin(numbers, data.antennas)
    places = np.searchsorted(data.antennas, numbers[present])
    precision[present] = data.inverse_powers(*tile)[places] * live[present]
    precision *= np.sqrt(np.outer(data.integration_times, data.channel_widths)[tile.where])
    measured[present] = data.has_autos(*tile)[places]
    # The mean autocorrelation is of the measured ones. Where there is none, estimates serve.
    counted = precision > 0
    counted &= measured | ~(counted & measured).any(axis=0)
    noise = ratio(counted.astype(float), precision * np.abs(gains) ** 2)
    return Antennas(gains, precision, ratio(noise.sum(axis=0), counted.sum(axis=0)))


def group_means(
    observation: Observation,
    tile: Tile,
    data: Snapshots,
    layout: Layout,
    gains: ComplexArray,
    solved: BoolArray,
) -> tuple[ComplexArray, FloatArray]:
    """The calibrated mean of each group of `data`, and its effective nsample."""
    feed = feed_of(observation, tile, layout.antennas, gains, solved)
    feed = feed._replace(precision=feed.precision > 0)  # the data's weights hold the rest of it
    runs = Runs.of(layout.ant1, layout.ant2, layout.group_start[:-1], layout.group_start[1:])
    return calibrated_means(runs, data.vis, data.weights, feed, feed)
