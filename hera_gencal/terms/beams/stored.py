"""The stored form of the beams' parts. docs/beam-file.md describes it."""

import h5py

from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.layout import Lattice
from hera_gencal.io.solution.schema import Attribute, Dataset, Schema, Sizes, get, put
from hera_gencal.sky.known import KnownSky
from hera_gencal.sky.prior import SkyPrior
from hera_gencal.sky.stored import read_map, write_map
from hera_gencal.terms.beams.models.catalogue import MODELS
from hera_gencal.terms.beams.models.fiducial import Fiducial
from hera_gencal.terms.beams.models.fit import BeamFit, Spectra
from hera_gencal.terms.beams.models.pixel import PixelModel

READOUT: Schema = {
    "readout": Dataset("readout", float, "antenna 5"),
    "readout_errors": Dataset("readout_errors", float, "antenna 5"),
}
FIDUCIAL: Schema = {
    "diameter": Attribute("diameter", float),
    "half_width": Attribute("half_width", float),
    "source": Attribute("source", str),
    "freqs": Dataset("freqs", float, "frequency"),
    "aperture": Dataset("aperture", float, "frequency side side"),
    "field_freqs": Dataset("field_freqs", float, "field", optional=True),
    "field": Dataset("field", complex, "field component angle angle", optional=True),
}
FIT: Schema = {
    "span": Dataset("span", float, "2"),
    "parameters": Dataset("parameters", float, "antenna parameter term"),
    "errors": Dataset("errors", float, "antenna parameter term"),
    "sigma": Dataset("sigma", float, "class term"),
    "sigma_interval": Dataset("sigma_interval", float, "2 class term"),
    "noise_freqs": Dataset("noise_freqs", float, "node"),
    "noise_scale": Dataset("noise_scale", float, "node"),
    "evidence": Attribute("evidence", float),
    "chisq": Attribute("chisq", float),
    "dof": Attribute("dof", float),
    "converged": Attribute("converged", bool),
    "iterations": Attribute("iterations", int),
    "unexplained": Dataset("unexplained", float, "spectrum", optional=True),
    "oriented": Attribute("oriented", bool, optional=True),
}
SPECTRA: Schema = {
    "radii": Dataset("radii", float, "radius"),
    "visibility": Dataset("visibility", float, "radius"),
    "cells": Dataset("cells", float, "spectrum radius"),
}
LATTICE: Schema = {
    "kind": Attribute("kind", str),
    "basis": Dataset("basis", float, "2 2"),
    "origin": Dataset("origin", float, "2"),
    "subdivision": Attribute("subdivision", int),
}
SKY_PRIOR: Schema = {
    "freqs": Dataset("freqs", float, "frequency"),
    "scales": Dataset("scales", float, "2 frequency"),
    "explained": Attribute("explained", float),
}
KNOWN_SKY: Schema = {
    "places": Dataset("places", float, "source 3"),
    "flux": Dataset("flux", float, "source"),
    "index": Dataset("index", float, "source"),
    "brightness": Dataset("brightness", float, "pixel"),
    "map_index": Dataset("map_index", float, "pixel"),
    "source": Attribute("source", str),
    "given": Attribute("given", bool, optional=True),
}


def write_fit(group: h5py.Group, fit: BeamFit) -> None:
    """One fitted model."""
    model = fit.model
    put(group, fit, FIT)
    put(group.create_group("spectra"), fit.spectra, SPECTRA)
    group.attrs.update(model=model.name, order=model.order, sigma_b=fit.sigma_b)
    group.attrs["classes"] = [prior.name for prior in model.priors]
    if model.lattice is not None:
        put(group.create_group("lattice"), model.lattice, LATTICE)
    if isinstance(model, PixelModel):
        group["pixel_centres"], group["pixel_shapes"] = model.centres, model.shapes
        group["fiducial_pixels"] = [model.fiducial_pixels(freq) for freq in model.fiducial.freqs]
    if fit.sky_map is not None:
        write_map(group.create_group("map"), fit.sky_map)
    if fit.sky is not None:
        sky = put(group.create_group("sky"), fit.sky, SKY_PRIOR)
        put(sky.create_group("sky"), fit.sky.sky, KNOWN_SKY)
        fit.sky.frame.write(sky.create_group("frame"))


def read_fit(group: h5py.Group, fiducial: Fiducial, sizes: Sizes) -> BeamFit:
    """What `write_fit` wrote."""
    lattice = Lattice(**get(group["lattice"], LATTICE, {})) if "lattice" in group else None
    model = MODELS[group.attrs["model"]](int(group.attrs["order"]), fiducial, lattice)
    own = sizes | {"parameter": model.n_parameters, "class": len(model.priors)}
    sky = None
    if "sky" in group:
        sky = SkyPrior(
            KnownSky(**get(group["sky/sky"], KNOWN_SKY, {})),
            ReferenceGains.read(group["sky/frame"], sizes),
            **get(group["sky"], SKY_PRIOR, {}),
        )
    spectra = Spectra(**get(group["spectra"], SPECTRA, own))
    sky_map = read_map(group["map"]) if "map" in group else None
    return BeamFit(model, spectra=spectra, sky=sky, sky_map=sky_map, **get(group, FIT, own))
