"""The linear map from the sky's pixels to the group means, and how its few unknowns change it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.numerics.tables import Table
from hera_gencal.sky.scan import Scan, fading

NUDGE = 2e-3  # radians, for the beam's gradient: far below a pixel, far above the rounding


class Unknowns(NamedTuple):
    """What the map depends on beside its pixels. `flat` holds them in this order.

    `beam` (2, n_shapes) weighs the mean beam's shapes, at the band's centre and in proportion to
    the place in the band, which runs from -1 to 1. `slope` (2, 2) is the data's phase slope, east
    and north in radians a metre, likewise. `levels` is the log of each channel's scale. `shift`
    moves all pixels in right ascension and declination: without it, a prior that has found the
    bright sources would hold the slope where it is. `shading` does the same for the beam's width
    from north to south. It scales the pixels by exp(shading @ (d, d^2 / (1 + d^2))), where d is
    their declination from the boresight's, in widths of the beam.
    """

    beam: FloatArray
    slope: FloatArray
    shift: FloatArray
    shading: FloatArray
    levels: FloatArray

    @staticmethod
    def zeros(survey: "Survey") -> "Unknowns":
        """Those that leave the `survey`'s first shape as it is."""
        n_shapes = survey.shapes[0].values.shape[-1] - 1
        shapes = (2, n_shapes), (2, 2), (2,), (2,), survey.freqs.shape
        return Unknowns(*(np.zeros(shape) for shape in shapes))

    @property
    def flat(self) -> FloatArray:
        """All of them in one vector."""
        return np.concatenate(self, axis=None)

    def like(self, flat: FloatArray) -> "Unknowns":
        """`flat` in our shapes."""
        parts = np.split(flat, np.cumsum([part.size for part in self])[:-1])
        return Unknowns(*(new.reshape(old.shape) for new, old in zip(parts, self, strict=True)))


class _Snapshot(NamedTuple):
    """One time and channel. A change of unknown k adds, for pixel p and a baseline (east, north),
    `fringes` times `changes`[k, :, p] @ (1, i east, i north)."""

    rows: slice
    pixels: IntArray
    fringes: ComplexArray
    changes: FloatArray


@dataclass(frozen=True, eq=False)
class Survey:
    """Groups with `vectors`, seen at `freqs` in a `scan`.

    The first of `shapes` is the beam to start from, at each of `freqs`, and the others change it.
    """

    scan: Scan
    vectors: FloatArray
    freqs: FloatArray
    shapes: list[Table]

    @cached_property
    def places(self) -> FloatArray:
        """Each channel's place in the band, from -1 to 1."""
        return (2 * self.freqs - self.freqs[0] - self.freqs[-1]) / (np.ptp(self.freqs) or 1.0)

    @cached_property
    def width(self) -> float:
        """The beam's width in radians, at the lowest frequency."""
        return float(SPEED_OF_LIGHT / self.freqs[0] / self.scan.diameter)

    def shades(self, places: FloatArray) -> FloatArray:
        """The terms of `Unknowns.shading` at the ICRS unit vectors `places`, (2, n)."""
        gaps = (np.arcsin(places[:, 2]) - np.arcsin(self.scan.centre(0)[2])) / self.width
        return np.array([gaps, gaps**2 / (1 + gaps**2)])


def shifted(places: FloatArray, shift: FloatArray) -> FloatArray:
    """Unit vectors moved in right ascension and declination."""
    ra, dec = np.arctan2(places[:, 1], places[:, 0]) + shift[0], np.arcsin(places[:, 2]) + shift[1]
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


