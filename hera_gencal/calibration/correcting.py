"""How far the beams also correct the visibilities, beside the gains.

Hidden baselines test how a group's baselines differ, and nothing in a snapshot tests their mean.
That rests on the cells, whose mixture and phase slope only a sky settles.
"""

import numpy as np

from hera_gencal.calibration.sky import SkySolution
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument


def corrects_visibilities(instrument: Instrument, asked: str) -> bool:
    """Whether `--correct_beams` leaves this instrument anything to correct."""
    return instrument.has_model and asked != "off"


def hold_back(sky: SkySolution, layout: Layout, asked: str) -> None:
    """Under `auto`, keep in `sky` only as much of each group's mean excess as the map supports."""
    if asked != "auto":
        return
    doubtful, core = sky.excess * (1 - sky.support), core_of(layout)
    sky.excess[:] -= doubtful
    if sky.baseline_excess is not None:
        sky.baseline_excess[core.baselines] -= np.nan_to_num(doubtful)[core.layout.group]
