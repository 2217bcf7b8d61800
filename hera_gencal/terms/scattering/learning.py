"""Fit the scattering to what the other terms leave, and put it to the held-out test."""

from dataclasses import replace

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.geometry.core import core_of
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.study import Study, Unlearnable
from hera_gencal.terms.coupling.learning import check_coupling
from hera_gencal.terms.scattering.cells import N_PATTERNS, MappedField, map_frame
from hera_gencal.terms.scattering.fit import ScatteringFit
from hera_gencal.terms.scattering.model import Scattering

# About the light's path from centre to centre: a dish's own width earlier, and a few bounces later.
EARLIEST, LATEST = -50e-9, 150e-9
PERIOD = 1.4  # bands, after which y repeats, so that its two ends are unrelated
FIRST_STEPS, LATER_STEPS, ROUNDS = 6, 15, 3  # inner ones; further rounds leak no less
WORTH_FITTING, MIN_GAIN = 0.02, 0.08  # of the held-out misfit, after the first steps and all


def learn_scattering(study: Study, found: Instrument) -> Instrument:
    """`found` with scattering, and the map's slope in its night, if they pass."""
    if study.options.switches.get("coupling") == "off":
        raise Unlearnable("the coupling is")
    fit = found.fit_at(float(study.supply.freqs.mean()))
    if fit is None or fit.sky_map is None:
        raise Unlearnable("it needs a map of the sky")
    check_coupling(study)
    study.progress("scattering")
    study, field = study.with_fringes(), MappedField(fit.sky_map, found.fiducial)
    night = study.night(found)
    night = replace(night, sky_slope=field.slope(study.sample.data, study.layout, night))
    if not night.sky_slope.size:
        raise Unlearnable("the map does not match the data")

    given = replace(found, nights=(night,))
    best = _first_fit(study, given, field)
    rival, notes = best.first, []
    if (gain := study.gain(best.left, rival, static_apart=True, sure=False)) > WORTH_FITTING:
        _finish(best)
        # A coupling that was fitted alone has stood in for the other patterns, and errs by that.
        if found.coupling and study.options.switches.get("coupling") != "on":
            alone = _finish(_first_fit(study, given.without("coupling"), field))
            if study.gain(best.left, alone.left, static_apart=True) < MIN_GAIN:
                best, given, rival = alone, given.without("coupling"), alone.first
                notes = ["coupling: off after all, as the scattering holds it"]
        gain = study.gain(best.left, rival, static_apart=True)
    used, note = study.verdict("scattering", best.term.size, gain, MIN_GAIN)
    return given.with_term(best.term).noting(note, *notes) if used else found.noting(note)


def match_night(study: Study, found: Instrument) -> Instrument:
    """`found` with the map's slope in a night whose gains have been refined."""
    if (term := found.term(Scattering)) is None:
        return found
    return replace(found, nights=(term.on_night(study.sample.data, study.layout, *found.nights),))


def _first_fit(study: Study, given: Instrument, field: MappedField) -> ScatteringFit:
    """A few steps toward the scattering in what the `given` terms leave."""
    layout, core, data = study.layout, core_of(study.layout), study.sample.data
    assert data.clock is not None
    left = study.residual(given, map_frame(given.nights[0], layout))
    means = np.moveaxis(left.model[:, layout.group_start[core.groups]], 0, -1)
    power = np.mean(np.abs(means) ** 2, axis=(1, 2))
    excess = (power / np.median(power[power > 0]) - 1).clip(0)
    vectors, band = core.layout.group_vectors, study.supply.freqs[[0, -1]]
    delays = _delays(band, len(data.freqs))
    nothing = np.zeros((2 * len(vectors), N_PATTERNS, len(delays)), complex)
    term = Scattering(field, np.r_[vectors, -vectors], delays, nothing, np.tile(excess, 2), band)
    cells = field.cells(means, excess, core.layout, data.clock, data.freqs)
    fit = ScatteringFit(term, left, cells, study.sample.hidden, layout, data.freqs)
    fit.step(FIRST_STEPS)
    return fit


def _finish(fit: ScatteringFit) -> ScatteringFit:
    for _ in range(ROUNDS):
        fit.step(LATER_STEPS)
    return fit


def _delays(band: FloatArray, n_freqs: int) -> FloatArray:
    """As far as a sample of `n_freqs` channels tells them apart."""
    step = 1 / (PERIOD * np.ptp(band))
    return step * np.arange(round(EARLIEST / step), round(LATEST / step) + 1)[: n_freqs // 2]
