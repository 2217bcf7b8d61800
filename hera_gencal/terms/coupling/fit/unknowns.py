"""The unknowns of the coupling fit, as one flat vector, and the coupling that they stand for."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.night import Night
from hera_gencal.numerics.legendre import legendre_basis
from hera_gencal.terms.coupling.fit.response import Change
from hera_gencal.terms.coupling.model import Coupling, vector_of_pairs
from hera_gencal.terms.coupling.night import RECEIVER_SHARE, share_terms

# Beyond the light's own path, x holds the ringing of dish and feed. Its power is taken to fall by
# e in `RINGING` seconds; the fit learns the rest of that spectrum, out to `LONGEST_ECHO`.
RINGING, LONGEST_ECHO = 28e-9, 320e-9
MARGIN = 30e6  # Hz. x repeats after the band and this, far enough to leave its two ends unrelated
# Of the shortest path's delay. What arrives closer to zero delay than this is a change of the beam.
# It leaks nothing, and a fit of it would take the dishes' own errors for coupling. A wide band
# resolves those errors to less, and needs the delays beside them for x's own fall with frequency.
PROMPT = 0.6
FIRST_NOISE = 0.03  # of a first guess, at each delay, as a share of the power in all


class Parts(NamedTuple):
    """Views of the flat vector. Each is 0 where the prior has its mean.

    `modes` (vector, delay) is x's spectrum. `reflection` is r - 1. `frame` and `drift` correct
    the gain curves. The receivers' share is `common`, in Legendre terms, plus each one's `own`.
    """

    modes: ComplexArray
    reflection: ComplexArray
    frame: ComplexArray
    drift: ComplexArray
    common: FloatArray
    own: FloatArray


N_COMPLEX = 4  # the parts that are complex come first


class Unknowns:
    """The unknowns on a `layout`, for a sample at `freqs`.

    `autos` (n_antennas, n_channels) are the mean raw autocorrelations at all the run's `channels`.
    A `known` coupling lends its vectors and delays.
    """

    def __init__(
        self,
        layout: Layout,
        times: FloatArray,
        freqs: FloatArray,
        channels: FloatArray,
        autos: FloatArray,
        curves: ReferenceGains,
        known: Coupling | None = None,
    ) -> None:
        self.layout, self.freqs, self.curves = layout, freqs, curves
        self._channels, self._autos = channels, autos
        self.vectors = known.vectors if known else core_of(layout).layout.group_vectors
        lengths, band = np.hypot(*self.vectors.T), max(np.ptp(channels), 1 / LONGEST_ECHO)
        self._fall_off = lengths.min() / lengths
        longest = min(LONGEST_ECHO, 0.35 * len(freqs) / band)  # as the sample's spacing allows
        self._delays = np.linspace(-1, 1, 2 * round((band + MARGIN) * longest) + 1) * longest
        self._delays = known.delays if known else self._delays
        self.mode_powers = np.exp(-np.abs(self._delays) / RINGING)
        self.mode_powers /= self.mode_powers.sum()
        self._modes = np.exp(2j * np.pi * np.outer(freqs, self._delays))
        paths = np.exp(2j * np.pi * np.outer(freqs, lengths) / SPEED_OF_LIGHT)
        self._paths = paths * self._fall_off
        detours = np.abs(lengths[:, None] + SPEED_OF_LIGHT * self._delays)
        prompt = min(PROMPT * lengths.min(), SPEED_OF_LIGHT / band)
        self._late = (detours > prompt) | (known is not None)

        n, self.pairs = layout.n_antennas, vector_of_pairs(self.vectors, layout.positions)
        members = (np.ones(n * n, np.float32), (np.arange(n * n), self.pairs.ravel()))
        self._members = csr_array(members, shape=(n * n, len(lengths) + 1))[:, :-1]
        n_common = share_terms(channels, len(freqs))
        modes = len(lengths), len(self._delays)
        self._shapes = modes, (n,), curves.terms.shape, curves.drift.shape, (n_common,), (n,)
        self._terms = legendre_basis(freqs, curves.span, max(n_common, curves.terms.shape[1]))
        self.drifts = legendre_basis(times, curves.night, curves.drift.shape[1] + 1)[:, 1:]
        self._levels = np.array([np.interp(freqs, channels, row) for row in autos]).T

    def zeros(self) -> FloatArray:
        """The prior's mean."""
        sizes = [np.prod(shape) for shape in self._shapes]
        return np.zeros(2 * sum(sizes[:N_COMPLEX]) + sum(sizes[N_COMPLEX:]))

    def starting_at(self, spectra: ComplexArray) -> FloatArray:
        """The flat vector with the strong delays of `spectra` (vector, channel)."""
        flat, weighted = self.zeros(), self._modes * self.mode_powers
        noise = FIRST_NOISE * len(self.freqs) * np.eye(len(self.freqs))
        covariance = weighted @ self._modes.conj().T + noise
        self.split(flat).modes[:] = np.linalg.solve(covariance, spectra.T).T @ weighted.conj()
        return flat

    def standing_for(self, coupling: Coupling, night: Night) -> FloatArray:
        """The flat vector of the known `coupling`, and nearest to `night`."""
        parts = self.split(flat := self.zeros())
        parts.modes[:] = coupling.amplitudes / self._fall_off[:, None]
        parts.reflection[:] = coupling.reflection - 1
        live = (self.curves.known > 0) & self._autos.all(axis=1)
        shares = night.receivers[live] / self._autos[live] - RECEIVER_SHARE
        basis = legendre_basis(self._channels, self.curves.span, len(parts.common))
        parts.common[:] = np.linalg.lstsq(basis, np.median(shares, axis=0))[0]
        return flat

    def night_only(self) -> FloatArray:
        """0 for the coupling itself, and 1 for the rest."""
        parts = self.split(mask := self.zeros() + 1)
        parts.modes[:] = parts.reflection[:] = 0
        return mask

    def antennas_only(self) -> FloatArray:
        """1 for the reflections and the gain curves, and 0 for the rest.

        Until these are known, a step in x would try to stand in for them.
        """
        mask = self.zeros()
        parts = self.split(mask)
        parts.reflection[:] = parts.frame[:] = parts.drift[:] = 1 + 1j
        return mask

    def normalised(self, flat: FloatArray) -> FloatArray:
        """The same coupling, with reflections whose mean is 1."""
        parts = self.split(flat := flat.copy())
        mean = 1 + parts.reflection.mean()
        parts.modes[:], parts.reflection[:] = parts.modes * mean, (1 + parts.reflection) / mean - 1
        return flat

    def split(self, flat: FloatArray) -> Parts:
        """Views of the parts of `flat`."""
        parts, start = [], 0
        for k, shape in enumerate(self._shapes):
            stop = start + int(np.prod(shape)) * (2 if k < N_COMPLEX else 1)
            parts.append(flat[start:stop].view(complex if k < N_COMPLEX else float).reshape(shape))
            start = stop
        return Parts(*parts)

    def coupling(self, flat: FloatArray, errors: FloatArray | None = None) -> Coupling:
        """The coupling that `flat` stands for. `errors` are those of `flat`."""
        parts = self.split(flat)
        spread = self.split(np.ones_like(flat) if errors is None else errors)
        return Coupling(
            vectors=self.vectors,
            delays=self._delays,
            amplitudes=self._fall_off[:, None] * parts.modes * self._late,
            reflection=1 + parts.reflection,
            reflection_errors=spread.reflection.real,
            freqs=self._channels,
            amplitude_errors=self._fall_off[:, None] * spread.modes.real,
        )

    def night(self, flat: FloatArray) -> Night:
        """The night that `flat` stands for."""
        parts = self.split(flat)
        common = legendre_basis(self._channels, self.curves.span, len(parts.common)) @ parts.common
        receivers = self._autos * (RECEIVER_SHARE + common + parts.own[:, None])
        gains = self.curves.moved(parts.frame, parts.drift)
        return Night(gains.night, gains, self._channels, receivers)

    def spread(self, modes: ComplexArray, dtype: type) -> ComplexArray:
        """x between each pair of antennas, (channel, n, n)."""
        values = np.pad(self._modes @ (modes * self._late).T * self._paths, [(0, 0), (0, 1)])
        return values.astype(dtype).take(self.pairs, axis=1)

    def about(self, flat: FloatArray, inverses: ComplexArray) -> "Jacobian":
        """The derivatives at `flat`, where `inverses` (channel, n, n) are M."""
        parts, dtype = self.split(flat), inverses.dtype.type
        levels = self._levels / np.abs(self.curves.moved(parts.frame).at(self.freqs)).T ** 2
        receivers = inverses * levels[:, None] / 2
        reflection = (1 + parts.reflection).astype(dtype)
        return Jacobian(
            self, inverses, self.spread(parts.modes, dtype), reflection, receivers.astype(dtype)
        )

    def collect(self, pulls: ComplexArray) -> ComplexArray:
        """The adjoint of `spread`."""
        sums = pulls.reshape(len(pulls), -1) @ self._members
        return (sums * self._paths.conj()).T @ self._modes.conj() * self._late

    def waves(self, vector: int) -> ComplexArray:
        """What each mode of one `vector` adds to its x, (channel, mode)."""
        return self._paths[:, vector, None] * self._modes * self._late[vector]

    def terms(self, count: int) -> FloatArray:
        """Legendre polynomials at the sample's channels."""
        return self._terms[:, :count]


