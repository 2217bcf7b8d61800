"""A beam model laid on an array: its cells, its design matrix and the prior of its sky."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.dissection import Front, dissect
from hera_gencal.numerics.lanes import LANES
from hera_gencal.redcal.snapshot import kernels
from hera_gencal.redcal.snapshot.block import Block, plain_wiring, wire
from hera_gencal.redcal.snapshot.sky_factor import SkyFactor
from hera_gencal.redcal.snapshot.sky_step import Point, View
from hera_gencal.redcal.snapshot.slope import Slope
from hera_gencal.redcal.snapshot.spectra import Means
from hera_gencal.terms.beams.models.base import BeamModel
from hera_gencal.terms.beams.models.fit import Spectra

# The most signal-to-noise that a cell's prior may have, so that the factor stays accurate.
MAX_CONTRAST = {np.dtype(np.float32): 1e8, np.dtype(np.float64): 1e12}


class Optics:
    """Everything about a model on a layout that no snapshot changes."""

    def __init__(self, model: BeamModel, layout: Layout) -> None:
        self.model, self.layout = model, layout
        self.cells = model.cells(layout)
        self.wiring = wire(layout, self.cells.cells, self.cells.conjugate)
        self.spectrum = np.empty(self.cells.n_cells, int)
        self.spectrum[self.cells.cells] = model.slot_classes
        self._pairs = layout.ant2 * layout.n_antennas + layout.ant1
        self.radius = np.hypot(*self.cells.uv.T)
        self.slope = None
        if self.cells.n_shared and model.lattice is not None:
            self.slope = Slope(layout, model.lattice, self.cells, model.slot_offsets)

    @cached_property
    def fronts(self) -> list[Front]:
        """The elimination order of the shared cells."""
        shared = self.cells.cells[:, : self.cells.n_shared]
        return dissect(shared, self.layout.group_vectors) if shared.size else []

    def design(
        self, left: ComplexArray, right: ComplexArray, freq: float, dtype: Any
    ) -> ComplexArray:
        """sum_ab left[i, a] conj(right[j, b]) T[a, b, r] for each baseline ij and slot r."""
        kind = np.result_type(dtype, np.complex64)
        halves = np.tensordot(self.model.tensor(freq).astype(kind), left.astype(kind), (0, 1))
        pairs = right.conj().astype(kind) @ halves.mT.reshape(len(halves), -1)
        return pairs.reshape(len(left) * len(right), -1).take(self._pairs, axis=0)

    def design_pulls(
        self, coefficients: ComplexArray, slope: ComplexArray, freq: float
    ) -> ComplexArray:
        """G, (n_antennas, K), such that a change dc of the `coefficients` changes
        Re sum(design * `slope`) by Re sum(dc * G)."""
        n, tensor = len(coefficients), self.model.tensor(freq)
        pairs = np.zeros((n * n, slope.shape[1]), slope.dtype)
        pairs[self._pairs] = slope
        values = coefficients.T.astype(slope.dtype)
        first = (values.conj() @ pairs.reshape(n, -1)).reshape(len(values), n, -1)
        second = np.tensordot(values @ pairs.reshape(n, n, -1), tensor, ((1, 2), (0, 2)))
        return np.tensordot(first, tensor, ((0, 2), (1, 2))) + second.conj()

    def design_of(self, parameters: FloatArray, freq: float, dtype: Any) -> ComplexArray:
        """The design of the beams `parameters`, (n_antennas, P), at one frequency."""
        coefficients = self.model.coefficients(parameters, freq)
        return self.design(coefficients, coefficients, freq, dtype)

    def mean_design(self, parameters: FloatArray, freq: float) -> ComplexArray:
        """The design row of two antennas that both have the mean of the beams `parameters`.

        The beam of the mean parameters is another: it is narrower, and 1% higher at its peak.
        """
        mean = self.model.coefficients(parameters, freq).mean(axis=0)
        return mean.conj() @ np.tensordot(mean, self.model.tensor(freq), 1)

    def cell_power(self, spectra: Spectra) -> FloatArray:
        """Each cell's prior power."""
        return np.choose(self.spectrum, [spectra.at(row, self.radius) for row in spectra.cells])

    def view(self, design: ComplexArray, weights: FloatArray, power: FloatArray) -> View:
        """Factor the sky's normal matrix, for baseline `weights` and the cells' prior `power`."""
        strongest = weights.max() * float(np.vdot(design[0], design[0]).real)
        precision = np.maximum(1 / power, strongest / MAX_CONTRAST[design.real.dtype])
        factor = SkyFactor(
            self.wiring, self.fronts, self.cells.n_shared, design, weights, precision
        )
        return View(self.wiring, design, precision, factor, self.slope)

    def first_points(
        self, redcals: Sequence[Means], powers: Sequence[FloatArray], kin: Sequence[IntArray]
    ) -> list[Point]:
        """Redcal's gains in several blocks, with the phase slopes that centre their skies.

        `powers` is the expected power of each group. Lanes with the same number in `kin` have one
        slope, which is then less at the mercy of a single bright source.
        """
        if self.slope is None:
            return [Point(redcal.gains, np.zeros((2, LANES))) for redcal in redcals]
        overlaps = np.hstack(
            [
                self.slope.overlaps(redcal.vis / np.sqrt(power[:, None] + redcal.variance))
                for redcal, power in zip(redcals, powers, strict=True)
            ]
        )
        overlaps /= np.linalg.norm(overlaps, axis=0) ** 0.5 + 1e-30
        families = np.concatenate(kin)
        pooled = np.zeros((families.max() + 1, len(overlaps)), complex)
        np.add.at(pooled, families, overlaps.T)
        slopes = self.slope.search(pooled.T)
        return [Point(r.gains, slopes[:, lanes]) for r, lanes in zip(redcals, kin, strict=True)]


@lru_cache(maxsize=8)
def optics_of(model: BeamModel, layout: Layout) -> Optics:
    """The `Optics` of a model on a layout, built once."""
    return Optics(model, layout)


def common_weights(block: Block, gains: FloatArray) -> FloatArray:
    """Each baseline's mean calibrated weight, over the lanes in which it has data."""
    weights = kernels.calibrate(plain_wiring(block.layout), block.vis, block.weights, gains)[1]
    ones = np.ones(LANES, block.dtype)
    return (weights @ ones / np.maximum((weights > 0) @ ones, 1)).astype(float)
