"""Visibilities for the groups that `--min_bl_cut` and `--max_bl_cut` keep out of the solve."""

from collections.abc import Iterator, Mapping

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.calibration.sweep import BLOCK
from hera_gencal.geometry.layout import Layout
from hera_gencal.pipeline.calibrate.solving import Solution
from hera_gencal.pipeline.reader import Reader, blank
from hera_gencal.pipeline.resources.budget import Tile
from hera_gencal.redcal.seed.growth import sum_rows

BYTES_PER_SAMPLE = 160  # a visibility, its weight, its gains and their products, in double


def average_cut_groups(
    reader: Reader, cut: Layout, solutions: Mapping[str, Solution]
) -> Iterator[tuple[Tile, ComplexArray, FloatArray, ComplexArray | None]]:
    """The weighted mean of each group's calibrated baselines, as `redcal_run.py` gives them.

    With it come the count of those baselines, and their model if that is to be written.
    """
    for tile in _tiles(reader, cut):
        solution = solutions[tile.pol]
        gains, solved = solution.gains[tile.where], solution.solved[tile.where]
        if not solved.any():
            continue
        data = reader.observation.read(cut, [tile.pol], tile.times, tile.channels)[tile.pol]
        blank(data.weights, cut, ~solved)
        response = gains[cut.ant1] * gains[cut.ant2].conj()
        total = sum_rows(data.weights * np.abs(response) ** 2, cut.group, cut.n_groups)
        variance = np.divide(1, total, out=np.zeros_like(total), where=total > 0)
        means = sum_rows(data.weights * response.conj() * data.vis, cut.group, cut.n_groups)
        means *= variance
        model = None
        if reader.job.settings.write_model:
            model = response * means[cut.group]
            blank(model, cut, ~solved)
        counts = sum_rows((data.weights > 0).astype(np.float32), cut.group, cut.n_groups)
        yield tile, means, counts, model


def _tiles(reader: Reader, cut: Layout) -> Iterator[Tile]:
    data = reader.observation
    n_times, n_freqs = len(data.times), len(data.freqs)
    blocks = max(reader.budget.free // (BYTES_PER_SAMPLE * cut.n_baselines * BLOCK), 1)
    tall = min(n_times, blocks, reader.job.settings.nInt_to_load or n_times)
    wide = BLOCK * (blocks // tall)
    for pol in data.pols:
        for time in range(0, n_times, tall):
            for channel in range(0, n_freqs, wide):
                yield Tile(pol, range(n_times)[time:][:tall], range(n_freqs)[channel:][:wide])
