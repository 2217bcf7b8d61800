"""Solve one block with its beams held fixed."""

from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.numerics.lanes import LANES, pack
from hera_gencal.redcal.snapshot.block import Block
from hera_gencal.redcal.snapshot.descent import (
    ENOUGH,
    ROUGH,
    Descent,
    descend,
    sky_tolerance,
)
from hera_gencal.redcal.snapshot.sky_step import Point, wiener_sky
from hera_gencal.redcal.snapshot.spectra import Means, visibility_power
from hera_gencal.terms.beams.map_cells import map_prior
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.optics import common_weights, optics_of
from hera_gencal.terms.beams.sky_mean import with_sky_mean


@dataclass(frozen=True, eq=False)
class Solved:
    """A block's solution. Its weights are the nominal ones divided by `noise_scale`.

    `mean_design` is the design row of the array's mean beam, and None for redcal. `support` is
    the `CellPrior`'s trust, or 0 without one.
    """

    descent: Descent
    noise_scale: float = 1.0
    mean_design: ComplexArray | None = None
    beam_dof: float = 0.0
    support: float = 0.0


def solve_with_beams(
    block: Block,
    redcal: Means,
    fit: BeamFit,
    freq: float,
    *,
    slope_only: bool = False,
    slope: FloatArray | None = None,
) -> Solved:
    """Solve gains and sky from redcal's state, or with `slope_only` keep redcal's gains.

    The phase slopes start from `slope`, or else from those that centre each sky.
    """
    optics, parameters, noise_scale = (
        optics_of(fit.model, block.layout),
        fit.at(freq),
        fit.noise_at(freq),
    )
    design = optics.design_of(parameters, freq, block.dtype)
    mean_design = optics.mean_design(parameters, freq)
    power = optics.cell_power(fit.spectra)
    group_power = visibility_power(fit.spectra, block.layout)
    level = redcal.level(group_power)
    if slope is None:
        point = optics.first_points([redcal], [level * group_power], [np.arange(LANES)])[0]
    else:
        point = Point(redcal.gains, slope)

    if fit.sky is not None and block.sky_mean is None:
        block = with_sky_mean(block, redcal, fit.sky, fit.model, freq)
    if (prior := map_prior(block, redcal, fit, freq)) is not None:
        block = replace(block, sky_mean=pack(prior.mean.reshape(-1, LANES), block.dtype))
        power = power * prior.share.ravel()
    block = replace(block, weights=block.weights * block.dtype.type(1 / noise_scale))
    view = optics.view(design, common_weights(block, point.gains), level * power)
    goal = ROUGH if slope_only else ENOUGH
    state = wiener_sky(block, view, point, sky_tolerance(block, goal))
    if slope_only and view.slope is None:
        descent = Descent(state, block.used)
    else:
        descent = descend(block, view, state, goal, slope_only=slope_only)
    return Solved(descent, noise_scale, mean_design, fit.dof, prior.trust if prior else 0.0)
