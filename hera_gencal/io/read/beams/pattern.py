"""One feed of any of pyuvdata's beams, as a smooth function of direction.

Directions are complex angles from the zenith, east + i north, in radians. A field comes in
components that are smooth through the zenith, so every form of one beam gives the same numbers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.io import feeds
from hera_gencal.terms.beams.models.fiducial import FIELD_REACH

# From angles (n,) to the field, or the power, with shape (n_freqs, n_components, n).
Pattern = Callable[[ComplexArray], ComplexArray]

PIXEL_REACH = 1.1 * FIELD_REACH  # so that the interpolation has pixels on both sides of the rim
NEAR_HORIZON = np.radians(80.0)  # a table that gets this far covers the sky, to within a pixel
NEAR_ZENITH = np.radians(10.0)  # a table with nothing closer has no main lobe
RING = 1.5  # times the innermost pixels' distance: takes in their ring, and not the next
STOKES_I = 1  # pyuvdata's number for the power beam that serves any feed


def analytic_pattern(source: str, beam: Any, pol: str, freqs: FloatArray) -> Pattern:
    """The field of an `AnalyticBeam` at `freqs`."""
    from pyuvdata.analytic_beam import UnpolarizedAnalyticBeam

    column = 0 if isinstance(beam, UnpolarizedAnalyticBeam) else _column(source, beam, pol)

    def pattern(angles: ComplexArray) -> ComplexArray:
        azimuth, zenith_angle = np.angle(angles) % (2 * np.pi), np.abs(angles)
        field = beam.efield_eval(az_array=azimuth, za_array=zenith_angle, freq_array=freqs)
        return _smooth_components(field[:, column].swapaxes(0, 1), azimuth, zenith_angle)

    return pattern


def tabulated_pattern(source: str, beam: Any, pol: str, freqs: FloatArray) -> Pattern:
    """The field or power of a `UVBeam` at `freqs`, which are among its own."""
    if beam.beam_type == "feed_aligned_projection":
        raise GencalError(
            f"{source} holds only a feed's projection; give the E-field, the power or the "
            "feed-aligned response."
        )
    azimuth, zenith_angle = _pixels(beam)
    if not (zenith_angle < NEAR_ZENITH).any():
        raise GencalError(f"{source} has no pixel near the zenith.")
    values = _values(beam, _column(source, beam, pol), freqs)
    finite = np.asarray(np.isfinite(values).all(axis=(0, 1)))
    if not finite[zenith_angle < np.pi / 2].all():
        raise GencalError(f"{source} is not finite everywhere above the horizon.")
    used = zenith_angle < zenith_angle[~finite].min(initial=PIXEL_REACH)
    values, azimuth, zenith_angle = values[..., used], azimuth[used], zenith_angle[used]
    if values.shape[1] == 2:
        values = _smooth_components(values, azimuth, zenith_angle)
    gridded = beam.pixel_coordinate_system == "az_za"
    if gridded:
        _check_full_circle(source, azimuth)
    # pyuvdata's splines would leave a flat top on a grid that starts off the zenith.
    between = _on_grid if gridded and zenith_angle.min() == 0 else _between_pixels
    inside, edge = between(values, azimuth, zenith_angle), zenith_angle.max()

    def pattern(angles: ComplexArray) -> ComplexArray:
        # A beam that reaches the horizon is continued below it. One that stops short has ended.
        held = inside(angles * (edge / np.maximum(np.abs(angles), edge)))
        return held if edge > NEAR_HORIZON else held * (np.abs(angles) <= edge)

    return pattern


def _column(source: str, beam: Any, pol: str) -> int:
    """Index of the physical feed in an E-field beam, or of its polarization in a power beam."""
    orientation = "east"
    if beam.feed_angle is not None:  # pyuvdata names no orientation for a feed that is a bit off
        is_north = abs(np.cos(beam.feed_angle[0])) > np.sqrt(0.5) + 1e-6
        is_east = abs(np.sin(beam.feed_angle[0])) > np.sqrt(0.5) + 1e-6
        orientation = "north" if (is_north if beam.feed_array[0] == "x" else is_east) else "east"
    if getattr(beam, "beam_type", None) == "power":
        hands = feeds.parallel_hands(orientation) | {STOKES_I: "any"}
        held = [hands.get(int(number)) for number in beam.polarization_array]
    else:
        held = [feeds.pol_of_feed(str(feed), orientation) for feed in beam.feed_array]
    if pol not in held and "any" not in held:
        raise GencalError(f"{source} has no beam for {pol}.")
    return held.index(pol if pol in held else "any")


def _pixels(beam: Any) -> tuple[FloatArray, FloatArray]:
    """Each pixel's azimuth, from east through north, and zenith angle; infinite off the sky."""
    from astropy_healpix import HEALPix

    if beam.pixel_coordinate_system == "healpix":
        lon, lat = HEALPix(beam.nside, order=beam.ordering).healpix_to_lonlat(beam.pixel_array)
        return lon.rad, np.pi / 2 - lat.rad
    first, second = (part.ravel() for part in np.meshgrid(beam.axis1_array, beam.axis2_array))
    if beam.pixel_coordinate_system == "az_za":
        return first, second
    sine = np.hypot(first, second)
    return np.arctan2(second, first), np.where(sine > 1, np.inf, np.arcsin(sine.clip(max=1)))


