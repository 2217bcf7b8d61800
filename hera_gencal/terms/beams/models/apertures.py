"""Shapes of a beam: the transforms of an aperture times low polynomials across it."""

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.terms.beams.models.fiducial import Fiducial, fourier

DEGREE = 4  # of the polynomials; the next would act mostly beyond the first sidelobe
POWERS = np.array([(n - k, k) for n in range(DEGREE + 1) for k in range(n + 1)])
IS_EVEN = POWERS.sum(axis=1) % 2 == 0
REACH = 3.0  # of a table, in cycles per dish diameter: a little beyond the mapped field
TABLE_SIZE = 121  # points across it; interpolation is then good to 0.2% of the peak


def aperture_shapes(fiducial: Fiducial, freq: float) -> FloatArray:
    """(n_shapes, n, n): the fiducial's aperture, then its changes by each of the `POWERS`."""
    east, north = (fiducial.axis / fiducial.diameter) ** POWERS[1:].T[..., None]
    return _orthogonal(fiducial.at(freq), east[:, :, None] * north[:, None, :])


def taper_shapes(fiducial: Fiducial, freq: float) -> FloatArray:
    """Like `aperture_shapes`, with two changes of the taper, and one that makes it oval."""
    along = (fiducial.axis / fiducial.diameter) ** 2
    squares, oval = np.add.outer(along, along), np.subtract.outer(along, along)
    return _orthogonal(fiducial.at(freq), np.array([squares, squares**2, oval]))


def _orthogonal(aperture: FloatArray, factors: FloatArray) -> FloatArray:
    """The even part of `aperture`, then orthogonal changes of the same norm that span its products
    with `factors`. The changes sum to 0, so none alters the beam at the boresight."""
    aperture = (aperture + aperture[::-1, ::-1]) / 2
    changes = aperture * factors
    changes -= changes.sum(axis=(1, 2), keepdims=True) * aperture
    basis, sizes = np.linalg.qr(changes.reshape(len(changes), -1).T)
    basis = (basis * np.sign(np.diag(sizes))).T.reshape(changes.shape)
    return np.concatenate([aperture[None], basis * np.linalg.norm(aperture)])


def beam_shapes(fiducial: Fiducial, apertures: FloatArray, waves: FloatArray) -> FloatArray:
    """The beams of even or odd `apertures` on the grid `waves` x `waves`, (n, n, n_shapes).

    An odd aperture is taken times i, which makes its beam real too.
    """
    transform = fourier(waves, fiducial.axis)
    beams: ComplexArray = transform @ apertures @ transform.T
    return np.ascontiguousarray(np.moveaxis(beams.real - beams.imag, 0, -1), np.float32)


def table_waves(fiducial: Fiducial, size: int = TABLE_SIZE) -> FloatArray:
    """The axis of a table of beams, in cycles per metre."""
    return np.linspace(-REACH, REACH, size) / fiducial.diameter
