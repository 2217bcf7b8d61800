"""The errors of the peer and of ours, against frequency and against delay."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.signal.windows import blackmanharris

from hera_gencal.arrays import ComplexArray
from scripts.benchmarks.yardstick import scores
from scripts.benchmarks.yardstick.night import Night
from scripts.benchmarks.yardstick.peer import Peer

N_SHOWN = 4


def draw_errors(
    night: Night, peer: Peer, gains: ComplexArray, means: ComplexArray, path: Path
) -> None:
    """Draw the first feed: a few gains and groups in mid-night, all of them, and a spectrum."""
    o, figure = night.options, Figure((14, 8), layout="constrained")
    (few_gains, few_means, spectrum), (all_gains, all_means, lengths) = figure.subplots(2, 3)
    mhz, window = np.where(night.clean, o.freqs / 1e6, np.nan), scores.windows(night)[-1]
    vectors = night.layout.group_vectors
    metres = np.hypot(*vectors.T)
    short, east = np.argsort(metres)[:N_SHOWN], int(np.argmin(metres - np.abs(vectors[:, 0]) / 2))
    size = np.sqrt(np.mean(np.abs(scores.truth(night, "ideal")[0]) ** 2, axis=1))

    def draw_spectrum(values: ComplexArray, **style: str) -> None:
        rows = scores.filtered(night, values, 2)[0, east, :, window]
        power = np.mean(np.abs(np.fft.fft(rows * blackmanharris(rows.shape[1]))) ** 2, axis=0)
        delays = 1e9 * np.fft.fftfreq(len(power), o.freqs[1] - o.freqs[0])
        spectrum.semilogy(np.fft.fftshift(delays), np.fft.fftshift(power), **style)

    draw_spectrum(scores.truth(night, "noise"), color="grey", label="noise")
    for name, colour, own, vis in (
        ("peer", "C1", peer.gains, peer.means),
        ("hera-gencal", "C0", gains, means),
    ):
        logs, errors = 100 * scores.gain_errors(night, own)[0], scores.errors(night, vis)
        few_gains.plot(mhz, logs[:N_SHOWN, o.times // 2].real.T, colour)
        few_means.plot(mhz, errors[0, short, o.times // 2].real.T, colour)
        all_gains.plot(mhz, np.sqrt(np.mean(np.abs(logs) ** 2, axis=(0, 1))), colour)
        power = np.mean(np.abs(errors[0]) ** 2, axis=1)
        all_means.plot(mhz, 100 * np.sqrt(power.sum(axis=0) / np.sum(size**2, axis=0)), colour)
        shares = power.sum(axis=1) / np.sum(size[:, night.clean] ** 2, axis=1)
        lengths.semilogy(metres, 100 * np.sqrt(shares), ".", color=colour)
        draw_spectrum(errors, color=colour, label=name)
    few_gains.set(xlabel="MHz", ylabel="error of a log gain, %")
    few_means.set(xlabel="MHz", ylabel="error of a short group's mean, Jy")
    all_gains.set(xlabel="MHz", ylabel="gain error, %")
    all_means.set(xlabel="MHz", ylabel="visibility error, %")
    lengths.set(xlabel="baseline, m", ylabel="visibility error, %")
    spectrum.set(xlabel="delay, ns", ylabel="filtered error's power, shortest east-west group")
    spectrum.legend()
    figure.savefig(path)
