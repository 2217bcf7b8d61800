"""Crosstalk between the signal paths: C_ij = u(f) A_ij(f) + (P(t, f) - u(f)) B_ij(f)."""

from dataclasses import dataclass, replace

import h5py
import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.autos import typical
from hera_gencal.instrument.night import Night
from hera_gencal.io.solution.schema import Dataset, Schema, Sizes, get, put
from hera_gencal.terms.term import Term

ROWS = 2048  # baselines at a time, whose offsets then stay in the cache
STORED: Schema = {
    "pairs": Dataset("pairs", int, "pair 2"),
    "delays": Dataset("delays", float, "delay"),
    "amplitudes": Dataset("amplitudes", complex, "pair 2 delay"),
    "freqs": Dataset("freqs", float, "frequency"),
    "units": Dataset("units", float, "frequency"),
}


@dataclass(frozen=True, eq=False)
class Crosstalk(Term):
    """A and B are sum_m `amplitudes`[pair, 0 or 1, m] exp(2 pi i f `delays`[m]).

    `pairs` are rows of antennas. P is the array's typical autocorrelation over the night's gains,
    and u, the `units` at `freqs`, a smooth curve through its mean. It holds only what differs
    within a group: what a group shares cannot be told from a static sky.
    """

    name = "crosstalk"
    needs_night = True

    pairs: IntArray
    delays: FloatArray
    amplitudes: ComplexArray
    freqs: FloatArray
    units: FloatArray

    @property
    def strength(self) -> float:
        """The rms of A, which is a share of the autocorrelations."""
        waves = np.exp(2j * np.pi * np.outer(self.delays, self.freqs))
        steady, overlaps = self.amplitudes[:, 0], waves @ waves.conj().T / len(self.freqs)
        return float(np.sqrt(np.vdot(steady, steady @ overlaps).real / max(len(steady), 1)))

    def remove(self, data: Snapshots, layout: Layout, night: Night) -> None:
        """Subtract it from the cross-correlations."""
        assert data.clock is not None
        dtype, units = data.vis.dtype, np.interp(data.freqs, self.freqs, self.units)
        gains = night.gains.grid(data.clock.times, data.freqs).astype(dtype)
        waves = (np.exp(2j * np.pi * np.outer(self.delays, data.freqs)) * units).astype(dtype)
        course = following(data, night, units).astype(data.weights.dtype)
        places = np.full((layout.n_antennas,) * 2, -1)
        places[*self.pairs.T] = np.arange(len(self.pairs))
        for turned, (i, j) in enumerate([(layout.ant1, layout.ant2), (layout.ant2, layout.ant1)]):
            known = np.flatnonzero(places[i, j] >= 0)
            for rows in np.split(known, range(ROWS, len(known), ROWS)):
                amplitudes = self.amplitudes[places[i[rows], j[rows]]].swapaxes(0, 1)
                steady, moving = (amplitudes @ waves)[:, :, None]
                offsets = (steady + course * moving) * gains[i[rows]] * gains[j[rows]].conj()
                data.vis[rows] -= offsets.conj() if turned else offsets

    def for_antennas(self, rows: IntArray) -> "Crosstalk":
        """The pairs of which both antennas remain."""
        places = np.full(max(rows.max(), self.pairs.max(initial=0)) + 2, -1)
        places[rows] = np.arange(len(rows))
        kept = (places[self.pairs] >= 0).all(axis=1)
        return replace(self, pairs=places[self.pairs[kept]], amplitudes=self.amplitudes[kept])

    def describe(self) -> list[str]:
        """Its strength."""
        return [f"crosstalk: {self.size}"]

    @property
    def size(self) -> str:
        """Its strength and its reach, in words."""
        reach = np.abs(self.delays).max(initial=0)
        return f"{self.strength:.3%} of the autocorrelations within {reach * 1e9:.0f} ns"

    def write(self, group: h5py.Group) -> None:
        """`crosstalk/`."""
        put(group.create_group("crosstalk"), self, STORED)

    @classmethod
    def read(cls, group: h5py.Group, sizes: Sizes) -> "Crosstalk | None":
        """What `write` added."""
        if "crosstalk" not in group:
            return None
        found = Crosstalk(**get(group["crosstalk"], STORED, dict(sizes)))
        if ((found.pairs < 0) | (found.pairs >= sizes["antenna"])).any():
            raise ValueError(f"{group.name}/crosstalk/pairs names antennas that the file lacks")
        return found


def typical_autos(data: Snapshots, night: Night) -> FloatArray:
    """P, (n_times, n_freqs), or 0 if the data have no autocorrelations."""
    assert data.autos is not None and data.clock is not None
    powers = np.abs(night.gains.grid(data.clock.times, data.freqs)) ** 2
    return typical(data.autos / powers, (data.autos > 0) & (night.gains.known > 0)[:, None, None])


def following(data: Snapshots, night: Night, units: FloatArray) -> FloatArray:
    """P / u - 1, the course that B takes, and 0 where P is unknown."""
    autos = typical_autos(data, night)
    return np.where(autos > 0, autos / units - 1, 0)
