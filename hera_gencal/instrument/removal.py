"""Data as the gain solve wants them: with the instrument's coupling undone."""

from dataclasses import replace

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.terms.coupling.decoupling import decouple

MOVED = 0.35  # radians, rms. A seed is off by about 0.1, and unrelated gains by 0.5 or more


def decoupled(
    data: Snapshots, layout: Layout, beams: Instrument | None, overwrite: bool = False
) -> Snapshots:
    """`data` without the coupling of `beams`: a copy, if they have any and may not `overwrite`."""
    if beams is None or beams.coupling is None:
        return data
    if not overwrite:
        data = replace(data, vis=data.vis.copy())
    decouple(data, layout, beams.coupling.for_antennas(beams.rows(layout.antennas)))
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
    if beams.frame is None:
        return False
    frame = beams.frame.for_antennas(beams.rows(layout.antennas))
    live = live & (frame.known > 0)[:, None, None]
    phases = aligned_logs(layout, gains / frame.at(freqs)[:, None], live).imag[live]
    return bool(len(phases) and np.median(np.abs(phases)) > 0.6745 * MOVED)
