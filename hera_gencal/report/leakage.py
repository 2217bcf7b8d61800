"""The delay spectra of both methods' group means, and their power beyond the horizon.

An array of pairs has a first axis of two: redcal, then ours.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.signal.windows import blackmanharris, dpss

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.report.short_groups import LONGEST, PairedMeans
from hera_gencal.report.statistics import FEWEST_BASELINES, Score, score

BUFFER = 150e-9  # seconds beyond the horizon; the dishes' own chromaticity fills what is nearer
RANGES = BUFFER * np.array([1, 2, 4, 8, np.inf])  # octaves, as leakage falls steeply with delay
MAIN_LOBE = 4  # delay bins to each side, over which the Blackman-Harris window spreads a mode
NARROWEST_BAND = MAIN_LOBE / BUFFER  # Hz; in less, the window itself carries the sky past BUFFER
LEAST_SEEN = 0.5  # of the window's weight; a spectrum with less would be mostly in-painting
OFF_GRID = 0.01  # of a channel; more than the rounding of frequencies in any file
SPARE_MODES = 12  # past the time-bandwidth product; their power has fallen to about LEAST_NOISE
LEAST_NOISE = 1e-9  # of the signal's power, which keeps the in-painting well conditioned


def _no_score() -> Score:
    return score(np.zeros((2, 0)), np.zeros(0))


@dataclass(frozen=True)
class DelayRange:
    """The mean power from `low` to `high` seconds beyond the horizon."""

    low: float
    high: float
    score: Score


@dataclass(frozen=True, eq=False)
class Leakage:
    """`power` (2, n_delays) at `delays` seconds beyond the horizon, in units of the noise's.

    `score` is the mean power from `BUFFER` on; it counts groups as its baselines, and delay modes
    as its samples. `obstacle` says why it cannot tell the methods apart, if it cannot. `ranges`
    split the score by delay, since its lowest delays often hold most of the power.
    """

    delays: FloatArray = field(default_factory=lambda: np.zeros(0))
    power: FloatArray = field(default_factory=lambda: np.zeros((2, 0)))
    score: Score = field(default_factory=_no_score)
    obstacle: str = "no group mean is known to both methods"
    ranges: tuple[DelayRange, ...] = ()


def delay_power(paired: PairedMeans, freqs: FloatArray) -> Leakage:
    """Both methods' spectra, and their scores."""
    means, variance, horizons = paired
    used = np.flatnonzero(variance.any(axis=(0, 1, 2)))
    if len(used) < 2:
        return Leakage(obstacle=_too_narrow(0.0)) if len(used) else Leakage()
    spacing = float(np.diff(freqs).min())
    exact = (freqs[used] - freqs[used[0]]) / spacing
    exact *= np.rint(exact[-1]) / exact[-1]
    places = np.rint(exact).astype(int)
    if np.abs(exact - places).max() > OFF_GRID:
        return Leakage(obstacle="the channels lie on no even grid")
    n = int(places[-1]) + 1
    delays, band = np.abs(np.fft.fftfreq(n, spacing)), n * spacing
    power, rows = np.zeros((2, len(horizons), n)), np.zeros((len(horizons), 1))
    for k, horizon in enumerate(horizons):
        vis, noise = (np.zeros((2, means.shape[2], n), kind) for kind in (complex, float))
        vis[..., places], noise[..., places] = means[:, k][..., used], variance[:, k][..., used]
        power[:, k], rows[k] = _summed_power(vis, noise, (horizon + BUFFER) * spacing)
    if not rows.any():
        return Leakage(obstacle="too many channels are flagged")

    beyond, rows = delays - horizons[:, None], np.broadcast_to(rows, power.shape[1:])
    bins = np.rint(beyond * band).astype(int).ravel()
    first, far = bins.min(), beyond >= BUFFER
    counts, *sums = (np.bincount(bins - first, each.ravel()) for each in (rows, *power))
    filled = np.flatnonzero(counts)
    curve = (filled + first) / band, np.array(sums)[:, filled] / counts[filled]
    if band < NARROWEST_BAND:
        return Leakage(*curve, obstacle=_too_narrow(band))

    def scored(modes: BoolArray) -> Score:
        return score((power * modes).sum(axis=2), (rows * modes).sum(axis=1))

    found, obstacle = scored(far), ""
    parts = [
        DelayRange(low, min(high, beyond.max()), scored((beyond >= low) & (beyond < high)))
        for low, high in pairwise(RANGES)
    ]
    if not far.any():
        obstacle = "the channels are too wide to reach such delays"
    elif found.outcome == "untested":
        obstacle = f"it takes {FEWEST_BASELINES} groups under {LONGEST:g} m that reach such delays"
    ranges = tuple(part for part in parts if part.score.outcome != "untested")
    return Leakage(*curve, found, obstacle, ranges)


def _too_narrow(band: float) -> str:
    return f"the band is too narrow ({band / 1e6:.1f} MHz, of {NARROWEST_BAND / 1e6:.1f} needed)"


def _summed_power(vis: ComplexArray, noise: FloatArray, edge: float) -> tuple[FloatArray, int]:
    """One group's pair of spectra over their noise, summed over times, and how many times."""
    window = blackmanharris(vis.shape[2])
    enough = (noise[0] > 0) @ window > LEAST_SEEN * window.sum()
    if not enough.any():
        return np.zeros((2, len(window))), 0
    vis, noise = vis[:, enough], noise[:, enough]
    _inpaint(vis, noise, edge)
    floor = (noise @ window**2).mean(axis=1, keepdims=True)
    return (np.abs(np.fft.fft(vis * window)) ** 2).sum(axis=1) / floor, int(enough.sum())


def _inpaint(vis: ComplexArray, noise: FloatArray, edge: float) -> None:
    """Fill the gaps, in place, with the Wiener estimate of delays under `edge` turns a channel."""
    seen, n = noise[0] > 0, vis.shape[2]
    if seen.all() or edge >= 0.5:  # past the Nyquist delay, nothing predicts a channel
        vis *= seen
        return
    modes, shares = dpss(n, n * edge, min(int(2 * n * edge) + SPARE_MODES, n), return_ratios=True)
    modes = modes * np.sqrt(np.maximum(shares, 0) / (2 * edge))[:, None]  # unit power a channel
    signal = np.sum(np.abs(vis[0, seen]) ** 2) + noise[0].sum()
    ridge = max(noise[0].sum() / signal, LEAST_NOISE) * np.eye(len(modes))
    for time in np.flatnonzero(~seen.all(axis=1)):
        rows, known = vis[:, time], modes[:, seen[time]]
        amplitudes = np.linalg.solve(known @ known.T + ridge, known @ rows[:, seen[time]].T)
        rows[:, ~seen[time]] = amplitudes.T @ modes[:, ~seen[time]]
