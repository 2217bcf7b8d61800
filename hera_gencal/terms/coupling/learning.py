"""Fit the coupling, and put it to the held-out test."""

from dataclasses import replace

import numpy as np

from hera_gencal.geometry.core import core_of
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.study import Study, Unlearnable
from hera_gencal.terms.coupling.fit.fit import CouplingFit
from hera_gencal.terms.coupling.model import Coupling

FEWEST_ANTENNAS = 15  # with fewer, the reflection factors outnumber what the groups can tell
# The coupling is told from the dishes' errors by its delays, 50 ns or more. That takes a band this
# wide, and about twice as many channels as x has modes.
NARROWEST_BAND, FEWEST_CHANNELS = 10e6, 16
FIRST_STEPS, MAX_STEPS = 2, 9  # the first leave under 2% of the power of x, and most fits take 6
MIN_GAIN = 0.04  # of the held-out misfit; a fit to uncoupled dishes usually removes about 0.01
SETTLED = 10.0  # chi-squared for each antenna; after such a step the leakage falls no further


def learn_coupling(study: Study, found: Instrument) -> Instrument:
    """`found` with the coupling and its night, if they pass."""
    check_coupling(study)
    study.progress("coupling")
    fit = CouplingFit(study.sample, study.layout, study.supply.freqs, study.options.threads)

    def tested(sure: bool) -> float:
        rival = study.residual(found, fit.night.gains)
        return study.gain(fit.left, rival, static_apart=True, sure=sure)

    for _ in range(FIRST_STEPS):
        fit.step()
    if study.options.switches.get("coupling") == "on" or (gain := tested(False)) > MIN_GAIN / 2:
        _settle(fit)
        gain = tested(True)
    used, note = study.verdict(
        "coupling", f"{fit.coupling.strength:.2%} between neighbours", gain, MIN_GAIN
    )
    if used:
        night = replace(fit.night, span=study.supply.dates[[0, -1]])
        found = replace(found.with_term(fit.coupling), nights=(night,))
    return found.noting(note)


def refine_night(study: Study, found: Instrument) -> Instrument:
    """`found` with its night fitted to the whole sample, under a coupling that is known."""
    if (coupling := found.term(Coupling)) is None:
        return found
    study.progress("the coupling's night")
    (night,), axes = found.nights, (study.layout, study.supply.freqs, study.options.threads)
    fit = CouplingFit(study.sample._replace(curves=night.gains), *axes, known=(coupling, night))
    _settle(fit)
    return replace(found, nights=(replace(fit.night, span=night.span),))


def check_coupling(study: Study) -> None:
    """Raise `Unlearnable` unless the run could show what one antenna adds to another."""
    supply, layout = study.supply, study.layout
    freqs = supply.freqs[supply.usable]
    if np.ptp(freqs) < NARROWEST_BAND or len(freqs) < FEWEST_CHANNELS:
        raise Unlearnable(f"it needs {FEWEST_CHANNELS} channels over {NARROWEST_BAND / 1e6:g} MHz")
    if len(supply.dates) == 1 and study.options.switches.get("coupling") != "on":
        raise Unlearnable("one integration cannot tell it from crosstalk")
    if len(study.plan.channels) < FEWEST_CHANNELS:
        raise Unlearnable("--max_memory or --effort leaves room for too few channels")
    live = np.ones(layout.n_antennas, bool)
    if core_of(layout).antennas.sum() >= FEWEST_ANTENNAS:  # or the sample is not worth drawing
        live = study.sample.curves.known > 0
    if core_of(layout).antennas[live].sum() < FEWEST_ANTENNAS:
        raise Unlearnable(f"it needs {FEWEST_ANTENNAS} live antennas")
    if not study.sample.autos.any():
        raise Unlearnable("the data have no autocorrelations")


def _settle(fit: CouplingFit) -> None:
    while fit.steps < MAX_STEPS and fit.step() > SETTLED:
        pass
