"""The fiducial aperture of a `UVBeam` or of one of pyuvdata's analytic beams.

The voltage pattern is B(l, m) = integral of A(x, y) exp(2 pi i (x l + y m) / wavelength), so the
aperture A is the inverse transform of B over the visible sky.
"""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.io.guard import existing, offline, reading
from hera_gencal.io.read.beam_field import read_field
from hera_gencal.io.read.beam_parts import feed_column, is_healpix, ludwig, pixel_values
from hera_gencal.terms.beams.models.fiducial import GRID_SIZE, Fiducial

MAX_FREQUENCIES = 5  # an aperture changes slowly with frequency
SKY_POINTS = 129  # across the sky; apertures up to 64 wavelengths wide do not alias
HALF_WIDTH_PER_DIAMETER = 0.75  # room for the illumination that spills over the rim
MAX_SPILL = 0.3  # of the aperture, well outside the rim; an even fill of the grid has 0.44


def read_fiducial(beam: Any, pol: str, freqs: FloatArray, diameter: float) -> Fiducial:
    """The aperture of `pol`'s feed at a few frequencies across `freqs` (Hz).

    `beam` is a beamfits path, a `UVBeam`, an analytic beam, or "airy:D" or "gaussian:D" with a
    diameter in metres, which defaults to the dish's `diameter`.
    """
    half_width = HALF_WIDTH_PER_DIAMETER * diameter
    axis = np.linspace(-half_width, half_width, GRID_SIZE)
    with reading(beam if isinstance(beam, str | PathLike) else "The beam", "a beam"), offline():
        source, model = _load(beam, diameter)
        nodes = _frequencies(source, model, np.asarray(freqs, float))
        aperture = np.array([_aperture(source, model, pol, freq, axis) for freq in nodes])
        field = read_field(source, model, pol, np.asarray(freqs, float))
    total = aperture.sum(axis=(1, 2), keepdims=True)
    if not (np.isfinite(aperture).all() and (total > 0).all()):
        raise GencalError(f"{source} has no {pol} response at the zenith, or is not finite.")
    outside = np.hypot(axis[:, None], axis) > 0.65 * diameter
    if np.abs(aperture[:, outside]).sum() > MAX_SPILL * np.abs(aperture).sum():
        raise GencalError(f"{source} is not the {pol} beam of a dish about {diameter:g} m wide.")
    return Fiducial(diameter, half_width, nodes, aperture / total, source, *field)


def _load(beam: Any, diameter: float) -> tuple[str, Any]:
    """A description of the beam, and the beam."""
    from pyuvdata import AiryBeam, GaussianBeam, UVBeam
    from pyuvdata.analytic_beam import AnalyticBeam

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


def _frequencies(source: str, beam: Any, freqs: FloatArray) -> FloatArray:
    """Where to tabulate: across the band, and for a `UVBeam` at its own nearest frequencies."""
    nodes = np.linspace(freqs.min(), freqs.max(), MAX_FREQUENCIES)
    if not hasattr(beam, "freq_array"):
        return np.unique(nodes)
    held = np.asarray(beam.freq_array)
    if held.max() < nodes[0] / 2 or held.min() > nodes[-1] * 2:
        raise GencalError(
            f"{source} covers {held.min() / 1e6:g} to {held.max() / 1e6:g} MHz, far from the "
            f"data's {nodes[0] / 1e6:g} to {nodes[-1] / 1e6:g} MHz."
        )
    return np.unique(held[np.abs(held - nodes[:, None]).argmin(axis=1)])


def _aperture(source: str, beam: Any, pol: str, freq: float, axis: FloatArray) -> FloatArray:
    """The real part of the aperture on `axis` x `axis` (east, north), at any scale."""
    wavelength = SPEED_OF_LIGHT / freq
    # A dish of many wavelengths is resolved by its grid well before the horizon.
    reach = min(1.0, wavelength / (2 * (axis[1] - axis[0])))
    cosines = np.linspace(-reach, reach, SKY_POINTS)
    east, north = np.meshgrid(cosines, cosines, indexing="ij")
    zenith_angle = np.arcsin(np.minimum(np.hypot(east, north), 1))
    visible = zenith_angle < np.pi / 2
    if getattr(beam, "pixel_coordinate_system", None) == "az_za":
        visible &= zenith_angle <= beam.axis2_array.max()
    azimuth = np.arctan2(north, east)[visible] % (2 * np.pi)
    pattern = np.zeros(east.shape, complex)
    pattern[visible] = _voltage(source, beam, pol, freq, azimuth, zenith_angle[visible])
    centre = pattern[SKY_POINTS // 2, SKY_POINTS // 2]
    kernel = np.exp(-2j * np.pi * np.outer(axis, cosines) / wavelength)
    return (kernel @ (pattern * centre.conjugate()) @ kernel.T).real


def _voltage(
    source: str, beam: Any, pol: str, freq: float, azimuth: FloatArray, zenith_angle: FloatArray
) -> ComplexArray:
    """The co-polar voltage pattern; azimuth runs from east through north."""
    from astropy import units
    from astropy_healpix import HEALPix
    from pyuvdata.analytic_beam import AnalyticBeam, UnpolarizedAnalyticBeam

    where = {"az_array": azimuth, "za_array": zenith_angle, "freq_array": np.array([freq])}
    if isinstance(beam, UnpolarizedAnalyticBeam):
        return beam.efield_eval(**where)[0, 0, 0]
    column = feed_column(source, beam, pol)
    if isinstance(beam, AnalyticBeam):
        response = beam.efield_eval(**where)[:, column, 0]
    elif is_healpix(beam):
        pixels, weights = HEALPix(beam.nside, order=beam.ordering).bilinear_interpolation_weights(
            azimuth * units.rad, (np.pi / 2 - zenith_angle) * units.rad
        )
        response = (pixel_values(beam, column, np.array([freq]))[:, 0, pixels] * weights).sum(1)
    else:
        response = beam.interp(**where, freq_interp_kind="nearest", return_basis_vector=False)[0]
        response = response[:, column, 0]
    if getattr(beam, "beam_type", "efield") == "power":
        return _signed_root(np.abs(response[0]), zenith_angle)
    # The co-polar part is that along the field at the zenith.
    field = response if is_healpix(beam) else ludwig(response, azimuth)
    return field[:, zenith_angle.argmin()].conj() @ field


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
