"""The sample of spectra that terms are learned from, and the held-out test that decides on them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.instrument.covariance import ResidualCovariance, length_classes, steady_courses
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.night import Night
from hera_gencal.instrument.removal import without_terms
from hera_gencal.instrument.residual import Residual, free_of_interference, residual_of
from hera_gencal.instrument.sampler import Sampler
from hera_gencal.instrument.sampling import SamplePlan, evenly_spaced, plan_spectra
from hera_gencal.instrument.scoring import Score
from hera_gencal.instrument.validation import validation_set
from hera_gencal.terms.beams.cost import INTERPRETER, FitOptions

SAMPLES = 1_500_000  # visibilities at an effort of 1
# A large array gets more: this share of the run's snapshots, within these bounds. Each costs the
# fit about a hundred times what it costs to calibrate, so a short run cannot afford the most.
SHARE, SNAPSHOTS = 1 / 16, (96, 600)
BYTES_PER_SAMPLE = 190  # that the largest fit holds at its peak
MOST_NAMED = 12  # channels; more would drown the log


class Unlearnable(Exception):
    """These data cannot show a term. The message follows "as"."""


class Spectra(NamedTuple):
    """Raw `data` without interference, redcal's gains there, and smooth `curves` through those.

    No fit may see the `hidden` baselines. `autos` are those of an `AveragedSample`.
    """

    data: Snapshots
    start: ComplexArray
    curves: ReferenceGains
    hidden: BoolArray
    autos: FloatArray


class Study:
    """One stretch of a run, without a jump. Its `sample` is drawn when a term first asks for it."""

    def __init__(
        self, supply: Sampler, options: FitOptions, progress: Callable[[str], None]
    ) -> None:
        self.supply, self.options, self.progress = supply, options, progress
        self.layout, self.notes = supply.layout, list[str]()
        snapshots = np.clip(SHARE * len(supply.dates) * supply.usable.sum(), *SNAPSHOTS)
        wanted = max(SAMPLES, snapshots * self.layout.n_baselines) * options.effort
        room = (options.max_memory - INTERPRETER) / BYTES_PER_SAMPLE
        axes = supply.dates, supply.usable, supply.freqs
        self.samples = min(wanted, room)
        self.plan = plan_spectra(self.layout, *axes, self.samples)

    @cached_property
    def sample(self) -> Spectra:
        """Long means at many channels."""
        self.progress("sampling spectra")
        layout, threads, drawn = self.layout, self.options.threads, self.supply.draw(self.plan)
        data, curves = drawn.data, drawn.curves(layout, self.supply.freqs, threads)
        hidden = validation_set(layout, np.asarray(data.weights.any(axis=(1, 2))))
        first = residual_of(data, layout, drawn.start, curves, hidden, threads)
        clean, present = free_of_interference(first), np.moveaxis(first.roots > 0, 0, -1)
        kept = np.asarray(clean.any(axis=(0, 1)))
        if not kept.any():
            raise Unlearnable("no channel has whole, redundant data")
        if (present & ~clean).any():
            self._note(
                data.freqs[present.any(axis=(0, 1)) & ~kept],
                int((present & ~clean).sum()),
                int(present.sum()),
            )
        data = replace(data, weights=data.weights * clean).at_channels(np.flatnonzero(kept))
        start = np.where(first.redcal.solved, first.redcal.gains, drawn.start)[..., kept]
        return Spectra(data, start, curves, hidden, drawn.autos)

    def with_fringes(self) -> "Study":
        """The same stretch, in as many samples, but in means short enough to keep their fringes."""
        study, channels = Study(self.supply, self.options, self.progress), self.plan.channels
        count = max(int(self.samples / self.layout.n_baselines / len(channels)), 1)
        study.plan = SamplePlan(evenly_spaced(np.arange(len(self.supply.dates)), count), channels)
        return study

    def night(self, found: Instrument) -> Night:
        """That of `found`, or else one with redcal's curves."""
        if found.nights:
            return found.nights[0]
        sample, supply = self.sample, self.supply
        night = Night(supply.dates[[0, -1]], sample.curves, supply.freqs, sample.autos)
        return replace(night, shares=night.shares_in(sample.data))

    def residual(self, instrument: Instrument, gains: ReferenceGains) -> Residual:
        """What redcal leaves without the `instrument`'s terms, in the degeneracies of `gains`."""
        sample, threads = self.sample, self.options.threads
        data = without_terms(sample.data, self.layout, instrument)
        return residual_of(data, self.layout, sample.start, gains, sample.hidden, threads)

    def gain(
        self, ours: Residual, rival: Residual, *, static_apart: bool, sure: bool = True
    ) -> float:
        """The share of the `rival`'s held-out misfit that `ours` lacks, or 0 if that may be chance.

        Both are weighted by their common spectrum in delay, so that every delay has one vote and
        neither is favoured. With `static_apart`, what has no fringes has a spectrum of its own:
        a later term may yet remove it, and it must not drown the rest. A fit that has only begun
        need not be `sure`.
        """
        hidden, known = self.sample.hidden, (ours.roots > 0) & (rival.roots > 0)
        pair = ours.residual * known, rival.residual * known
        courses = steady_courses(ours.roots)[:, : None if static_apart else 0]
        spectra = ResidualCovariance.white(
            length_classes(self.layout), self.sample.data.freqs, courses
        )
        spectra = spectra.updated(*pair).updated(*pair)
        counts = np.count_nonzero(known[:, hidden], axis=(0, 2))
        own, other = (
            Score((np.abs(spectra.whiten(x)[:, hidden]) ** 2).sum(axis=(0, 2)), counts)
            for x in pair
        )
        return 1 - own.mean / other.mean if own.beats(other) or not sure else 0.0

    def verdict(self, name: str, size: str, gain: float, least: float) -> tuple[bool, str]:
        """Whether to use the term of this `name`, whose fit is of this `size`, and why.

        Unlike dishes can pass for it up to the `least` gain.
        """
        found = f"{size} removes {max(gain, 0):.0%} of the held-out misfit"
        if gain > least or self.options.switches.get(name) == "on":
            return True, f"{name}: {found}"
        return False, f"{name}: off, as a fit of {found}"

    def _note(self, lost: FloatArray, count: int, total: int) -> None:
        named = ", ".join(f"{freq / 1e6:.1f}" for freq in lost[:MOST_NAMED])
        more = f" and {len(lost) - MOST_NAMED} more channels" * (len(lost) > MOST_NAMED)
        where = f", with all of {named} MHz{more}" * bool(len(lost))
        self.notes.append(
            f"interference: set aside {count} of {total} samples of the spectra{where}"
        )
