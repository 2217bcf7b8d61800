"""Fit the beams to separate snapshots: a named model, or the best on hidden baselines."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.groups import antennas_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.scoring import Score, Trials
from hera_gencal.instrument.validation import validation_set
from hera_gencal.numerics.parallel import useful_threads
from hera_gencal.paper.paper_fit import fit_by_paper
from hera_gencal.terms.beams.cost import FitOptions, cost_of, require_memory
from hera_gencal.terms.beams.fit.beam_fit import MAX_ITERATIONS, Outcome, fit_model
from hera_gencal.terms.beams.fit.sample import Sample, prepare_sample
from hera_gencal.terms.beams.models.base import BeamModel
from hera_gencal.terms.beams.models.catalogue import MODELS, build_model
from hera_gencal.terms.beams.models.fiducial import Fiducial
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.models.pixel import PixelModel
from hera_gencal.terms.beams.readout.readout import read_out
from hera_gencal.terms.beams.term import REDCAL, Band, Trial

logger = logging.getLogger(__name__)

PHYSICAL = ("taylor", 1)
# The cheapest first, and those that are most often best.
CANDIDATES = (
    PHYSICAL,
    ("modes", 2),
    ("pixel", 1),
    ("taylor", 2),
    ("modes", 4),
    ("pixel", 2),
    ("taylor", 0),
)
MIN_EVIDENCE = 10.0  # log Bayes factor against identical beams
MIN_GAIN = 0.01  # by which a later candidate must lower the held-out chi-squared
# Of redcal's held-out chi-squared. Beams that no map orients add their own error to the gains,
# which a smaller gain does not repay.
LEAST_WORTH = 0.1
FIRST_LOOK, HOPELESS = 8, 2.0  # blocks; and times redcal's misfit, from which more do not recover
GOOD_ENOUGH = 1.15  # chi-squared per degree of freedom at which the search ends
BUDGET = 6e7  # in units of `Cost.work`, summed over blocks and candidates: about a minute
TRIAL_STEPS = 8  # for each candidate after the first; a winner is then fitted to the end


def core_sample(
    data: Snapshots, start: ComplexArray, layout: Layout, threads: int
) -> Sample | None:
    """The core's part of `data`, solved by redcal from the rough gains `start`."""
    core = core_of(layout)
    start = np.broadcast_to(start, (layout.n_antennas, *data.vis.shape[1:]))[core.antennas]
    if not core.is_whole:
        data = replace(data, vis=data.vis[core.baselines], weights=data.weights[core.baselines])
    return prepare_sample(
        data, start, core.layout, useful_threads(core.layout.n_baselines, threads)
    )


def snapshot_beams(
    sample: Sample | None,
    plain: Instrument,
    options: FitOptions,
    progress: Callable[[str], None] = lambda _: None,
) -> Instrument:
    """`plain` with the beams that a `core_sample` shows, each snapshot under a sky of its own."""
    if sample is None:
        return noted(plain, "beams: none, as the sample has no degree of freedom to fit them")
    options = replace(options, threads=useful_threads(sample.layout.n_baselines, options.threads))
    search = _Search(sample, np.array([plain.bands[0].low, plain.bands[0].high]), options, progress)
    if options.model == "auto" and options.solver != "paper":
        return search.choose(plain)
    name = "pixel" if options.solver == "paper" else options.model
    model = build_model(name, options.order, plain.fiducial, sample.layout)
    require_memory(model, sample.layout, options.max_memory)
    return search.force(model, plain)