def _values(beam: Any, column: int, freqs: FloatArray) -> ComplexArray:
    """(frequency, component, pixel), with the components along the pixel coordinates."""
    channels = np.abs(beam.freq_array - freqs[:, None]).argmin(axis=1)
    data = beam.data_array[:, column, channels].reshape(beam.Naxes_vec, len(freqs), -1)
    if beam.Naxes_vec == 1:
        return data.swapaxes(0, 1)
    basis = beam.basis_vector_array.reshape(beam.Naxes_vec, -1, data.shape[-1])[:, :2]
    if beam.beam_type == "power":
        return np.einsum("afp,acp->fp", data, basis**2)[:, None]
    return np.einsum("afp,acp->fcp", data, basis)


def _smooth_components(
    field: ComplexArray, azimuth: FloatArray, zenith_angle: FloatArray
) -> ComplexArray:
    """`field` (n_freqs, 2, n) in components that have one value at the zenith.

    A real feed's components along azimuth and zenith angle turn around the zenith, and Ludwig's
    third pair does not. pyuvdata's unpolarized beams are the reverse: they hold one scalar in both.
    """
    along, down = field[:, 0], field[:, 1]
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    ludwig = np.stack([down * cos - along * sin, down * sin + along * cos], axis=1)
    ring = zenith_angle <= RING * zenith_angle[zenith_angle > 0].min()
    return max(ludwig, field, key=lambda each: np.linalg.norm(each[..., ring].mean(axis=-1)))


def _check_full_circle(source: str, azimuth: FloatArray) -> None:
    held = np.unique(azimuth)
    if len(held) < 3 or 2 * np.pi - np.ptp(held) > 2 * (held[1] - held[0]):
        span = f"{np.degrees(held[0]):g} to {np.degrees(held[-1]):g} degrees"
        raise GencalError(f"{source} covers azimuths from {span}; the whole circle is needed.")


def _on_grid(values: ComplexArray, azimuth: FloatArray, zenith_angle: FloatArray) -> Pattern:
    """pyuvdata's splines, which need ascending axes and no azimuth twice."""
    from pyuvdata import UVBeam

    order = np.lexsort((azimuth, zenith_angle))
    order = order[azimuth[order] < azimuth.min() + 2 * np.pi - 1e-6]
    azimuths, zenith_angles = np.unique(azimuth[order]), np.unique(zenith_angle)
    # Each component at each frequency is one channel of a scalar beam.
    maps = values[..., order].reshape(1, 1, -1, len(zenith_angles), len(azimuths))
    beam = UVBeam()
    beam.pixel_coordinate_system, beam.antenna_type, beam.beam_type = "az_za", "simple", "efield"
    beam.axis1_array, beam.axis2_array, beam.data_array = azimuths, zenith_angles, maps
    beam.Naxes_vec, beam.Nfeeds, beam.Nfreqs = maps.shape[:3]
    beam.freq_array = beam.bandpass_array = np.ones(beam.Nfreqs)

    def pattern(angles: ComplexArray) -> ComplexArray:
        where = {"az_array": np.angle(angles) % (2 * np.pi), "za_array": np.abs(angles)}
        found = beam.interp(**where, return_basis_vector=False, check_azza_domain=False)[0]
        return found.reshape(*values.shape[:2], -1)

    return pattern


def _between_pixels(values: ComplexArray, azimuth: FloatArray, zenith_angle: FloatArray) -> Pattern:
    """Cubics on triangles, for pixels in any arrangement; outside them, the nearest one.

    pyuvdata takes only a whole HEALPix sphere, and its kinks would pass for a pointing error.
    """
    from scipy.interpolate import CloughTocher2DInterpolator, NearestNDInterpolator

    points = np.column_stack([np.cos(azimuth), np.sin(azimuth)]) * zenith_angle[:, None]
    # The search for the slopes stops at a fixed size of step, whatever the beam's units.
    scale = np.abs(values).max(axis=(1, 2), keepdims=True).clip(min=np.finfo(float).tiny)
    table = np.moveaxis(values / scale, -1, 0)
    cubic, nearest = CloughTocher2DInterpolator(points, table), NearestNDInterpolator(points, table)

    def pattern(angles: ComplexArray) -> ComplexArray:
        found = cubic(angles.real, angles.imag)
        outside = np.isnan(found[:, 0, 0])
        found[outside] = nearest(angles.real[outside], angles.imag[outside])
        return np.moveaxis(found, 0, -1) * scale

    return pattern
