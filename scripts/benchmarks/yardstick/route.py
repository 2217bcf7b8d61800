"""The steps that follow any calibration in HERA's pipeline, for the peer and for us alike."""

from functools import lru_cache
from typing import Any

import numpy as np
from hera_filters import dspec

from hera_gencal.arrays import SPEED_OF_LIGHT, BoolArray, ComplexArray, FloatArray
from hera_gencal.geometry.alignment import aligned_logs
from scripts.benchmarks.yardstick import files, sky
from scripts.benchmarks.yardstick.night import Feed, Night

SMOOTH_MHZ, SMOOTH_SECONDS = 10.0, 600_000.0  # the newest season's scales
FM_MIDDLE = 100e6  # the bands on either side are smoothed apart
NOTCH = 1e-5  # turns a second, either side of zero
MAIN_BEAM = 1.645  # rms widths, either side: the 5th to 95th percentile of the fringe rates
CUTOFF = 1e-9  # hera_cal's default for the least eigenvalue of a filter's DPSS modes


def absolute_and_smooth(night: Night, gains: ComplexArray, flags: BoolArray) -> ComplexArray:
    """Gains (feed, antenna, time, channel) after a perfect abscal and hera_cal's smoothing.

    The abscal gives each snapshot the true overall amplitude, phase and phase slope. Smoothing
    skips `flags` and all interference, follows flips, and stops at a restart of the correlator.
    """
    from hera_cal.smooth_cal import time_freq_2D_filter

    o, live = night.options, ~flags & night.clean
    true = np.array([feed.gains for feed in night.feeds.values()])
    logs = [aligned_logs(night.layout, *each) for each in zip(gains / true, live, strict=True)]
    gains, times = true * np.exp(logs), files.julian_dates(o)
    bands = [b for b in (o.freqs < FM_MIDDLE, o.freqs >= FM_MIDDLE) if night.clean[b].any()]
    for span in o.spans:
        for band in bands:
            low, high = np.flatnonzero(band & night.clean)[[0, -1]]
            part, last = np.s_[span, low : high + 1], None
            found: dict[str, Any] = {}
            for key in np.ndindex(gains.shape[:2]):
                weights = live[key][part].astype(float)
                if not weights.any():
                    continue
                known = last is not None and np.array_equal(weights, last)
                gains[key][part], found = time_freq_2D_filter(
                    *(gains[key][part], weights, o.freqs[part[1]], times[span]),
                    freq_scale=SMOOTH_MHZ,
                    time_scale=SMOOTH_SECONDS,
                    method="DPSS",
                    skip_flagged_edges=False,
                    fix_phase_flips=o.jumps,
                    dpss_vectors=found.get("dpss_vectors"),
                    cached_input=found["cached_input"] if known else {},
                )
                last = weights
    return gains


def notched(night: Night, means: ComplexArray) -> ComplexArray:
    """A group's `means` (time, channel) without the fringe rates near zero."""
    return means - _within(night, means, 0.0, NOTCH)


def main_beam(
    night: Night, feed: Feed, group: int, window: slice, means: ComplexArray
) -> ComplexArray:
    """A spectral `window` of a `group`'s `means`, with only the main beam's fringe rates."""
    o, baseline = night.options, np.r_[night.layout.group_vectors[group], 0]
    # A source toward s fringes at `slope` . s turns a second for each hertz.
    slope = np.cross(baseline, sky.pole()) * 2 * np.pi / sky.SIDEREAL_DAY / SPEED_OF_LIGHT
    east, north, along = o.axes @ slope
    reach = MAIN_BEAM * np.hypot(east, north) * feed.spread[window]
    rates: FloatArray = o.freqs[window] * (along + np.outer([-1, 1], reach))
    return _within(
        night, means[:, window], (rates.max() + rates.min()) / 2, float(np.ptp(rates)) / 2
    )


def _within(night: Night, values: ComplexArray, centre: float, half_width: float) -> ComplexArray:
    modes = _modes(len(values), night.options.seconds, centre, half_width)
    return modes @ (modes.conj().T @ values)


@lru_cache(maxsize=1024)
def _modes(count: int, seconds: float, centre: float, half_width: float) -> ComplexArray:
    times = seconds * np.arange(count)
    return dspec.dpss_operator(times, [centre], [half_width], eigenval_cutoff=[CUTOFF])[0]
