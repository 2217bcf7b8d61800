"""How each term is learned, in the order of learning. `catalogue.py` lists the terms themselves."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.removal import without_terms
from hera_gencal.instrument.sampler import AveragedSample
from hera_gencal.instrument.sampling import SamplePlan
from hera_gencal.instrument.study import Study
from hera_gencal.terms.beams.drift.learning import Priors
from hera_gencal.terms.beams.learning import learn_beams
from hera_gencal.terms.coupling.learning import learn_coupling, refine_night
from hera_gencal.terms.crosstalk.learning import learn_crosstalk
from hera_gencal.terms.reflections.learning import learn_reflections
from hera_gencal.terms.scattering.learning import learn_scattering, match_night


class Learner(NamedTuple):
    """`learn` returns the instrument that it is given, with its decision and perhaps its term.

    It raises `Unlearnable` if the data cannot show the term. Under `--NAME on` that is an error,
    unless the term `may_wait` for a longer run.
    """

    name: str
    learn: Callable[[Study, Instrument], Instrument]
    may_wait: bool = False


NIGHTLY = (Learner("crosstalk", learn_crosstalk, may_wait=True),)


# What a known term does to a rough night, given a long sample of it.
REFINERS = (refine_night, match_night)


def learners(priors: Priors) -> tuple[Learner, ...]:
    """The coupling comes first, since its fit discounts both crosstalk and unlike beams.

    The scattering needs the map that the beams bring. Any term could pass for a cable reflection.
    """
    return (
        Learner("coupling", learn_coupling),
        *NIGHTLY,
        Learner("beams", partial(_beams, priors)),
        Learner("scattering", learn_scattering),
        Learner("reflections", learn_reflections),
    )


def _beams(priors: Priors, study: Study, found: Instrument) -> Instrument:
    def draw(plan: SamplePlan) -> AveragedSample:
        drawn = study.supply.draw(plan)
        without_terms(drawn.data, study.layout, found, overwrite=True)
        return drawn

    beams = learn_beams(replace(study.supply, draw=draw), priors, study.options, study.progress)
    return found.with_term(beams.beams).noting(*beams.decisions)
