"""The field of a `UVBeam` on the whole visible sky, as `Fiducial` keeps it."""

import numpy as np
from scipy.ndimage import map_coordinates

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.io.read.beams.pattern import Pattern
from hera_gencal.terms.beams.models.fiducial import FIELD_REACH

FIELD_SPACING = 3.5e6  # Hz; a beam tabulated more finely is thinned to this, to bound its size
FIELD_POINTS = 161  # along each axis: 1.25 degrees apart, a quarter of a sidelobe at 250 MHz


def field_nodes(held: FloatArray, freqs: FloatArray) -> FloatArray:
    """Those of the ascending `held` that span `freqs`, with one on either side if there is."""
    wanted = np.arange(freqs.min() - FIELD_SPACING, freqs.max() + 2 * FIELD_SPACING, FIELD_SPACING)
    nodes = held[np.abs(held - wanted[:, None]).argmin(axis=1)]
    below = held[held < freqs.min()][-1:] if nodes[0] > freqs.min() else []
    above = held[held > freqs.max()][:1] if nodes[-1] < freqs.max() else []
    return np.unique(np.concatenate([below, nodes, above]))


def sample_field(
    pattern: Pattern, nodes: FloatArray, freqs: FloatArray
) -> tuple[FloatArray, ComplexArray]:
    """`Fiducial.field_freqs` and `Fiducial.field`, with unit power and no phase at the zenith.

    `pattern` is at `nodes`. Where the band `freqs` goes beyond them, the nearest is scaled.
    """
    axis = np.linspace(-FIELD_REACH, FIELD_REACH, FIELD_POINTS)
    angles = axis[:, None] + 1j * axis
    field = pattern(angles.ravel())
    centre = field[..., angles.size // 2]
    # One component sets the phase at all frequencies, or the field could jump between them.
    strongest = centre[:, np.abs(centre).sum(axis=0).argmax()]
    scale = np.linalg.norm(centre, axis=1) * np.exp(1j * np.angle(strongest))
    # Simulators write exp(+i omega t) and pyuvdata's visibilities the opposite, as matvis has it.
    field = (field / scale[:, None, None]).conj().reshape(len(nodes), -1, *angles.shape)
    below = np.arange(nodes[0], freqs.min() - FIELD_SPACING, -FIELD_SPACING)[:0:-1]
    above = np.arange(nodes[-1], freqs.max() + FIELD_SPACING, FIELD_SPACING)[1:]
    lower = [_scaled(field[0], angles, freq / nodes[0]) for freq in below]
    upper = [_scaled(field[-1], angles, freq / nodes[-1]) for freq in above]
    return np.concatenate([below, nodes, above]), np.array([*lower, *field, *upper], np.complex64)


def _scaled(field: ComplexArray, angles: ComplexArray, ratio: float) -> ComplexArray:
    """The field of the same aperture at `ratio` times the frequency."""
    sine = np.minimum(ratio * np.sin(np.abs(angles).clip(max=np.pi / 2)), 1)
    moved = np.arcsin(sine) * np.exp(1j * np.angle(angles))
    places = (np.array([moved.real, moved.imag]) / FIELD_REACH + 1) * (FIELD_POINTS - 1) / 2
    return np.array([map_coordinates(part, places) for part in field])
