"""Find the phase slope across the array, which redundancy leaves to the seed.

A slope moves the sky against the beam. Under the right one, neighbouring groups and channels look
like views of one sky that drifts through the boresight.
"""

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.numerics.iterative import ratio
from hera_gencal.sky.mapmaking import Field, Posterior

WIDEST_TURN = 4 * np.pi / 3  # radians a pitch; this covers the reciprocal cell of any lattice
# Seconds a pitch. Cables that differ by 100 ns give seven antennas this much, and more give less.
WIDEST_DELAY = 50e-9
CHUNK = 20_000  # trials at a time, which bounds the memory


def quadratic_form(field: Field, posterior: Posterior) -> FloatArray:
    """Q, such that turning each (channel, group) by an angle costs (cos, sin) Q (cos, sin)."""
    vis = field.vis.reshape(len(field.vis), -1)
    # The real and imaginary rows of vis exp(-i angle), for the cosine and for the sine.
    turns = np.array([[vis.real, vis.imag], [vis.imag, -vis.real]], np.float32)
    inverse = posterior.inverse.reshape(*vis.shape, 2, *vis.shape, 2)
    half = np.einsum("tkaulb,dbul->tkald", inverse, turns, optimize=True)
    return np.einsum("catk,tkald->kcld", turns, half).reshape(2 * vis.shape[1], -1)


def likeliest_slope(form: FloatArray, field: Field) -> FloatArray:
    """`Unknowns.slope` at the least of `form`, to within what the fit's own steps can mend."""
    vectors, survey = field.survey.vectors, field.survey
    lengths = np.hypot(*vectors.T)
    tilt = min(np.pi * WIDEST_DELAY * np.ptp(survey.freqs), np.pi / 2 * (len(survey.freqs) - 1))
    turns, tilts = (_square(x / lengths.min(), 1 / lengths.max()) for x in (WIDEST_TURN, tilt))
    first = np.exp(1j * turns @ vectors.T)[:, None].astype(np.complex64)
    second = np.exp(1j * survey.places[:, None] * (tilts @ vectors.T)[:, None]).astype(np.complex64)
    costs = []
    for some in np.array_split(second, -(-len(first) * len(second) // CHUNK)):
        trials = (some[:, None] * first).view(np.float32).reshape(-1, len(form))
        costs.append(np.einsum("nk,nk->n", trials @ form, trials))
    best_tilt, best_turn = np.divmod(np.concatenate(costs).argmin(), len(first))
    return np.array([turns[best_turn], tilts[best_tilt]])


def matching_slopes(
    vis: ComplexArray, variance: FloatArray, model: ComplexArray, vectors: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The phase slopes (2, n) and scales that lay each column of `model` on `vis`, (n_groups, n),
    and the share of the power that is then left, beyond the noise of this `variance`."""
    lengths = np.hypot(*vectors.T)
    weights = 1 / (np.mean(np.abs(model) ** 2, axis=1, keepdims=True) + 1e-30) * (vis != 0)
    evidence = weights * vis * model.conj()
    trials = _square(WIDEST_TURN / lengths.min(), 0.7 / lengths.max())
    slopes = trials[(np.exp(-1j * trials @ vectors.T) @ evidence).real.argmax(axis=0)].T
    curvature = np.einsum("gn,gi,gj->nij", np.abs(evidence), vectors, vectors)
    inverse = np.linalg.pinv(curvature, hermitian=True)
    for _ in range(3):  # Newton's steps, from well inside their linear range
        pulls = vectors.T @ (evidence * np.exp(-1j * vectors @ slopes)).imag
        slopes = slopes + np.einsum("nij,jn->in", inverse, pulls)
    overlap = (evidence * np.exp(-1j * vectors @ slopes)).real.sum(axis=0).clip(0)
    scales = ratio(overlap, (weights * np.abs(model) ** 2).sum(axis=0))
    sky = (weights * (np.abs(vis) ** 2 - variance)).sum(axis=0)
    return slopes, scales, (1 - ratio(scales * overlap, sky)).clip(0, 1)


def _square(reach: float, step: float) -> FloatArray:
    axis = step * np.arange(-int(reach / step), int(reach / step) + 1)
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
