"""Keep the dishes' errors out of the verdict on a coupling, once their patterns are known.

A dish's error shows most at the horizon, at the very delay of the coupling. But in each group it
follows a few patterns over the antennas, whatever the sky, and these can be given little weight.
"""

from itertools import pairwise

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.geometry.layout import Layout

Patterns = tuple[FloatArray, FloatArray]  # of amplitude and of phase, each (n_antennas, k)


def remove_dishes(
    values: ComplexArray, layout: Layout, patterns: Patterns, roots: FloatArray, power: FloatArray
) -> None:
    """Whiten `values` (channel, baseline, time) against the `patterns`, in place.

    For each baseline, `roots` is the inverse noise, and `power` the misfit over the noise's.
    """
    (amplitude, phase), i, j = patterns, layout.ant1, layout.ant2
    shapes = np.hstack([amplitude[i] + amplitude[j], phase[i] - phase[j]]) * roots[:, None]
    shapes /= np.sqrt(np.sum(shapes**2) / max(np.count_nonzero(roots), 1)) + 1e-30
    for start, stop in pairwise(layout.group_start if shapes.size else []):
        own, unit, rows = shapes[start:stop], roots[start:stop].astype(float), values[:, start:stop]
        own = own - np.outer(unit, unit @ own) / max(unit @ unit, 1e-300)
        columns, sizes, _ = np.linalg.svd(own, full_matrices=False)
        lost = 1 - (1 + power[start:stop].mean() * sizes**2) ** -0.5
        rows -= (columns * lost).astype(values.dtype) @ (columns.T.astype(values.dtype) @ rows)
