"""Learn the beams: about a map of the drifting sky where one can be made, or from snapshots."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hera_gencal.arrays import BoolArray
from hera_gencal.errors import GencalError
from hera_gencal.geometry.core import core_of
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.sampler import Sampler
from hera_gencal.instrument.sampling import plan_samples
from hera_gencal.instrument.scoring import Trials
from hera_gencal.instrument.validation import validation_set
from hera_gencal.terms.beams.cost import FitOptions
from hera_gencal.terms.beams.drift.learning import DriftFit, Priors, why_unmapped
from hera_gencal.terms.beams.fit.sample import Sample
from hera_gencal.terms.beams.models.patterns import PatternModel
from hera_gencal.terms.beams.selection import core_sample, helps, noted, snapshot_beams, using
from hera_gencal.terms.beams.term import REDCAL, Trial


def learn_beams(
    supply: Sampler, priors: Priors, options: FitOptions, progress: Callable[[str], None]
) -> Instrument:
    """The beams of `options.model`, or those that best predict hidden baselines."""
    layout, freqs = supply.layout, supply.freqs
    if options.model == REDCAL:
        return Instrument.plain(layout, priors.fiducial, freqs)
    named = options.model == PatternModel.name
    obstacle = why_unmapped(supply, priors, insist=named)
    if named and obstacle:
        raise GencalError(
            f"--model {options.model} needs a map of the sky, which is off as {obstacle}"
        )
    progress("sampling for the beams")
    drawn = supply.draw(
        plan_samples(layout, len(supply.dates), supply.usable, freqs, options.effort)
    )
    plain, depth = Instrument.plain(core_of(layout).layout, priors.fiducial, freqs), drawn.depth
    sample = core_sample(drawn.data, drawn.start, layout, options.threads)
    del drawn

    mapped = None
    if sample is not None and obstacle is None:
        mapped, note = _about_a_map(supply, sample, depth, plain, priors, options, progress)
    else:
        note = f"off, as {obstacle or 'there are no beams to fit'}"
    if mapped is not None and (named or (_chooses(options) and mapped.has_model)):
        beams = mapped
    else:
        beams = snapshot_beams(sample, plain, options, progress).at_depth(1 / depth)
        if mapped is not None and mapped.has_model:
            beams = beams.with_beams(readout=mapped.readout, readout_errors=mapped.readout_errors)
        elif priors.maps:
            note += (
                "; the pointings are unsettled"
                * (beams.readout_errors[:, :2] > abs(beams.readout[:, :2])).all().item()
            )
    return replace(beams, decisions=(f"sky model: {note}", *beams.decisions)).for_layout(layout)


def _chooses(options: FitOptions) -> bool:
    return options.model == "auto" and options.order is None and options.solver != "paper"


def _about_a_map(
    supply: Sampler,
    sample: Sample,
    depth: float,
    plain: Instrument,
    priors: Priors,
    options: FitOptions,
    progress: Callable[[str], None],
) -> tuple[Instrument | None, str]:
    """The `patterns` model if it is named or beats redcal, and a line on the map."""
    named, core, threads = options.model == PatternModel.name, sample.layout, options.threads
    rows = np.flatnonzero(core_of(supply.layout).antennas)
    hidden: BoolArray = validation_set(core, sample.usable) & (not named)
    pairs = rows[np.array([core.ant1[hidden], core.ant2[hidden]])]
    drift = DriftFit(supply, priors, pairs, options.effort, threads, progress)
    if not drift:
        return None, "off, as no band has data on enough short groups"
    start = "" if priors.sky is None else f", started from {priors.sky.source},"
    note = f"the night's own map{start} holds {drift.explained:.1%} of the short groups' power"

    verdict = "as asked"
    if not named:
        trials = Trials(sample, sample.without(hidden, threads), hidden, threads)
        fit = drift.fit(sample.spectra).for_antennas(rows).at_depth(depth)
        ours, redcal = trials.score(fit), trials.score(None)
        if not helps(fit, ours, redcal):
            return None, f"not used, as beams fitted about it do not beat redcal; {note}"
        listed = Trial(REDCAL, redcal.mean, 0.0), Trial(fit.model.label, ours.mean, fit.evidence)
        plain = plain.with_beams(bands=(replace(plain.bands[0], trials=listed),))
        verdict = f"held-out chi-squared {ours.mean:.3g}, redcal's {redcal.mean:.3g}"

    fit, values, errors = drift.complete(sample.spectra)
    live = drift.live[rows, None]
    beams = using(plain, fit.for_antennas(rows)).with_beams(
        readout=np.where(live, values[rows], 0),
        readout_errors=np.where(live, errors[rows], plain.readout_errors),
    )
    return noted(beams, f"beams: {fit.model.label}; {verdict}"), note
