"""Leakage, and the errors of visibilities and gains, against the truth.

Means are (feed, group, time, channel), and gains (feed, antenna, time, channel).
"""

from itertools import pairwise, product

import numpy as np
from scipy.signal.windows import blackmanharris

from hera_gencal.arrays import SPEED_OF_LIGHT, BoolArray, ComplexArray, FloatArray
from hera_gencal.geometry.alignment import aligned_logs
from scripts.benchmarks.yardstick import route
from scripts.benchmarks.yardstick.night import Night

LONGEST, LEAST_EAST = 45.0, 10.0  # metres: the groups of a power spectrum
BUFFER = 150e-9  # seconds beyond the horizon
WINDOW = 31e6  # about the width of a spectral window
CLASSES = (0, 20, 45, 65, np.inf)  # of baseline length, in metres


def truth(night: Night, name: str) -> ComplexArray:
    """One of the arrays of a `Feed`, for all feeds."""
    return np.array([getattr(feed, name) for feed in night.feeds.values()])


def errors(night: Night, means: ComplexArray) -> ComplexArray:
    """`means` less those of ideal antennas with the same noise, and 0 under interference."""
    return (means - truth(night, "ideal") - truth(night, "noise")) * night.clean


def windows(night: Night) -> list[slice]:
    """Spectral windows of about `WINDOW` that fill the bands between the data's own flags."""
    edges = np.flatnonzero(np.diff(np.r_[True, night.flagged, True])).reshape(-1, 2)
    width = WINDOW / np.diff(night.options.freqs[:2])[0]
    cuts = [np.linspace(a, b, max(round((b - a) / width), 1) + 1).astype(int) for a, b in edges]
    return [slice(low, high) for band in cuts for low, high in pairwise(band.tolist())]


def filtered(night: Night, means: ComplexArray, filters: int) -> ComplexArray:
    """`means` through no fringe-rate filter (0), the notch (1), or the main beam's as well (2).

    Filtered groups that do not reach `LEAST_EAST` are 0, since the notch takes their main beam.
    """
    if not filters:
        return means
    found = np.zeros(means.shape, complex)
    for group in np.flatnonzero(np.abs(night.layout.group_vectors[:, 0]) >= LEAST_EAST).tolist():
        for k, feed in enumerate(night.feeds.values()):
            found[k, group] = rows = route.notched(night, means[k, group])
            for window in windows(night) if filters == 2 else []:
                found[k, group, :, window] = route.main_beam(night, feed, group, window, rows)
    return found


def high_delays(night: Night, means: ComplexArray) -> list[ComplexArray]:
    """For each feed and window, the short groups' delay modes `BUFFER` beyond the horizon."""
    east, north = night.layout.group_vectors.T
    lengths, found = np.hypot(east, north), []
    groups = np.flatnonzero((lengths < LONGEST) & (np.abs(east) >= LEAST_EAST))
    for own, window in product(means, windows(night)):
        freqs, modes = night.options.freqs[window], []
        delays = np.abs(np.fft.fftfreq(len(freqs), freqs[1] - freqs[0]))
        for group in groups:
            edge = lengths[group] / SPEED_OF_LIGHT + BUFFER
            rows = _inpainted(own[group, :, window], freqs, night.clean[window], edge)
            modes.append(np.fft.fft(rows * blackmanharris(len(freqs)))[:, delays >= edge])
        found.append(np.concatenate(modes, axis=None))
    return found


def _inpainted(rows: ComplexArray, freqs: FloatArray, seen: BoolArray, edge: float) -> ComplexArray:
    """`rows` with the channels not `seen` filled from the delays under `edge`."""
    kernel, rows = np.sinc(2 * edge * (freqs[seen, None] - freqs)), rows.astype(complex)
    fill = np.linalg.solve(kernel[:, seen] + 1e-6 * np.eye(seen.sum()), kernel[:, ~seen])
    rows[:, ~seen] = rows[:, seen] @ fill
    return rows


def leakage(night: Night, means: ComplexArray, filters: int) -> FloatArray:
    """For each feed and window, the power of the `errors` at high delay, over the noise's."""
    power, noise = (
        np.array(
            [np.mean(np.abs(x) ** 2) for x in high_delays(night, filtered(night, values, filters))]
        )
        for values in (errors(night, means), truth(night, "noise"))
    )
    return power / noise


def signal_lost(night: Night, difference: ComplexArray) -> float:
    """The per cent of the white signal's power at high delay that is not in the `difference`
    that it made to the means. Only what correlates with the signal counts."""
    put, found = (
        np.concatenate(high_delays(night, values))
        for values in (truth(night, "signal"), difference)
    )
    return 100 * (1 - abs(np.vdot(put, found) / np.vdot(put, put)) ** 2)


def visibility_errors(night: Night, means: ComplexArray, filters: int) -> dict[str, float]:
    """The rms of the `errors` in per cent of the visibilities', in "all" and each class."""
    wrong, right = (
        np.sum(np.abs(filtered(night, values, filters)) ** 2, axis=(0, 2, 3))
        for values in (errors(night, means), truth(night, "ideal") * night.clean)
    )
    lengths = np.hypot(*night.layout.group_vectors.T)
    classes = {"all": lengths > 0} | {
        f"{low}-{high} m" if high < np.inf else f"over {low} m": (lengths > low) & (lengths <= high)
        for low, high in pairwise(CLASSES)
    }
    return {
        name: 100 * float(np.sqrt(wrong[groups].sum() / right[groups].sum()))
        for name, groups in classes.items()
        if right[groups].any()
    }


def gain_errors(night: Night, gains: ComplexArray) -> ComplexArray:
    """log(gains / truth) without the standard degeneracies, and 0 under interference."""
    ratios = gains / truth(night, "gains")
    return np.array([aligned_logs(night.layout, each, night.clean) for each in ratios])


def gain_error(night: Night, gains: ComplexArray) -> float:
    """The rms of `gain_errors`, in per cent."""
    return 100 * float(np.sqrt(np.mean(np.abs(gain_errors(night, gains)[..., night.clean]) ** 2)))
