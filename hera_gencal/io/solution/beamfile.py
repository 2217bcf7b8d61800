"""The beam-solution file. docs/beam-file.md gives its layout."""

import json
from dataclasses import MISSING, asdict, fields, is_dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hera_gencal.errors import GencalError
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.layout import Lattice
from hera_gencal.instrument.instrument import Band, BeamSolution, Instrument, Trial
from hera_gencal.io.guard import existing, reading
from hera_gencal.io.hdf5 import writing_hdf5
from hera_gencal.sky.known import KnownSky
from hera_gencal.sky.prior import SkyPrior
from hera_gencal.terms.beams.models.catalogue import MODELS
from hera_gencal.terms.beams.models.fiducial import Fiducial
from hera_gencal.terms.beams.models.fit import BeamFit, Spectra
from hera_gencal.terms.beams.models.pixel import PixelModel
from hera_gencal.terms.coupling.model import Coupling
from hera_gencal.version import __version__

FORMAT = "hera_gencal beams"
FORMAT_VERSION = 2  # adds the coupling, the sky, the fiducial's field and the decisions to format 1
PARTS = {
    (Instrument, "coupling"): Coupling,
    (Coupling, "frame"): ReferenceGains,
    (BeamFit, "spectra"): Spectra,
    (BeamFit, "sky"): SkyPrior,
    (SkyPrior, "sky"): KnownSky,
    (SkyPrior, "frame"): ReferenceGains,
}


def write_beams(path: str | Path, solution: BeamSolution) -> None:
    """Write `solution` to a staged path."""
    with writing_hdf5(path, "w", track_order=True) as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, written_by=__version__)
        file["settings"] = json.dumps(solution.settings)
        file["history"] = json.dumps(solution.history)
        pols = file.create_group("pols", track_order=True)
        for name, beams in solution.pols.items():
            group = pols.create_group(name)
            _put(group, beams, "bands", "fits", "decisions")
            group["decisions"] = json.dumps(beams.decisions)
            group["bands"] = json.dumps([asdict(band) for band in beams.bands])
            fits = group.create_group("fits")
            for label, fit in beams.fits.items():
                _put_fit(fits.create_group(label), fit)


def read_beams(path: str | Path) -> BeamSolution:
    """The beam solution in a `.gen_beams.h5` file."""
    path = existing(path)
    with reading(path, "a beam solution"), h5py.File(path, "r") as file:
        if file.attrs.get("format") != FORMAT:
            raise GencalError(f"{path} is not a beam solution of hera_gencal")
        version = int(file.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise GencalError(
                f"{path} has beam format {version}, and this hera_gencal reads up to "
                f"{FORMAT_VERSION}; upgrade it"
            )
        pols = {name: _get_polarization(group) for name, group in file["pols"].items()}
        return BeamSolution(pols, json.loads(file["settings"][()]), json.loads(file["history"][()]))


def _put(group: h5py.Group, value: Any, *omit: str) -> None:
    """A dataclass's arrays as datasets, its scalars as attributes, and its parts as groups."""
    for field in fields(value):
        item = getattr(value, field.name)
        if field.name in omit or item is None:
            continue
        if is_dataclass(item):
            _put(group.create_group(field.name), item)
        elif isinstance(item, np.ndarray):
            group.create_dataset(field.name, data=item, fletcher32=item.size > 0)
        else:
            group.attrs[field.name] = item


def _get(group: h5py.Group, kind: Any, **given: Any) -> Any:
    for field in fields(kind):
        name, optional = field.name, {field.default, field.default_factory} != {MISSING}
        if name in given:
            continue
        if isinstance(group.get(name), h5py.Group):
            given[name] = _get(group[name], PARTS[kind, name])
        elif name in group:
            given[name] = group[name][()]
            if not np.isfinite(given[name]).all():
                raise ValueError(f"{group.name}/{name} is not finite")
        elif name in group.attrs or not optional:
            item = group.attrs[name]
            given[name] = item.item() if isinstance(item, np.generic) else item
    return kind(**given)


def _put_fit(group: h5py.Group, fit: BeamFit) -> None:
    model = fit.model
    _put(group, fit, "model")
    group.attrs.update(model=model.name, order=model.order, sigma_b=fit.sigma_b)
    group.attrs["classes"] = [prior.name for prior in model.priors]
    if model.lattice is not None:
        _put(group.create_group("lattice"), model.lattice)
    if isinstance(model, PixelModel):
        group["pixel_centres"], group["pixel_shapes"] = model.centres, model.shapes
        group["fiducial_pixels"] = [model.fiducial_pixels(freq) for freq in model.fiducial.freqs]


def _get_polarization(group: h5py.Group) -> Instrument:
    fiducial = _get(group["fiducial"], Fiducial)
    bands = tuple(
        Band(**band | {"trials": tuple(Trial(**trial) for trial in band["trials"])})
        for band in json.loads(group["bands"][()])
    )
    fits = {label: _get_fit(each, fiducial) for label, each in group["fits"].items()}
    decisions = tuple(json.loads(group["decisions"][()])) if "decisions" in group else ()
    given = {"fiducial": fiducial, "bands": bands, "fits": fits, "decisions": decisions}
    beams = _get(group, Instrument, **given)
    if beams.coupling is not None and len(beams.coupling.reflection) != len(beams.antennas):
        raise ValueError("the coupling does not match its antennas")
    for label in {band.label for band in bands} - {"redcal"}:
        fit = fits[label]
        if fit.parameters.shape[:2] != (len(beams.antennas), fit.model.n_parameters):
            raise ValueError(f"the parameters of {label} do not match its antennas")
    return beams


def _get_fit(group: h5py.Group, fiducial: Fiducial) -> BeamFit:
    lattice = _get(group["lattice"], Lattice) if "lattice" in group else None
    model = MODELS[group.attrs["model"]](int(group.attrs["order"]), fiducial, lattice)
    return _get(group, BeamFit, model=model)
