"""`X.gen_model.uvh5`, written a tile at a time, from one thread or process at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.io.guard import AnyPath
from hera_gencal.io.names import plain_text
from hera_gencal.io.read.data.cadence import nearest
from hera_gencal.io.read.data.visibilities import Observation, Selection, baseline_numbers
from hera_gencal.io.write.uvh5_writer import PiecewiseFile, row_blocks


class ModelWriter:
    """The model on the input's own rows, orientation, channel order and phasing."""

    def __init__(
        self,
        path: AnyPath,
        observation: Observation,
        layout: Layout,
        pols: Sequence[str],
        *,
        history: str = "",
    ) -> None:
        self._observation, self._pairs = observation, baseline_numbers(layout)
        metadata = observation.samples.source.metadata()
        metadata.history = plain_text(f"{metadata.history}\n{history}")
        numbers = observation.pol_numbers
        self._pols = sorted(pols, key=lambda pol: -numbers[pol])  # pyuvdata's usual order
        metadata.polarization_array = np.array([numbers[pol] for pol in self._pols])
        metadata.Npols = len(pols)
        self._file = PiecewiseFile(path, metadata, observation.dtype)

    def write(
        self, pol: str, times: Selection, channels: Selection, model: ComplexArray, first: int = 0
    ) -> None:
        """Store the baselines from `first` on, (n, n_times, n_freqs); 0 or not finite flags."""
        pairs = self._pairs[first : first + len(model)]
        observation, samples = self._observation, self._observation.samples
        header = samples.header
        time_index, channel_index = observation.indices(times, channels)
        rows, baseline, time = samples.locate(pairs, time_index)
        # An upsampled row serves several times, and takes the model of the middle one.
        own = nearest(observation.times, header.times[rows]) == time_index[time]
        rows, baseline, time = rows[own], baseline[own], time[own]
        wavenumbers = 2 * np.pi * observation.freqs[channel_index] / SPEED_OF_LIGHT

        def pieces() -> Iterator[tuple[IntArray, ComplexArray, FloatArray]]:
            for part in row_blocks(rows):
                vis = model[baseline[part], time[part]]
                flipped = samples.is_reversed(rows[part], pairs[baseline[part], 0])
                np.conjugate(vis, out=vis, where=flipped[:, None])
                if header.w is not None:
                    vis *= np.exp(-1j * np.outer(header.w[rows[part]], wavenumbers))
                yield rows[part], vis, (vis != 0).astype(np.float32)

        self._file.write(self._pols.index(pol), samples.channel_order[channel_index], pieces())
