"""The night of some data: a stored one that they belong to, or one that is found from them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray, Snapshots
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.clock import DAY
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.jumps import calibrates
from hera_gencal.instrument.night import Night
from hera_gencal.instrument.sampler import AveragedSample

LEVEL_MARGIN = 1.25  # by which one integration's autocorrelations may lie beyond its night's means


def stored_night(instrument: Instrument, probe: Snapshots, layout: Layout) -> Night | None:
    """The stored night to which the `probed` baselines belong, by date, gains and level."""
    assert probe.clock is not None
    first, last = probe.clock.times[[0, -1]] + np.array([-1, 1]) / DAY
    for night in instrument.nights:
        if night.span[0] <= last and first <= night.span[1]:
            (low, high), (least, most) = night.shares, night.shares_in(probe)
            level = low / LEVEL_MARGIN <= least and most <= high * LEVEL_MARGIN
            if level and calibrates(night.gains, probe, layout):
                return night
    return None


def found_night(
    instrument: Instrument, sample: AveragedSample, layout: Layout, freqs: FloatArray, threads: int
) -> Night | None:
    """The night of a `sample` without jumps, or None if it does not show the instrument's terms.

    Redcal gives the reference gains, apart from their phase slope. `freqs` are the run's.
    """
    gains = sample.curves(layout, freqs, threads)
    night = Night(gains.night, gains, freqs, sample.autos) if gains.known.any() else None
    for term in instrument.terms:
        night = night and term.on_night(sample.data, layout, night)
    return night and replace(night, shares=night.shares_in(sample.data))


def in_turn(
    nights: Mapping[int, Night | None], states: IntArray, dates: FloatArray, n_antennas: int
) -> tuple[Night, ...]:
    """The night of each run of like `states` at `dates`. Under one that is None no term acts."""
    span, zeros = dates[[0, -1]], np.zeros((n_antennas, 1))
    gains = ReferenceGains(
        span, zeros[:, 0], zeros + 0j, span, zeros + 0j, np.zeros(n_antennas, int)
    )
    unknown = Night(span, gains, span[:1], zeros)
    runs = np.split(np.arange(len(states)), np.flatnonzero(np.diff(states)) + 1)
    return tuple(
        replace(nights.get(states[run[0]]) or unknown, span=dates[run[[0, -1]]]) for run in runs
    )
