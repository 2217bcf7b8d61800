"""HERA's simulated (CST) beam, pointed and stretched, as a beam that matvis and hera_sim take."""

from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numba
import numpy as np
from astropy_healpix import HEALPix
from pyuvdata import UVBeam
from pyuvdata.analytic_beam import AnalyticBeam
from scipy.interpolate import CloughTocher2DInterpolator, CubicSpline

from hera_gencal.arrays import ComplexArray, FloatArray

REACH_DEG = 102.0  # from the zenith: the horizon, and room for a dish's errors
STEP_DEG = 0.6  # a third of the file's pixels, so that straight lines between points will do


def installed(package: str, name: str) -> Path:
    """A file in the data folder of a package, which is not imported."""
    spec = find_spec(package)
    assert spec is not None and spec.submodule_search_locations is not None
    return Path(spec.submodule_search_locations[0]) / "data" / name


def beam_file() -> Path:
    """The E-field beam that hera_pspec installs."""
    return installed("hera_pspec", "HERA_NF_efield.beamfits")


@dataclass(kw_only=True, eq=False)
class DishBeam(AnalyticBeam):
    """The CST field at `stretch` @ (angle - `pointing`), both in degrees east and north.

    It is 1 at the zenith at all frequencies.
    """

    pointing: FloatArray
    stretch: FloatArray

    basis_vector_type = "az_za"

    def _efield_eval(
        self, *, az_grid: FloatArray, za_grid: FloatArray, f_grid: FloatArray
    ) -> ComplexArray:
        out = np.empty((2, self.Nfeeds, *az_grid.shape), np.complex64)
        turns = _turns(az_grid[0].tobytes(), az_grid.dtype)
        for k, freq in enumerate(f_grid[:, 0]):
            field = _field_at(float(freq))
            _look_up(field, turns, za_grid[k], self.pointing, self.stretch, out[:, :, k])
        return out


@lru_cache(maxsize=1)
def _turns(azimuths: bytes, dtype: Any) -> FloatArray:
    """Cosines and sines. Every dish asks for the same directions in turn."""
    values = np.frombuffer(azimuths, dtype)
    return np.array([np.cos(values), np.sin(values)])


@numba.njit(cache=True, fastmath=True)
def _look_up(
    field: ComplexArray,
    turns: FloatArray,
    zenith_angle: FloatArray,
    pointing: FloatArray,
    stretch: FloatArray,
    out: ComplexArray,
) -> None:
    for s in range(len(zenith_angle)):
        cos, sin, angle = turns[0, s], turns[1, s], np.degrees(zenith_angle[s])
        east, north = angle * cos - pointing[0], angle * sin - pointing[1]
        x = (stretch[0, 0] * east + stretch[0, 1] * north + REACH_DEG) / STEP_DEG
        y = (stretch[1, 0] * east + stretch[1, 1] * north + REACH_DEG) / STEP_DEG
        i, j = min(max(int(x), 0), len(field) - 2), min(max(int(y), 0), len(field) - 2)
        x, y = x - i, y - j
        for feed in range(out.shape[1]):
            e, n = 0j, 0j
            for a, along in ((0, 1 - x), (1, x)):
                for b, across in ((0, 1 - y), (1, y)):
                    e += along * across * field[i + a, j + b, feed, 0]
                    n += along * across * field[i + a, j + b, feed, 1]
            out[0, feed, s], out[1, feed, s] = n * cos - e * sin, e * cos + n * sin


@lru_cache(maxsize=1)
def _field_at(freq: float) -> ComplexArray:
    freqs, fields = _table()
    shares = CubicSpline(freqs, np.eye(len(freqs)))(freq).astype(np.float32)
    return np.tensordot(shares, fields.view(np.float32), 1).view(np.complex64)


@cache
def _table() -> tuple[FloatArray, ComplexArray]:
    """Frequencies, and the field as (frequency, east, north, feed, Ludwig's third components)."""
    beam = UVBeam.from_file(str(beam_file()))
    lon, lat = HEALPix(beam.nside, beam.ordering).healpix_to_lonlat(beam.pixel_array)
    cos, sin, angle = np.cos(lon.rad), np.sin(lon.rad), 90 - lat.deg
    along, down = beam.data_array
    field = np.array([down * cos - along * sin, down * sin + along * cos]).T
    near = angle < 1.5 * REACH_DEG  # the grid's corners
    points = (angle * np.array([cos, sin])).T
    curve = CloughTocher2DInterpolator(points[near], field[near], fill_value=0)
    axis = np.arange(-REACH_DEG, REACH_DEG + STEP_DEG / 2, STEP_DEG)
    zenith = np.einsum("fkk->fk", curve([0.0, 0.0])[0])[..., None]
    rows = [(curve(np.full(len(axis), x), axis) / zenith).astype(np.complex64) for x in axis]
    return beam.freq_array, np.ascontiguousarray(np.moveaxis(np.array(rows), 2, 0))
