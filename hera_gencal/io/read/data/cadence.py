"""Put a file's rows on one grid of baselines and times, whatever their order and cadence."""

import logging
from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.io.limits import check_size
from hera_gencal.io.read.data.header import Header

logger = logging.getLogger(__name__)

DAY = 86_400.0
SAME_TIME = 1e-3 / DAY  # pyuvdata's tolerance
SAME_SLOT = 0.25  # of an integration: above any jitter, and half the offset of two cadences


@dataclass(frozen=True, eq=False)
class Grid:
    """Which rows of the file make up each baseline at each solution time.

    `pairs` (n_pairs, 2) holds antenna numbers, the lower first, sorted, autocorrelations
    included. `rows` has shape (n_pairs, n_times, depth) and is -1 where there is no row; depth
    exceeds 1 only when downsampling. `seconds` (n_rows,) is the integration time that a row brings
    to each time it serves: an upsampled row shares its own out, so that its copies together weigh
    what it did. `times` are JD and `durations` seconds, both (n_times,).
    """

    pairs: IntArray
    times: FloatArray
    durations: FloatArray
    rows: IntArray
    seconds: FloatArray

    def find(self, first: IntArray, second: IntArray) -> IntArray:
        """Index into `pairs` of antenna numbers in either order; -1 for a pair not in the file."""
        keys, wanted = _pair_keys(*self.pairs.T), _pair_keys(first, second)
        index = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[index] == wanted, index, -1)


def build_grid(name: str, header: Header, *, upsample: bool) -> Grid:
    """The grid of a file. Mixed cadences go to the longest, or with `upsample` to the shortest."""
    keys, pair = np.unique(_pair_keys(header.ant1, header.ant2), return_inverse=True)
    pairs = np.stack([keys >> 32, keys & 0xFFFFFFFF], axis=1)
    times, slot = _distinct(header.times, SAME_TIME)
    row, seconds = np.arange(len(pair)), header.durations
    level = np.zeros(len(row), np.int64)
    if not _is_baseline_dependent(header.durations, times, len(pairs)):
        durations = np.zeros(len(times))
        np.maximum.at(durations, slot, seconds)
    elif upsample:
        times, row, slot, seconds = _split_rows(name, header)
        level = np.zeros(len(row), np.int64)
        durations = np.full(len(times), header.durations.min())
    else:
        logger.info("%s has baseline-dependent averaging: solving at its longest cadence.", name)
        times, row, slot = _merge_rows(header)
        level = _rank_within(pair[row] * len(times) + slot)
        durations = np.full(len(times), header.durations.max())
    shape = (len(pairs), len(times), int(level.max()) + 1)
    check_size(name, "integrations", len(times))
    check_size(name, "baseline-times", shape[0] * shape[1] * shape[2])
    rows = np.full(shape, -1, np.int32)
    rows[pair[row], slot, level] = row
    return Grid(pairs, times, durations, rows, seconds)


def nearest(grid: FloatArray, values: FloatArray) -> IntArray:
    """Index of the point of the ascending `grid` that is nearest to each value."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, values)


def _pair_keys(first: IntArray, second: IntArray) -> IntArray:
    first, second = np.asarray(first, np.int64), np.asarray(second, np.int64)
    return (np.minimum(first, second) << 32) | np.maximum(first, second)


def _distinct(times: FloatArray, tolerance: float) -> tuple[FloatArray, IntArray]:
    """Ascending times that differ by more than `tolerance`, and each input's index among them."""
    unique, inverse = np.unique(times, return_inverse=True)
    new = np.diff(unique, prepend=-np.inf) > tolerance
    return unique[new], (np.cumsum(new) - 1)[inverse]


def _is_baseline_dependent(durations: FloatArray, times: FloatArray, n_pairs: int) -> bool:
    """True if integrations of unlike lengths overlap in time."""
    if len(durations) >= n_pairs * len(times) or len(times) == 1:
        return False
    # Cadences differ by factors of two, so both limits lie midway between the two cases.
    overlap = np.diff(times).min() * DAY < 0.75 * durations.max()
    return bool(overlap and durations.max() > 1.5 * durations.min() > 0)


def _split_rows(name: str, header: Header) -> tuple[FloatArray, IntArray, IntArray, FloatArray]:
    """Times at the shortest cadence; the row and time of every copy; each row's seconds a copy."""
    shortest = header.durations.min()
    copies = np.rint(header.durations / shortest).astype(np.int64)
    check_size(name, "baseline-times", int(copies.sum()))
    seconds = header.durations / copies
    row = np.repeat(np.arange(len(copies)), copies)
    offset = (_rank_within(row) - (copies[row] - 1) / 2) * seconds[row] / DAY
    times, slot = _distinct(header.times[row] + offset, SAME_SLOT * shortest / DAY)
    unsplit = copies[row] == 1
    times[slot[unsplit]] = header.times[row[unsplit]]
    return times, row, slot, seconds


def _merge_rows(header: Header) -> tuple[FloatArray, IntArray, IntArray]:
    """Times at the longest cadence, and the rows that fall within them with their time index."""
    longest = header.durations.max()
    times, _ = _distinct(header.times[header.durations > 0.99 * longest], SAME_SLOT * longest / DAY)
    slot = nearest(times, header.times)
    row = np.flatnonzero(np.abs(header.times - times[slot]) * DAY < longest / 2)
    return times, row, slot[row]


def _rank_within(labels: IntArray) -> IntArray:
    """For each entry, how many earlier entries have the same label."""
    order = np.argsort(labels, kind="stable")
    rank = np.empty(len(labels), np.int64)
    rank[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return rank
