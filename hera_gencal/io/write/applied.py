"""`X.gen_applied.uvh5`, or the same in memory: corrected visibilities, a tile at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray
from hera_gencal.io.guard import AnyPath
from hera_gencal.io.names import plain_text
from hera_gencal.io.read.data.hands import hand_numbers, hand_sets, stored_backwards
from hera_gencal.io.read.data.visibilities import Observation
from hera_gencal.io.read.seed import Seed
from hera_gencal.io.write.products import drift_metadata
from hera_gencal.io.write.uvh5_writer import PiecewiseData, PiecewiseFile, row_blocks

UNITS = {"jy": "Jy", "k str": "K str"}  # the calibrated units that pyuvdata accepts


class AppliedWriter:
    """Unprojected visibilities on `pairs` at every time, each turned as the input has it.

    Without a `path` they fill `uvdata`.
    """

    def __init__(
        self,
        path: AnyPath | None,
        observation: Observation,
        pairs: IntArray,
        gains: Seed,
        history: str,
    ) -> None:
        self._backwards = stored_backwards(observation, pairs)
        turned = np.where(self._backwards[:, None], pairs[:, ::-1], pairs)
        self.uvdata = metadata = drift_metadata(observation, turned)
        earlier, convention = observation.samples.source.provenance()
        metadata.history = plain_text(f"{earlier}\n{history}") + metadata.pyuvdata_version_str
        _set_units(metadata, observation.vis_units, convention, gains)
        numbers = hand_numbers(observation)
        hands = [hand for each in hand_sets(observation) for hand in each]
        self._hands = sorted(hands, key=lambda hand: -numbers[hand])
        metadata.polarization_array = np.array([numbers[hand] for hand in self._hands])
        metadata.Npols = len(hands)
        self._file = (
            PiecewiseData(metadata, observation.dtype)
            if path is None
            else PiecewiseFile(path, metadata, observation.dtype)
        )

    def write(
        self,
        hands: Sequence[str],
        times: range,
        channels: range,
        vis: ComplexArray,
        nsamples: FloatArray,
    ) -> None:
        """Store one of the `hand_sets`, (n_hands, n_pairs, n_times, n_freqs); 0 nsamples flags."""
        n_pairs = len(self._backwards)
        rows = np.arange(times.start * n_pairs, times.stop * n_pairs)

        def pieces(hand: int) -> Iterator[tuple[IntArray, ComplexArray, FloatArray]]:
            for part in row_blocks(rows):
                time, pair = np.divmod(part, n_pairs)
                backwards = self._backwards[pair]
                where = np.where(backwards, len(hands) - 1 - hand, hand), pair, time
                values = vis[where]
                np.conjugate(values, out=values, where=backwards[:, None])
                yield rows[part], values, nsamples[where]

        for k, hand in enumerate(hands):
            self._file.write(self._hands.index(hand), np.array(channels), pieces(k))

    def subtract(self, pol: str, times: range, pairs: range, values: ComplexArray) -> None:
        """Take `values` (n_pairs, n_times, every channel) from a parallel hand that was written."""
        backwards = self._backwards[pairs.start : pairs.stop, None, None]
        values = np.where(backwards, values.conj(), values)
        firsts = (time * len(self._backwards) + pairs.start for time in times)
        pieces = zip(firsts, values.swapaxes(0, 1), strict=True)
        self._file.subtract(self._hands.index(pol), pieces)


def _set_units(metadata: Any, units: str, convention: str | None, gains: Seed) -> None:
    """The gains' units and convention, or the data's own if the gains name none."""
    metadata.vis_units = UNITS.get((gains.gain_scale or units).lower(), "uncalib")
    calibrated = metadata.vis_units != "uncalib"
    metadata.pol_convention = (gains.pol_convention or convention) if calibrated else None
