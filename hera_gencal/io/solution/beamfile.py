"""The beam file. docs/beam-file.md gives its layout, and each term adds its own part."""

import json
from collections.abc import Sequence
from pathlib import Path

import h5py

from hera_gencal.errors import GencalError
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.instrument.instrument import BeamSolution, Instrument, Learned
from hera_gencal.instrument.night import Night
from hera_gencal.io.guard import existing, reading
from hera_gencal.io.hdf5 import writing_hdf5
from hera_gencal.io.solution.migrations import FORMAT_VERSION, migrated
from hera_gencal.io.solution.schema import Attribute, Dataset, Schema, Sizes, get, put
from hera_gencal.terms.catalogue import OF_A_NIGHT, OF_THE_INSTRUMENT
from hera_gencal.terms.term import Term
from hera_gencal.version import __version__

FORMAT = "hera_gencal beams"
ARRAY: Schema = {
    "antennas": Dataset("antennas", int, "antenna"),
    "positions": Dataset("positions", float, "antenna 3"),
}
LEARNED: Schema = {
    "span": Dataset("span", float, "2"),
    "live": Dataset("live", bool, "antenna"),
    "held_out": Attribute("held_out", float, optional=True),
}
NIGHT: Schema = {
    "span": Dataset("span", float, "2"),
    "freqs": Dataset("freqs", float, "frequency"),
    "receivers": Dataset("receivers", float, "antenna frequency"),
    "shares": Dataset("shares", float, "2"),
    "sky_slope": Dataset("sky_slope", float, "2 2", optional=True),
}


def write_beams(path: str | Path, solution: BeamSolution) -> None:
    """Write `solution` to a staged path."""
    with writing_hdf5(path, "w", track_order=True) as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, written_by=__version__)
        file["settings"] = json.dumps(solution.settings)
        file["history"] = json.dumps(solution.history)
        pols = file.create_group("pols", track_order=True)
        for name, instrument in solution.pols.items():
            _write_instrument(pols.create_group(name), instrument)


def read_beams(path: str | Path) -> BeamSolution:
    """The beam solution in a `.gen_beams.h5` file."""
    path = existing(path)
    with reading(path, "a beam solution"), h5py.File(path, "r") as stored:
        if stored.attrs.get("format") != FORMAT:
            raise GencalError(f"{path} is not a beam solution of hera_gencal")
        version = int(stored.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise GencalError(
                f"{path} has beam format {version}, and this hera_gencal reads up to "
                f"{FORMAT_VERSION}; upgrade it"
            )
        with migrated(stored, version) as file:
            pols = {name: _read_instrument(group) for name, group in file["pols"].items()}
        settings, history = (json.loads(stored[name][()]) for name in ("settings", "history"))
        return BeamSolution(pols, settings, history)


def _write_nights(owner: h5py.Group, nights: Sequence[Night]) -> None:
    listed = owner.create_group("nights")
    for k, night in enumerate(nights):
        group = put(listed.create_group(str(k)), night, NIGHT)
        night.gains.write(group.create_group("gains"))
        for term in night.terms:
            term.write(group)


def _read_nights(owner: h5py.Group, sizes: Sizes) -> tuple[Night, ...]:
    return tuple(
        Night(
            gains=ReferenceGains.read(group["gains"], sizes),
            terms=_read_terms(group, OF_A_NIGHT, sizes),
            **get(group, NIGHT, dict(sizes)),
        )
        for group in (owner[f"nights/{k}"] for k in range(len(owner["nights"])))
    )


def _write_instrument(group: h5py.Group, instrument: Instrument) -> None:
    put(group, instrument, ARRAY)
    group["decisions"] = json.dumps(instrument.decisions)
    for term in instrument.terms:
        term.write(group)
    _write_nights(group, instrument.nights)
    if instrument.learned is not None:
        put(group.create_group("learned"), instrument.learned, LEARNED)


def _read_instrument(group: h5py.Group) -> Instrument:
    sizes: Sizes = {}
    return Instrument(
        **get(group, ARRAY, sizes),
        terms=_read_terms(group, OF_THE_INSTRUMENT, sizes),
        nights=_read_nights(group, sizes),
        decisions=tuple(json.loads(group["decisions"][()])),
        learned=Learned(**get(group["learned"], LEARNED, sizes)) if "learned" in group else None,
    )


def _read_terms(group: h5py.Group, kinds: Sequence[type[Term]], sizes: Sizes) -> tuple[Term, ...]:
    return tuple(term for kind in kinds if (term := kind.read(group, sizes)) is not None)
