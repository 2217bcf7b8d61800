"""The field of an E-field `UVBeam` on the whole visible sky, as `Fiducial` keeps it."""

from typing import Any

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.io.read.beam_parts import feed_column, is_healpix, ludwig, pixel_values
from hera_gencal.terms.beams.models.fiducial import FIELD_REACH

FIELD_SPACING = 3.5e6  # Hz; a beam tabulated more finely is thinned to this, to bound its size
FIELD_POINTS = 161  # along each axis: 1.25 degrees apart, a quarter of a sidelobe at 250 MHz
PIXEL_REACH = 1.1 * FIELD_REACH  # so that the interpolation has pixels on both sides of the rim


def read_field(
    source: str, beam: Any, pol: str, freqs: FloatArray
) -> tuple[FloatArray, ComplexArray]:
    """`Fiducial.field_freqs` and `Fiducial.field`, with unit power and no phase at the zenith.

    They are empty for other beams, which have no phase and no horizon to speak of: their aperture
    says it all.
    """
    if not hasattr(beam, "freq_array") or beam.beam_type != "efield":
        return np.zeros(0), np.zeros(0, np.complex64)
    nodes = _frequencies(np.sort(beam.freq_array), freqs)
    axis = np.linspace(-FIELD_REACH, FIELD_REACH, FIELD_POINTS)
    angles = (axis[:, None] + 1j * axis).ravel()
    interpolate = _between_pixels if is_healpix(beam) else _on_grid
    field = interpolate(beam, feed_column(source, beam, pol), nodes, angles).swapaxes(0, 1)
    centre = field[..., len(angles) // 2]
    # One component sets the phase at all frequencies, or the field could jump between them.
    strongest = centre[:, np.abs(centre).sum(axis=0).argmax()]
    if not (np.isfinite(field).all() and strongest.all()):
        raise GencalError(f"{source} has no {pol} response at the zenith, or is not finite.")
    scale = np.linalg.norm(centre, axis=1) * strongest / np.abs(strongest)
    # Simulators write exp(+i omega t) and pyuvdata's visibilities the opposite, as matvis has it.
    field = (field / scale[:, None, None]).conj().astype(np.complex64)
    return nodes, field.reshape(len(nodes), 2, FIELD_POINTS, FIELD_POINTS)


def _frequencies(held: FloatArray, freqs: FloatArray) -> FloatArray:
    """Those of the ascending `held` that span `freqs`, with one on either side if there is."""
    wanted = np.arange(freqs.min() - FIELD_SPACING, freqs.max() + 2 * FIELD_SPACING, FIELD_SPACING)
    nodes = held[np.abs(held - wanted[:, None]).argmin(axis=1)]
    below = held[held < min(nodes[0], freqs.min())][-1:] if nodes[0] > freqs.min() else []
    above = held[held > max(nodes[-1], freqs.max())][:1] if nodes[-1] < freqs.max() else []
    return np.unique(np.concatenate([below, nodes, above]))


def _on_grid(beam: Any, column: int, freqs: FloatArray, angles: ComplexArray) -> ComplexArray:
    """An az/za beam at `angles`, east + i north: (component, frequency, angle)."""
    azimuth, edge = np.angle(angles) % (2 * np.pi), beam.axis2_array.max()
    field = beam.interp(
        az_array=azimuth,
        za_array=np.minimum(np.abs(angles), edge),
        freq_array=freqs,
        freq_interp_kind="nearest",
        return_basis_vector=False,
    )[0]
    # A beam that reaches the horizon is continued below it. One that stops short has ended.
    if edge + np.diff(beam.axis2_array).max() < np.pi / 2:
        field[..., np.abs(angles) > edge] = 0
    return ludwig(field[:, column], azimuth)


def _between_pixels(
    beam: Any, column: int, freqs: FloatArray, angles: ComplexArray
) -> ComplexArray:
    """A HEALPix beam at `angles`, east + i north, with continuous slopes.

    pyuvdata's bilinear interpolation has kinks, which would pass for a pointing error's effect.
    """
    from astropy_healpix import HEALPix
    from scipy.interpolate import CloughTocher2DInterpolator

    grid = HEALPix(beam.nside, order=beam.ordering)
    lon, lat = grid.healpix_to_lonlat(np.arange(grid.npix))
    pixels = (np.pi / 2 - lat.rad) * np.exp(1j * lon.rad)
    near = np.abs(pixels) < PIXEL_REACH
    points = np.column_stack([pixels.real, pixels.imag])[near]
    values = np.moveaxis(pixel_values(beam, column, freqs), -1, 0)[near]
    curve = CloughTocher2DInterpolator(points, values, fill_value=0)
    return np.moveaxis(curve(angles.real, angles.imag), 0, -1)
