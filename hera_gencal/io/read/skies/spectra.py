"""Any of pyradiosky's spectra, sampled across a band, and the power law through the samples."""

from typing import Any

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.sky.known import REFERENCE_FREQ

BOLTZMANN = 1380.649  # Jy m^2 / K
SOURCE_INDEX = -0.8  # where a model gives none: that of a typical radio galaxy
MAP_INDEX = -0.55  # and of the Galaxy's synchrotron emission, which is -2.55 in temperature
STEEPEST = 5.0  # a larger index is noise, or a pixel that passes through zero
N_NODES = 7  # across the band: enough to average over a spectrum's curvature and noise
NARROWEST = 1e-3  # fractional width given to a single channel, so that it has a slope
FARTHEST = 3.0  # ratio of frequencies to extrapolate over: 408 MHz still serves at 150 MHz
END_SPAN = 1.5  # ratio of frequencies behind an extrapolation, since neighbours alone are noisy
LOWEST_FREQ = 1e6  # Hz; no survey is lower, so such a number was meant as MHz or GHz
BLANK = -1e30  # healpy marks a missing pixel with -1.6375e30
BATCH = 2**21  # samples worked on at once, which bounds the memory for a large map


def band_nodes(freqs: FloatArray) -> FloatArray:
    """Where to sample the spectra."""
    return np.geomspace(freqs.min(), max(freqs.max(), freqs.min() * (1 + NARROWEST)), N_NODES)


def describe_band(nodes: FloatArray) -> str:
    """The band, for a message."""
    return f"the band of {nodes[0] / 1e6:.4g} to {nodes[-1] / 1e6:.4g} MHz"


def jansky_per_kelvin(freqs: FloatArray) -> FloatArray:
    """The Rayleigh-Jeans law in Jy/sr/K, shape (n_freqs, 1)."""
    return 2 * BOLTZMANN * (freqs[:, None] / SPEED_OF_LIGHT) ** 2


def stokes_i(name: str, model: Any, nodes: FloatArray) -> FloatArray:
    """Jy, or Jy/sr for a map, shape (n_nodes, n_components); 0 where the model has no value."""
    is_map = model.component_type == "healpix"
    flux_unit, thermal_unit = ("Jy/sr", "K") if is_map else ("Jy", "K sr")
    thermal = model.stokes.unit.is_equivalent(thermal_unit)
    values = np.array(model.stokes[0].to_value(thermal_unit if thermal else flux_unit).real, float)
    values[~np.isfinite(values) | (values < (BLANK if is_map else 0))] = np.nan
    typical = (MAP_INDEX if is_map else SOURCE_INDEX) - 2 * thermal
    if model.spectral_type == "flat":
        values = values[:1].repeat(len(nodes), axis=0)
    elif model.spectral_type == "spectral_index":
        reference = model.reference_frequency.to_value("Hz")
        _check_in_hertz(name, reference[np.isfinite(values[0]) & (values[0] != 0)])
        index = np.where(np.isfinite(model.spectral_index), model.spectral_index, typical)
        values = values[0] * (nodes[:, None] / reference) ** index
    else:
        held, first = np.unique(model.freq_array.to_value("Hz"), return_index=True)
        _check_in_hertz(name, held)
        if held[0] > FARTHEST * nodes[-1] or held[-1] < nodes[0] / FARTHEST:
            raise GencalError(
                f"{name} has no flux in {describe_band(nodes)}: it covers {held[0] / 1e6:g} to "
                f"{held[-1] / 1e6:g} MHz."
            )
        batches = np.array_split(values, 1 + values.size // BATCH, axis=1)
        values = np.hstack([_resample(held, part[first], nodes, typical) for part in batches])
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


def _check_in_hertz(name: str, freqs: FloatArray) -> None:
    if (freqs < LOWEST_FREQ).any():
        raise GencalError(
            f"{name} gives a flux at {np.nanmin(freqs):g} Hz; frequencies must be in Hz, not MHz."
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
    """From the nearest sample to where `logs` (n_held, 1), the log frequency, is zero."""
    distance = np.where(np.isnan(values), np.inf, np.abs(logs))
    nearest = distance.argmin(axis=0)
    end = values[nearest, np.arange(values.shape[1])]
    closest_two = np.sort(distance, axis=0)[:2]
    near = distance <= np.maximum(closest_two[0] + np.log(END_SPAN), closest_two[-1])
    index = _slope(logs, values, near & (values * end > 0), typical)
    return end * np.exp(-index * logs[nearest, 0])


def _slope(logs: FloatArray, values: FloatArray, used: Any, typical: float) -> FloatArray:
    """The least-squares slope of log |values| over the `used` samples, if there are two."""
    count = used.sum(axis=0)
    centred = used * (logs - (used * logs).sum(axis=0) / np.maximum(count, 1))
    rise = (centred * np.log(np.abs(np.where(used, values, 1)))).sum(axis=0)
    slope = np.full(len(count), float(typical))
    np.divide(rise, (centred**2).sum(axis=0), out=slope, where=count > 1)
    return slope.clip(-STEEPEST, STEEPEST)
