"""Corrected visibilities, unprojected and a tile at a time: `X.gen_applied` and `X.gen_vis`.

Give the writers staged paths: a file is valid, and wholly flagged, from the moment it is created.
"""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.io.guard import AnyPath
from hera_gencal.io.names import plain_text
from hera_gencal.io.read.data.hands import hand_numbers, hand_sets, stored_backwards
from hera_gencal.io.read.data.visibilities import Observation, Selection, baseline_numbers
from hera_gencal.io.write.drift import carry_over, drift_metadata
from hera_gencal.io.write.uvh5_writer import PiecewiseData, PiecewiseFile, row_blocks

Units: TypeAlias = tuple[str | None, str | None]  # vis_units or gain_scale, and pol_convention

UNITS = {"jy": "Jy", "k str": "K str"}  # the calibrated units that pyuvdata accepts


class _Writer:
    """Baselines at every time. Without a `path` they fill `uvdata`.

    Baseline k is row `places[k]` of the arrays that are given, conjugated if it is `backwards`.
    """

    def __init__(
        self,
        path: AnyPath | None,
        observation: Observation,
        uvdata: Any,
        hands: Sequence[str],
        places: IntArray,
        backwards: BoolArray,
    ) -> None:
        self.uvdata, self._observation = uvdata, observation
        self._hands, self._places, self._backwards = hands, places, backwards
        numbers = hand_numbers(observation)
        uvdata.polarization_array = np.array([numbers[hand] for hand in hands])
        uvdata.Npols = len(hands)
        self._file = (
            PiecewiseData(uvdata, observation.dtype)
            if path is None
            else PiecewiseFile(path, uvdata, observation.dtype)
        )

    def write(
        self,
        hands: Sequence[str],
        times: Selection,
        channels: Selection,
        vis: ComplexArray,
        nsamples: FloatArray,
        first: int = 0,
    ) -> None:
        """Store one of the `hand_sets`, (n_hands, n, n_times, n_freqs), as the rows from `first`.

        An nsample of 0 flags.
        """
        time_index, channel_index = self._observation.indices(times, channels)
        given = np.flatnonzero((self._places >= first) & (self._places < first + vis.shape[1]))
        time = np.repeat(np.argsort(time_index), len(given))
        baseline = np.tile(given, len(time_index))
        rows = time_index[time] * len(self._places) + baseline

        def pieces(hand: int) -> Iterator[tuple[IntArray, ComplexArray, FloatArray]]:
            for part in row_blocks(rows):
                backwards = self._backwards[baseline[part]]
                source = np.where(backwards, len(hands) - 1 - hand, hand)  # cross hands swap
                where = source, self._places[baseline[part]] - first, time[part]
                values = vis[where]
                np.conjugate(values, out=values, where=backwards[:, None])
                yield rows[part], values, nsamples[where]

        for k, hand in enumerate(hands):
            self._file.write(self._hands.index(hand), channel_index, pieces(k))


class GroupVisWriter(_Writer):
    """`X.gen_vis.uvh5`: one baseline for each group of `layout` that the file has data in."""

    def __init__(
        self,
        path: AnyPath,
        observation: Observation,
        layout: Layout,
        history: str = "",
        units: Units = (None, None),
    ) -> None:
        pairs = baseline_numbers(layout)
        present = np.flatnonzero(observation.samples.grid.find(*pairs.T) >= 0)
        groups, first = np.unique(layout.group[present], return_index=True)
        pairs = pairs[present[first]]
        uvdata = _labelled(drift_metadata(observation, np.sort(pairs, axis=1)), history, units)
        pols = sorted(observation.pols, key=lambda pol: -observation.pol_numbers[pol])
        super().__init__(path, observation, uvdata, pols, groups, pairs[:, 0] > pairs[:, 1])


class AppliedWriter(_Writer):
    """`X.gen_applied.uvh5`: `pairs`, each turned as the input has it, under the input's header."""

    def __init__(
        self,
        path: AnyPath | None,
        observation: Observation,
        pairs: IntArray,
        history: str,
        units: Units,
    ) -> None:
        backwards = stored_backwards(observation, pairs)
        turned = np.where(backwards[:, None], pairs[:, ::-1], pairs)
        uvdata = _labelled(drift_metadata(observation, turned), history, units)
        carry_over(uvdata, observation)
        kept = {hand for each in hand_sets(observation) for hand in each}
        hands = [hand for hand in hand_numbers(observation) if hand in kept]
        super().__init__(path, observation, uvdata, hands, np.arange(len(pairs)), backwards)

    def subtract(self, pol: str, times: range, pairs: IntArray, values: ComplexArray) -> None:
        """Take `values` (n, n_times, every channel) from ascending `pairs` of a parallel hand."""
        values = np.where(self._backwards[pairs, None, None], values.conj(), values)
        rows = (time * len(self._places) + pairs for time in times)
        self._file.subtract(self._hands.index(pol), zip(rows, values.swapaxes(0, 1), strict=True))


def _labelled(uvdata: Any, history: str, units: Units) -> Any:
    uvdata.history = plain_text(history) + uvdata.pyuvdata_version_str
    uvdata.vis_units = UNITS.get((units[0] or "").lower(), "uncalib")
    uvdata.pol_convention = None if uvdata.vis_units == "uncalib" else units[1]
    return uvdata
