"""A rough sky as the prior mean of the template model's cells."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.clock import Clock
from hera_gencal.geometry.hemisphere import quadrature
from hera_gencal.sky.known import KnownSky
from hera_gencal.terms.beams.models.template import N_SLOTS, TemplateModel, node_of

PARTS = ("sources", "map", "Sun")
MOST_SOURCES = 150  # the brightest through the beam; the Wiener step finds the others
LONGEST_DIFFUSE = 30.0  # wavelengths; on longer baselines a map holds little beside its sources


@dataclass(frozen=True, eq=False)
class SkyPrior:
    """The data over the gains `frame` are `scales` (2, n_freqs) times the sky's sources and map.

    The scales are at `freqs`, and include the bandpass. `explained` is the share of the
    visibilities' power that the sky model predicts.
    """

    sky: KnownSky
    frame: ReferenceGains
    freqs: FloatArray
    scales: FloatArray
    explained: float

    def scales_at(self, freqs: FloatArray) -> FloatArray:
        """`scales`, (2, n_freqs)."""
        return np.array([np.interp(freqs, self.freqs, row) for row in self.scales])

    def for_antennas(self, rows: IntArray) -> "SkyPrior":
        """The prior with its antennas in the order `rows`."""
        return replace(self, frame=self.frame.for_antennas(rows))


def predict_cells(
    sky: KnownSky,
    model: TemplateModel,
    vectors: FloatArray,
    clock: Clock,
    time: int,
    freqs: FloatArray,
    centre: float,
    whole: bool = True,
) -> ComplexArray:
    """The cells of each of `PARTS` at one time, (part, group, slot, channel). The Sun has 1 Jy.

    `vectors` are the groups', shortest first. Beam and fluxes are those of the frequency `centre`.
    Unless `whole`, the one slot holds the visibility itself, which costs far less.
    """
    cells = np.zeros((len(PARTS), len(vectors), N_SLOTS if whole else 1, len(freqs)), np.complex64)
    rotation, waves = clock.rotation(time), freqs / SPEED_OF_LIGHT
    directions, flux = sky.places @ rotation.T, sky.flux_at(centre)
    directions, flux = directions[directions[:, 2] > 0], flux[directions[:, 2] > 0]
    if len(flux):
        kept = np.argsort(-flux * model.power(directions, centre))[:MOST_SOURCES]
        slots = flux[kept, None] * _weights(model, directions[kept], centre, whole)
        cells[0] = _transform(vectors, waves, directions[kept], slots)
    if sky.nside:
        node = node_of(centre) / SPEED_OF_LIGHT
        dish, detail = model.fiducial.diameter * node, 1.5 * sky.nside / np.pi
        longest = min(1.5 * dish + detail, LONGEST_DIFFUSE)
        reach = round(longest + dish + 2)
        directions, slots = _diffuse_slots(model, node_of(centre), reach, whole)
        pixels, shares = _neighbours(sky, rotation.tobytes(), reach)
        slots = slots * (sky.brightness_at(centre)[pixels] * shares).sum(axis=0)[:, None]
        short = np.hypot(*vectors.T) * node <= longest
        cells[1, short] = _transform(vectors[short], waves, directions, slots)
    if (sun := clock.sun(time)[None])[0, 2] > 0:
        cells[2] = _transform(vectors, waves, sun, _weights(model, sun, centre, whole))
    turns = clock.fringe_rates(np.outer(vectors[:, 0], waves)) * clock.seconds[time]
    return cells * np.sinc(turns).astype(np.float32)[:, None]


def _weights(model: TemplateModel, directions: FloatArray, freq: float, whole: bool) -> FloatArray:
    return model.slots(directions, freq) if whole else model.power(directions, freq)[:, None]


@lru_cache(maxsize=32)
def _diffuse_slots(
    model: TemplateModel, freq: float, reach: int, whole: bool
) -> tuple[FloatArray, FloatArray]:
    directions, areas = quadrature(reach)
    return directions, (_weights(model, directions, freq, whole) * areas[:, None]).astype(
        np.float32
    )


@lru_cache(maxsize=128)
def _neighbours(sky: KnownSky, rotation: bytes, reach: int) -> tuple[IntArray, FloatArray]:
    return sky.neighbours(quadrature(reach)[0] @ np.frombuffer(rotation).reshape(3, 3))


def _transform(
    vectors: FloatArray, waves: FloatArray, directions: FloatArray, values: FloatArray
) -> ComplexArray:
    """Sum `values` (direction, slot) exp(-2 pi i b.s / wavelength) into (group, slot, channel)."""
    paths = (2 * np.pi * vectors @ directions[:, :2].T).astype(np.float32)
    values, out = values.astype(np.float32), []
    for wave in waves.astype(np.float32):
        phases = paths * wave
        out.append(np.cos(phases) @ values - 1j * (np.sin(phases) @ values))
    return np.stack(out, axis=-1)
