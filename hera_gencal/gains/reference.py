"""The gains of a run as smooth curves, with the true phase slope across the array.

Redundancy leaves that slope to the seed, but the coupling and a sky model both depend on it. True
gains change little in a night, so these curves carry it to every file, whatever its seed.
"""

from dataclasses import dataclass, field, replace

import h5py
import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.io.solution.schema import Dataset, Schema, Sizes, get, put
from hera_gencal.numerics.legendre import legendre_basis

STORED: Schema = {
    "span": Dataset("span", float, "2"),
    "delays": Dataset("delays", float, "antenna"),
    "terms": Dataset("terms", complex, "antenna term"),
    "night": Dataset("night", float, "2"),
    "drift": Dataset("drift", complex, "antenna drift"),
    "known": Dataset("known", int, "antenna"),
    "echoes": Dataset("echoes", complex, "antenna echo", optional=True),
    "echo_delays": Dataset("echo_delays", float, "antenna echo", optional=True),
}


@dataclass(frozen=True, eq=False)
class ReferenceGains:
    """log g = 2 pi i f `delays` + Legendre `terms` over `span` (Hz) + `drift` over `night` (JD).

    `drift` lacks the constant term. `known` marks the antennas that had data. The cables add
    `echoes` exp(2 pi i f `echo_delays`), both (n_antennas, n_echoes), if any were looked for.
    """

    span: FloatArray
    delays: FloatArray
    terms: ComplexArray
    night: FloatArray
    drift: ComplexArray
    known: IntArray
    echoes: ComplexArray = field(default_factory=lambda: np.zeros(0, complex))
    echo_delays: FloatArray = field(default_factory=lambda: np.zeros(0))

    def at(self, freqs: FloatArray) -> ComplexArray:
        """The gains without their drift, (n_antennas, n_freqs)."""
        smooth = self.terms @ legendre_basis(freqs, self.span, self.terms.shape[1]).T
        smooth = smooth + echo_logs(self.echoes, self.echo_delays, freqs)
        return np.exp(2j * np.pi * np.outer(self.delays, freqs) + smooth)

    def drift_at(self, times: FloatArray) -> ComplexArray:
        """The factor by which the gains have drifted, (n_antennas, n_times)."""
        basis = legendre_basis(times, self.night, self.drift.shape[1] + 1)
        return np.exp(self.drift @ basis[:, 1:].T)

    def grid(self, times: FloatArray, freqs: FloatArray) -> ComplexArray:
        """The gains, (n_antennas, n_times, n_freqs)."""
        return self.drift_at(times)[..., None] * self.at(freqs)[:, None]

    def moved(self, terms: ComplexArray, drift: ComplexArray | float = 0.0) -> "ReferenceGains":
        """These gains times the exponential of more `terms` and `drift`."""
        size = max(terms.shape[1], self.terms.shape[1])
        parts = (np.pad(each, [(0, 0), (0, size - each.shape[1])]) for each in (self.terms, terms))
        return replace(self, terms=np.add(*parts), drift=self.drift + drift)

    def for_antennas(self, rows: IntArray) -> "ReferenceGains":
        """The curves in the order `rows`. Row -1 is an antenna of which nothing is known."""
        known = np.where(rows >= 0, self.known[rows], 0)
        terms, drift = self.terms[rows], self.drift[rows]
        cables = (each[rows] if each.size else each for each in (self.echoes, self.echo_delays))
        return ReferenceGains(
            self.span, self.delays[rows], terms, self.night, drift, known, *cables
        )

    def write(self, group: h5py.Group) -> None:
        """Store the curves in `group`."""
        put(group, self, STORED)

    @staticmethod
    def read(group: h5py.Group, sizes: Sizes) -> "ReferenceGains":
        """What `write` stored."""
        return ReferenceGains(**get(group, STORED, dict(sizes)))


def echo_logs(echoes: ComplexArray, delays: FloatArray, freqs: FloatArray) -> ComplexArray | float:
    """What the `echoes` of `ReferenceGains` add to the log gains, (n_antennas, n_freqs), or 0."""
    return sum(
        sizes[:, None] * np.exp(2j * np.pi * np.outer(own, freqs))
        for sizes, own in zip(echoes.T, delays.T, strict=True)
        if sizes.any()
    )
