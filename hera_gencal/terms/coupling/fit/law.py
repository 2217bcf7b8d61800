"""The prior of x, and the updates by which the data set its widths (MacKay's).

At each delay, x times the distance is a smooth law of length and direction, plus a free part for
each vector. The delays are independent, and the law has much the same shape in all of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import inv

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray

TYPICAL_COUPLING = 0.01  # between neighbours, to start from: HERA's is about this
TYPICAL_FREE = 0.3  # of that, for the part that follows no law
HARMONICS = {0: 1.0, 2: 0.7, 4: 0.3, 6: 0.15}  # of the direction, and their relative sizes
# Measurements' worth of belief that a width is right as it is. It is small, or a delay that holds
# nothing would keep its first width, and fill with noise.
WIDTH_BELIEF = 0.03
SHAPE_BELIEF = 0.3  # likewise for the law's shape, which only the few strong delays measure
MOST_CHANGE = 10.0  # of a variance in one update


@dataclass(frozen=True, eq=False)
class Blocks:
    """The data's curvature in x, as if no two vectors were measured together.

    Each of `matrices` (kind, delay, delay) serves the vectors in its entry of `members`.
    """

    members: list[IntArray]
    matrices: ComplexArray

    def times(self, values: ComplexArray) -> ComplexArray:
        """The product with `values` (vector, delay)."""
        out = np.empty_like(values)
        for rows, matrix in zip(self.members, self.matrices, strict=True):
            out[rows] = values[rows] @ matrix.T
        return out


@dataclass(frozen=True, eq=False)
class Law:
    """`features` is (vector, term). `shared` and `free` are the mean squares, at each delay, of the
    terms and of the free part."""

    features: FloatArray
    shared: FloatArray
    free: FloatArray

    @staticmethod
    def typical(vectors: FloatArray, spectrum: FloatArray) -> "Law":
        """The prior to start from, for a `spectrum` that sums to 1."""
        shared = TYPICAL_COUPLING**2 * spectrum
        return Law(law_features(vectors), shared, TYPICAL_FREE**2 * shared)

    def pull(self, values: ComplexArray) -> ComplexArray:
        """The precision times `values` (vector, delay)."""
        sizes, axes = self._principal
        terms = axes.T @ self.features.T @ values / (sizes[:, None] + self.free / self.shared)
        return (values - self.features @ axes @ terms) / self.free

    @cached_property
    def _principal(self) -> tuple[FloatArray, FloatArray]:
        return np.linalg.eigh(self.features.T @ self.features)


class Posterior:
    """x under a `law` and data of the curvature `blocks`, with all other unknowns held."""

    def __init__(self, law: Law, blocks: Blocks) -> None:
        self.law, (size, count) = law, (len(law.free), law.features.shape[1])
        # What the data say of the law's part, through the scatter of the free part.
        through = np.linalg.solve(np.eye(size) + blocks.matrices * law.free, blocks.matrices)
        self._through = Blocks(blocks.members, through)
        parts = (law.features[rows] for rows in blocks.members)
        self._pairs = np.array([(part.T @ part).ravel() for part in parts])
        normal = np.tensordot(self._pairs.T, through, 1).reshape(count, count, size, size)
        roots = np.tile(np.sqrt(law.shared), count)
        normal = normal.swapaxes(1, 2).reshape(len(roots), -1) * np.outer(roots, roots)
        normal[np.diag_indices(len(roots))] += 1
        self._covariance = inv(normal, overwrite_a=True, assume_a="gen") * np.outer(roots, roots)

    def solve(self, gradient: ComplexArray) -> ComplexArray:
        """The step in x (vector, delay) for `gradient`."""
        terms, pulls = self._split(gradient)
        return self.law.features @ terms + self.law.free * pulls

    def updated(self, evidence: ComplexArray) -> Law:
        """A likelier law, where `evidence` is the data's gradient at x = 0."""
        law, through, (terms, pulls) = self.law, self._through.matrices, self._split(evidence)
        count, size = terms.shape
        covariance = self._covariance.reshape(count, size, count, size).swapaxes(1, 2)
        measured = np.eye(count)[..., None] - np.einsum("hkdd->hkd", covariance).real / law.shared
        sizes = np.array([len(rows) for rows in self._through.members])
        taken = through @ np.tensordot(self._pairs, covariance.reshape(-1, size, size), 1)
        own = np.einsum("g,gdd->d", sizes, through) - np.einsum("gde,ged->d", taken, through)
        units, found = terms / np.sqrt(law.shared), (np.abs(pulls) ** 2).sum(axis=0)
        return Law(
            _reshaped(law.features, (units @ units.conj().T).real, measured.sum(axis=2)),
            law.shared * width_factor((np.abs(units) ** 2).sum(axis=0), np.trace(measured)),
            law.free * width_factor(law.free * found, law.free * own.real),
        )

    def _split(self, gradient: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """The law's terms, and the free part over its variance."""
        features = self.law.features
        passed = gradient - self._through.times(self.law.free * gradient)
        terms = (self._covariance @ (features.T @ passed).ravel()).reshape(features.shape[1], -1)
        return terms, passed - self._through.times(features @ terms)


def law_features(vectors: FloatArray) -> FloatArray:
    """Harmonics of the direction, each as it is and falling faster with the distance."""
    places = vectors @ [1, 1j]
    waves = [size * (places / np.abs(places)) ** n for n, size in HARMONICS.items()]
    columns = np.column_stack([*np.real(waves), *np.imag(waves[1:])])
    return np.hstack([columns, columns * np.abs(places).min() / np.abs(places)[:, None]]) / 2


def width_factor(found: FloatArray, count: FloatArray) -> FloatArray:
    """What to multiply a variance by, if `count` measurements have `found` this many of it."""
    ratio = (found + WIDTH_BELIEF) / (np.maximum(count, 0) + WIDTH_BELIEF)
    return np.clip(ratio, 1 / MOST_CHANGE, MOST_CHANGE)


def _reshaped(features: FloatArray, found: FloatArray, count: FloatArray) -> FloatArray:
    """`features` stretched toward the mixtures that were `found`, at the same overall size.

    It goes half the way, since the widths change in the same update.
    """
    belief = SHAPE_BELIEF * np.eye(len(count))
    found = found * np.trace(count) / (np.trace(found) + 1e-300)
    root = np.linalg.cholesky(np.linalg.inv(count + belief))
    values, axes = np.linalg.eigh(root.T @ (found + belief) @ root)
    mixed = features @ root @ axes * values**0.25
    return mixed * np.linalg.norm(features) / np.linalg.norm(mixed)
