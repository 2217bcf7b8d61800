"""A stored instrument, checked against the data that it is to serve."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hera_gencal.arrays import FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import BeamSolution, Instrument
from hera_gencal.io.solution.beamfile import read_beams
from hera_gencal.settings import Settings
from hera_gencal.terms.catalogue import OF_THE_INSTRUMENT
from hera_gencal.terms.scattering.model import Scattering

logger = logging.getLogger(__name__)

SAME_CHANNEL = 1.0  # Hz


def stored_beams(
    settings: Settings, layout: Layout, pols: Sequence[str], freqs: FloatArray
) -> BeamSolution:
    """The solution of `--beams`, less what the other settings turn off."""
    source = settings.beams
    if not isinstance(source, Path | BeamSolution):
        raise GencalError(f"beams must be a path or a BeamSolution, not {type(source).__name__}")
    stored = read_beams(source) if isinstance(source, Path) else source
    name = source.name if isinstance(source, Path) else "the beam solution"
    stored = replace(stored, pols={k: _as_asked(v, settings) for k, v in stored.pols.items()})
    for pol in pols:
        if pol not in stored.pols:
            raise GencalError(f"{name} has no beams for {pol}, only for {', '.join(stored.pols)}")
        beams = stored.pols[pol]
        beams.check_array(layout)
        _check_band(name, beams, freqs)
        for kind in OF_THE_INSTRUMENT:
            held = any(kind.name in (term.name, term.switch) for term in beams.terms)
            if settings.switches.get(kind.name) == "on" and not held:
                raise GencalError(f"--{kind.name} on cannot be met, as {name} holds none for {pol}")
        if len(missing := beams.missing(layout)):
            numbers = ", ".join(map(str, missing))
            logger.warning("%s lacks antennas %s: they get the fiducial beam", name, numbers)
    return stored


def _as_asked(beams: Instrument, settings: Settings) -> Instrument:
    if settings.sky_model:
        fits, beams = beams.beams.on_another_night().fits, beams.without(Scattering.name)
        beams = beams.with_beams(fits={k: replace(fit, sky_map=None) for k, fit in fits.items()})
    for term in beams.all_terms:
        if settings.switches.get(term.switch or term.name) == "off":
            beams = beams.without(term.name)
    return beams


def _check_band(name: str, beams: Instrument, freqs: FloatArray) -> None:
    """Beams change slowly, and serve beyond their band. The coupling does not."""
    low, high = beams.bands[0].low - SAME_CHANNEL, beams.bands[-1].high + SAME_CHANNEL
    theirs, ours = (f"{a / 1e6:.1f} to {b / 1e6:.1f} MHz" for a, b in ((low, high), freqs[[0, -1]]))
    if high < freqs[0] or low > freqs[-1]:
        raise GencalError(f"{name} covers {theirs}, and none of the data's {ours}")
    for term in beams.terms:
        if not term.covers(freqs):
            raise GencalError(
                f"the {term.name} in {name} is for {theirs}, and the data reach from {ours}; "
                f"learn it again, or give --{term.switch or term.name} off"
            )
