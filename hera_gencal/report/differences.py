"""How our gains differ from redcal's, beyond the degeneracies."""

from dataclasses import dataclass

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.layout import Layout
from hera_gencal.report.statistics import mean, median

BLACKMAN_HARRIS = (0.35875, -0.48829, 0.14128, -0.01168)
MOST_DELAYS = 2048


@dataclass(frozen=True, eq=False)
class GainDifferences:
    """`logs` is log(ours / redcal's), (n_antennas, n_times, n_freqs), NaN where not compared.

    `power` (n_antennas, n_delays) is its delay spectrum at `delays` (s), averaged over time: a
    ripple of amplitude a peaks at a^2.
    """

    logs: ComplexArray
    delays: FloatArray
    power: FloatArray

    @property
    def by_antenna(self) -> FloatArray:
        """The median size of each antenna's difference, as a fraction of the gain."""
        return median(np.abs(self.logs), axis=(1, 2))


def gain_differences(
    layout: Layout, freqs: FloatArray, ours: ComplexArray, redcal: ComplexArray, live: BoolArray
) -> GainDifferences:
    """The differences where `live`; all three have the shape (n_antennas, n_times, n_freqs)."""
    logs = aligned_logs(layout, ours / redcal, live)
    logs = np.where(live, logs, complex(np.nan, np.nan)).astype(np.complex64)
    return GainDifferences(logs, *delay_spectra(logs, freqs))


def delay_spectra(logs: ComplexArray, freqs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Delays and power, by a tapered direct transform, so that channels may be uneven.

    A gain exp(2 pi i tau f) lies at +tau, as in hera_cal. Gaps are bridged by straight lines.
    """
    used = np.flatnonzero(np.isfinite(logs).any(axis=(0, 1)))
    if len(used) < 2:
        return np.zeros(0), np.zeros((len(logs), 0))
    span = slice(used[0], used[-1] + 1)
    logs, freqs = logs[..., span], freqs[span] - freqs[span][0]
    spacing = np.median(np.diff(freqs))
    count = min(round(freqs[-1] / spacing) + 1, MOST_DELAYS)
    delays = (np.arange(count) - count // 2) / (count * spacing)
    turn = 2 * np.pi * (freqs + spacing / 2) / (freqs[-1] + spacing)
    taper = np.cos(turn[:, None] * np.arange(4)) @ BLACKMAN_HARRIS
    transform = np.exp(-2j * np.pi * np.outer(freqs, delays)) * (taper / taper.sum())[:, None]
    power = np.empty((len(logs), count))
    for antenna, rows in enumerate(logs):
        filled = rows.astype(complex)
        for row in filled:
            if (known := np.isfinite(row)).any():
                row[~known] = np.interp(freqs[~known], freqs[known], row[known])
        power[antenna] = mean(np.abs(filled @ transform) ** 2, axis=0)
    return delays, power
