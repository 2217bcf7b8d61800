"""Find the dishes that changed between nights.

Much of a night's error is common to its antennas: an offset, and a scale or turn of the whole map.
That is fitted and taken out. What is left of a dish's change is judged against the other dishes'.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from hera_gencal.arrays import BoolArray, FloatArray
from hera_gencal.numerics.pooling import levelled, pooled, precision
from hera_gencal.terms.beams.term import POINTING

FALSE_ALARM = 1e-3  # the chance of naming any dish, in a season in which none changed
LEAST_SCATTER = 0.25  # of the error bars' variance: nights under one sky share their errors
# Of the differences between the dishes. No fit is closer to the truth than this, so a smaller step
# may be the fit's, however well the other dishes repeat.
LEAST_ERROR = 0.05
OUTLIER = 1e-5  # a dish this unlikely counts neither toward a night's map nor toward the scatter
ROBUST_STEPS = 5


@dataclass(frozen=True, eq=False)
class Series:
    """A `quantity` of one polarization: `values` and `errors`, (n_nights, n_antennas, n_parts).

    The errors are infinite where a night did not measure an antenna.
    """

    pol: str
    quantity: str
    values: FloatArray
    errors: FloatArray


@dataclass(frozen=True, eq=False)
class Change:
    """The antenna of `row` differs by `step` from `night` on, with `sigmas` of significance."""

    row: int
    night: int
    pol: str
    quantity: str
    step: FloatArray
    sigmas: float


def find_changes(series: Sequence[Series]) -> list[Change]:
    """Every change, with each dish's in order of time."""
    changes: list[Change] = []
    n_nights, n_antennas = series[0].values.shape[:2]
    n_tests = max((n_nights - 1) * n_antennas * len(series), 1)
    threshold = -special.ndtri(FALSE_ALARM / n_tests / 2)
    while True:
        current, clearest = since(changes, n_nights, n_antennas), dict[int, Change]()
        doubts = (_doubts(each, series, current) for each in series)
        pairs = zip(series, doubts, strict=True)
        found = (x for each, doubt in pairs for x in _candidates(each, current, doubt, threshold))
        for change in sorted(found, key=lambda change: change.sigmas):
            clearest[change.row] = change
        if not clearest:
            return sorted(changes, key=lambda change: (change.row, change.night))
        changes += clearest.values()


def since(changes: Sequence[Change], n_nights: int, n_antennas: int) -> BoolArray:
    """Which nights show each dish as it now is, (n_nights, n_antennas)."""
    current = np.ones((n_nights, n_antennas), bool)
    for change in changes:
        current[: change.night, change.row] = False
    return current


def weights_of(series: Series, current: BoolArray) -> FloatArray:
    """The precision of each value of the `current` dishes."""
    return precision(series.errors) * current[..., None]


def _doubts(own: Series, series: Sequence[Series], current: BoolArray) -> FloatArray:
    """The least error of each dish's value. A large pointing changes the beam's other quantities
    at second order, and their errors grow with its square."""

    def squares(each: Series) -> tuple[FloatArray, float]:
        weights = weights_of(each, current)
        values, known = pooled(each.values, weights), np.asarray(weights.any(axis=(0, 2)))
        found = np.mean((values - pooled(values, known[:, None])) ** 2, axis=1) * known
        return found, float(found.sum() / max(known.sum(), 1))

    doubts = np.full(current.shape[1], LEAST_ERROR * np.sqrt(squares(own)[1]))
    for each in series:
        if (each.pol, each.quantity) == (own.pol, POINTING) and each is not own:
            found, usual = squares(each)
            doubts *= np.maximum(found / (usual + 1e-30), 1)
    return doubts


def _candidates(
    series: Series, current: BoolArray, doubts: FloatArray, threshold: float
) -> list[Change]:
    """Each dish's likeliest step from one night on, if it is over `threshold` sigmas."""
    best: dict[int, tuple[float, Change]] = {}
    weights = weights_of(series, current)
    values, n_parts = _on_one_map(series.values, weights), series.values.shape[2]
    for night in range(1, len(values)):
        sides = weights[:night].sum(axis=0), weights[night:].sum(axis=0)
        rows = np.flatnonzero(sides[0].all(axis=1) & sides[1].all(axis=1))
        steps = pooled(values[night:], weights[night:]) - pooled(values[:night], weights[:night])
        if len(rows) <= 2 * (n_parts + 1):  # too few beside the map's own unknowns
            continue
        chisq = (steps[rows] ** 2 / (1 / sides[0][rows] + 1 / sides[1][rows])).sum(axis=1)
        usual = _usual(chisq, n_parts)
        dof = n_parts * (usual.sum() - n_parts - 1)
        scatter = max(chisq[usual].sum() / dof, LEAST_SCATTER)
        least = doubts[rows] ** 2
        sizes = np.minimum(chisq / scatter, (steps[rows] ** 2).sum(axis=1) / (least + 1e-30))
        chances = special.fdtrc(n_parts, dof, sizes / n_parts)
        sigmas = -special.ndtri(np.maximum(chances, np.finfo(float).tiny) / 2)
        for row, gain, size in zip(rows.tolist(), chisq, sigmas.tolist(), strict=True):
            if weights[night, row].all() and (row not in best or gain > best[row][0]):
                best[row] = gain, Change(row, night, series.pol, series.quantity, steps[row], size)
    return [change for _, change in best.values() if change.sigmas > threshold]


def _on_one_map(values: FloatArray, weights: FloatArray) -> FloatArray:
    """Each night's values, less the linear function of the nights' mean that they differ by."""
    values = levelled(values, weights)
    mean, n_parts = pooled(values, weights), values.shape[2]
    design = np.column_stack([np.ones(len(mean)), mean])
    compared = weights.all(axis=2) & (weights.all(axis=2).sum(axis=0) > 1)
    for own, weight, rows in zip(values, weights.mean(axis=2), compared, strict=True):
        if rows.sum() <= 2 * (n_parts + 1):
            continue
        roots = np.sqrt(weight[rows])[:, None]
        left, right = design[rows] * roots, (own - mean)[rows] * roots
        usual = np.ones(len(left), bool)
        for _ in range(ROBUST_STEPS):
            mixing = np.linalg.lstsq(left[usual], right[usual])[0]
            usual = _usual(((right - left @ mixing) ** 2).sum(axis=1), n_parts)
        own -= design @ mixing
    return values


def _usual(chisq: FloatArray, n_parts: int) -> BoolArray:
    """Which of `chisq` are no outliers, on the scale of their median."""
    reach = special.chdtri(n_parts, OUTLIER) / special.chdtri(n_parts, 0.5)
    return chisq <= reach * np.median(chisq)
