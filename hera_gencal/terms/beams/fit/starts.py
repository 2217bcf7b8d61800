"""Where a beam fit starts: its parameters, and each block's gains and phase slopes."""

from dataclasses import replace

import numpy as np

from hera_gencal.arrays import FloatArray
from hera_gencal.redcal.snapshot.sky_step import Point
from hera_gencal.terms.beams.fit.learning import Learner
from hera_gencal.terms.beams.fit.posterior import Problem, Solution
from hera_gencal.terms.beams.fit.residual_modes import residual_modes
from hera_gencal.terms.beams.models.fit import BeamFit

Start = tuple[FloatArray, list[Point]]


def cold_start(learner: Learner, centred: bool = True) -> Start:
    """Fiducial beams, redcal's gains, and the slopes that centre the skies or else the seed's."""
    problem, sample, model = learner.problem, learner.sample, learner.problem.optics.model
    parameters = np.zeros((sample.layout.n_antennas, model.n_parameters, problem.n_terms))
    if model.starts_from_residuals:
        parameters[..., 0] = residual_modes(sample, model.order)
    return parameters, [replace(point, slope=point.slope * centred) for point in _centred(learner)]


def warm_start(problem: Problem, fit: BeamFit, points: list[Point]) -> Start | None:
    """The beams of `fit`, which ended at `points`, if they carry over to this problem."""
    model = problem.optics.model
    if len(points) != len(problem.blocks):
        return None
    if fit.model is model:
        return fit.parameters, points
    freqs = np.linspace(problem.span[0], problem.span[1], 2 * problem.n_terms + 1)[1::2]
    values = [model.imitate(fit.model, fit.at(freq), freq) for freq in freqs]
    if values[0] is None:
        return None
    terms = np.array([problem.terms(freq) for freq in freqs])
    parameters = np.einsum("tf,fnp->npt", np.linalg.pinv(terms), np.array(values))
    return parameters, [replace(point, sky=None) for point in points]


def spread_start(learner: Learner, scout: Learner, found: Solution) -> Start:
    """The beams that a `scout` has `found` in a few of the blocks, taken as constant in frequency.

    Neighbouring channels see one sky, so their slopes lie equally far from those that centre it.
    """
    parameters, points = cold_start(learner)
    terms = [scout.problem.terms(freq) for freq in scout.problem.freqs]
    parameters[..., 0] = found.parameters @ np.mean(terms, axis=0)
    shift = np.median(
        (found.states[0].slope - _centred(scout)[0].slope)[:, scout.problem.blocks[0].used], axis=1
    )
    return parameters, [replace(point, slope=point.slope + shift[:, None]) for point in points]


def _centred(learner: Learner) -> list[Point]:
    redcals, kin = [part.redcal for part in learner.sample.parts], learner.problem.steadiness.kin
    return learner.problem.optics.first_points(redcals, learner.group_powers, list(kin))
