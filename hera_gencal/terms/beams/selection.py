"""Fit the beams: one named model, or the one that best predicts hidden baselines."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.errors import GencalError
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.groups import antennas_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.scoring import Score, Trials
from hera_gencal.instrument.validation import validation_set
from hera_gencal.numerics.parallel import useful_threads
from hera_gencal.paper.paper_fit import fit_by_paper
from hera_gencal.sky.known import KnownSky
from hera_gencal.terms.beams.cost import FitOptions, cost_of, require_memory
from hera_gencal.terms.beams.fit.anchor import Match, best_match, with_sky
from hera_gencal.terms.beams.fit.beam_fit import MAX_ITERATIONS, Outcome, fit_model, fit_to_sky
from hera_gencal.terms.beams.fit.sample import Sample, prepare_sample
from hera_gencal.terms.beams.models.base import BeamModel
from hera_gencal.terms.beams.models.catalogue import MODELS, build_model
from hera_gencal.terms.beams.models.fiducial import Fiducial
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.models.pixel import PixelModel
from hera_gencal.terms.beams.readout.readout import read_out
from hera_gencal.terms.beams.readout.uncertainty import MIN_SKIES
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
GOOD_ENOUGH = 1.15  # chi-squared per degree of freedom at which the search ends
BUDGET = 6e7  # in units of `Cost.work`, summed over blocks and candidates: about a minute
TRIAL_STEPS = 8  # for each candidate after the first; a winner is then fitted to the end


@dataclass(frozen=True, eq=False)
class SkyHints:
    """Ways to get a rough sky, other beams to see it through, and likely frames of the gains.

    Each takes time, and is asked for only if the sample can use it.
    """

    given: bool
    sky: Callable[[], KnownSky]
    fiducials: Callable[[], Sequence[Fiducial]]
    frames: Callable[[], Sequence[ReferenceGains]]


def fit_beams(
    sample: Snapshots,
    start: ComplexArray,
    layout: Layout,
    fiducial: Fiducial,
    freqs: FloatArray,
    options: FitOptions,
    progress: Callable[[str], None] = lambda _: None,
    hints: SkyHints | None = None,
) -> Instrument:
    """Beams for all of `freqs`, from a `sample` of snapshots and rough gains for them."""
    if options.model == REDCAL:
        return Instrument.plain(layout, fiducial, freqs)
    core = core_of(layout)
    start = np.broadcast_to(start, (layout.n_antennas, *sample.vis.shape[1:]))[core.antennas]
    if not core.is_whole:
        vis, weights = sample.vis[core.baselines], sample.weights[core.baselines]
        sample = replace(sample, vis=vis, weights=weights)
    beams = Instrument.plain(core.layout, fiducial, freqs)
    options = replace(options, threads=useful_threads(core.layout.n_baselines, options.threads))
    if (prepared := prepare_sample(sample, start, core.layout, options.threads)) is None:
        beams = _noted(beams, "beams: none, as the sample has no degree of freedom to fit them")
        return beams.for_layout(layout)

    search, match = _Search(prepared, freqs[[0, -1]], options, progress), None
    if hints is not None:
        match, note = search.match(hints, fiducial, np.flatnonzero(core.antennas))
        beams = _noted(beams, f"sky model: {note}")
    if options.model == "auto" and options.solver != "paper":
        return search.choose(beams, match).for_layout(layout)
    name = "pixel" if options.solver == "paper" else options.model
    model = build_model(name, options.order, fiducial, core.layout)
    require_memory(model, core.layout, options.max_memory)
    return search.force(model, beams, match).for_layout(layout)


@dataclass(frozen=True, eq=False)
class _Search:
    sample: Sample
    span: FloatArray
    options: FitOptions
    progress: Callable[[str], None]

    def match(
        self, hints: SkyHints, fiducial: Fiducial, rows: IntArray
    ) -> tuple[Match | None, str]:
        """The sky model's match, if it is more than chance, and the reason in words."""
        if not hints.given and self.sample.n_skies < MIN_SKIES:
            # Any one bright source passes for another under some phase slope.
            return None, "not used, as the default one needs a run of several distinct skies"
        self.progress("matching the sky model")
        sky, fiducials = hints.sky(), [fiducial, *hints.fiducials()]
        clock = self.sample.parts[0].block.clock
        assert clock is not None
        if not sky.is_up(np.array([clock.rotation(t)[2] for t in range(len(clock.times))])):
            raise GencalError(f"nothing in the sky model {sky.source} is above the horizon")
        frames = [frame.for_antennas(rows) for frame in hints.frames()]
        match = best_match(self.sample, sky, fiducials, frames, self.options.threads)
        found = (
            f"{sky.source} predicts {max(match.prior.explained, 0):.0%} of the visibilities' power"
        )
        if not match.is_real:
            return None, f"not used, as {found}, which may be chance"
        return match, f"{found} through the beam of {match.model.fiducial.source}"

    def force(self, model: BeamModel, plain: Instrument, match: Match | None) -> Instrument:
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
        beams = _noted(_using(plain, fit), f"beams: {model.label}, as asked")
        if match is not None:
            return self._with_readout(beams, self._fit_to_sky(match, self.sample).fit, trusted=True)
        if physical is None and not model.is_physical:
            return beams
        return self._with_readout(beams, physical.fit if physical else fit, trusted=True)

    def choose(self, plain: Instrument, match: Match | None) -> Instrument:
        """The candidate that best predicts hidden baselines, with redcal as one of them.

        Held-out data cannot tell how the patterns are oriented, so where a sky model does, its
        model needs only to beat redcal.
        """
        sample, threads = self.sample, self.options.threads
        hidden = validation_set(sample.layout, sample.usable)
        trials = Trials(sample, sample.without(hidden, threads), hidden, threads)
        if not (redcal := trials.score(None)).can_judge:
            return _noted(plain, "beams: redcal, as too few baselines can be hidden to test others")
        tried = []
        if match is not None and self.options.order is None and self._room_for(match.model):
            outcome = self._fit_to_sky(match, trials.training)
            tried.append((outcome, trials.score(outcome.fit)))
        if not any(_helps(*each, redcal) for each in tried):
            tried += self._try_candidates(trials, redcal, plain.fiducial)
        winner, best = None, redcal
        for outcome, score in tried:
            if _helps(outcome, score, redcal) and (
                not winner or score.mean < best.mean * (1 - MIN_GAIN)
            ):
                winner, best = outcome, score

        listed = [Trial(o.fit.model.label, s.mean, o.fit.evidence) for o, s in tried]
        band = replace(plain.bands[0], trials=(Trial(REDCAL, redcal.mean, 0.0), *listed))
        beams, final = plain.with_beams(bands=(band,)), {}
        note = f"redcal, as no model beat its held-out chi-squared of {redcal.mean:.3g}"
        if winner is not None:
            fit = winner.fit if winner.fit.sky else self._fit(winner.fit.model, sample, winner).fit
            beams, final = _using(beams, fit), {winner: fit}
            scores = f"held-out chi-squared {best.mean:.3g}, redcal's {redcal.mean:.3g}"
            note = f"{fit.model.label}; {scores}"
        beams = _noted(beams, f"beams: {note}")
        for outcome, score in tried:
            model = outcome.fit.model
            if outcome.fit.sky or (model.name, model.order) == PHYSICAL:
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
            spent += work
            start, steps = (_useful(tried[0][0]), TRIAL_STEPS) if tried else (None, MAX_ITERATIONS)
            outcome = self._fit(model, trials.training, start, steps)
            tried.append((outcome, trials.score(outcome.fit)))
            logger.debug("%s: held-out chi-squared %.4g", model.label, tried[-1][1].mean)
            hopeless = len(tried) > 1 and not any(score.beats(redcal) for _, score in tried)
            if hopeless or outcome.fit.noise_scale.max() < GOOD_ENOUGH:
                break
        return tried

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

    def _fit_to_sky(self, match: Match, sample: Sample) -> Outcome:
        self.progress(match.model.label)
        sample, threads = self._within_memory(match.model, sample)
        outcome = fit_to_sky(match.model, with_sky(sample, match, threads), self.span, threads)
        return replace(outcome, fit=replace(outcome.fit, sky=match.prior, oriented=True))

    def _with_readout(self, beams: Instrument, fit: BeamFit, *, trusted: bool) -> Instrument:
        live = antennas_of(self.sample.layout, self.sample.usable)
        values, errors = read_out(fit, live, self.sample.n_skies, trusted=trusted)
        return beams.with_beams(readout=values, readout_errors=errors)


def _helps(outcome: Outcome, score: Score, redcal: Score) -> bool:
    return score.beats(redcal) and outcome.fit.evidence > MIN_EVIDENCE


def _useful(outcome: Outcome | None) -> Outcome | None:
    """`outcome` if it found something for another model to start from."""
    return outcome if outcome and outcome.fit.evidence > MIN_EVIDENCE else None


def _using(beams: Instrument, fit: BeamFit) -> Instrument:
    model = fit.model
    band: Band = replace(
        beams.bands[0],
        model=model.name,
        order=model.order,
        converged=fit.converged,
        iterations=fit.iterations,
    )
    return beams.with_beams(fiducial=model.fiducial, bands=(band,), fits={model.label: fit})


def _noted(beams: Instrument, note: str) -> Instrument:
    return replace(beams, decisions=(*beams.decisions, note))
