"""Any baselines and polarizations of a file, cross hands and autocorrelations included."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.io.read.data.visibilities import Observation, Selection


def hand_numbers(observation: Observation) -> dict[str, int]:
    """pyuvdata's number for each polarization of the feeds in use, by their physical names."""
    from pyuvdata.utils import polnum2str

    orientation = observation.x_orientation or "east"
    numbers = observation.samples.header.pol_numbers.tolist()
    held = {polnum2str(number, x_orientation=orientation): number for number in numbers}
    ignored = set("".join(observation.ignored_pols))
    return {name: number for name, number in held.items() if ignored.isdisjoint(name)}


def hand_sets(observation: Observation) -> list[tuple[str, ...]]:
    """Each parallel hand alone, then each pair of cross hands whose parallel hands are there."""
    held, pols = hand_numbers(observation), observation.pols
    crossed = [(a[0] + b[0], b[0] + a[0]) for a in pols for b in pols if a < b]
    return [*((pol,) for pol in pols), *(pair for pair in crossed if held.keys() >= set(pair))]


def read_hands(
    observation: Observation,
    pairs: IntArray,
    hands: Sequence[str],
    times: Selection,
    channels: Selection,
) -> tuple[ComplexArray, FloatArray]:
    """Unprojected visibilities and nsamples of one of the `hand_sets`, on antenna numbers `pairs`.

    Both are (n_hands, n_pairs, n_times, n_freqs), and 0 for a sample that cannot be used.
    """
    samples, numbers = observation.samples, hand_numbers(observation)
    columns = [samples.header.pol_numbers.tolist().index(numbers[hand]) for hand in hands]
    return replace(samples, pol_columns=np.array(columns)).gather(
        pairs,
        *observation.indices(times, channels),
        np.arange(len(hands)),
        dtype=observation.dtype,
        count=True,
        crossed=len(hands) == 2,
    )


def stored_backwards(observation: Observation, pairs: IntArray) -> IntArray:
    """Whether the file names the second antenna of each of `pairs` first. It must have them all."""
    samples = observation.samples
    rows = samples.grid.rows.max(axis=(1, 2))[samples.grid.find(*pairs.T)]
    return np.asarray(samples.header.ant1[rows] != pairs[:, 0])
