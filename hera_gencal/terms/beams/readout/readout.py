"""Pointing, position offset and width of each antenna, about the array's mean."""

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.term import unconstrained_errors

# Without a map, only the overlap of neighbouring groups tells east from west. Maps have come
# out mirrored on 19 dishes, under 8 sparse skies, and wherever the model did not fit, as under
# HERA's own beam.
FEWEST_ANTENNAS, FEWEST_SKIES, WORST_CHISQ = 30, 12, 2.0


def read_out(
    fit: BeamFit, live: BoolArray, n_skies: int, *, trusted: bool
) -> tuple[FloatArray, FloatArray]:
    """Values and errors, (n_antennas, 5), from a taylor fit: means over its band.

    If the fit is not `trusted`, it has found differences that do not predict unseen baselines, and
    each value is as uncertain as the spread of all. So it is where the sign is unsettled: two such
    error bars cover the mirror image.
    """
    values, errors = fit.parameters[:, :5, 0], fit.errors[:, :5, 0]
    values = values - values[live].mean(axis=0)
    enough = live.sum() >= FEWEST_ANTENNAS and n_skies >= FEWEST_SKIES
    settled = enough and fit.chisq < WORST_CHISQ
    if not (trusted and settled):
        errors = np.hypot(errors, np.hypot(values, values[live].std(axis=0)))
    unknown = unconstrained_errors(fit.model.fiducial)
    return np.where(live[:, None], values, 0), np.where(live[:, None], errors, unknown)
