"""What was done to a file before it came to us, by its units and its history."""

import logging

from hera_gencal.errors import GencalError
from hera_gencal.io.read.data.visibilities import Observation
from hera_gencal.io.read.seed import Seed
from hera_gencal.settings import Settings

logger = logging.getLogger(__name__)

# The words by which our histories say what `apply` did.
APPLIED = "Applied the gains of cal and solved none"
CORRECTED = "Corrected under the gains of cal, which are left in"
CALIBRATORS = {
    APPLIED: "hera-gencal apply",
    "Calibrated with pyuvdata": "pyuvdata's uvcalibrate",
    "apply_cal": "hera_cal's apply_cal",
}


def check_conventions(data: Observation, gains: Seed) -> None:
    """Refuse gains of one `pol_convention` for data of the other: they differ by a factor of 2."""
    theirs = gains.pol_convention and data.samples.source.provenance()[1]
    if theirs and theirs != gains.pol_convention:
        raise GencalError(
            f"{data.name} has the pol_convention {theirs!r}, and the gains of --cal have "
            f"{gains.pol_convention!r}"
        )


def sign_of_calibration(data: Observation) -> str | None:
    """Why the data seem to be calibrated already, if they do."""
    if data.vis_units.lower() != "uncalib":
        return f"its units are {data.vis_units}"
    history = data.samples.source.provenance()[0]
    tools = (tool for words, tool in CALIBRATORS.items() if words in history)
    return next((f"its history names {tool}" for tool in tools), None)


def warn_if_corrected(data: Observation, settings: Settings) -> None:
    """Warn if a stored instrument would be taken out of the data for the second time."""
    if settings.beams is None or settings.coupling == settings.correct_beams == "off":
        return
    history = data.samples.source.provenance()[0]
    if APPLIED in history or CORRECTED in history:
        logger.warning(
            "%s is an output of `apply`, so --beams would correct it twice; give the raw file, "
            "or --coupling off --correct_beams off",
            data.name,
        )
