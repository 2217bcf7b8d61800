"""A comparison as plain data, for JSON."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.io.write.table import antenna_figures
from hera_gencal.report.advice import advice, is_stale
from hera_gencal.report.comparison import BandResult, Comparison
from hera_gencal.report.leakage import DelayRange
from hera_gencal.report.statistics import median
from hera_gencal.report.verdict import band_outcome, leakage_outcome, outcome, verdict
from hera_gencal.version import __version__

FORMAT_VERSION = 1
METHODS = ("redcal", "gencal")


def summary(comparison: Comparison) -> dict[str, Any]:
    """Every figure of the report, with None for those that are not known."""
    whole = {
        "format_version": FORMAT_VERSION,
        "hera_gencal_version": __version__,
        "data": comparison.name,
        "telescope": comparison.telescope,
        "redcal_source": comparison.redcal_source,
        "verdict": verdict(comparison),
        "outcome": outcome(comparison),
        "advice": advice(comparison),
        "stored_beams": comparison.stored_beams,
        "held_out": asdict(comparison.held_out),
        "seconds": comparison.seconds,
        "hidden_baselines": comparison.hidden,
        "times_jd": comparison.times,
        "freqs_hz": comparison.freqs,
        "pols": {pol: _polarization(comparison, pol) for pol in comparison.pols},
    }
    return {key: _plain(value) for key, value in whole.items()}


def antenna_rows(comparison: Comparison, pol: str) -> list[dict[str, Any]]:
    """A row for each solved antenna, from the highest chi-squared left after our fit down."""
    part, beams = comparison.pols[pol], comparison.beams.pols[pol]
    places, change, rows = beams.rows(comparison.antennas), part.differences.by_antenna, []
    learned = antenna_figures(beams)
    for k in np.argsort(-part.fitted.antenna[1], kind="stable"):
        if (number := int(comparison.antennas[k])) in part.flagged:
            continue
        row = {
            "antenna": number,
            "fitted": _named(part.fitted.antenna[:, k]),
            "held_out": _named(part.held_out.antenna[:, k]),
            "gain_difference": change[k],
        }
        for name, values in learned.items():
            row[name] = values[places[k]] if places[k] >= 0 else math.nan
        rows.append(row)
    return rows


def _polarization(comparison: Comparison, pol: str) -> dict[str, Any]:
    part, beams = comparison.pols[pol], comparison.beams.pols[pol]
    kinds = {"held_out": part.held_out, "fitted": part.fitted}
    return {
        "bands": [_band(band) for band in part.bands],
        "flagged": part.flagged,
        "antennas": antenna_rows(comparison, pol),
        "by_frequency": {kind: _named(profiles.frequency) for kind, profiles in kinds.items()},
        "by_time": {kind: _named(profiles.time) for kind, profiles in kinds.items()},
        "gain_differences": {
            "median": median(np.abs(part.differences.logs)),
            "delays_ns": part.differences.delays * 1e9,
            "median_power": median(part.differences.power, axis=0),
        },
        "leakage": {
            "outcome": leakage_outcome(part.leakage.score),
            "obstacle": part.leakage.obstacle or None,
            "score": asdict(part.leakage.score),
            "delays_ns": part.leakage.delays * 1e9,
            "power": _named(part.leakage.power),
            "ranges": [_delay_range(each) for each in part.leakage.ranges],
        },
        "decisions": beams.decisions,
        "filled_snapshots": part.filled,
        "set_aside_snapshots": part.set_aside,
        "learn_again": is_stale(comparison, pol),
        "coupling_strength": beams.coupling.strength if beams.coupling else None,
        "sky_explained": next((fit.sky.explained for fit in beams.fits.values() if fit.sky), None),
    }


def _band(band: BandResult) -> dict[str, Any]:
    return {
        "low_hz": band.low,
        "high_hz": band.high,
        "model": band.model,
        "tested_model": band.tested,
        "coupled": band.coupled,
        "tested_coupled": band.tested_coupled,
        "converged": band.converged,
        "outcome": band_outcome(band),
        "held_out": asdict(band.held_out),
        "held_out_plain_mean": _named(band.plain),
        "n_left_out": band.n_left_out,
        "fitted": _named(band.fitted),
    }


def _delay_range(part: DelayRange) -> dict[str, Any]:
    return {
        "low_ns": part.low * 1e9,
        "high_ns": part.high * 1e9,
        "outcome": leakage_outcome(part.score),
        "score": asdict(part.score),
    }


def _named(pair: FloatArray | tuple[float, float]) -> dict[str, Any]:
    return dict(zip(METHODS, pair, strict=True))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
