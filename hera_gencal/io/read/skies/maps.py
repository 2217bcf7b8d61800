"""HEALPix maps of any frame, order and coverage, brought to one ICRS grid with their flux kept."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy_healpix import HEALPix

from hera_gencal.arrays import FloatArray
from hera_gencal.io.read.skies.spectra import Spectra, stokes_i

MAX_NSIDE = 64  # pixels of 0.9 degrees, a tenth of the width of HERA's beam
OVERSAMPLING = 2  # points along a new pixel's side, so that no old pixel falls between them
BALANCING_STEPS = 20  # leave a uniform map uniform to better than 1%


class Map(NamedTuple):
    """A whole sky in nested order: `values` (n_freqs, n_pixels) in the astropy `frame`."""

    values: FloatArray
    nside: int
    frame: Any


class Pixels(NamedTuple):
    """A map as its source has it: `spectra` at the pixel `numbers`, which may still be on disk."""

    spectra: Spectra
    numbers: Any
    nside: int
    order: str
    frame: Any


def coarse_map(name: str, given: Pixels, nodes: FloatArray) -> Map:
    """The brightness at `nodes`, averaged down to `MAX_NSIDE`; zero where `given` has no pixel."""
    grid, nside = HEALPix(given.nside), min(given.nside, MAX_NSIDE)
    merged = (grid.nside // nside) ** 2
    sums = np.zeros((len(nodes), 12 * nside**2))
    for part in given.spectra.batches():
        pixels = np.asarray(given.numbers[part], np.int64)
        if pixels.min() < 0 or pixels.max() >= grid.npix:
            raise ValueError(f"its pixel numbers do not fit nside {grid.nside}")
        if given.order.lower() == "ring":
            pixels = grid.ring_to_nested(pixels)
        values = stokes_i(name, given.spectra, nodes, part)
        sums += [np.bincount(pixels // merged, row, 12 * nside**2) for row in values]
    return Map(sums / merged, nside, given.frame)


def add_maps(maps: Sequence[Map]) -> FloatArray:
    """Their sum in ICRS and in ring order, at the finest of their resolutions."""
    nside = max(part.nside for part in maps)
    total = np.sum([_regrid(part, nside) for part in maps], axis=0)
    return total[:, HEALPix(nside).ring_to_nested(np.arange(12 * nside**2))]


def _regrid(old: Map, nside: int) -> FloatArray:
    """Interpolate to a nested ICRS grid, so that each old pixel's flux is shared out in full."""
    from astropy.coordinates import ICRS
    from scipy.sparse import coo_array

    if old.frame.name == "icrs" and old.nside == nside:
        return old.values
    fine = HEALPix(OVERSAMPLING * nside, "nested", ICRS())
    points = np.arange(fine.npix)
    places = fine.healpix_to_skycoord(points).transform_to(old.frame).spherical
    grid = HEALPix(old.nside, "nested")
    pixels, weights = grid.bilinear_interpolation_weights(places.lon, places.lat)
    where = np.tile(points // OVERSAMPLING**2, len(pixels)), pixels.ravel()
    shares = coo_array((weights.ravel(), where), shape=(12 * nside**2, grid.npix)).tocsr()
    # Interpolation keeps a uniform sky but not quite the flux. Scaling the rows and the columns
    # in turn (Sinkhorn's iteration) gives both.
    columns = np.ones(grid.npix)
    for _ in range(BALANCING_STEPS):
        rows = 1 / (shares @ columns)
        columns = (nside / old.nside) ** 2 / (shares.T @ rows)
    return (shares @ (old.values * columns).T).T * rows
