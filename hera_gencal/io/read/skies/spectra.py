"""Any of pyradiosky's spectra, sampled across a band, and the power law through the samples."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.sky.known import REFERENCE_FREQ

logger = logging.getLogger(__name__)

BOLTZMANN = 1380.649  # Jy m^2 / K
SOURCE_INDEX = -0.8  # where a model gives none: that of a typical radio galaxy
MAP_INDEX = -0.55  # and of the Galaxy's synchrotron emission, which is -2.55 in temperature
STEEPEST = 5.0  # a larger index is noise, or a pixel that passes through zero
N_NODES = 7  # across the band: enough to average over a spectrum's curvature and noise
NARROWEST = 1e-3  # fractional width given to a single channel, so that it has a slope
FARTHEST = 3.0  # ratio of frequencies to extrapolate over: 408 MHz still serves at 150 MHz
END_SPAN = 2.0  # ratio of frequencies behind an extrapolation, since neighbours alone are noisy
INDEX_SCATTER = 0.25  # of real sources' indices about the typical one
LOWEST_FREQ = 1e6  # Hz; no survey is lower, so such a number was meant as MHz or GHz
BLANK = -1e30  # healpy marks a missing pixel with -1.6375e30
BATCH = 2**19  # samples worked on at once: about 40 MB, however large the map


@dataclass(frozen=True, eq=False)
class Spectra:
    """`stokes` (1 or 4, n_freqs, n) in the astropy `unit`: tabulated at `freqs`, or power laws of
    `index` (NaN if unknown) from `reference` times `hertz`, or else flat. Frequencies are in Hz.

    The arrays with an entry for each component may be HDF5 datasets, and are read in `batches`.
    """

    stokes: Any
    unit: Any
    freqs: FloatArray | None = None
    reference: Any = None
    index: Any = None
    hertz: float = 1.0
    is_map: bool = False

    def batches(self) -> list[slice]:
        """Runs of components that are small enough to work on at once."""
        _, n_freqs, count = self.stokes.shape
        size = max(BATCH // max(n_freqs, N_NODES), 1)
        return [slice(start, start + size) for start in range(0, count, size)]


def band_nodes(freqs: FloatArray) -> FloatArray:
    """Where to sample the spectra."""
    return np.geomspace(freqs.min(), max(freqs.max(), freqs.min() * (1 + NARROWEST)), N_NODES)


def describe_band(nodes: FloatArray) -> str:
    """The band, for a message."""
    return f"the band of {nodes[0] / 1e6:.4g} to {nodes[-1] / 1e6:.4g} MHz"


def jansky_per_kelvin(freqs: FloatArray) -> FloatArray:
    """The Rayleigh-Jeans law in Jy/sr/K, shape (n_freqs, 1)."""
    return 2 * BOLTZMANN * (freqs[:, None] / SPEED_OF_LIGHT) ** 2


def stokes_i(name: str, spectra: Spectra, nodes: FloatArray, part: slice) -> FloatArray:
    """Jy, or Jy/sr for a map, shape (n_nodes, n in `part`); 0 where the model has no value."""
    flux_unit, thermal_unit = ("Jy/sr", "K") if spectra.is_map else ("Jy", "K sr")
    thermal = spectra.unit.is_equivalent(thermal_unit)
    values = np.array(spectra.stokes[0, :, part].real, float)
    values[~np.isfinite(values) | (values < (BLANK if spectra.is_map else 0))] = np.nan
    values *= spectra.unit.to(thermal_unit if thermal else flux_unit)
    typical = (MAP_INDEX if spectra.is_map else SOURCE_INDEX) - 2 * thermal
    if spectra.index is not None:
        reference, index = spectra.reference[part] * spectra.hertz, spectra.index[part]
        has_flux = np.isfinite(values[0]) & (values[0] != 0)
        _check_in_hertz(name, reference[has_flux])
        guessed = reference[has_flux & ~np.isfinite(index)]
        if len(guessed) and _is_far(guessed, nodes):
            message = "%s lacks spectral indices, so its fluxes at %g MHz say little about %s."
            logger.warning(message, name, np.nanmedian(guessed) / 1e6, describe_band(nodes))
        index = np.where(np.isfinite(index), index, typical)
        values = values[0] * (nodes[:, None] / reference) ** index
    elif spectra.freqs is not None:
        held, first = np.unique(spectra.freqs, return_index=True)
        _check_in_hertz(name, held)
        if _is_far(held, nodes):
            raise GencalError(
                f"{name} has no flux in {describe_band(nodes)}: it covers {held[0] / 1e6:g} to "
                f"{held[-1] / 1e6:g} MHz."
            )
        values = _resample(held, values[first], nodes, typical)
    else:
        values = values[:1].repeat(len(nodes), axis=0)
    values[~np.isfinite(values)] = 0
    return values * jansky_per_kelvin(nodes) if thermal else values


def power_law(
    freqs: FloatArray, values: FloatArray, typical: float
) -> tuple[FloatArray, FloatArray]:
    """The value at `REFERENCE_FREQ` and the index that fit each column of `values`.

    A column that changes sign has no index of its own, and gets the `typical` one.
    """
    logs = np.log(freqs / REFERENCE_FREQ)[:, None]
    one_sign = (values > 0).all(axis=0) | (values < 0).all(axis=0)
    index = _slope(logs, values, np.broadcast_to(one_sign, values.shape), typical)
    return (values * np.exp(-index * logs)).mean(axis=0), index


def _is_far(held: FloatArray, nodes: FloatArray) -> bool:
    return bool(np.nanmin(held) > FARTHEST * nodes[-1] or np.nanmax(held) < nodes[0] / FARTHEST)


def _check_in_hertz(name: str, freqs: FloatArray) -> None:
    if (freqs < LOWEST_FREQ).any():
        raise GencalError(
            f"{name} gives a flux at {np.nanmin(freqs):g} Hz; frequencies must be in Hz, unless "
            "their column states a unit, as in 'frequency [MHz]'."
        )


def _resample(
    held: FloatArray, values: FloatArray, nodes: FloatArray, typical: float
) -> FloatArray:
    """`values` (n_held, n) at `nodes`: power laws between the samples that are not NaN."""
    logs, known, each = np.log(held), ~np.isnan(values), np.arange(values.shape[1])
    out = np.empty((len(nodes), len(each)))
    for row, node in zip(out, np.log(nodes), strict=True):
        lower, upper = known & (logs <= node)[:, None], known & (logs > node)[:, None]
        below, above = len(held) - 1 - lower[::-1].argmax(axis=0), upper.argmax(axis=0)
        left, right = values[below, each], values[above, each]
        with np.errstate(all="ignore"):  # in entries that are not chosen, or are replaced below
            share = (node - logs[below]) / (logs[above] - logs[below])
            curved, straight = left * (right / left) ** share, left + share * (right - left)
        row[:] = np.where(left * right > 0, curved, straight)
        beyond = ~(lower.any(axis=0) & upper.any(axis=0))
        row[beyond] = _extrapolate(logs[:, None] - node, values[:, beyond], typical)
    return out


def _extrapolate(logs: FloatArray, values: FloatArray, typical: float) -> FloatArray:
    """A power law through the nearest samples, at where `logs` (n_held, 1), log frequency, is 0."""
    distance = np.where(np.isnan(values), np.inf, np.abs(logs))
    end = values[distance.argmin(axis=0), np.arange(values.shape[1])]
    closest_two = np.sort(distance, axis=0)[:2]
    near = distance <= np.maximum(closest_two[0] + np.log(END_SPAN), closest_two[-1])
    used = near & (values * end > 0)
    index = _slope(logs, values, used, typical, INDEX_SCATTER)
    moved = np.where(used, values * np.exp(-index * logs), 0)
    return moved.sum(axis=0) / np.maximum(used.sum(axis=0), 1)


def _slope(
    logs: FloatArray, values: FloatArray, used: Any, typical: float, scatter: float = np.inf
) -> FloatArray:
    """The slope of log |values| over the `used` samples, under a prior of `typical` +- `scatter`.

    The noise is the samples' own scatter about their line, so a clean spectrum keeps its slope.
    """
    count = used.sum(axis=0)
    x, y = (
        used * (each - (used * each).sum(axis=0) / np.maximum(count, 1))
        for each in (logs, np.log(np.abs(np.where(used, values, 1))))
    )
    spread, slope = (x**2).sum(axis=0), np.full(len(count), float(typical))
    np.divide((x * y).sum(axis=0), spread, out=slope, where=count > 1)
    doubt = ((y - slope * x) ** 2).sum(axis=0) / np.maximum(count - 2, 1) / scatter**2
    np.divide(slope * spread + typical * doubt, spread + doubt, out=slope, where=count > 2)
    return slope.clip(-STEEPEST, STEEPEST)
