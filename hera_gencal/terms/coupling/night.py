"""What a known coupling needs of a night: the true phase slope, and the receivers' power.

Its largest term is X P + P X^H, where P is the sky's part of the autocorrelations. That term has a
known phase on every baseline, and lies at delays that the sky does not reach. So the slope and P
are those that best clear the data of it, weighted by the data's own spectrum in delay.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.gains.fitting import lattice_places, phase_slope
from hera_gencal.geometry.groups import select_antennas
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.autos import typical
from hera_gencal.instrument.covariance import ResidualCovariance
from hera_gencal.instrument.night import Night
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.legendre import legendre_basis
from hera_gencal.redcal.snapshot.robust import WRECKED
from hera_gencal.terms.coupling.decoupling import decouple

RECEIVER_SHARE = 0.3  # of the mean autocorrelation, to start from: about right for HERA at 150 MHz
SHARE_TERM_WIDTH = 5e6  # Hz; that share has the ripples of the beam's area
SHARE_ERRORS = (0.25, 0.05)  # of that share: its mean, and each further term
MOST_SHARE = 0.85  # a fit that gives the receivers more has found no coupling to speak of
PATCH = 48  # antennas at the array's middle, which measure all of this to about 1%
SHORT = 3.1  # pitches; longer baselines hold little of the term's power
STEPS = 3  # each leaves a few per cent of the error
SIGNIFICANCE = 100.0  # chi-squared. The best of all the slopes that are tried gains 20 by chance


def share_terms(span: FloatArray, n_freqs: int) -> int:
    """How many Legendre terms the receivers' share has over `span`, in a sample of `n_freqs`."""
    return int(min(1 + round(np.ptp(span) / SHARE_TERM_WIDTH), 1 + n_freqs // 4))


def find_night(
    matrices: Callable[[BoolArray, FloatArray], ComplexArray],
    data: Snapshots,
    layout: Layout,
    rough: Night,
) -> Night | None:
    """`rough` with the true slope and receivers, or None if the raw `data` lack the coupling.

    `matrices` gives X (channel, n, n) between some antennas. The receivers of `rough` are the whole
    of the mean autocorrelations.
    """
    patch, span = _Patch(data, layout, rough), rough.gains.span
    freqs, inner, count = patch.data.freqs, patch.layout, share_terms(span, len(patch.data.freqs))
    if count < 2 or not patch.short.any():
        return None
    mixing = matrices(patch.antennas, freqs)
    inverses = np.linalg.inv(np.eye(inner.n_antennas) + mixing).astype(data.vis.dtype)
    both = mixing[:, inner.ant1, inner.ant2] + mixing[:, inner.ant2, inner.ant1].conj()
    term = patch.split(both[..., None] * patch.autos * patch.present)
    before = patch.split(patch.calibrated(patch.data.vis, rough))
    alike = np.ones((before.shape[2], 0))
    spectra = ResidualCovariance.white(patch.classes, freqs, alike).updated(before)
    # Whitened only once, every delay is as noisy as any other, so that none attracts the search.
    evidence = patch.by_group((spectra.whiten(before) * term.conj()).sum(axis=2))
    found = np.r_[phase_slope(evidence, inner, freqs, span).ravel(), np.zeros(count)]

    basis = legendre_basis(freqs, span, count)
    prior = np.r_[np.zeros(4), np.repeat(SHARE_ERRORS, [1, count - 1]) ** -2.0] / 2
    for step in range(STEPS + 1):
        night, vis = _night(rough, layout, found), patch.data.vis.copy()
        decouple(
            replace(patch.data, vis=vis), inner, iter(inverses), night.for_antennas(patch.rows)
        )
        left, taken = (patch.calibrated(x, night) for x in (vis, patch.data.vis - vis))
        spectra = spectra.updated(after := patch.split(left))
        if step < STEPS:
            turned = (1j * axis[:, None] * taken for axis in inner.group_vectors[inner.group].T)
            fields, bases = [*map(patch.split, turned), -term], [basis[:, :2], basis[:, :2], basis]
            normal, pull = _normal_equations(fields, bases, after, spectra)
            found = found + np.linalg.lstsq(normal + np.diag(prior), pull - prior * found)[0]
    before = patch.split(left + taken)
    spectra = spectra.updated(before, after)  # which then favour neither
    without, with_it = (np.sum(np.abs(spectra.whiten(x)) ** 2) for x in (before, after))
    if without - with_it > SIGNIFICANCE and RECEIVER_SHARE + found[4] < MOST_SHARE:
        return night
    return None


def _night(rough: Night, layout: Layout, found: FloatArray) -> Night:
    """`found` holds the four slopes of `phase_slope`, then the terms of the receivers' share."""
    gains, autos = rough.gains, rough.receivers[:, None]
    powers = np.abs(gains.at(rough.freqs))[:, None] ** 2
    level = typical(autos / powers, (autos > 0) & (gains.known > 0)[:, None, None])
    share = RECEIVER_SHARE + legendre_basis(rough.freqs, gains.span, len(found) - 4) @ found[4:]
    # All antennas see one sky, so the rest of each autocorrelation is its receiver's.
    receivers = (autos - (1 - share) * powers * level)[:, 0]
    gains = gains.moved(1j * lattice_places(layout) @ found[:4].reshape(2, 2))
    return replace(rough, gains=gains, receivers=receivers, shares=np.full(2, share.mean()))


class _Patch:
    """The middle of the array, in the channels that are whole. Arrays are (channel, row, time)."""

    def __init__(self, data: Snapshots, layout: Layout, rough: Night) -> None:
        assert data.autos is not None
        places, live = layout.positions[:, :2], rough.gains.known > 0
        distances = np.hypot(*(places - np.median(places[live], axis=0)).T)
        self.antennas = distances <= np.sort(distances[live])[:PATCH][-1]
        self.rows, self.layout = (
            np.flatnonzero(self.antennas),
            select_antennas(layout, self.antennas),
        )
        lengths = np.hypot(*self.layout.group_vectors.T)
        self.short = lengths < SHORT * lengths.min(initial=np.inf)
        self._count = count = self.layout.group_start[self.short.sum()]
        self.classes = [slice(0, count), slice(count, count + self.short.sum())]

        inside = self.antennas[layout.ant1] & self.antennas[layout.ant2]
        weights = data.weights[inside] * (live[layout.ant1] & live[layout.ant2])[inside, None, None]
        autos = (data.autos * live[:, None, None])[self.rows]
        self.data = Snapshots(data.vis[inside], weights, data.freqs, data.clock, autos)
        self.present = np.moveaxis(weights > 0, -1, 0)
        powers = np.abs(rough.gains.at(data.freqs))[self.rows, None] ** 2
        level = typical(autos / powers, autos > 0).T
        # A gap or a spike would spread the sky over all delays.
        sizes = np.mean(np.abs(self.calibrated(self.data.vis, rough)) ** 2, axis=1)
        sizes = ratio(sizes, level**2)
        usual = np.median(sizes[sizes > 0]) if sizes.any() else 0
        whole = np.flatnonzero(((sizes > 0) & (sizes <= WRECKED * usual)).all(axis=1))
        self.data, self.present = self.data.at_channels(whole), self.present[whole]
        self.autos = level[whole, None]
        basis = legendre_basis(self.data.freqs, rough.gains.span, rough.gains.terms.shape[1] + 1)
        logs = np.log(self.autos.mean(axis=(1, 2)))
        self._units = np.exp(basis @ np.linalg.lstsq(basis, logs)[0])[:, None, None]

    def calibrated(self, vis: ComplexArray, night: Night) -> ComplexArray:
        """Raw `vis` (baseline, time, channel) over the night's gains, and 0 where it is flagged."""
        gains = night.gains.at(self.data.freqs)[self.rows].T[..., None]
        response = gains[:, self.layout.ant1] * gains[:, self.layout.ant2].conj()
        return np.moveaxis(vis, -1, 0) / response * self.present

    def split(self, values: ComplexArray) -> ComplexArray:
        """The short baselines' departures from their groups' means, and then those means."""
        starts, count = self.layout.group_start[:-1][self.short], self._count
        values, present = values[:, :count] / self._units, self.present[:, :count]
        sizes = np.add.reduceat(present.astype(float), starts, axis=1)
        means = ratio(np.add.reduceat(values, starts, axis=1), sizes)
        return np.hstack([(values - means[:, self.layout.group[:count]]) * present, means])

    def by_group(self, rows: ComplexArray) -> ComplexArray:
        """The sums (group, channel) of the `rows` (channel, row) of `split`."""
        starts, out = self.layout.group_start[:-1], np.zeros((len(self.short), len(rows)), complex)
        departures, means = np.split(rows.T, [self._count])
        out[self.short] = np.add.reduceat(departures, starts[self.short]) + means
        return out


def _normal_equations(
    fields: list[ComplexArray],
    bases: list[FloatArray],
    residual: ComplexArray,
    spectra: ResidualCovariance,
) -> tuple[FloatArray, FloatArray]:
    """For fitting each of `fields`, times its real `bases` (channel, term), to `residual`."""
    n, weighted = len(residual), spectra.whiten(residual, 2)
    normal = np.zeros((len(fields) * n,) * 2)
    for rows, roots in zip(spectra.classes, spectra.roots[:, -1], strict=True):
        stacked = np.vstack([field[:, rows].reshape(n, -1) for field in fields])
        normal += (stacked.conj() @ stacked.T * np.tile(roots @ roots, [len(fields)] * 2)).real
    pulls = np.concatenate([(field.conj() * weighted).real.sum(axis=(1, 2)) for field in fields])
    design = block_diag(*bases)
    return design.T @ normal @ design, design.T @ pulls
