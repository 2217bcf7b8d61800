"""The sky as a night has shown it, and what it predicts through any function of direction."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.clock import Clock
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.tables import Table
from hera_gencal.sky.scan import Scan, dish_axes, fading

# The map's pixels go as the square of its longest baseline, here in dish diameters, and its work
# as the cube of its groups. These are the first three rings of a hexagonal lattice.
LONGEST, MOST_GROUPS = 3.3, 18
INDEX_SCATTER = 0.6  # of the spectral index about the field's mean: sources against the Galaxy
# How far from where and when it was measured a patch still serves, in beam widths and as a share
# of the frequency. Both are about the spacing of its own samples.
REACH, BEYOND_BAND = 0.5, 0.07


def mapped_groups(layout: Layout, diameter: float) -> IntArray:
    """The largest of the core's short groups, shortest first; none if they lie along one line."""
    groups = core_of(layout).groups
    groups = groups[np.hypot(*layout.group_vectors[groups].T) <= LONGEST * diameter]
    sizes = np.diff(layout.group_start)[groups]
    groups = np.sort(groups[np.argsort(-sizes, kind="stable")[:MOST_GROUPS]])
    spread = np.linalg.svd(layout.group_vectors[groups], compute_uv=False)
    return groups if len(groups) > 2 and spread[-1] > diameter / 2 else groups[:0]


def spectral_terms(freqs: FloatArray, band: FloatArray) -> FloatArray:
    """A pixel's spectrum is a sum of these two, (n_freqs, 2): flat, and sloping."""
    return np.column_stack([freqs**0, INDEX_SCATTER * np.log(freqs / band.mean())])


@dataclass(frozen=True, eq=False)
class Patch:
    """A few hours of sky in one `band` (low, high; Hz), from the groups with `vectors` (metres).

    Its pixels at the ICRS unit vectors `places` have `flux` (2, n_pixels) in the `spectral_terms`,
    in units of their own. The boresight passed through the unit vectors `track`.
    """

    band: FloatArray
    vectors: FloatArray
    track: FloatArray
    places: FloatArray
    flux: FloatArray

    def cells(
        self, scan: Scan, time: int, vectors: FloatArray, freq: float, functions: Table
    ) -> ComplexArray:
        """The visibilities through each of `functions` of direction, (n_vectors, n_functions)."""
        local, flux, values = self.field(scan, time, freq, functions)
        return scan.fringes(time, local, vectors, freq) @ (values * flux[:, None])

    def field(
        self, scan: Scan, time: int, freq: float, functions: Table
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The pixels in view: their local unit vectors, their flux, and the `functions` there."""
        sight = scan.sight(time, self.places, freq)
        flux = spectral_terms(np.array([freq]), self.band)[0] @ self.flux[:, sight.pixels]
        waves = sight.dish[:, :2] * freq / SPEED_OF_LIGHT
        values = functions(waves) * fading(waves, scan.diameter).astype(np.float32)[:, None]
        return sight.local, flux.astype(np.float32), values


@dataclass(frozen=True, eq=False)
class SkyMap:
    """`patches`, as dishes of one `diameter` saw them toward `boresight` (azimuth, elevation).

    They hold the share `explained` of a typical short group's power.
    """

    patches: tuple[Patch, ...]
    diameter: float
    boresight: tuple[float, float]
    explained: float = 0.0

    def scan(self, clock: Clock) -> Scan:
        """These dishes at other times."""
        return Scan(clock, dish_axes(self.boresight), self.diameter)

    def nearest_patch(self, scan: Scan, time: int, freq: float) -> tuple[Patch, bool]:
        """The patch nearest to the field at one time and frequency, and whether it serves."""
        centre, width = scan.centre(time), SPEED_OF_LIGHT / freq / self.diameter

        def distance(patch: Patch) -> float:
            angle = np.linalg.norm(patch.track - centre, axis=1).min() / (REACH * width)
            outside = np.log(freq / np.clip(freq, *patch.band)) / BEYOND_BAND
            return float(np.hypot(angle, outside))

        nearest = min(self.patches, key=distance)
        return nearest, distance(nearest) < 1
