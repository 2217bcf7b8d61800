"""The header of an unprojected output, made from the input's."""

from typing import Any

import numpy as np

from hera_gencal.arrays import IntArray
from hera_gencal.io.read.data.cadence import SAME_TIME
from hera_gencal.io.read.data.visibilities import Observation
from hera_gencal.io.write.calibration import output_telescope, set_frequency_axis

SAME_UVW = 1.0  # metres, beyond which pyuvdata takes a stored uvw to be wrong
OF_THE_FILE = "extra_keywords", "filename", "eq_coeffs_convention"
OF_THE_CLOCK = "dut1", "earth_omega", "gst0", "rdate", "timesys", "uvplane_reference_time"
OF_THE_ORDER = "blt_order", "blts_are_rectangular", "time_axis_faster_than_bls"
OF_THE_CENTRE = "id_array", "app_ra", "app_dec", "frame_pa"


def drift_metadata(observation: Observation, pairs: IntArray) -> Any:
    """An unprojected header for `pairs` at every time, without `UVData.new`'s astrometry."""
    from pyuvdata import UVData
    from pyuvdata.utils.phase_center_catalog import generate_phase_center_cat_entry

    uvdata, n_times = UVData(), len(observation.times)
    uvdata.telescope = output_telescope(observation)
    uvdata.telescope._instrument.required = True  # as in every UVData; equality looks at it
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


def carry_over(uvdata: Any, observation: Observation) -> None:
    """Give a header from `drift_metadata` all else of the input's that still holds."""
    samples = observation.samples
    original, grid = samples.source.metadata(), samples.grid
    for name in (*OF_THE_FILE, *OF_THE_CLOCK):
        setattr(uvdata, name, getattr(original, name))
    if original.eq_coeffs is not None:
        uvdata.eq_coeffs = original.eq_coeffs[:, samples.channel_order]
    pairs = grid.find(uvdata.ant_1_array[: uvdata.Nbls], uvdata.ant_2_array[: uvdata.Nbls])
    rows = grid.rows[pairs, :, 0].T.ravel()
    own = rows >= 0
    own &= np.abs(original.time_array[rows] - uvdata.time_array) <= SAME_TIME
    # A row that the input lacks, or has at another cadence, follows any other of its time.
    others = np.repeat(grid.rows.max(axis=(0, 2)), uvdata.Nbls)
    rows = np.where(own, rows, others)
    if original.scan_number_array is not None:
        uvdata.scan_number_array = original.scan_number_array[rows]
    if np.array_equal(rows, np.arange(original.Nblts)):
        for name in OF_THE_ORDER:
            setattr(uvdata, name, getattr(original, name))
    if samples.header.w is not None or not own.all():
        return
    uvdata.phase_center_catalog, uvdata.Nphase = original.phase_center_catalog, original.Nphase
    for name in (f"phase_center_{end}" for end in OF_THE_CENTRE):
        if getattr(original, name) is not None:
            setattr(uvdata, name, getattr(original, name)[rows])
    stored = original.uvw_array[rows]
    agrees = np.linalg.norm(stored - uvdata.uvw_array, axis=1, keepdims=True) < SAME_UVW
    uvdata.uvw_array = np.where(agrees, stored, uvdata.uvw_array)
