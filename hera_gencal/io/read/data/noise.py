"""Each antenna's power, which sets the noise: variance = V_ii V_jj / (nsample dt dnu).

The powers of one time are always worked out over the whole band, so they do not depend on how
the file is cut into chunks.
"""

import logging
import threading
import warnings
from typing import Any, NamedTuple

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.io.read.data.cadence import DAY
from hera_gencal.io.read.data.gather import Samples

logger = logging.getLogger(__name__)

CACHE_BYTES = 64 * 2**20  # eight integrations of the full array; more are read again
BATCH_SAMPLES = 2**16  # the autocorrelations of a small array are read for many times at once
ESTIMATE_LASTS = 300.0  # seconds for which an estimate without autocorrelations is used again
MAX_PROBES = 2048  # baselines that the estimate without autocorrelations looks at
SMOOTHING_SAMPLES = 1000  # behind each point of its band shape


class Powers(NamedTuple):
    """`values` (n_pols, n_antennas, n_freqs), 0 where unknown; `measured` marks the real ones."""

    values: FloatArray
    measured: BoolArray


class NoiseModel:
    """The powers of a file's antennas, time by time, with the latest kept in memory."""

    def __init__(self, name: str, samples: Samples) -> None:
        self._name, self._samples = name, samples
        self._cache: dict[int, Powers] = {}
        self._lock = threading.Lock()
        self._told = False
        per_time = len(samples.antennas) * len(samples.channel_order) * len(samples.pol_columns)
        self._batch = int(np.clip(BATCH_SAMPLES // per_time, 1, 256))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._name, self._samples), {"_told": self._told}

    def at(self, time: int) -> Powers:
        """The powers at one solution time."""
        batch, place = divmod(time, self._batch)
        with self._lock:
            if batch not in self._cache:
                powers = self._measure(batch)
                if self._cache and len(self._cache) * powers.values.nbytes > CACHE_BYTES:
                    del self._cache[next(iter(self._cache))]
                self._cache[batch] = powers
            return Powers(*(array[:, :, place] for array in self._cache[batch]))

    def _measure(self, batch: int) -> Powers:
        """The powers of a batch of times, with the time axis before that of frequency."""
        samples = self._samples
        times = np.arange(len(samples.grid.times))[batch * self._batch :][: self._batch]
        vis, weights = samples.gather(
            np.stack([samples.antennas] * 2, axis=1),
            times,
            np.arange(len(samples.channel_order)),
            np.arange(len(samples.pol_columns)),
        )
        values, measured = np.abs(vis), weights > 0
        for pol in range(len(values)):
            estimate, expiry = np.zeros(0), -np.inf
            for k, time in enumerate(times):
                if measured[pol, :, k].any():
                    _fill_gaps(values[pol, :, k], measured[pol, :, k])
                    continue
                if samples.grid.times[time] > expiry or not estimate.any():
                    estimate = estimate_powers(samples, int(time), pol)
                    expiry = samples.grid.times[time] + ESTIMATE_LASTS / DAY
                values[pol, :, k] = estimate
            if values[pol][:, ~measured[pol].any(axis=(0, 2))].any():
                self._tell()
        return Powers(values, measured)

    def _tell(self) -> None:
        if not self._told:
            self._told = True
            logger.warning(
                "%s has no usable autocorrelations: the noise is estimated from differences "
                "between neighbouring channels and times, so chi-squared is approximate.",
                self._name,
            )


def _fill_gaps(values: FloatArray, measured: BoolArray) -> None:
    """Interpolate across unusable channels; an antenna with none takes the array's median."""
    channels = np.arange(values.shape[1])
    alive = measured.any(axis=1)
    for antenna in np.flatnonzero(alive & ~measured.all(axis=1)):
        known = measured[antenna]
        values[antenna] = np.interp(channels, channels[known], values[antenna, known])
    if not alive.all():
        values[~alive] = np.median(values[alive], axis=0)


def estimate_powers(samples: Samples, time: int, pol: int) -> FloatArray:
    """Powers (n_antennas, n_freqs) that would explain the scatter of the cross-correlations.

    The model is one level for each antenna times one smooth band shape.
    """
    pairs = samples.grid.pairs
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    count = max(MAX_PROBES, 6 * len(samples.antennas))
    pairs = pairs[np.sort(np.random.default_rng(0).permutation(len(pairs))[:count])]
    n_times, channels = len(samples.grid.times), np.arange(len(samples.channel_order))
    times = [time] if n_times == 1 else [time, time - 1 if time else 1]
    vis, counts = samples.gather(pairs, np.array(times), channels, np.array([pol]))
    if not counts[0, :, 0].any():
        return np.zeros((len(samples.antennas), len(channels)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # medians of wholly flagged baselines
        scatter = _scatter_power(vis[0], np.where(counts[0] > 0, counts[0], np.nan))
        shape = _band_shape(scatter / np.nanmedian(scatter, axis=1, keepdims=True))
        # The median of |noise|^2 is ln 2 times its mean.
        level = np.nanmedian(scatter / shape, axis=1) / np.log(2)
    ends = np.searchsorted(samples.antennas, pairs)
    return _antenna_levels(ends, level, len(samples.antennas))[:, None] * np.sqrt(shape)


def _scatter_power(vis: ComplexArray, counts: FloatArray) -> FloatArray:
    """Samples (n_pairs, n_freqs) whose mean is V_ii V_jj, or NaN.

    Sky that survives a difference only adds to it, so the quieter of two is taken: the second
    difference in frequency once the baseline's delay is removed, or the difference in time.
    """
    now, variance = vis[:, 0], 1 / counts
    turn = np.exp(1j * np.angle(np.sum(now[:, 1:] * now[:, :-1].conj(), axis=1, keepdims=True)))
    curve = now[:, :-2] * turn - 2 * now[:, 1:-1] + now[:, 2:] / turn
    spread = variance[:, 0, :-2] + 4 * variance[:, 0, 1:-1] + variance[:, 0, 2:]
    candidates = [np.full(now.shape, np.nan)]
    candidates[0][:, 1:-1] = np.abs(curve) ** 2 / spread
    if vis.shape[1] > 1:
        candidates.append(np.abs(now - vis[:, 1]) ** 2 / variance.sum(axis=1))
    usable = [np.where(power > 0, power, np.nan) for power in candidates if (power > 0).any()]
    # With nothing to difference, the signal itself is the only bound on the noise.
    return min(usable, key=np.nanmedian) if usable else np.abs(now) ** 2 * counts[:, 0]


def _band_shape(relative: FloatArray) -> FloatArray:
    """Medians over baselines and stretches of channels, interpolated to every channel."""
    n_pairs, n_freqs = relative.shape
    channels = np.arange(n_freqs)
    count = int(np.clip(n_pairs * n_freqs // SMOOTHING_SAMPLES, 1, n_freqs))
    stretches = np.array_split(channels, count)
    centres = np.array([stretch.mean() for stretch in stretches])
    medians = np.array([np.nanmedian(relative[:, stretch]) for stretch in stretches])
    return np.interp(channels, centres[medians > 0], medians[medians > 0])


def _antenna_levels(ends: IntArray, level: FloatArray, n_antennas: int) -> FloatArray:
    """Fit level_ij = a_i a_j in logs; an antenna that no baseline reaches gets the typical a."""
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import lsqr

    ends, logs = ends[level > 0], np.log(level[level > 0])
    where = np.repeat(np.arange(len(ends)), 2), ends.ravel()
    design = csr_array((np.ones(ends.size), where), shape=(len(ends), n_antennas))
    typical = np.median(logs)
    return np.exp(typical / 2 + lsqr(design, logs - typical, damp=1e-2, atol=1e-12, btol=1e-12)[0])