@dataclass(frozen=True, eq=False)
class _Search:
    sample: Sample
    span: FloatArray
    options: FitOptions
    progress: Callable[[str], None]

    def force(self, model: BeamModel, plain: Instrument) -> Instrument:
        """One model throughout, whether or not it helps."""
        physical = None
        if not model.is_physical:
            candidates = self._candidates([PHYSICAL], plain.fiducial)
            physical = next((self._fit(each, self.sample) for each in candidates), None)
        if self.options.solver == "paper":
            assert isinstance(model, PixelModel)
            fit = fit_by_paper(model, self.sample, self.span)
        else:
            fit = self._fit(model, self.sample, _useful(physical)).fit
        beams = noted(using(plain, fit), f"beams: {model.label}, as asked")
        if physical is None and not model.is_physical:
            return beams
        return self._with_readout(beams, physical.fit if physical else fit, trusted=True)

    def choose(self, plain: Instrument) -> Instrument:
        """The candidate that best predicts hidden baselines, with redcal as one of them."""
        sample, threads = self.sample, self.options.threads
        hidden = validation_set(sample.layout, sample.usable)
        trials = Trials(sample, sample.without(hidden, threads), hidden, threads)
        if not (redcal := trials.score(None)).can_judge:
            return noted(plain, "beams: redcal, as too few baselines can be hidden to test others")
        tried = self._try_candidates(trials, redcal, plain.fiducial)
        winner, best = None, redcal
        for outcome, score in tried:
            least = MIN_GAIN if winner else LEAST_WORTH
            if helps(outcome.fit, score, redcal) and score.mean < best.mean * (1 - least):
                winner, best = outcome, score

        listed = [Trial(o.fit.model.label, s.mean, o.fit.evidence) for o, s in tried]
        band = replace(plain.bands[0], trials=(Trial(REDCAL, redcal.mean, 0.0), *listed))
        beams, final = plain.with_beams(bands=(band,)), {}
        note = f"redcal, as no model clearly beat its held-out chi-squared of {redcal.mean:.3g}"
        if winner is not None:
            fit = self._fit(winner.fit.model, sample, winner).fit
            beams, final = using(beams, fit), {winner: fit}
            scores = f"held-out chi-squared {best.mean:.3g}, redcal's {redcal.mean:.3g}"
            note = f"{fit.model.label}; {scores}"
        beams = noted(beams, f"beams: {note}")
        for outcome, score in tried:
            model = outcome.fit.model
            if (model.name, model.order) == PHYSICAL:
                trusted = score.beats(redcal) or outcome.fit.evidence <= MIN_EVIDENCE
                return self._with_readout(beams, final.get(outcome, outcome.fit), trusted=trusted)
        return beams

    def _try_candidates(
        self, trials: Trials, redcal: Score, fiducial: Fiducial
    ) -> list[tuple[Outcome, Score]]:
        """Fit candidates in turn, until one is as good as the noise, or the first two show that
        beams do not explain these data, or the budget is spent."""
        tried: list[tuple[Outcome, Score]] = []
        spent, order = 0.0, self.options.order
        for model in self._candidates([c for c in CANDIDATES if order in (None, c[1])], fiducial):
            work = cost_of(model, self.sample.layout).work * len(self.sample.parts)
            if tried and spent + work > BUDGET:
                continue
            if not tried and (failed := self._fails_at_once(model, trials, redcal)):
                return [failed]
            spent += work
            start, steps = (_useful(tried[0][0]), TRIAL_STEPS) if tried else (None, MAX_ITERATIONS)
            outcome = self._fit(model, trials.training, start, steps)
            tried.append((outcome, trials.score(outcome.fit)))
            logger.debug("%s: held-out chi-squared %.4g", model.label, tried[-1][1].mean)
            hopeless = len(tried) > 1 and not any(score.beats(redcal) for _, score in tried)
            if hopeless or outcome.fit.noise_scale.max() < GOOD_ENOUGH:
                break
        return tried

    def _fails_at_once(
        self, model: BeamModel, trials: Trials, redcal: Score
    ) -> tuple[Outcome, Score] | None:
        """A brief fit to a few blocks and its score, if that is far worse than redcal's there."""
        if len(self.sample.parts) < 2 * FIRST_LOOK:
            return None
        whole, training = (each.thinned(FIRST_LOOK) for each in (trials.whole, trials.training))
        few = Trials(whole, training, trials.hidden, trials.threads)
        outcome = self._fit(model, training, steps=TRIAL_STEPS)
        times = few.score(outcome.fit).mean / max(few.score(None).mean, 1e-30)
        return (outcome, Score(times * redcal.sums, redcal.counts)) if times > HOPELESS else None

    def _candidates(self, named: list[tuple[str, int]], fiducial: Fiducial) -> list[BeamModel]:
        """Those of the named models that the array and the memory allow."""
        layout = self.sample.layout
        models = [MODELS[name](order, fiducial, layout.lattice) for name, order in named]
        models = [model for model in models if layout.lattice or not model.needs_lattice]
        return [model for model in models if self._room_for(model) >= 1]

    def _room_for(self, model: BeamModel) -> int:
        return cost_of(model, self.sample.layout).blocks_within(self.options.max_memory)

    def _within_memory(self, model: BeamModel, sample: Sample) -> tuple[Sample, int]:
        """As much of `sample` as fits, and the threads that fit beside it."""
        sample, options = sample.thinned(max(self._room_for(model), 1)), self.options
        cost = cost_of(model, sample.layout)
        return sample, cost.threads_within(options.max_memory, len(sample.parts), options.threads)

    def _fit(
        self,
        model: BeamModel,
        sample: Sample,
        start: Outcome | None = None,
        steps: int = MAX_ITERATIONS,
    ) -> Outcome:
        self.progress(model.label)
        sample, threads = self._within_memory(model, sample)
        return fit_model(model, sample, self.span, threads, start, steps)

    def _with_readout(self, beams: Instrument, fit: BeamFit, *, trusted: bool) -> Instrument:
        live = antennas_of(self.sample.layout, self.sample.usable)
        values, errors = read_out(fit, live, self.sample.n_skies, trusted=trusted)
        return beams.with_beams(readout=values, readout_errors=errors)


def helps(fit: BeamFit, score: Score, redcal: Score) -> bool:
    """Whether `fit` has found differences that predict hidden baselines."""
    return score.beats(redcal) and fit.evidence > MIN_EVIDENCE


def _useful(outcome: Outcome | None) -> Outcome | None:
    """`outcome` if it found something for another model to start from."""
    return outcome if outcome and outcome.fit.evidence > MIN_EVIDENCE else None


def using(beams: Instrument, fit: BeamFit) -> Instrument:
    """`beams` with `fit` as their model."""
    model = fit.model
    band: Band = replace(
        beams.bands[0],
        model=model.name,
        order=model.order,
        converged=fit.converged,
        iterations=fit.iterations,
    )
    return beams.with_beams(fiducial=model.fiducial, bands=(band,), fits={model.label: fit})


def noted(beams: Instrument, note: str) -> Instrument:
    """`beams` with one more decision."""
    return replace(beams, decisions=(*beams.decisions, note))
