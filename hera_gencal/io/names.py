"""Text in the forms that FITS and pyuvdata's HDF5 writers take."""

import copy
import re
from typing import Any

import numpy as np


def plain_text(text: str) -> str:
    """`text` in printable ASCII, with Python's escapes for the rest. Lines are kept."""
    lines = text.splitlines()
    return "\n".join(re.sub(r"[^ -~]", lambda odd: ascii(odd[0])[1:-1], line) for line in lines)


def with_utf8_names(target: Any) -> Any:
    """A `UVCal` or `UVData` to write as HDF5: pyuvdata reads UTF-8 names, but writes only bytes."""
    telescope = target.telescope
    if "".join([telescope.name, telescope.instrument or "", *telescope.antenna_names]).isascii():
        return target
    target = copy.deepcopy(target)
    telescope = target.telescope
    telescope.name = telescope.name.encode()
    telescope.instrument = telescope.instrument and telescope.instrument.encode()
    telescope.antenna_names = np.array([name.encode() for name in telescope.antenna_names])
    return target
