"""Generalized redundant calibration: gains and per-antenna beams."""

import importlib
from typing import TYPE_CHECKING, Any

from hera_gencal.errors import GencalError
from hera_gencal.version import __version__

if TYPE_CHECKING:
    from hera_gencal.api import Result, apply_calibration, calibrate
    from hera_gencal.instrument.instrument import BeamSolution
    from hera_gencal.io.solution.beamfile import read_beams

__all__ = [
    "BeamSolution",
    "GencalError",
    "Result",
    "__version__",
    "apply_calibration",
    "calibrate",
    "read_beams",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "BeamSolution": "instrument.instrument",
    "Result": "api",
    "apply_calibration": "api",
    "calibrate": "api",
    "read_beams": "io.solution.beamfile",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    importlib.import_module(f"{__name__}.caches").prepare_caches()
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
