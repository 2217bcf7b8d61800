"""Scattering: antenna k adds its delayed voltage to antenna i through each of a few patterns.

To first order the visibilities gain sum_a X_a U_a, and its conjugate transpose. U_a holds the cells
of pattern a, and X_a has y_a(b_ik, f) between antennas i and k.
"""

from dataclasses import dataclass, replace

import h5py
import numpy as np
from scipy.spatial import KDTree

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.night import Night
from hera_gencal.io.solution.schema import Dataset, Schema, Sizes, get, put
from hera_gencal.sky.stored import read_map, write_map
from hera_gencal.terms.beams.models.fiducial import Fiducial
from hera_gencal.terms.beams.stored import FIDUCIAL
from hera_gencal.terms.coupling.model import NEIGHBOURS, SAME_CHANNEL
from hera_gencal.terms.scattering.cells import (
    N_PATTERNS,
    MappedField,
    cell_matrices,
    cell_rows,
    group_means,
    map_frame,
)
from hera_gencal.terms.term import Term

RUN = 16  # channels at a time, which bounds the memory
STORED: Schema = {
    "vectors": Dataset("vectors", float, "vector 2"),
    "delays": Dataset("delays", float, "delay"),
    "amplitudes": Dataset("amplitudes", complex, f"vector {N_PATTERNS} delay"),
    "excess": Dataset("excess", float, "vector"),
    "band": Dataset("band", float, "2"),
}


@dataclass(frozen=True, eq=False)
class Scattering(Term):
    """y_a(b, f) = exp(2 pi i f |b| / c) sum_m `amplitudes`[b, a, m] exp(2 pi i f `delays`[m]).

    `vectors` are the separations b in metres, and `excess` is that of `MappedField.cells` for the
    group of each. y holds over `band` (Hz), and in the phase slope of the `field`.
    """

    name, switch = "scattering", "coupling"
    needs_night = True

    field: MappedField
    vectors: FloatArray
    delays: FloatArray
    amplitudes: ComplexArray
    excess: FloatArray
    band: FloatArray

    @property
    def size(self) -> str:
        """The rms of y between nearest neighbours, over the band and all patterns, in words."""
        lengths = np.hypot(*self.vectors.T)
        near = self.at(np.linspace(self.band[0], self.band[1], 64))[
            :, lengths < NEIGHBOURS * lengths.min()
        ]
        return f"{np.sqrt(N_PATTERNS * np.mean(np.abs(near) ** 2)):.2%} between neighbours"

    def at(self, freqs: FloatArray) -> ComplexArray:
        """y, (n_freqs, n_vectors, n_patterns)."""
        turns = 2j * np.pi * freqs
        smooth = np.tensordot(np.exp(np.outer(turns, self.delays)), self.amplitudes, (1, 2))
        return (
            smooth * np.exp(np.outer(turns, np.hypot(*self.vectors.T) / SPEED_OF_LIGHT))[..., None]
        )

    def rows(self, gaps: FloatArray) -> IntArray:
        """Which of `vectors` each of the `gaps` (..., 2) is; `len(vectors)` if none."""
        reach = 0.25 * np.hypot(*self.vectors.T).min()
        return KDTree(self.vectors).query(gaps, distance_upper_bound=reach)[1]

    def pairs(self, layout: Layout) -> IntArray:
        """`rows` of each pair of antennas."""
        return self.rows(layout.positions[:, None, :2] - layout.positions[:, :2])

    def remove(self, data: Snapshots, layout: Layout, night: Night) -> None:
        """Subtract it from the core's cross-correlations, where the map covers them."""
        if not night.sky_slope.size:
            return
        assert data.clock is not None
        core, frame = core_of(layout), map_frame(night, layout)
        inner, rows = core.layout, np.flatnonzero(core.baselines)
        gains = frame.grid(data.clock.times, data.freqs) * (frame.known > 0)[:, None, None]
        gains = gains.astype(data.vis.dtype)
        runs = np.split(np.arange(len(data.freqs)), range(RUN, len(data.freqs), RUN))
        means = [group_means(data.at_channels(run), layout, gains[..., run]) for run in runs]
        excess = np.r_[self.excess, 0][self.rows(inner.group_vectors)]
        vis = np.concatenate(means, axis=2)[core.groups]
        cells = self.field.cells(vis, excess, inner, data.clock, data.freqs)
        pairs, places, gains = self.pairs(inner), cell_rows(inner), gains[core.antennas]
        for run in (slice(run[0], run[-1] + 1) for run in runs):
            added = scattered(self.at(data.freqs[run]), cells[run], pairs, places, inner)
            response = gains[inner.ant1, :, run] * gains[inner.ant2, :, run].conj()
            data.vis[rows, :, run] -= np.moveaxis(added, 0, -1) * response

    def on_night(self, data: Snapshots, layout: Layout, night: Night) -> Night:
        """`night` with the map's phase slope, if the data show it."""
        return replace(night, sky_slope=self.field.slope(data, layout, night))

    def for_antennas(self, rows: IntArray) -> "Scattering":
        """All antennas scatter alike."""
        return self

    def covers(self, freqs: FloatArray) -> bool:
        """It changes too fast with frequency to serve beyond its band."""
        return bool(
            self.band[0] - SAME_CHANNEL <= freqs[0] <= freqs[-1] <= self.band[1] + SAME_CHANNEL
        )

    def working_memory(self, layout: Layout) -> int:
        """That of a run of channels' means and changes, for a pair of integrations."""
        return 96 * RUN * layout.n_baselines

    def describe(self) -> list[str]:
        """Its strength."""
        return [f"scattering: {self.size}"]

    def write(self, group: h5py.Group) -> None:
        """`scattering/`."""
        own = put(group.create_group("scattering"), self, STORED)
        write_map(own.create_group("map"), self.field.sky)
        put(own.create_group("fiducial"), self.field.beam, FIDUCIAL)

    @classmethod
    def read(cls, group: h5py.Group, sizes: Sizes) -> "Scattering | None":
        """What `write` added."""
        if "scattering" not in group:
            return None
        own = group["scattering"]
        field = MappedField(read_map(own["map"]), Fiducial(**get(own["fiducial"], FIDUCIAL, {})))
        return Scattering(field, **get(own, STORED, {}))


def scattered(
    values: ComplexArray, cells: ComplexArray, pairs: IntArray, places: IntArray, layout: Layout
) -> ComplexArray:
    """What y, as `Scattering.at` gives it, adds through `cells`: (channel, baseline, time).

    `pairs` are those of `Scattering.pairs`, and `places` those of `cell_rows`.
    """
    n, values = layout.n_antennas, np.pad(values, [(0, 0), (0, 1), (0, 0)]).astype(cells.dtype)
    out = np.empty((len(values), layout.n_baselines, cells.shape[-1]), cells.dtype)
    for own, each, added in zip(values, cells, out, strict=True):
        product = (own[pairs].reshape(n, -1) @ cell_matrices(each, places)).reshape(n, n, -1)
        added[:] = product[layout.ant1, layout.ant2] + product[layout.ant2, layout.ant1].conj()
    return out
