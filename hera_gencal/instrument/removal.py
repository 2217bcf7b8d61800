"""Data as the gain solve wants them: with the instrument's terms taken out."""

from dataclasses import replace

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.night import times_of

MOVED = 0.35  # radians, rms. A seed is off by about 0.1, and unrelated gains by 0.5 or more


def without_terms(
    data: Snapshots, layout: Layout, instrument: Instrument | None, overwrite: bool = False
) -> Snapshots:
    """The raw `data` less the terms that need a night: a copy, unless it may `overwrite`."""
    if instrument is None or not instrument.needs_night:
        return data
    if not overwrite:
        data = replace(data, vis=data.vis.copy())
    assert data.clock is not None
    instrument = instrument.for_layout(layout)
    for night, times in times_of(instrument.nights, data.clock.times):
        for term in (*night.terms, *instrument.terms):
            term.remove(data.at_times(times), layout, night)
    return data


def gains_have_moved(
    gains: ComplexArray,
    live: FloatArray,
    layout: Layout,
    beams: Instrument,
    freqs: FloatArray,
) -> bool:
    """Whether the `live` `gains` have other phases than when the instrument was learned.

    Its coupling and its sky model then lack the true phase slope, as after a correlator's restart.
    """
    frames = [night.gains for night in beams.nights]
    frames += [fit.sky.frame for fit in beams.fits.values() if fit.sky]
    if not frames:
        return False
    frame = frames[0].for_antennas(beams.rows(layout.antennas))
    live = live & (frame.known > 0)[:, None, None]
    phases = aligned_logs(layout, gains / frame.at(freqs)[:, None], live).imag[live]
    return bool(len(phases) and np.median(np.abs(phases)) > 0.6745 * MOVED)
