"""Visibilities for the groups that `--min_bl_cut` and `--max_bl_cut` keep out of the solve."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.pipeline.calibrate.solving import Solution
from hera_gencal.pipeline.means import group_means
from hera_gencal.pipeline.reader import Reader, blank
from hera_gencal.pipeline.resources.budget import Budget, Tile

# Tiles for which there must be room: the model's gains and products are in double precision.
ROOM = 4


def average_cut_groups(
    reader: Reader, cut: Layout, solutions: Mapping[str, Solution]
) -> Iterator[tuple[Tile, ComplexArray, FloatArray, ComplexArray | None]]:
    """Each tile's calibrated group means and nsamples, and their model if that is to be written."""
    data, job = reader.observation, replace(reader.job, layout=cut)
    for tile in Budget(job, data).tiles([None], ROOM, 1, 1):
        solution = solutions[tile.pol]
        gains, solved = solution.gains[tile.where], solution.solved[tile.where]
        if not solved.any():
            continue
        raw = data.read(cut, [tile.pol], tile.times, tile.channels)[tile.pol]
        means, nsamples = group_means(data, tile, raw, cut, gains, solved)
        model = None
        if job.settings.write_model:
            model = gains[cut.ant1] * gains[cut.ant2].conj() * means[cut.group]
            blank(model, cut, ~solved)
        yield tile, means, nsamples, model
