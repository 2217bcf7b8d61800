"""Catalogues and maps, added into one rough sky; and the sky that is used without any."""

import logging
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.io.guard import offline, reading
from hera_gencal.io.read.skies import spectra
from hera_gencal.io.read.skies.files import open_model
from hera_gencal.io.read.skies.maps import Pixels, add_maps, coarse_map
from hera_gencal.io.read.skies.table import Catalogue
from hera_gencal.sky.known import KnownSky

if TYPE_CHECKING:
    from pyradiosky import SkyModel

logger = logging.getLogger(__name__)

MAX_SOURCES = 20_000  # under 1 MB of the beam file; a fit finds the fainter sky for itself


def read_sky(
    sources: "Sequence[Path | SkyModel]", freqs: FloatArray, memory: float = np.inf
) -> KnownSky:
    """The sum of the Stokes I of `sources`, as power laws that hold across `freqs` (Hz).

    A file that must be read whole is refused if that would take over `memory` bytes.
    """
    if not len(sources):
        raise GencalError("No sky model was given.")
    nodes = spectra.band_nodes(np.asarray(freqs, float))
    names, maps = [], []
    places, fluxes = np.zeros((0, 3)), np.zeros((len(nodes), 0))
    for source in sources:
        is_file = isinstance(source, str | PathLike)
        name = str(source) if is_file else "The SkyModel object"
        names.append(Path(source).name if is_file else "SkyModel object")
        with reading(name, "a sky model"), offline(), open_model(source, memory) as model:
            if isinstance(model, Pixels):
                maps.append(coarse_map(name, model, nodes))
                if not maps[-1].values.any():
                    raise _no_flux(name, nodes)
            else:
                more_places, more_fluxes = _catalogue(name, model, nodes)
                places, fluxes = np.vstack([places, more_places]), np.hstack([fluxes, more_fluxes])
    kept = np.sort(np.argsort(-fluxes.mean(axis=0), kind="stable")[:MAX_SOURCES])
    points = spectra.power_law(nodes, fluxes[:, kept], spectra.SOURCE_INDEX)
    with offline():
        brightness = add_maps(maps) if maps else np.zeros((len(nodes), 0))
    diffuse = spectra.power_law(nodes, brightness, spectra.MAP_INDEX)
    return KnownSky(places[kept], *points, *diffuse, " + ".join(names))


def _catalogue(name: str, model: Catalogue, nodes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The places and the fluxes at `nodes` of the sources that have both."""
    parts = model.spectra.batches()
    fluxes = np.hstack([spectra.stokes_i(name, model.spectra, nodes, part) for part in parts])
    icrs = model.places.icrs.spherical
    places = _unit_vectors(icrs.lon.rad, icrs.lat.rad)
    usable = np.isfinite(places).all(axis=1) & (fluxes.mean(axis=0) > 0)
    if not usable.any():
        raise _no_flux(name, nodes)
    if not usable.all():
        message = "%s: left out %d of %d sources, which have no position or no flux in the band."
        logger.info(message, name, (~usable).sum(), len(usable))
    return places[usable], fluxes[:, usable]


def _no_flux(name: str, nodes: FloatArray) -> GencalError:
    return GencalError(
        f"{name} has no flux in {spectra.describe_band(nodes)}: every Stokes I is zero, missing "
        "or unusable."
    )


def _unit_vectors(ra: FloatArray, dec: FloatArray) -> FloatArray:
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
