"""What is known before any fit: the fiducial beam and a rough sky."""

import logging
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from hera_gencal.instrument.learning import Priors
from hera_gencal.io.read.fiducial import read_fiducial
from hera_gencal.io.read.sky import default_sky, read_sky
from hera_gencal.pipeline.job import Job
from hera_gencal.pipeline.resources.footprint import LIBRARY_BYTES
from hera_gencal.sky.known import KnownSky
from hera_gencal.terms.beams.models.fiducial import Fiducial, tapered_disc

logger = logging.getLogger(__name__)

HERA_DIAMETERS = (13.0, 15.0)  # metres; only such a dish may have HERA's beam
HERA_BEAM_BAND = (100e6, 200e6)  # of the simulation that hera_pspec installs


def sky_loader(job: Job) -> Callable[[], KnownSky] | None:
    """What gives the run's sky, if it has one. A user's is read now, to show any fault early."""
    given = job.settings.sky_model
    if given and isinstance(given[0], str):
        return None
    if not given:
        return cache(default_sky)
    sky = read_sky(given, job.freqs, job.settings.memory_bytes - LIBRARY_BYTES)
    return lambda: sky


def knowledge_of(job: Job, pol: str, sky: Callable[[], KnownSky] | None) -> Priors:
    """The fiducial beam of `pol`. Unless a user named one, HERA's own may take its place."""
    diameter, settings = _diameter(job), job.settings
    if settings.fiducial is not None:
        fiducial = read_fiducial(settings.fiducial, pol, job.freqs, diameter)
        return Priors(fiducial, list, sky, bool(settings.sky_model))
    band = float(job.freqs[0]), float(job.freqs[-1])
    others = partial(_hera_beam, pol, band, diameter)
    return Priors(tapered_disc(diameter), others, sky, bool(settings.sky_model))


@cache
def _hera_beam(pol: str, band: tuple[float, float], diameter: float) -> list[Fiducial]:
    spec = find_spec("hera_pspec")
    fits = HERA_DIAMETERS[0] < diameter < HERA_DIAMETERS[1] and pol in ("ee", "nn")
    if not (
        spec
        and spec.origin
        and fits
        and HERA_BEAM_BAND[0] <= band[0] <= band[1] <= HERA_BEAM_BAND[1]
    ):
        return []
    path = Path(spec.origin).parent / "data" / "HERA_NF_efield.beamfits"
    return [read_fiducial(path, pol, np.array(band), diameter)] if path.exists() else []


def _diameter(job: Job) -> float:
    if job.diameter is not None:
        return job.diameter
    places = job.layout.positions[:, :2]
    gaps = np.linalg.norm(places[:, None] - places, axis=2)
    diameter = float(gaps[gaps > job.settings.bl_error_tol].min())
    logger.warning(
        "the data give no dish diameter: taking the antennas' spacing, %.1f m; see --diameter",
        diameter,
    )
    return diameter
