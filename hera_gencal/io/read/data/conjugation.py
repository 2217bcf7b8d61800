"""Notice a file in the opposite sign convention, which pyuvdata conjugates as it reads."""

from collections.abc import Callable
from typing import Any

import numpy as np

UVW_TOLERANCE = 1.0  # metres, pyuvdata's
ROWS_AT_ONCE = 4096  # an ordinary file is known by its first rows, so the rest are never read


def is_conjugated(telescope: Any, column: Callable[[str], Any], projected: bool) -> bool:
    """Whether every stored uvw is the reverse of what the antennas' positions give.

    `column` returns the array, or HDF5 dataset, that pyuvdata knows by a name, or None if there is
    none. `projected` says whether any row is phased.
    """
    from pyuvdata.utils.phasing import calc_uvw

    names = {name: name for name in ("ant_1_array", "ant_2_array")}
    if projected:
        names["lst_array"] = "lst_array"
        names |= {name: f"phase_center_{name}" for name in ("app_ra", "app_dec", "frame_pa")}
    columns = {keyword: column(name) for keyword, name in names.items()}
    uvw = column("uvw_array")
    if uvw is None or any(values is None for values in columns.values()):
        return False
    either_way = True
    for start in range(0, len(uvw), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        expected = calc_uvw(
            antenna_positions=telescope.antenna_positions,
            antenna_numbers=telescope.antenna_numbers,
            telescope_lat=telescope.location.lat.rad,
            telescope_lon=telescope.location.lon.rad,
            to_enu=not projected,
            **{keyword: values[rows] for keyword, values in columns.items()},
        )
        if not np.allclose(-expected, uvw[rows], atol=UVW_TOLERANCE):
            return False
        either_way &= np.allclose(expected, uvw[rows], atol=UVW_TOLERANCE)
    return not either_way
