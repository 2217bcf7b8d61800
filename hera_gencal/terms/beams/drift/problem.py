"""What the fit of one band's patterns is given, and what it solves for."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.geometry.layout import Layout

FEWEST_TIMES = 4  # in a half of the night, of which one goes to what is static


@dataclass(frozen=True, eq=False)
class BandData:
    """Calibrated `vis` and `weights`, (channel, baseline, time), on the mapped groups' `layout`.

    `cells` (channel, group, slot, time) is the map's prediction, and `tensors` (channel, shape,
    shape, slot) the model's. `spectra` (channel, term) and `drifts` (time, term) are the curves
    that a pattern's weight and a gain may follow. `courses` (time, n) are those of what is added to
    a baseline without fringing, such as crosstalk: the fit does not look at them.
    """

    layout: Layout
    vis: ComplexArray
    weights: FloatArray
    cells: ComplexArray
    tensors: FloatArray
    spectra: FloatArray
    drifts: FloatArray
    courses: FloatArray

    def halves(self) -> list["BandData"]:
        """The night's first and second half, or every other group if it has too few times."""
        if len(self.drifts) < 2 * FEWEST_TIMES:
            odd = (self.layout.group % 2 == 1)[:, None]
            return [replace(self, weights=self.weights * kept) for kept in (odd, ~odd)]
        return [
            replace(
                self,
                **{name: getattr(self, name)[..., times] for name in ("vis", "weights", "cells")},
                drifts=self.drifts[times],
                courses=self.courses[times],
            )
            for times in np.array_split(np.arange(len(self.drifts)), 2)
        ]


class Unknowns(NamedTuple):
    """About the array's mean, antenna first: log `gains` in each channel, their `drift`, and the
    `patterns`' weights (antenna, shape, term)."""

    gains: ComplexArray
    drift: ComplexArray
    patterns: ComplexArray


class Variances(NamedTuple):
    """Of the `patterns`' real and imaginary parts, as one complex (shape, term); of the `cells`
    (group, slot) about the map; and of the `noise`, (channel, group), over the nominal one."""

    patterns: ComplexArray
    cells: FloatArray
    noise: FloatArray
