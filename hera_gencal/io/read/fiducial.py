"""The fiducial aperture of a `UVBeam` or of one of pyuvdata's analytic beams.

The voltage pattern is B(l, m) = integral of A(x, y) exp(2 pi i (x l + y m) / wavelength), so the
aperture A is the inverse transform of B over the visible sky.
"""

import logging
import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.io.guard import existing, offline, reading
from hera_gencal.io.read.beams.field import field_nodes, sample_field
from hera_gencal.io.read.beams.pattern import Pattern, analytic_pattern, tabulated_pattern
from hera_gencal.terms.beams.models.fiducial import GRID_SIZE, Fiducial

logger = logging.getLogger(__name__)

MAX_FREQUENCIES = 5  # an aperture changes slowly with frequency
SKY_POINTS = 129  # across the sky; apertures up to 64 wavelengths wide do not alias
HALF_WIDTH_PER_DIAMETER = 0.75  # room for the illumination that spills over the rim
WELL_OUTSIDE = 0.65  # diameters from the axis: beyond the blur of the rim's own edge
MAX_SPILL = 0.3  # of the aperture, well outside the rim; an even fill of the grid has 0.44
SAME_BAND = 0.01  # a band may overrun a table by this fraction, as channels' edges do
WIDE_GAP = 0.15  # from the nearest tabulated frequency: the sidelobes have moved by half of one
FARTHEST = 2.0  # ratio of frequencies; a feed that serves one is unlike itself at the other


def read_fiducial(beam: Any, pol: str, freqs: FloatArray, diameter: float) -> Fiducial:
    """The aperture of `pol`'s feed at a few frequencies across `freqs` (Hz).

    `beam` is a beamfits path, a `UVBeam`, an analytic beam, or "airy:D" or "gaussian:D" with a
    diameter in metres, which defaults to the dish's `diameter`. Only a tabulated field is also
    kept as it is: other beams have no phase and no horizon to speak of.
    """
    half_width = HALF_WIDTH_PER_DIAMETER * diameter
    axis = np.linspace(-half_width, half_width, GRID_SIZE)
    freqs = np.asarray(freqs, float)
    held = nodes = np.unique(np.linspace(freqs.min(), freqs.max(), MAX_FREQUENCIES))
    with reading(beam if isinstance(beam, str | PathLike) else "The beam", "a beam"), offline():
        source, model = _load(beam, diameter)
        kind = getattr(model, "beam_type", "analytic")
        if kind == "analytic":
            pattern = analytic_pattern(source, model, pol, nodes)
        else:
            held = np.unique(model.freq_array)
            _check_band(source, held, freqs)
            held = field_nodes(held, freqs)
            nodes = np.unique(held[np.abs(held - nodes[:, None]).argmin(axis=1)])
            pattern = tabulated_pattern(source, model, pol, held)
        aperture = _apertures(pattern, held, nodes, axis, is_power=kind == "power")
        field = () if kind in ("analytic", "power") else sample_field(pattern, held, freqs)
    total = aperture.sum(axis=(1, 2), keepdims=True)
    if not ((total > 0).all() and all(np.isfinite(part).all() for part in (aperture, *field))):
        raise GencalError(f"{source} has no {pol} response at the zenith, or is not finite.")
    outside = np.hypot(axis[:, None], axis) > WELL_OUTSIDE * diameter
    if np.abs(aperture[:, outside]).sum() > MAX_SPILL * np.abs(aperture).sum():
        raise GencalError(f"{source} is not the {pol} beam of a dish about {diameter:g} m wide.")
    return Fiducial(diameter, half_width, nodes, aperture / total, source, *field)


