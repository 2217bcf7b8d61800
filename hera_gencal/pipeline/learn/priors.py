"""What is known before any fit: the fiducial beam, and a sky model if one is given."""

import logging

import numpy as np

from hera_gencal.io.read.fiducial import read_fiducial
from hera_gencal.io.read.sky import read_sky
from hera_gencal.pipeline.job import Job
from hera_gencal.pipeline.resources.footprint import LIBRARY_BYTES
from hera_gencal.terms.beams.drift.learning import Priors
from hera_gencal.terms.beams.models.fiducial import Fiducial, tapered_disc

logger = logging.getLogger(__name__)


def priors_of(job: Job) -> dict[str, Priors]:
    """Each polarization's. A user's files are read now, to show any fault early."""
    settings, diameter, sky = job.settings, _diameter(job), None
    maps = not any(isinstance(each, str) for each in settings.sky_model)
    if maps and settings.sky_model:
        sky = read_sky(settings.sky_model, job.freqs, settings.memory_bytes - LIBRARY_BYTES)

    def fiducial(pol: str) -> Fiducial:
        if settings.fiducial is None:
            return tapered_disc(diameter)
        return read_fiducial(settings.fiducial, pol, job.freqs, diameter)

    return {pol: Priors(fiducial(pol), settings.boresight, sky, maps) for pol in job.pols}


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
