"""Catalogues and maps, read by pyradiosky and added into one rough sky."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, FloatArray
from hera_gencal.models.sky.bright_sources import BRIGHT_SOURCES
from hera_gencal.models.sky.known import REFERENCE_FREQ, KnownSky


def default_sky() -> KnownSky:
    """The brightest sources, and the coarse Global Sky Model that pyradiosky installs."""
    from pyradiosky import SkyModel
    from pyradiosky.data import DATA_PATH

    ra, dec, flux, index = np.transpose(list(BRIGHT_SOURCES.values()))
    gsm = SkyModel.from_file(str(Path(DATA_PATH) / "gsm_icrs.skyh5"))
    logs = np.log(gsm.stokes[0, -2:].value)
    b = np.exp(logs[1]) * 2 * 1380.649 * (REFERENCE_FREQ / SPEED_OF_LIGHT) ** 2
    return KnownSky(
        _unit(np.radians(ra), np.radians(dec)),
        flux,
        index,
        b,
        2 + np.diff(logs, axis=0)[0] / np.diff(np.log(gsm.freq_array[-2:].value)),
        "default",
        False,
    )


def read_sky(sources: Sequence[Any], freqs: FloatArray) -> KnownSky:
    from dataclasses import replace

    cat, gsm = sources
    d = default_sky()
    logs = np.log(gsm.stokes[0, -2:].value)
    b = np.exp(logs[1]) * 2 * 1380.649 * (REFERENCE_FREQ / SPEED_OF_LIGHT) ** 2
    return replace(
        d,
        places=_unit(cat.ra.rad, cat.dec.rad),
        flux=cat.stokes[0, 0].value,
        index=cat.spectral_index,
        brightness=b,
        given=True,
    )


def _unit(ra: FloatArray, dec: FloatArray) -> FloatArray:
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