class Response:
    """`matrix` is real, with a column for each pixel. Its rows run over time, channel, group, and
    the real and imaginary part."""

    def __init__(self, survey: Survey, places: FloatArray, unknowns: Unknowns) -> None:
        scan, self._unknowns = survey.scan, unknowns
        n_times, height = len(scan.clock.times), 2 * len(survey.vectors)
        self.matrix = np.zeros((n_times * len(survey.freqs) * height, len(places)), np.float32)
        self._moments = np.column_stack([np.ones(height // 2), 1j * survey.vectors]).astype("c8")
        self._snapshots: list[_Snapshot] = []
        nudges = [unknowns.shift + nudge for nudge in NUDGE * np.eye(3, 2, -1)]
        moved = np.array([shifted(places, nudge) for nudge in nudges])
        shades = survey.shades(places)
        for time in range(n_times):
            rotation = scan.clock.rotation(time)
            for channel, freq in enumerate(survey.freqs):
                pixels = scan.sight(time, moved[0], freq).pixels
                local = moved[:, pixels] @ rotation.T
                power, changes = self._beam(survey, channel, local, shades[:, pixels])
                fringes = scan.fringes(time, local[0], survey.vectors, freq)
                slope = [1, survey.places[channel]] @ unknowns.slope
                fringes *= np.exp(1j * survey.vectors @ slope).astype(np.complex64)[:, None]
                start = len(self._snapshots) * height
                self.matrix[start : start + height : 2, pixels] = fringes.real * power
                self.matrix[start + 1 : start + height : 2, pixels] = fringes.imag * power
                rows = slice(start, start + height)
                self._snapshots.append(_Snapshot(rows, pixels, fringes, changes))

    def changed(self, sky: FloatArray) -> FloatArray:
        """What each unknown adds to the data of `sky` (n_freqs, n_pixels), (n_unknowns, n_rows)."""
        out = np.empty((len(self._unknowns.flat), len(self.matrix)))
        for k, (rows, pixels, fringes, changes) in enumerate(self._snapshots):
            weighted = (changes * sky[k % len(sky), pixels]).reshape(-1, len(pixels))
            sums = (weighted @ np.ascontiguousarray(fringes.T).view(np.float32)).view(np.complex64)
            sums = (sums.reshape(len(out), 3, -1) * self._moments.T).sum(axis=1)
            out[:, rows] = sums.view(np.float32)
        return out

    def gradient(self, pulls: FloatArray) -> FloatArray:
        """The derivatives of the sum of `matrix` times `pulls`."""
        out = np.zeros(len(self._unknowns.flat))
        for rows, pixels, fringes, changes in self._snapshots:
            part = pulls[rows].take(pixels, axis=1)
            sums = (self._moments.T @ (fringes * (part[::2] - 1j * part[1::2]))).real
            out += changes.reshape(len(out), -1) @ sums.ravel()
        return out

    def _beam(
        self, survey: Survey, channel: int, local: FloatArray, shades: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The power beam toward `local`[0], and `changes`. The other two of `local` are nudged."""
        unknowns, scan = self._unknowns, survey.scan
        terms, waves = np.array([1, survey.places[channel]]), survey.freqs[channel] / SPEED_OF_LIGHT
        points = (local @ scan.axes[:2].T * waves).reshape(-1, 2)
        shapes = survey.shapes[channel](points).reshape(3, local.shape[1], -1)
        voltage = shapes @ np.r_[1, terms @ unknowns.beam].astype(np.float32)
        scale = np.exp(unknowns.levels[channel] + unknowns.shading @ shades)
        scale = scale * fading(points, scan.diameter).reshape(3, -1)
        power, *nudged = scale * voltage**2

        changes = np.zeros((len(unknowns.flat), 3, len(power)), np.float32)
        edges = np.cumsum([x.size for x in unknowns])[:-1]
        beam, slope, shift, shading, levels = np.split(changes, edges)
        beam[:, 0] = np.kron(terms[:, None], 2 * scale[0] * voltage[0] * shapes[0, :, 1:].T)
        slope[:, 1:] = np.kron(terms[:, None], np.eye(2))[..., None] * power
        shift[:, 0] = (nudged - power) / NUDGE
        shift[:, 1:] = -2 * np.pi * waves * (local[1:] - local[0])[..., :2].mT / NUDGE * power
        shading[:, 0], levels[channel, 0] = shades * power, power
        return power.astype(np.float32), changes
