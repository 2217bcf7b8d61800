"""Fit the beams: one named model, or the best of several in each band."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, Snapshots
from hera_gencal.beams import REDCAL, Band, PolarizationBeams, Trial, unconstrained_errors
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.groups import antennas_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.models.base import BeamModel
from hera_gencal.models.catalogue import MODELS, build_model
from hera_gencal.models.fiducial import Fiducial
from hera_gencal.models.fit import BeamFit
from hera_gencal.models.pixel import PixelModel
from hera_gencal.numerics.parallel import useful_threads
from hera_gencal.solver.learn.beams.beam_fit import MAX_ITERATIONS, Outcome, fit_model
from hera_gencal.solver.learn.choice.cost import FitOptions, cost_of, require_memory
from hera_gencal.solver.learn.choice.scoring import Score, Trials
from hera_gencal.solver.learn.choice.validation import hold_out
from hera_gencal.solver.learn.paper.paper_fit import fit_by_paper
from hera_gencal.solver.learn.readout.readout import read_out
from hera_gencal.solver.learn.sample import Sample, prepare_sample
from hera_gencal.solver.learn.sampling import band_edges

logger = logging.getLogger(__name__)

PHYSICAL = ("taylor", 1)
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
BUDGET = 6e7  # in units of `Cost.work`, summed over blocks and candidates
TRIAL_STEPS = 8  # for each candidate after the first; a winner is then fitted to the end
HIDDEN_FRACTION = 0.1
MIN_HIDDEN = 60
VALIDATION_SEED = 20_240  # any that a user's own test of the result is unlikely to share


def fit_beams(
    sample: Snapshots,
    start: ComplexArray,
    layout: Layout,
    fiducial: Fiducial,
    freqs: FloatArray,
    options: FitOptions,
    progress: Callable[[str], None] | None = None,
) -> PolarizationBeams:
    """Beams for all of `freqs`, from a `sample` of snapshots and rough gains for them."""
    if options.model == REDCAL:
        return PolarizationBeams.plain(layout, fiducial, freqs)
    core = core_of(layout)
    if not core.is_whole:
        start = np.broadcast_to(start, (layout.n_antennas, *sample.vis.shape[1:]))[core.antennas]
        sample = Snapshots(sample.vis[core.baselines], sample.weights[core.baselines], sample.freqs)
    beams = _fit_core(sample, start, core.layout, fiducial, freqs, options, progress)
    return _with_outriggers(beams, layout)


def _fit_core(
    sample: Snapshots,
    start: ComplexArray,
    layout: Layout,
    fiducial: Fiducial,
    freqs: FloatArray,
    options: FitOptions,
    progress: Callable[[str], None] | None,
) -> PolarizationBeams:
    plain = PolarizationBeams.plain(layout, fiducial, freqs)
    edges = band_edges(freqs)
    options = replace(options, threads=useful_threads(layout.n_baselines, options.threads))
    prepared = prepare_sample(sample, start, layout, edges, options.threads)
    if prepared is None:
        return plain
    search = _Search(prepared, fiducial, edges, options, progress or (lambda _: None))
    if options.model == "auto" and options.solver != "paper":
        return search.choose(plain)
    name = "pixel" if options.solver == "paper" else options.model
    model = build_model(name, options.order, fiducial, layout)
    require_memory(model, layout, options.max_memory)
    return search.force(model, plain)


@dataclass(frozen=True, eq=False)
class _Search:
    sample: Sample
    fiducial: Fiducial
    edges: FloatArray
    options: FitOptions
    progress: Callable[[str], None]

    def force(self, model: BeamModel, plain: PolarizationBeams) -> PolarizationBeams:
        """One model throughout, whether or not it helps."""
        physical = None
        if not model.is_physical:
            physical = next((self._fit(m, self.sample) for m in self._candidates([PHYSICAL])), None)
        if self.options.solver == "paper":
            assert isinstance(model, PixelModel)
            fit = fit_by_paper(model, self.sample, self.edges[[0, -1]])
        else:
            fit = self._fit(model, self.sample, _useful(physical)).fit
        beams = replace(plain, bands=(_band(plain.bands[0], fit),), fits={model.label: fit})
        if physical is None and not model.is_physical:
            return beams
        return self._with_readout(beams, physical.fit if physical else fit, trusted=True)

    def choose(self, plain: PolarizationBeams) -> PolarizationBeams:
        """In each band, the candidate that best predicts hidden baselines, or redcal."""
        trials = self._split()
        redcal = trials.score(None)
        if not redcal.can_judge.any():
            return plain
        logger.debug("redcal: held-out chi-squared %s", redcal.means.round(3))
        tried = self._try_candidates(trials, redcal)
        winners: list[Outcome | None] = [None] * trials.n_bands
        best, physical, trusted = redcal.means, None, False
        for outcome, score in tried:
            helps = score.beats(redcal) & (outcome.fit.evidence > MIN_EVIDENCE)
            if (outcome.fit.model.name, outcome.fit.model.order) == PHYSICAL:
                physical = outcome
                trusted = bool(helps.any() or outcome.fit.evidence <= MIN_EVIDENCE)
            for band in np.flatnonzero(helps):
                if winners[band] is None or score.means[band] < best[band] * (1 - MIN_GAIN):
                    winners[band], best[band] = outcome, score.means[band]

        final = {
            outcome: self._fit(outcome.fit.model, self.sample, outcome).fit
            for outcome in dict.fromkeys(winners)
            if outcome is not None
        }
        bands = []
        for k, winner in enumerate(winners):
            listed = [Trial(REDCAL, float(redcal.means[k]), 0.0)]
            listed += [
                Trial(o.fit.model.label, float(s.means[k]), o.fit.evidence) for o, s in tried
            ]
            band = Band(float(self.edges[k]), float(self.edges[k + 1]), trials=tuple(listed))
            bands.append(band if winner is None else _band(band, final[winner]))
        fits = {fit.model.label: fit for fit in final.values()}
        beams = replace(plain, bands=tuple(bands), fits=fits)
        if physical is None:
            return beams
        return self._with_readout(beams, final.get(physical, physical.fit), trusted=trusted)

    def _split(self) -> Trials:
        sample, usable, threads = self.sample, self.sample.usable, self.options.threads
        fraction = np.clip(MIN_HIDDEN / usable.sum(), HIDDEN_FRACTION, 2 * HIDDEN_FRACTION)
        hidden = hold_out(sample.layout, usable, fraction, VALIDATION_SEED)
        bands = np.searchsorted(
            self.edges[1:-1], [part.freq for part in sample.parts], side="right"
        )
        training = sample.without(hidden, threads)
        return Trials(sample, training, hidden, bands, len(self.edges) - 1, threads)

    def _try_candidates(self, trials: Trials, redcal: Score) -> list[tuple[Outcome, Score]]:
        """Fit candidates in turn, until one is as good as the noise, or the first two show that
        beams do not explain these data, or the budget is spent."""
        tried: list[tuple[Outcome, Score]] = []
        spent, order = 0.0, self.options.order
        for model in self._candidates([c for c in CANDIDATES if order in (None, c[1])]):
            work = cost_of(model, self.sample.layout).work * len(self.sample.parts)
            if tried and spent + work > BUDGET:
                continue
            spent += work
            start, steps = (_useful(tried[0][0]), TRIAL_STEPS) if tried else (None, MAX_ITERATIONS)
            outcome = self._fit(model, trials.training, start, steps)
            tried.append((outcome, trials.score(outcome.fit)))
            logger.debug("%s: held-out chi-squared %s", model.label, tried[-1][1].means.round(3))
            hopeless = len(tried) > 1 and not any(score.beats(redcal).any() for _, score in tried)
            if hopeless or outcome.fit.noise_scale.max() < GOOD_ENOUGH:
                break
        return tried

    def _candidates(self, named: list[tuple[str, int]]) -> list[BeamModel]:
        """Those of the named models that the array and the memory allow."""
        layout = self.sample.layout
        models = [MODELS[name](order, self.fiducial, layout.lattice) for name, order in named]
        models = [model for model in models if layout.lattice or not model.needs_lattice]
        return [model for model in models if self._room_for(model) >= 1]

    def _room_for(self, model: BeamModel) -> int:
        cost = cost_of(model, self.sample.layout)
        room = cost.blocks_within(self.options.max_memory, self.options.threads)
        return max(room, min(cost.blocks_within(self.options.max_memory, 1), 1))

    def _fit(
        self,
        model: BeamModel,
        sample: Sample,
        start: Outcome | None = None,
        steps: int = MAX_ITERATIONS,
    ) -> Outcome:
        self.progress(model.label)
        n_parts = min(len(sample.parts), self._room_for(model))
        kept = ((np.arange(n_parts) + 0.5) * len(sample.parts) / n_parts).astype(int)
        sample = replace(sample, parts=[sample.parts[k] for k in kept])
        return fit_model(model, sample, self.edges[[0, -1]], self.options.threads, start, steps)

    def _with_readout(
        self, beams: PolarizationBeams, fit: BeamFit, *, trusted: bool
    ) -> PolarizationBeams:
        live = antennas_of(self.sample.layout, self.sample.usable)
        values, errors = read_out(fit, live, trusted=trusted)
        return replace(beams, readout=values, readout_errors=errors)


def _with_outriggers(beams: PolarizationBeams, layout: Layout) -> PolarizationBeams:
    """The core's beams for all antennas. The others get the mean beam and no read-out."""
    rows, unknown = beams.rows(layout.antennas), unconstrained_errors(beams.fiducial)
    return replace(
        beams,
        antennas=layout.antennas,
        positions=layout.positions,
        readout=np.where(rows[:, None] >= 0, beams.readout[rows], 0),
        readout_errors=np.vstack([beams.readout_errors, unknown])[rows],
        fits={label: fit.for_antennas(rows) for label, fit in beams.fits.items()},
    )


def _useful(outcome: Outcome | None) -> Outcome | None:
    """`outcome` if it found something for another model to start from."""
    return outcome if outcome and outcome.fit.evidence > MIN_EVIDENCE else None


def _band(band: Band, fit: BeamFit) -> Band:
    model = fit.model
    return replace(
        band,
        model=model.name,
        order=model.order,
        converged=fit.converged,
        iterations=fit.iterations,
    )
