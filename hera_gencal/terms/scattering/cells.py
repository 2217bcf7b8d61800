"""Each group's visibility through the patterns that neighbours scatter into.

They are predicted from the groups around it in the uv plane, so they need no flux scale. The map
says only where in the field the power lies, and fixes the phase slope that the patterns are in.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.gains.fitting import lattice_places, phase_slope
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.clock import Clock
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.night import Night
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.tables import Table
from hera_gencal.sky.map import SkyMap, mapped_groups
from hera_gencal.sky.neighbours import COUNT, neighbours_of, pixel_powers
from hera_gencal.terms.beams.models.apertures import aperture_shapes, beam_shapes, table_waves
from hera_gencal.terms.beams.models.fiducial import Fiducial

N_PATTERNS = 3  # the mean beam and its two slopes, which hold 80% of what a wire dish scatters
NODE = 4e6  # Hz between the filters that are computed; a line between two is good to 0.5%
MATCH = 0.7  # the least correlation with the map; a wrong slope or sky gives under a half


@dataclass(frozen=True, eq=False)
class MappedField:
    """A `sky`, and the mean `beam` that it was mapped through."""

    sky: SkyMap
    beam: Fiducial

    def cells(
        self, vis: ComplexArray, excess: FloatArray, layout: Layout, clock: Clock, freqs: FloatArray
    ) -> ComplexArray:
        """(channel, group, pattern, time) from group means `vis` (group, time, channel).

        `excess` is each group's power beyond a usual one's, and over it. Where the map does not
        reach, the cells are 0.
        """
        near, scan = neighbours_of(layout, self.sky.diameter), self.sky.scan(clock)
        nodes = NODE * np.arange(freqs[0] // NODE, freqs[-1] // NODE + 2)
        cells = np.zeros((len(freqs), layout.n_groups, N_PATTERNS, vis.shape[1]), vis.dtype)
        own = np.eye(1, COUNT)
        for time, means in enumerate(vis.swapaxes(0, 1)):
            noise = np.where(means.any(axis=1), excess, 1e6)
            for node in nodes:
                shares = 1 - np.abs(freqs - node) / NODE
                patch, serves = self.sky.nearest_patch(scan, time, node)
                if serves and len(some := np.flatnonzero(shares > 0)):
                    local, flux, values = patch.field(scan, time, node, self._functions(node))
                    fringes = scan.fringes(time, local, near.offsets, node)
                    filters = near.filters(noise, fringes, pixel_powers(flux, values))
                    filters[:, 0] = own
                    found = filters.astype(vis.dtype) @ near.around(means[:, some])
                    cells[some, ..., time] += np.moveaxis(found * shares[some], -1, 0)
        return cells

    def slope(self, data: Snapshots, layout: Layout, night: Night) -> FloatArray:
        """`Night.sky_slope` of raw `data`, which is empty if they do not look like the map."""
        assert data.clock is not None
        groups, scan = mapped_groups(layout, self.sky.diameter), self.sky.scan(data.clock)
        vis = group_means(data, layout, night.gains.grid(data.clock.times, data.freqs))[groups]
        model = np.zeros_like(vis)
        for time, channel in np.argwhere(vis.any(axis=0)).tolist():
            freq = float(data.freqs[channel])
            patch, serves = self.sky.nearest_patch(scan, time, freq)
            if serves:
                arguments = layout.group_vectors[groups], freq, self._functions(freq)
                model[:, time, channel] = patch.cells(scan, time, *arguments)[:, 0]
        evidence = np.zeros((layout.n_groups, len(data.freqs)), complex)
        sizes = np.linalg.norm(vis * (model != 0), axis=1) * np.linalg.norm(model, axis=1)
        evidence[groups] = ratio((vis * model.conj()).sum(axis=1), sizes)
        if not evidence.any():
            return np.zeros(0)
        slope = phase_slope(evidence, layout, data.freqs, night.gains.span)
        places = np.interp(data.freqs, night.gains.span, [-1, 1])
        turns = layout.group_vectors @ (slope[:, :1] + slope[:, 1:] * places)
        matched = (evidence * np.exp(-1j * turns)).real.sum() / np.count_nonzero(evidence)
        return slope if matched > MATCH else np.zeros(0)

    def _functions(self, freq: float) -> Table:
        """The mean beam times each pattern."""
        node, waves = self.beam.nearest(freq), table_waves(self.beam)
        if node not in self._tables:
            shapes = beam_shapes(self.beam, aperture_shapes(self.beam, node)[:N_PATTERNS], waves)
            self._tables[node] = Table(shapes * shapes[..., :1], waves[-1])
        return self._tables[node]

    @cached_property
    def _tables(self) -> dict[float, Table]:
        return {}


def map_frame(night: Night, layout: Layout) -> ReferenceGains:
    """The night's gains with the map's phase slope."""
    return night.gains.moved(1j * lattice_places(layout) @ night.sky_slope)


def group_means(data: Snapshots, layout: Layout, gains: ComplexArray) -> ComplexArray:
    """Each group's mean under `gains`, without samples that exceed the autocorrelations."""
    response, starts = gains[layout.ant1] * gains[layout.ant2].conj(), layout.group_start[:-1]
    weights = data.weights
    if data.autos is not None:
        bounds = np.sqrt(data.autos[layout.ant1] * data.autos[layout.ant2])
        weights = weights * ((np.abs(data.vis) <= bounds) | (bounds == 0))
    sums = np.add.reduceat(np.where(weights > 0, weights * data.vis * response.conj(), 0), starts)
    return ratio(sums, np.add.reduceat(weights * np.abs(response) ** 2, starts)).astype(
        data.vis.dtype
    )


def cell_rows(layout: Layout) -> IntArray:
    """For each pair of antennas, its row among the groups, their mirror images, and one of 0."""
    rows = np.full((layout.n_antennas,) * 2, 2 * layout.n_groups)
    rows[layout.ant1, layout.ant2] = layout.group
    rows[layout.ant2, layout.ant1] = layout.group + layout.n_groups
    return rows


def cell_matrices(cells: ComplexArray, rows: IntArray) -> ComplexArray:
    """One channel's `cells` as a matrix, (antenna and pattern, antenna and time)."""
    every = np.concatenate([cells, cells.conj(), 0 * cells[:1]])
    return every[rows[:, None], np.arange(N_PATTERNS)[:, None]].reshape(len(rows) * N_PATTERNS, -1)
