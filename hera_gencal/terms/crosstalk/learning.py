"""Fit the crosstalk to what the other terms leave, and put it to the held-out test."""

from dataclasses import replace

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, BoolArray, ComplexArray, FloatArray
from hera_gencal.geometry.clock import DAY, EARTH_RATE
from hera_gencal.instrument.covariance import length_classes
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.night import Night
from hera_gencal.instrument.residual import Residual
from hera_gencal.instrument.study import Study, Unlearnable
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.legendre import legendre_basis
from hera_gencal.terms.crosstalk.fit import OffsetFit
from hera_gencal.terms.crosstalk.model import Crosstalk, following, typical_autos

TURNS = 2.0  # of the shortest baseline's fringe: in each half of the run, the sky then averages out
FEWEST_TIMES = 4  # two for each half, which must measure two courses
LONGEST = 1500e-9  # seconds. HERA's first phase has crosstalk out to 1400 ns
PERIOD = 1.5  # bands, after which the spectra repeat, so that their two ends are unrelated
MIN_GAIN = 0.1  # of the held-out misfit; the static part of unlike dishes' errors gives up to 0.04
ROUNDS = 2  # gains and sky take up a tenth of the crosstalk, and each round gives most of that back


def learn_crosstalk(study: Study, found: Instrument) -> Instrument:
    """`found` with crosstalk in its night, if that passes."""
    _check(study)
    study.progress("crosstalk")
    night, hidden = study.night(found), study.sample.hidden
    rival = study.residual(found, night.gains)
    fit = _Fit(study, night, rival)
    values, amplitudes = rival.residual, fit.amplitudes(rival.residual)

    # A hidden baseline's offsets are its own, so each half of the night predicts the other's.
    times = study.sample.data.clock.times  # type: ignore[union-attr]
    halves = slice(len(times) // 2), slice(len(times) // 2, None)
    nights = tuple(
        replace(night, span=times[own][[0, -1]], terms=(fit.term(np.where(
            hidden[:, None, None], fit.amplitudes(values, other), amplitudes
        )),))
        for own, other in (halves, halves[::-1])
    )  # fmt: skip
    ours = study.residual(replace(found, nights=nights), night.gains)
    gain = study.gain(ours, rival, static_apart=False)
    used, note = study.verdict("crosstalk", fit.term(amplitudes).size, gain, MIN_GAIN)
    if not (used and fit.kept.any()):
        return found.noting(note)
    for _ in range(ROUNDS):
        left = study.residual(_with(found, night, fit.term(amplitudes)), night.gains)
        amplitudes = fit.amplitudes(left.residual + fit.predict(amplitudes))
    return _with(found, night, fit.term(fit.centred(amplitudes))).noting(note)


class _Fit:
    """The offsets of all baselines, at the delays where any class of them shows some."""

    def __init__(self, study: Study, night: Night, first: Residual) -> None:
        data, self.layout, channels = study.sample.data, study.layout, study.supply.freqs
        self.channels, self.units = channels, _units(study, night)
        units = np.interp(data.freqs, channels, self.units)
        moving = following(data, night, units).T
        courses = units[:, None, None] * np.stack([np.ones_like(moving), moving], axis=-1)
        # Delays beyond the channels' own limit are those within it.
        reach = min(LONGEST, 0.5 / np.diff(data.freqs).min(initial=np.inf) if len(units) > 1 else 0)
        step = 1 / (PERIOD * max(np.ptp(channels), 1.0))
        delays = step * np.arange(-int(reach / step), int(reach / step) + 1)
        waves, shown = np.exp(2j * np.pi * np.outer(data.freqs, delays)), ~study.sample.hidden
        self.parts = [
            OffsetFit(first, rows, shown, courses, waves, data.freqs)
            for rows in length_classes(self.layout)
        ]
        self.kept: BoolArray = np.max([part.learn(first.residual) for part in self.parts], axis=0)
        self.delays = delays[self.kept]
        self.weights = np.concatenate([part.scales for part in self.parts]) ** 2

    def amplitudes(self, values: ComplexArray, times: slice = slice(None)) -> ComplexArray:
        return np.concatenate([part.estimate(values, self.kept, times) for part in self.parts])

    def predict(self, amplitudes: ComplexArray) -> ComplexArray:
        return np.hstack([part.predict(amplitudes[part.rows], self.kept) for part in self.parts])

    def centred(self, amplitudes: ComplexArray) -> ComplexArray:
        """Without each group's weighted mean."""
        weights, starts = self.weights[:, None, None], self.layout.group_start[:-1]
        means = ratio(*(np.add.reduceat(x, starts) for x in (weights * amplitudes, weights)))
        return (amplitudes - means[self.layout.group]) * (weights > 0)

    def term(self, amplitudes: ComplexArray) -> Crosstalk:
        known = self.weights > 0
        pairs = np.c_[self.layout.ant1, self.layout.ant2][known]
        amplitudes = amplitudes[known].astype(np.complex64)
        return Crosstalk(pairs, self.delays, amplitudes, self.channels, self.units)


def _check(study: Study) -> None:
    supply = study.supply
    waves = np.hypot(*study.layout.group_vectors.T).min() * supply.freqs.mean() / SPEED_OF_LIGHT
    seconds = TURNS / (EARTH_RATE * waves)
    if np.ptp(supply.dates) * DAY < seconds or len(supply.dates) < FEWEST_TIMES:
        needed = f"{FEWEST_TIMES} integrations over {seconds / 60:.0f} minutes"
        raise Unlearnable(f"the run is too short to tell it from the sky: that takes {needed}")
    if len(study.plan.times) < FEWEST_TIMES:
        raise Unlearnable("--max_memory or --effort leaves room for too few times")


def _units(study: Study, night: Night) -> FloatArray:
    """A smooth curve through the mean autocorrelation, or else the data's rms, at all channels."""
    data, gains = study.sample.data, night.gains
    levels = typical_autos(data, night).mean(axis=0)
    if not levels.all():
        levels = np.sqrt(np.mean(np.abs(data.vis) ** 2, axis=(0, 1)))
    count = gains.terms.shape[1]
    terms = np.linalg.lstsq(legendre_basis(data.freqs, gains.span, count), np.log(levels))[0]
    return np.exp(legendre_basis(study.supply.freqs, gains.span, count) @ terms)


def _with(found: Instrument, night: Night, term: Crosstalk) -> Instrument:
    return replace(found, nights=(replace(night, terms=(term,)),))
