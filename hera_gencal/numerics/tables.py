"""Functions of two coordinates, tabulated on a square grid and read by linear interpolation."""

from dataclasses import dataclass

from hera_gencal.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Table:
    """`values` (n, n, n_functions) on `linspace(-reach, reach, n)` along both axes."""

    values: FloatArray
    reach: float

    def __call__(self, points: FloatArray) -> FloatArray:
        """The functions at `points` (n_points, 2), held constant beyond the grid."""
        size = len(self.values)
        places = ((points / self.reach + 1) * (size - 1) / 2).clip(0, size - 1.001)
        corner = places.astype(int)
        x, y = (places - corner).T[..., None].astype(self.values.dtype)
        flat, first = self.values.reshape(size * size, -1), corner @ [size, 1]
        low, high = (flat[k] + y * (flat[k + 1] - flat[k]) for k in (first, first + size))
        return low + x * (high - low)
