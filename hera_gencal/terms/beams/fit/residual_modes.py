"""Starting weights for the modes model, from the antenna patterns in redcal's residuals."""

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.numerics.lanes import unpack
from hera_gencal.redcal.snapshot.sky_step import group_means
from hera_gencal.terms.beams.fit.sample import Sample

RIDGE = 0.02


def residual_modes(sample: Sample, n_modes: int) -> FloatArray:
    """The leading eigenvectors of the residuals' correlation between antennas, (n, 2 n_modes).

    To first order the residual of baseline ij is sum_k w_ik a_k + conj(w_jk) b_k, with a and b the
    same throughout a group.
    """
    layout = sample.layout
    n = layout.n_antennas
    gram, count = np.zeros((n, n), complex), np.zeros((n, n))
    for part in sample.parts:
        state = group_means(part.block, part.redcal.gains)
        weights = state.weights * part.trust
        whitened = unpack(state.residual) * np.sqrt(weights)
        whitened /= np.sqrt(
            np.sum(weights * np.abs(unpack(state.vis)) ** 2) / np.count_nonzero(weights)
        )
        for antennas, values in ((layout.ant1, whitened), (layout.ant2, whitened.conj())):
            table = np.zeros((n, layout.n_groups, values.shape[1]), values.dtype)
            table[antennas, layout.group] = values
            table = table.reshape(n, -1)
            present = (table != 0).astype(np.float32)
            gram += table @ table.conj().T
            count += present @ present.T
    correlation = gram / (count + RIDGE * count.max())
    np.fill_diagonal(correlation, 0)
    values, vectors = np.linalg.eigh(correlation)
    weights = np.zeros((n, n_modes), complex)
    kept = min(n_modes, n)
    weights[:, :kept] = (vectors * np.sqrt(np.abs(values)))[:, ::-1][:, :kept]
    return weights.view(float)
