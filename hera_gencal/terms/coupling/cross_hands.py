"""Undo the coupling in the cross hands, feed by feed: S = M_e C M_n^H.

C_ij is the en visibility of baseline ij over each feed's own gain curves, and C_ji the conjugate of
its ne. The receivers of the two feeds share no noise, so nothing is taken from the diagonal.
"""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.night import times_of
from hera_gencal.redcal.snapshot.block import plain_wiring
from hera_gencal.terms.coupling.decoupling import RUN, calibrate_rows


class Feed(NamedTuple):
    """One feed's `gains` (n_antennas, n_times, n_freqs), where they are `trusted`, and its M."""

    gains: ComplexArray
    trusted: BoolArray
    inverses: Iterator[ComplexArray | None]

    @staticmethod
    def of(
        beams: Instrument,
        layout: Layout,
        gains: ComplexArray,
        times: FloatArray,
        freqs: FloatArray,
        dtype: type,
    ) -> "Feed":
        """The nights' reference gains. Without a coupling M is I, and `gains` serve."""
        beams = beams.for_layout(layout)
        if beams.coupling is None or not beams.nights:
            return Feed(gains.astype(dtype), np.ones(layout.n_antennas, bool), repeat(None))
        parts = list(times_of(beams.nights, times))
        curves = np.concatenate([night.gains.grid(times[own], freqs) for night, own in parts], 1)
        trusted = np.all([night.gains.known > 0 for night, _ in parts], axis=0)
        return Feed(curves.astype(dtype), trusted, beams.coupling.unmixing(layout, freqs, dtype))


def decouple_cross_hands(
    vis: ComplexArray,
    weights: FloatArray,
    autos: ComplexArray,
    layout: Layout,
    first: Feed,
    second: Feed,
) -> None:
    """Take the coupling out of the raw `vis` (2, n_baselines, n_times, n_freqs), in place.

    Its hands are (first, second) and (second, first). `autos` (n_antennas, n_times, n_freqs) are
    of the former, and 0 where unknown. As in `decouple`, a group's mean stands in for a sample
    without weight. The baselines of an antenna whose gain curves are unknown stay as they are.
    """
    wiring, n, i, j = plain_wiring(layout), layout.n_antennas, layout.ant1, layout.ant2
    trusted, diagonal = first.trusted & second.trusted, _diagonal(autos, first, second)
    changed = (trusted[i] & trusted[j])[:, None]
    before, rows = np.zeros((n, n), vis.dtype), np.empty((2, RUN, len(i)), vis.dtype)
    for start in range(0, vis.shape[-1], RUN):
        run = slice(start, min(start + RUN, vis.shape[-1]))
        inverses = [(next(first.inverses), next(second.inverses)) for _ in range(start, run.stop)]
        ones = np.ones((n, len(inverses)), vis.dtype)
        for t in np.flatnonzero(weights[..., run].any(axis=(0, 1, 3))):
            a, b = first.gains[:, t, run], second.gains[:, t, run]
            responses = a[i] * b[j].conj(), b[i] * a[j].conj()
            for hand, response in enumerate(responses):
                values, live = vis[hand, :, t, run] / response, weights[hand, :, t, run].copy()
                calibrate_rows(wiring, values, live, ones, trusted, rows[hand])
            changes = np.empty((2, len(inverses), len(i)), vis.dtype)
            for k, (left, right) in enumerate(inverses):
                before[i, j], before[j, i] = rows[0, k], rows[1, k].conj()
                np.fill_diagonal(before, diagonal[:, t, start + k])
                after = before if left is None else left @ before
                after = (after if right is None else after @ right.conj().T) - before
                changes[:, k] = after.take(i * n + j), after.take(j * n + i).conj()
            for hand, response in enumerate(responses):
                vis[hand, :, t, run] += changes[hand].T * response * changed


def _diagonal(autos: ComplexArray, first: Feed, second: Feed) -> ComplexArray:
    """The calibrated `autos`. An antenna without one takes the mean of the others."""
    known = (autos != 0) & (first.trusted & second.trusted)[:, None, None]
    values = np.where(known, autos / (first.gains * second.gains.conj()), 0)
    return np.where(known, values, values.sum(axis=0) / np.maximum(known.sum(axis=0), 1))
