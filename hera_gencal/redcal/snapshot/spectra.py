"""Learn the sky's power against baseline length, which is the prior of its cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.lanes import unpack
from hera_gencal.redcal.snapshot.robust import ordinary_lanes
from hera_gencal.redcal.snapshot.sky_step import State
from hera_gencal.terms.beams.models.fit import Spectra

RADIUS_RATIO = 1.45  # between neighbouring points of a spectrum
PSEUDO_CELLS = 3.0  # cells' worth of belief that a point of a spectrum is right as it is
BRIGHT_LANE = 6.0
MAX_UPDATE = 5.0
MAX_RANGE = 1e4  # of a cell's power about a white sky's


@dataclass(frozen=True, eq=False)
class Means:
    """Redcal's gains and group visibilities. `variance` is 0 where a group has no data."""

    gains: FloatArray
    vis: ComplexArray
    variance: FloatArray

    @staticmethod
    def of(state: State) -> "Means":
        """The part of redcal's state that a beam model starts from."""
        return Means(state.gains, unpack(state.sky), state.factor.cell_variance)

    def level(self, shape: FloatArray) -> float:
        """The factor that brings `shape` (n_groups,) to the power of these visibilities.

        It leaves out lanes far brighter than most, so that interference in one harms no other.
        """
        seen = self.variance > 0
        levels = (np.abs(self.vis) ** 2 / shape[:, None]).sum(axis=0) / seen.sum(axis=0).clip(1)
        usual = ordinary_lanes(np.asarray(seen.any(axis=0)), levels, limit=BRIGHT_LANE)
        means, level = replace(self, variance=self.variance * usual), float(levels[usual].mean())
        floor = 0.01 * level + 1e-20
        for _ in range(2):
            level = max(level, floor)
            excess, count = means.moments(level * shape)
            level *= float(excess.sum() / count.sum())
        return max(level, floor)

    def moments(self, power: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Sums for each group whose ratio estimates the true power over `power`."""
        power = power[:, None]
        weights = (self.variance > 0) * (power / (power + self.variance)) ** 2
        excess = (np.abs(self.vis) ** 2 - self.variance) / power
        return (weights * excess).sum(axis=1), weights.sum(axis=1)


def visibility_power(spectra: Spectra, layout: Layout) -> FloatArray:
    """The relative power of each group's visibility."""
    return spectra.at(spectra.visibility, np.hypot(*layout.group_vectors.T))


def measure_spectrum(means: Sequence[Means], layout: Layout) -> Spectra:
    """The spectrum of redcal's visibilities, with no cells yet."""
    lengths = np.hypot(*layout.group_vectors.T)
    low, high = lengths.min() / RADIUS_RATIO**2, lengths.max()
    radii = np.geomspace(low, high, int(np.log(high / low) / np.log(RADIUS_RATIO) + 1.5))
    spectra = Spectra(radii, np.ones(len(radii)), np.zeros((0, len(radii))))
    for _ in range(6):
        shape = visibility_power(spectra, layout)
        excess, count = np.sum([each.moments(each.level(shape) * shape) for each in means], axis=0)
        curve = spectra.visibility * _correction(radii, lengths, excess, count)
        curve[:2] = curve[2]
        spectra = replace(spectra, visibility=curve / curve.max())
    return spectra


def white_cells(spectra: Spectra, n_spectra: int, mean_design: ComplexArray) -> Spectra:
    """`spectra` with the same power in every class of cell, enough to give its visibilities."""
    curve = spectra.visibility / np.linalg.norm(mean_design) ** 2
    return replace(spectra, cells=np.tile(curve, (n_spectra, 1)))


def update_cells(
    spectra: Spectra,
    white: Spectra,
    classes: IntArray,
    radius: FloatArray,
    found: FloatArray,
    measured: FloatArray,
) -> Spectra:
    """MacKay's step toward the evidence's maximum.

    For each cell, summed over snapshots, `found` is |U|^2 and `measured` is the variance that the
    data removed, both over the prior's power.
    """
    factors = [
        _correction(spectra.radii, radius[mine], found[mine], measured[mine])
        for mine in classes == np.arange(len(spectra.cells))[:, None]
    ]
    cells = np.clip(spectra.cells * factors, white.cells / MAX_RANGE, white.cells * MAX_RANGE)
    return replace(spectra, cells=cells)


def _correction(
    radii: FloatArray, radius: FloatArray, top: FloatArray, bottom: FloatArray
) -> FloatArray:
    """top / bottom about each of `radii`; where little is measured, the overall ratio."""
    place = np.interp(np.log(np.maximum(radius, radii[0])), np.log(radii), np.arange(len(radii)))
    shares = np.maximum(1 - np.abs(place - np.arange(len(radii))[:, None]), 0)
    overall = (max(top.sum(), 0) + PSEUDO_CELLS) / (bottom.sum() + PSEUDO_CELLS)
    factors = (shares @ top + PSEUDO_CELLS * overall) / (shares @ bottom + PSEUDO_CELLS)
    return np.clip(factors, 1 / MAX_UPDATE, MAX_UPDATE)