def _load(beam: Any, diameter: float) -> tuple[str, Any]:
    """A description of the beam, and the beam."""
    from pyuvdata import AiryBeam, BeamInterface, GaussianBeam, UVBeam
    from pyuvdata.analytic_beam import AnalyticBeam

    if isinstance(beam, BeamInterface):
        beam = beam.beam
    if isinstance(beam, UVBeam):
        return "UVBeam object", beam
    if isinstance(beam, AnalyticBeam):
        return type(beam).__name__, beam
    if not isinstance(beam, str | PathLike):
        raise GencalError(f"Expected a beam file, name or object, not {type(beam).__name__}.")
    spec = re.fullmatch(r"\s*([a-z]+)\s*(?::\s*([^/\\]*?)\s*)?", str(beam).lower())
    if spec is None or Path(beam).exists():
        path = existing(beam)
        return path.name, UVBeam.from_file(str(path), file_type="beamfits", run_check=False)
    kinds = {"airy": AiryBeam, "gaussian": GaussianBeam}
    size = spec[2] or str(diameter)
    if spec[1] not in kinds or not re.fullmatch(r"\d+\.?\d*", size) or float(size) == 0:
        raise GencalError(
            f"{str(beam)!r} is neither a beam file nor an analytic beam such as airy:14 or "
            "gaussian:14, with the diameter in metres."
        )
    return f"{spec[1]}:{float(size):g}", kinds[spec[1]](diameter=float(size))


def _check_band(source: str, held: FloatArray, freqs: FloatArray) -> None:
    """Name a beam whose ascending frequencies `held` miss part of the band; refuse one far off."""
    low, high = freqs.min(), freqs.max()
    covers = f"{source} covers {held[0] / 1e6:g} to {held[-1] / 1e6:g} MHz"
    band = f"the data's {low / 1e6:.4g} to {high / 1e6:.4g} MHz"
    gaps = np.abs(held / freqs[:, None] - 1).min(axis=1)
    if held[-1] < low / FARTHEST or held[0] > high * FARTHEST:
        raise GencalError(f"{covers}, far from {band}.")
    if low < held[0] * (1 - SAME_BAND) or high > held[-1] * (1 + SAME_BAND):
        logger.warning("%s, not %s: beyond that it is scaled as a fixed aperture.", covers, band)
    elif gaps.max() > WIDE_GAP:
        logger.warning("%s, but has nothing near %.4g MHz.", covers, freqs[gaps.argmax()] / 1e6)


def _apertures(
    pattern: Pattern, held: FloatArray, nodes: FloatArray, axis: FloatArray, *, is_power: bool
) -> FloatArray:
    """The real part of the aperture at `nodes` on `axis` x `axis` (east, north), at any scale.

    `pattern` is at the frequencies `held`, which include the nodes.
    """
    # A dish of many wavelengths is resolved by its grid well before the horizon.
    reach = min(1.0, SPEED_OF_LIGHT / nodes[0] / (2 * (axis[1] - axis[0])))
    cosines = np.linspace(-reach, reach, SKY_POINTS)
    sines = cosines[:, None] + 1j * cosines
    visible = np.abs(sines) < 1
    zenith_angle = np.arcsin(np.abs(sines[visible]))
    responses = pattern(zenith_angle * np.exp(1j * np.angle(sines[visible])))
    apertures = []
    for freq, response in zip(nodes, responses[np.isin(held, nodes)], strict=True):
        voltage: ComplexArray = np.zeros(sines.shape, complex)
        if is_power:
            voltage[visible] = _signed_root(np.abs(response[0]), zenith_angle)
        else:  # the co-polar part is that along the field at the zenith
            voltage[visible] = response[:, zenith_angle.argmin()].conj() @ response
        cycles = cosines * freq / SPEED_OF_LIGHT
        resolved = np.abs(cycles) * (axis[1] - axis[0]) <= 0.5
        kernel = np.exp(-2j * np.pi * np.outer(axis, cycles)) * resolved
        apertures.append((kernel @ voltage @ kernel.T).real)
    return np.array(apertures)


def _signed_root(power: FloatArray, zenith_angle: FloatArray) -> FloatArray:
    """A voltage for a power pattern: its root, changing sign at each deep null around the axis.

    The plain root would turn an Airy pattern's negative rings positive, and its disc into a spike.
    """
    from scipy.signal import find_peaks

    voltage = np.sqrt(power)
    radius = np.sin(zenith_angle)
    ring = np.rint(radius / radius.max() * SKY_POINTS).astype(int)
    count = np.bincount(ring)
    used = count > 0
    profile = np.bincount(ring, voltage)[used] / count[used]
    radii = np.bincount(ring, radius)[used] / count[used]
    nulls, _ = find_peaks(-np.log(profile + 1e-6 * profile.max()), prominence=np.log(2))
    return voltage * (-1.0) ** np.searchsorted(radii[nulls], radius)
