"""Learn the instrument, and decide once for the whole run and band which of its parts to use.

A part is used only if it predicts hidden baselines better than the instrument without it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hera_gencal.errors import GencalError
from hera_gencal.geometry.core import core_of
from hera_gencal.instrument.instrument import Instrument, Learned
from hera_gencal.instrument.removal import without_terms
from hera_gencal.instrument.sampler import AveragedSample, Sampler
from hera_gencal.instrument.sampling import SamplePlan, plan_spectra
from hera_gencal.instrument.scoring import Score
from hera_gencal.instrument.validation import validation_set
from hera_gencal.terms.beams.cost import INTERPRETER, FitOptions
from hera_gencal.terms.beams.drift.learning import Priors
from hera_gencal.terms.beams.learning import learn_beams
from hera_gencal.terms.coupling.fit.fit import CouplingFit

COUPLING_SAMPLES = 1_500_000  # visibilities at an effort of 1
# A large array gets more: this share of the run's snapshots, within these bounds. Each costs the
# fit about a hundred times what it costs to calibrate, so a short run cannot afford the most.
COUPLING_SHARE, COUPLING_SNAPSHOTS = 1 / 16, (96, 600)
BYTES_PER_SAMPLE = 190  # that the coupling fit holds at its peak
FEWEST_ANTENNAS = 15  # with fewer, the reflection factors outnumber what the groups can tell
# The coupling is told from the dishes' errors by its delays, 50 ns or more. That takes a band this
# wide, and about twice as many channels as x has modes.
NARROWEST_BAND, FEWEST_CHANNELS = 10e6, 16
FIRST_STEPS, MAX_STEPS = 2, 9  # the first leave under 2% of the power of x, and most fits take 6
SETTLED = 10.0  # chi-squared for each antenna; after such a step the leakage falls no further
MIN_GAIN = 0.04  # of the held-out misfit; a fit to uncoupled dishes usually removes about 0.01
# A dish sees the sky's mean at the horizon, at the very delay of the coupling. So unlike dishes
# pass for a coupling of about 0.1%, and undoing that would only add leakage.
MIN_STRENGTH = 0.0018


def learn_instrument(
    supply: Sampler, known: Priors, options: FitOptions, progress: Callable[[str], None]
) -> Instrument:
    """The coupling first, since it is told from unlike beams by its delays; then the beams."""
    fit, note = _learn_coupling(supply, options, progress)
    found = Instrument.plain(supply.layout, known.fiducial, supply.freqs)
    if fit is not None:
        night = replace(fit.night, span=supply.dates[[0, -1]])
        found = replace(found.with_term(fit.coupling), nights=(night,))
    del fit
    beams = _learn_beams(supply, found, known, options, progress)
    live = np.asarray((beams.readout_errors < found.readout_errors).any(axis=1))
    live |= found.nights[0].gains.known > 0 if found.nights else False
    return replace(
        found.with_term(beams.beams),
        decisions=(*beams.decisions, f"coupling: {note}"),
        learned=Learned(supply.dates[[0, -1]], live),
    )


def _learn_beams(
    supply: Sampler,
    found: Instrument,
    known: Priors,
    options: FitOptions,
    progress: Callable[[str], None],
) -> Instrument:
    def draw(plan: SamplePlan) -> AveragedSample:
        drawn = supply.draw(plan)
        without_terms(drawn.data, supply.layout, found, overwrite=True)
        return drawn

    return learn_beams(replace(supply, draw=draw), known, options, progress)


def _learn_coupling(
    supply: Sampler, options: FitOptions, progress: Callable[[str], None]
) -> tuple[CouplingFit | None, str]:
    """The coupling if it is to be used, and the reason in words."""
    fit, forced = _begin_coupling(supply, options, progress), options.coupling == "on"
    if isinstance(fit, str):
        if forced:
            raise GencalError(f"--coupling on cannot be met, as {fit}")
        return None, f"off, as {fit}"
    for _ in range(FIRST_STEPS):
        fit.step()
    gain = _gain(fit)
    if forced or (gain > MIN_GAIN / 2 and fit.coupling.strength > MIN_STRENGTH):
        while fit.steps < MAX_STEPS and fit.step() > SETTLED:
            pass
        gain = _gain(fit)
    coupling = fit.coupling
    found = f"{coupling.strength:.2%} between neighbours removes {gain:.0%} of the held-out misfit"
    if forced or (gain > MIN_GAIN and coupling.strength > MIN_STRENGTH):
        return fit, found
    return None, f"off, as a fit of {found}, which unlike dishes can do too"


def _begin_coupling(
    supply: Sampler, options: FitOptions, progress: Callable[[str], None]
) -> CouplingFit | str:
    """A fit that is ready for its first step, or why there can be none."""
    layout = supply.layout
    if options.coupling == "off":
        return "asked"
    held = len(supply.dates) * supply.usable.sum()
    snapshots = np.clip(COUPLING_SHARE * held, *COUPLING_SNAPSHOTS)
    wanted = max(COUPLING_SAMPLES, snapshots * layout.n_baselines) * options.effort
    room = (options.max_memory - INTERPRETER) / BYTES_PER_SAMPLE
    plan = plan_spectra(layout, supply.dates, supply.usable, supply.freqs, min(wanted, room))
    if (
        np.ptp(supply.freqs[supply.usable]) < NARROWEST_BAND
        or supply.usable.sum() < FEWEST_CHANNELS
    ):
        return f"it needs {FEWEST_CHANNELS} channels over {NARROWEST_BAND / 1e6:g} MHz"
    if len(plan.channels) < FEWEST_CHANNELS:
        return "--max_memory or --effort leaves room for too few channels"
    progress("sampling for the coupling")
    drawn = supply.draw(plan)
    if not drawn.autos.any():
        return "the data have no autocorrelations"
    usable = np.asarray(drawn.data.weights.any(axis=(1, 2)))
    live = np.union1d(layout.ant1[usable], layout.ant2[usable])
    if core_of(layout).antennas[live].sum() < FEWEST_ANTENNAS:
        return f"it needs {FEWEST_ANTENNAS} live antennas"
    progress("coupling")
    hidden = validation_set(layout, usable)
    return CouplingFit(drawn, layout, supply.freqs, hidden, options.threads)


def _gain(fit: CouplingFit) -> float:
    """The share of the held-out misfit that the coupling removes, or 0 if that may be chance."""
    without, with_it, counts = fit.held_out()
    ours, rival = Score(with_it, counts), Score(without, counts)
    return 1 - ours.mean / rival.mean if ours.beats(rival) else 0.0
