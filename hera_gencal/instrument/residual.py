"""What redcal leaves of a sample, once the terms have been taken out."""

from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.calibration.gains import GainSolution, solve_gains
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.legendre import legendre_basis
from hera_gencal.numerics.medians import row_medians
from hera_gencal.redcal.snapshot.descent import CLOSER
from hera_gencal.redcal.snapshot.robust import WRECKED

MOST_MISSING = 0.25  # of a channel's times; a gap spreads the misfit over all delays


@dataclass(frozen=True, eq=False)
class Residual:
    """Arrays of (channel, baseline, time), over smooth gains with the degeneracies of a frame.

    `model` holds the group means, which the hidden baselines have no part in. `residual` is
    multiplied by `roots`, the inverse noise.
    """

    redcal: GainSolution
    model: ComplexArray
    residual: ComplexArray
    roots: FloatArray


def residual_of(
    data: Snapshots,
    layout: Layout,
    start: ComplexArray,
    frame: ReferenceGains,
    hidden: BoolArray,
    threads: int,
) -> Residual:
    """The residual under the smooth part of the gains that are found without the `hidden`.

    Gains that are free in each channel would spread the dishes' errors to high delay.
    """
    assert data.clock is not None
    shown = replace(data, weights=data.weights * ~hidden[:, None, None])
    found = solve_gains(shown, layout, start, threads=threads, goal=CLOSER)
    curves, live = frame.grid(data.clock.times, data.freqs), found.solved
    live = live & (frame.known > 0)[:, None, None]
    basis = legendre_basis(data.freqs, frame.span, frame.terms.shape[1])
    weighted = live[:, :, None] * basis.T
    logs = aligned_logs(layout, found.gains / curves, live)[..., None]
    terms = np.linalg.solve(weighted @ basis + 1e-3 * np.eye(len(basis.T)), weighted @ logs)
    gains = (curves * np.exp(terms[..., 0] @ basis.T)).astype(data.vis.dtype)

    response, starts = gains[layout.ant1] * gains[layout.ant2].conj(), layout.group_start[:-1]
    weights = data.weights * np.abs(response) ** 2 * (live[layout.ant1] & live[layout.ant2])
    vis, fitted = data.vis / response, weights * ~hidden[:, None, None]
    totals = np.add.reduceat(fitted, starts)
    model = ratio(np.add.reduceat(vis * fitted, starts), totals)[layout.group]
    roots = np.sqrt(weights) * (totals > 0)[layout.group]
    return Residual(found, *map(by_channel, (model, (vis - model) * roots, roots)))


def free_of_interference(first: Residual) -> BoolArray:
    """The samples (baseline, time, channel) that can be trusted, in channels with few gaps."""
    counts = np.count_nonzero(first.roots, axis=1).T
    usable = counts > 0
    for values in (first.residual, first.model * first.roots):
        power = (np.abs(values) ** 2).sum(axis=1).T / np.maximum(counts, 1)
        usable &= power <= WRECKED * row_medians(power, counts > 0)[:, None]
    usable &= usable.sum(axis=0) >= (1 - MOST_MISSING) * usable.any(axis=1).sum()
    # A spike stands out both among its baseline's channels and among its snapshot's baselines.
    chisq = np.moveaxis(np.abs(first.residual) ** 2, 0, -1)
    usual = np.maximum(np.median(chisq, axis=2, keepdims=True), ratio(chisq.sum(axis=0), counts))
    return usable & (chisq <= WRECKED * usual) & np.moveaxis(first.roots > 0, 0, -1)


def by_channel(values: ComplexArray) -> ComplexArray:
    """(n, time, channel) as (channel, n, time)."""
    return np.ascontiguousarray(np.moveaxis(values, -1, 0))
