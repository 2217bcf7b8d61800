"""The outputs beside the gains: group visibilities and the model.

Both UVH5 writers take a chunk at a time, from one thread or process at a time. Give them staged
paths: a file is valid, and wholly flagged, from the moment it is created.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.geometry.layout import Layout
from hera_gencal.io.guard import AnyPath
from hera_gencal.io.names import plain_text
from hera_gencal.io.read.data.cadence import nearest
from hera_gencal.io.read.data.visibilities import Observation, Selection, baseline_numbers
from hera_gencal.io.write.calibration import output_telescope, set_frequency_axis
from hera_gencal.io.write.uvh5_writer import PiecewiseFile, row_blocks


class GroupVisWriter:
    """`X.gen_vis.uvh5`: unprojected, one baseline for each group that the file has data in."""

    def __init__(
        self,
        path: AnyPath,
        observation: Observation,
        layout: Layout,
        pols: Sequence[str],
        *,
        history: str = "",
        gain_scale: str | None = None,
        pol_convention: str | None = None,
    ) -> None:
        self._observation = observation
        pairs = baseline_numbers(layout)
        present = np.flatnonzero(observation.samples.grid.find(*pairs.T) >= 0)
        self._groups, first = np.unique(layout.group[present], return_index=True)
        pairs = pairs[present[first]]
        self._reversed = pairs[:, 0] > pairs[:, 1]
        metadata = drift_metadata(observation, np.sort(pairs, axis=1))
        metadata.vis_units = gain_scale if gain_scale in ("Jy", "K str") else "uncalib"
        metadata.pol_convention = pol_convention if metadata.vis_units != "uncalib" else None
        metadata.history = plain_text(history) + metadata.pyuvdata_version_str
        self._pols = _set_pols(metadata, observation, pols)
        self._file = PiecewiseFile(path, metadata, observation.dtype)

    def write(
        self,
        pol: str,
        times: Selection,
        channels: Selection,
        group_vis: ComplexArray,
        nsamples: FloatArray,
        first: int = 0,
    ) -> None:
        """Store the groups from `first` on, (n_groups, n_times, n_freqs); 0 `nsamples` flags."""
        time_index, channel_index = self._observation.indices(times, channels)
        given = np.flatnonzero((self._groups >= first) & (self._groups < first + len(group_vis)))
        time = np.repeat(np.argsort(time_index), len(given))
        baseline = np.tile(given, len(time_index))
        rows = time_index[time] * len(self._groups) + baseline

        def pieces() -> Iterator[tuple[IntArray, ComplexArray, FloatArray]]:
            for part in row_blocks(rows):
                where = self._groups[baseline[part]] - first, time[part]
                vis = group_vis[where]
                np.conjugate(vis, out=vis, where=self._reversed[baseline[part], None])
                yield rows[part], vis, nsamples[where]

        self._file.write(self._pols.index(pol), channel_index, pieces())


class ModelWriter:
    """`X.gen_model.uvh5`: the input's own rows, orientation, channel order and phasing."""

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
        self._pols = _set_pols(metadata, observation, pols)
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


def _set_pols(metadata: Any, observation: Observation, pols: Sequence[str]) -> list[str]:
    """Give `metadata` these polarizations in pyuvdata's usual order, which is returned."""
    ordered = sorted(pols, key=lambda pol: -observation.pol_numbers[pol])
    metadata.polarization_array = np.array([observation.pol_numbers[pol] for pol in ordered])
    metadata.Npols = len(ordered)
    return ordered


def drift_metadata(observation: Observation, pairs: IntArray) -> Any:
    """An unprojected header for `pairs` at every time, without `UVData.new`'s astrometry."""
    from pyuvdata import UVData
    from pyuvdata.utils.phase_center_catalog import generate_phase_center_cat_entry

    uvdata, n_times = UVData(), len(observation.times)
    uvdata.telescope = output_telescope(observation)
    windows = observation.samples.header.windows[observation.samples.channel_order]
    if np.count_nonzero(np.diff(windows)) >= len(np.unique(windows)):  # sorting interleaved them
        windows = np.zeros_like(windows)
    set_frequency_axis(uvdata, observation.freqs, observation.channel_widths, windows)
    uvdata.Nbls, uvdata.Ntimes, uvdata.Nblts = len(pairs), n_times, len(pairs) * n_times
    uvdata.Nants_data = len(np.unique(pairs))
    uvdata.ant_1_array, uvdata.ant_2_array = np.tile(pairs.T, n_times)
    uvdata.time_array = np.repeat(observation.times, len(pairs))
    uvdata.lst_array = np.repeat(observation.lsts, len(pairs))
    uvdata.integration_time = np.repeat(observation.integration_times, len(pairs))
    first, second = observation.positions[np.searchsorted(observation.antennas, pairs.T)]
    uvdata.uvw_array = np.tile(second - first, (n_times, 1))
    centre = generate_phase_center_cat_entry("zenith", cat_type="unprojected")
    uvdata.phase_center_catalog, uvdata.Nphase = {0: centre}, 1
    uvdata.phase_center_id_array = np.zeros(uvdata.Nblts, int)
    uvdata.phase_center_app_ra = uvdata.lst_array
    uvdata.phase_center_app_dec = np.full(uvdata.Nblts, observation.location.lat.rad)
    uvdata.phase_center_frame_pa = np.zeros(uvdata.Nblts)
    return uvdata
