"""Keep the dishes' errors out of the coupling fit, once their patterns over antennas are known.

A dish's error shows most at the horizon, at the very delay of the coupling. But in each group it
follows a few patterns, whatever the sky, and these can be given little weight.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.lanes import kernel

Patterns = tuple[FloatArray, FloatArray]  # of amplitude and of phase, each (n_antennas, k)


@dataclass(frozen=True, eq=False)
class DishFilter:
    """Orthonormal `columns` (n_baselines, k) in each group, and the `kept` share of each."""

    starts: IntArray
    columns: FloatArray
    kept: FloatArray

    @staticmethod
    def of(
        layout: Layout, patterns: Patterns, roots: FloatArray, power: FloatArray
    ) -> "DishFilter":
        """The filter for baselines with the inverse noise `roots` and a misfit of this `power`."""
        (amplitude, phase), i, j = patterns, layout.ant1, layout.ant2
        shapes = np.hstack([amplitude[i] + amplitude[j], phase[i] - phase[j]]) * roots[:, None]
        shapes /= np.sqrt(np.sum(shapes**2) / max(np.count_nonzero(roots), 1)) + 1e-30
        columns, kept = np.zeros_like(shapes), np.ones((layout.n_groups, shapes.shape[1]))
        for group, (start, stop) in enumerate(pairwise(layout.group_start if shapes.size else [])):
            own, unit = shapes[start:stop], roots[start:stop].astype(float)
            own = own - np.outer(unit, unit @ own) / max(unit @ unit, 1e-300)
            left, sizes, _ = np.linalg.svd(own, full_matrices=False)
            columns[start:stop, : len(sizes)] = left
            kept[group, : len(sizes)] = (1 + power[start:stop].mean() * sizes**2) ** -0.5
        return DishFilter(layout.group_start, columns.astype(roots.dtype), kept.astype(roots.dtype))

    def apply(self, values: ComplexArray, times: int = 1) -> ComplexArray:
        """Filter `values` (channel, baseline, time) in place, once or twice."""
        if self.columns.size:
            parts = values.view(self.columns.dtype)
            _reduce(self.starts, self.columns, 1 - self.kept**times, parts)
        return values


@kernel
def _reduce(starts: IntArray, columns: FloatArray, lost: FloatArray, values: FloatArray) -> None:
    for plane in values:
        for group in range(len(lost)):
            start, stop = starts[group], starts[group + 1]
            if stop - start > 1:
                amounts = np.dot(columns[start:stop].T, plane[start:stop])
                for k in range(len(amounts)):
                    for t in range(amounts.shape[1]):
                        amounts[k, t] *= lost[group, k]
                plane[start:stop] -= np.dot(columns[start:stop], amounts)
