"""From each snapshot's own solution to one that is smooth across the band."""

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.calibration.gains import GainSolution
from hera_gencal.calibration.sky import SkySolution
from hera_gencal.gains.gauge.gauge import fix_gauge, lean_on_redcal
from hera_gencal.gains.smooth_part import log_ratio, smooth_part, snapshot_weights
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.redcal.snapshot.block import polar

COUNTED = 0.1  # a snapshot of less weight is reported as filled from its neighbours


def settle(
    found: GainSolution,
    sky: SkySolution | None,
    layout: Layout,
    beams: Instrument,
    freqs: FloatArray,
    *,
    wary: bool = True,
) -> GainSolution:
    """Redcal's gains times the smooth part of the beams' change. Cleans `sky.group_vis` likewise.

    If `wary`, beams that are not oriented leave their free patterns as redcal has them.
    """
    gains = lean_on_redcal(found, layout, beams, freqs) if wary else found.gains
    known = found.solved & found.modelled & core_of(layout).antennas[:, None, None]
    logs = log_ratio(gains, found.redcal)
    weights = snapshot_weights(logs, known, freqs)
    change = polar(smooth_part(logs, known, weights, freqs))
    if sky is not None:
        subtract_excess(sky, layout, weights, freqs)
    gains = np.where(found.solved, found.redcal * change, 1).astype(gains.dtype)
    return found._replace(gains=gains, modelled=weights > COUNTED)


def subtract_excess(
    sky: SkySolution, layout: Layout, weights: FloatArray, freqs: FloatArray
) -> None:
    """Take the smooth part of the modelled non-redundancy out of the group means, in place."""
    groups = core_of(layout).groups
    seen = sky.counts[groups] > 0
    sky.group_vis[groups] -= smooth_part(sky.excess, seen, weights, freqs) * seen


def gauged(
    found: GainSolution,
    reference: tuple[ComplexArray, BoolArray],
    layout: Layout,
    beams: Instrument,
    freqs: FloatArray,
) -> ComplexArray:
    """The gains with the free patterns of `reference`, which are gains and where they are known."""
    gains, live = found.gains, found.solved & reference[1]
    logs = log_ratio(fix_gauge(gains, found.solved, *reference, layout, beams, freqs), gains)
    change = polar(smooth_part(logs, live, found.modelled.astype(float), freqs))
    return np.where(found.solved, gains * change, 1)
