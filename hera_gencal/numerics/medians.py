"""Medians of data with gaps."""

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray


def row_medians(values: FloatArray, known: BoolArray) -> FloatArray:
    """The median of each row's `known` `values`, and 0 for a row that has none."""
    return np.ma.median(np.ma.array(values, mask=~known), axis=1).filled(0)
