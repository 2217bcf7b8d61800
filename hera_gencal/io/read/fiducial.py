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
from hera_gencal.io import feeds
from hera_gencal.io.guard import existing, offline, reading
from hera_gencal.models.fiducial import FIELD_REACH, GRID_SIZE, Fiducial

MAX_FREQUENCIES = 5
SKY_POINTS = 129  # across the sky; apertures up to 64 wavelengths wide do not alias
HALF_WIDTH_PER_DIAMETER = 0.75
FIELD_SPACING = 3.5e6  # Hz; the least between the frequencies at which the field is kept
FIELD_POINTS = 161  # along each axis: 1.25 degrees apart, a quarter of a sidelobe at 250 MHz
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
        model = _smooth_healpix(model) if _is_healpix(model) else model
        nodes = _frequencies(source, model, np.asarray(freqs, float))
        aperture = np.array([_aperture(source, model, pol, freq, axis) for freq in nodes])
        field = _field(source, model, pol, np.asarray(freqs, float))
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


def _is_healpix(beam: Any) -> bool:
    return getattr(beam, "pixel_coordinate_system", None) == "healpix"


def _smooth_healpix(beam: Any) -> Any:
    """A copy that can be interpolated: the whole sky, and a field in (east, north) components.

    No pixel lies on the zenith, and azimuthal components cancel between those around it.
    """
    from astropy_healpix import HEALPix

    grid = HEALPix(beam.nside, order=beam.ordering)
    data = beam.data_array
    if beam.beam_type == "efield":
        data = _ludwig(data, grid.healpix_to_lonlat(beam.pixel_array)[0].rad)
    whole = beam.copy()
    whole.pixel_array, whole.Npixels = np.arange(grid.npix), grid.npix
    whole.data_array = np.zeros((*data.shape[:-1], grid.npix), data.dtype)
    whole.data_array[..., beam.pixel_array] = data
    return whole


def _ludwig(field: ComplexArray, azimuth: FloatArray) -> ComplexArray:
    """Components along azimuth and zenith angle as Ludwig's third pair, smooth at the zenith."""
    along, down = field[:2]
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    return np.array([down * cos - along * sin, down * sin + along * cos])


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


def _field(source: str, beam: Any, pol: str, freqs: FloatArray) -> tuple[FloatArray, ComplexArray]:
    """An E-field `UVBeam` on the whole sky: `Fiducial.field_freqs` and `Fiducial.field`.

    Other beams have no phase and no horizon to speak of, and their aperture says it all.
    """
    if not hasattr(beam, "freq_array") or beam.beam_type != "efield":
        return np.zeros(0), np.zeros(0, np.complex64)
    held = np.asarray(beam.freq_array)
    wanted = np.arange(freqs.min() - FIELD_SPACING, freqs.max() + 2 * FIELD_SPACING, FIELD_SPACING)
    nodes = np.unique(held[np.abs(held - wanted[:, None]).argmin(axis=1)])
    axis = np.linspace(-FIELD_REACH, FIELD_REACH, FIELD_POINTS)
    angles = (axis[:, None] + 1j * axis).ravel()
    column = _column(source, beam, pol)
    if _is_healpix(beam):
        field = _between_pixels(beam, beam.data_array[:, column][:, np.isin(held, nodes)], angles)
    else:
        azimuth = np.angle(angles) % (2 * np.pi)
        where = {"az_array": azimuth, "za_array": np.minimum(abs(angles), beam.axis2_array.max())}
        field = beam.interp(
            **where, freq_array=nodes, freq_interp_kind="nearest", return_basis_vector=False
        )[0]
        field = _ludwig(field[:, column], azimuth)
    field = field.swapaxes(0, 1)
    centre = field[..., len(angles) // 2]
    strongest = centre[range(len(nodes)), np.abs(centre).argmax(axis=1)]
    # Simulators write exp(+i omega t) and pyuvdata's visibilities the opposite, as matvis has it.
    field = (field / strongest[:, None, None]).conj().astype(np.complex64)
    return nodes, field.reshape(len(nodes), 2, FIELD_POINTS, FIELD_POINTS)


def _between_pixels(beam: Any, values: ComplexArray, angles: ComplexArray) -> ComplexArray:
    """HEALPix `values` (..., n_pixels) at `angles`, east + i north, with continuous slopes.

    pyuvdata's bilinear interpolation has kinks, which would pass for the effect of a pointing error.
    """
    from astropy_healpix import HEALPix
    from scipy.interpolate import CloughTocher2DInterpolator

    lon, lat = HEALPix(beam.nside, order=beam.ordering).healpix_to_lonlat(beam.pixel_array)
    pixels = (np.pi / 2 - lat.rad) * np.exp(1j * lon.rad)
    near = np.abs(pixels) < 1.1 * FIELD_REACH
    points = np.column_stack([pixels.real, pixels.imag])[near]
    curve = CloughTocher2DInterpolator(points, np.moveaxis(values, -1, 0)[near], fill_value=0)
    return np.moveaxis(curve(angles.real, angles.imag), 0, -1)


def _voltage(
    source: str, beam: Any, pol: str, freq: float, azimuth: FloatArray, zenith_angle: FloatArray
) -> ComplexArray:
    """The co-polar voltage pattern; azimuth runs from east through north."""
    from pyuvdata.analytic_beam import AnalyticBeam, UnpolarizedAnalyticBeam

    where = {"az_array": azimuth, "za_array": zenith_angle, "freq_array": np.array([freq])}
    if isinstance(beam, UnpolarizedAnalyticBeam):
        return beam.efield_eval(**where)[0, 0, 0]
    if isinstance(beam, AnalyticBeam):
        response = beam.efield_eval(**where)
    else:
        response = beam.interp(**where, freq_interp_kind="nearest", return_basis_vector=False)[0]
    response = response[:, _column(source, beam, pol), 0]
    if getattr(beam, "beam_type", "efield") == "power":
        return _signed_root(np.abs(response[0]), zenith_angle)
    # The co-polar part is that along the field at the zenith.
    field = response if _is_healpix(beam) else _ludwig(response, azimuth)
    return field[:, zenith_angle.argmin()].conj() @ field


def _column(source: str, beam: Any, pol: str) -> int:
    """Index of the physical feed in an E-field beam, or of its polarization in a power beam."""
    orientation = beam.get_x_orientation_from_feeds()
    if getattr(beam, "beam_type", "efield") == "power":
        hands = feeds.parallel_hands(orientation) | {1: pol}  # pseudo-Stokes I serves any feed
        held = [hands.get(int(number)) for number in beam.polarization_array]
    else:
        held = [feeds.pol_of_feed(str(feed), orientation) for feed in beam.feed_array]
    if pol not in held:
        raise GencalError(f"{source} has no beam for {pol}.")
    return held.index(pol)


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
