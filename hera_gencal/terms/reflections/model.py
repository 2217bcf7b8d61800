"""Cable reflections: each adds a small, delayed copy of its own antenna's signal.

They belong to the gains, and `run` leaves them there. But smoothing takes them out of the gains and
not out of the data, so `apply` puts them back into gains that lack them.
"""

from dataclasses import dataclass, replace

import h5py
import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.gains.reference import echo_logs
from hera_gencal.instrument.autos import typical
from hera_gencal.io.solution.schema import Dataset, Schema, Sizes, get, put
from hera_gencal.numerics.lowpass import low_pass
from hera_gencal.terms.term import Term

WILDEST = 0.05  # in the log of an autocorrelation: what departs further is interference
STORED: Schema = {
    "sizes": Dataset("sizes", complex, "antenna echo"),
    "delays": Dataset("delays", float, "antenna echo"),
}


@dataclass(frozen=True, eq=False)
class Reflections(Term):
    """log g holds `sizes` exp(2 pi i f `delays`), both (n_antennas, n_echoes)."""

    name = "reflections"

    sizes: ComplexArray
    delays: FloatArray

    @property
    def size(self) -> str:
        """How many there are, the largest and the latest, in words."""
        latest = np.abs(self.delays[self.sizes != 0]).max(initial=0)
        largest = np.abs(self.sizes).max(initial=0)
        return f"{np.count_nonzero(self.sizes)} of up to {largest:.3%} within {latest * 1e9:.0f} ns"

    def missing_from(self, autos: FloatArray, freqs: FloatArray) -> ComplexArray | None:
        """The echoes' factors (n_antennas, n_freqs), if `autos` show more than half of them.

        Those are calibrated, (n_antennas, n_times, n_freqs), and 0 where they are flagged.
        """
        logs = np.zeros((len(self.sizes), len(freqs))) + echo_logs(self.sizes, self.delays, freqs)
        overlap, power = shown_in(autos, logs, freqs)
        return np.exp(logs) if overlap.sum() > power.sum() / 2 else None

    def for_antennas(self, rows: IntArray) -> "Reflections":
        """Row -1 has none."""
        return replace(
            self, sizes=self.sizes[rows] * (rows >= 0)[:, None], delays=self.delays[rows]
        )

    def describe(self) -> list[str]:
        """Their size."""
        return [f"reflections: {self.size}"]

    def write(self, group: h5py.Group) -> None:
        """`reflections/`."""
        put(group.create_group("reflections"), self, STORED)

    @classmethod
    def read(cls, group: h5py.Group, sizes: Sizes) -> "Reflections | None":
        """What `write` added."""
        if "reflections" not in group:
            return None
        return Reflections(**get(group["reflections"], STORED, dict(sizes)))


def shown_in(
    autos: FloatArray, logs: ComplexArray, freqs: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """For each antenna, the overlap of the ripples of its `autos` with those that its log gains
    `logs` (n_antennas, n_freqs) would give, and the power of the latter."""
    level = typical(autos, np.asarray(autos > 0))
    known = (autos > 0) & (level > 0)
    found = np.log(np.where(known, autos, 1) / np.where(known, level, 1))
    found, expected = (
        (values - low_pass(values + 0j, known.astype(float), freqs).real) * known
        for values in (found, 2 * logs.real[:, None] * known)
    )
    expected = expected * (np.abs(found) < WILDEST)
    return np.sum(found * expected, axis=(1, 2)), np.sum(expected**2, axis=(1, 2))