@dataclass(frozen=True, eq=False)
class Jacobian:
    """From a step in the unknowns to the arguments of `Response.change`, and back."""

    unknowns: Unknowns
    inverses: ComplexArray
    pairs: ComplexArray
    reflection: ComplexArray
    receivers: ComplexArray

    @property
    def matrix(self) -> ComplexArray:
        """X."""
        return self.pairs * self.reflection

    @cached_property
    def adjoints(self) -> ComplexArray:
        """M^H."""
        return self.inverses.conj().mT

    def change(self, step: FloatArray) -> Change:
        """What `step` does."""
        unknowns, dtype = self.unknowns, self.pairs.dtype.type
        parts = unknowns.split(step)
        frame = (unknowns.terms(parts.frame.shape[1]) @ parts.frame.T).astype(dtype)
        scaling = parts.reflection.astype(dtype) / self.reflection - frame
        mixing = unknowns.spread(parts.modes, dtype)
        mixing += self.pairs * (frame[:, :, None] + scaling[:, None])
        shares = (unknowns.terms(len(parts.common)) @ parts.common)[:, None] + parts.own
        offsets = self.receivers * shares[:, None].astype(self.pairs.real.dtype)
        drift = (parts.drift @ unknowns.drifts.T).astype(dtype)
        return Change(self.inverses @ (mixing * self.reflection), offsets @ self.adjoints, drift)

    def pull(self, change: Change) -> FloatArray:
        """The adjoint of `change`."""
        unknowns, out = self.unknowns, self.unknowns.zeros()
        parts, (mixing, offsets, drift) = unknowns.split(out), change
        parts.drift[:] = drift @ unknowns.drifts
        mixing = self.adjoints @ mixing * self.reflection.conj()
        parts.modes[:] = unknowns.collect(mixing)
        mixing *= self.pairs.conj()
        rows, columns = mixing.sum(axis=2), mixing.sum(axis=1)
        parts.reflection[:] = columns.sum(axis=0) / self.reflection.conj()
        parts.frame[:] = (rows - columns).T @ unknowns.terms(parts.frame.shape[1])
        shares = (self.receivers.conj() * (offsets @ self.inverses)).real.sum(axis=1)
        parts.common[:] = shares.sum(axis=1) @ unknowns.terms(len(parts.common))
        parts.own[:] = shares.sum(axis=0)
        return out
