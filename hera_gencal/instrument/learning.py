"""Learn the terms in turn, and decide once for the whole run and band which of them to use.

A term is used only if it predicts hidden baselines better than the instrument without it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hera_gencal.errors import GencalError
from hera_gencal.instrument.instrument import Instrument, Learned
from hera_gencal.instrument.night import Night
from hera_gencal.instrument.sampler import AveragedSample, Sampler
from hera_gencal.instrument.study import Study, Unlearnable
from hera_gencal.instrument.tonight import found_night
from hera_gencal.terms.beams.cost import FitOptions
from hera_gencal.terms.beams.drift.learning import Priors
from hera_gencal.terms.learners import NIGHTLY, REFINERS, Learner, learners


def learn_instrument(
    supply: Sampler, known: Priors, options: FitOptions, progress: Callable[[str], None]
) -> Instrument:
    """The instrument, with the night of `supply`, in which the gains do not jump."""
    plain = Instrument.plain(supply.layout, known.fiducial, supply.freqs)
    found = _in_turn(learners(known), Study(supply, options, progress), plain)
    live = np.asarray((found.readout_errors < plain.readout_errors).any(axis=1))
    live |= found.nights[0].gains.known > 0 if found.nights else False
    return replace(found, learned=Learned(supply.dates[[0, -1]], live))


def learn_night(
    supply: Sampler, known: Instrument, options: FitOptions, progress: Callable[[str], None]
) -> tuple[tuple[Night, ...], tuple[str, ...]]:
    """The night of `supply` under a `known` instrument, if it needs one, and the decisions.

    If `known` has a night, it is that of `supply`, and gains its terms.
    """
    study, found = Study(supply, options, progress), replace(known, decisions=())
    if found.needs_night and not found.nights:
        try:
            data, start, curves, _, autos = study.sample
        except Unlearnable:
            return (), ()
        sample = AveragedSample(data, start, curves.delays, autos)
        night = found_night(found, sample, supply.layout, supply.freqs, options.threads)
        if night is None:
            return (), ()
        found = replace(found, nights=(replace(night, span=supply.dates[[0, -1]]),))
        for refine in REFINERS:
            found = refine(study, found)
    found = _in_turn(NIGHTLY, study, found)
    return found.nights, found.decisions


def _in_turn(terms: Sequence[Learner], study: Study, found: Instrument) -> Instrument:
    for name, learn, may_wait in terms:
        asked = study.options.switches.get(name)
        try:
            if asked == "off":
                raise Unlearnable("asked")
            found = learn(study, found)
        except Unlearnable as reason:
            if asked == "on" and not may_wait:
                raise GencalError(f"--{name} on cannot be met, as {reason}") from None
            found = found.noting(f"{name}: off, as {reason}")
    return replace(found, decisions=(*study.notes, *found.decisions))
