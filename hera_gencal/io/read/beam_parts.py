"""Where a `UVBeam` keeps one feed's response, and that response in smooth components."""

from typing import Any

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.io import feeds


def is_healpix(beam: Any) -> bool:
    """Whether `beam` is a `UVBeam` on HEALPix pixels."""
    return getattr(beam, "pixel_coordinate_system", None) == "healpix"


def feed_column(source: str, beam: Any, pol: str) -> int:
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


def ludwig(field: ComplexArray, azimuth: FloatArray) -> ComplexArray:
    """Components along azimuth and zenith angle as Ludwig's third pair, smooth at the zenith."""
    along, down = field[:2]
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    return np.array([down * cos - along * sin, down * sin + along * cos])


def pixel_values(beam: Any, column: int, freqs: FloatArray) -> ComplexArray:
    """One feed of a HEALPix beam at some of its own `freqs`: (component, frequency, pixel).

    The pixels are the whole sky's, with zero for those that the beam lacks. A field is in Ludwig's
    components: no pixel lies on the zenith, and azimuthal ones cancel between those around it.
    """
    from astropy_healpix import HEALPix

    grid = HEALPix(beam.nside, order=beam.ordering)
    data = beam.data_array[:, column, np.abs(beam.freq_array - freqs[:, None]).argmin(axis=1)]
    if beam.beam_type == "efield":
        data = ludwig(data, grid.healpix_to_lonlat(beam.pixel_array)[0].rad)
    whole = np.zeros((*data.shape[:-1], grid.npix), data.dtype)
    whole[..., beam.pixel_array] = data
    return whole
