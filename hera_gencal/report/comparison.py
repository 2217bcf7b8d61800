"""The figures of a comparison. An array of pairs has a first axis of two: redcal, then ours."""

from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import REDCAL, BeamSolution, Instrument
from hera_gencal.instrument.sampling import band_edges
from hera_gencal.io.read.seed import Seed
from hera_gencal.pipeline.calibrate.solving import Solution
from hera_gencal.pipeline.single import Solved
from hera_gencal.redcal.seed.growth import sum_rows
from hera_gencal.report.baseline import RedcalFit
from hera_gencal.report.differences import GainDifferences, gain_differences
from hera_gencal.report.interference import misfits, spectral_lines
from hera_gencal.report.leakage import Leakage, delay_power
from hera_gencal.report.short_groups import PairedMeans
from hera_gencal.report.statistics import Score, mean, median, score, without_interference

COUPLED = " + coupling"


@dataclass(frozen=True, eq=False)
class Profiles:
    """Pairs of chi-squared along each axis, NaN where there is none."""

    frequency: FloatArray
    time: FloatArray
    antenna: FloatArray


@dataclass(frozen=True)
class BandResult:
    """One polarization from `low` to `high` Hz.

    `model` is the outputs' model, and `tested` the one chosen without the hidden baselines.
    `fitted` is the pair of median chi-squared per degree of freedom. `plain` is the pair of mean
    held-out chi-squared with the `n_left_out` samples of interference in it, and no cap.
    `coupled` and `tested_coupled` say whether each of the two runs undid a coupling.
    """

    low: float
    high: float
    model: str
    tested: str
    converged: bool
    held_out: Score
    fitted: tuple[float, float]
    plain: tuple[float, float]
    n_left_out: int
    coupled: bool = False
    tested_coupled: bool = False

    @property
    def label(self) -> str:
        """All that the outputs use."""
        return self.model + COUPLED * self.coupled

    @property
    def tested_label(self) -> str:
        """All that was chosen without the hidden baselines."""
        return self.tested + COUPLED * self.tested_coupled

    @property
    def kept_redcal(self) -> bool:
        """Whether the outputs are redcal's here."""
        return self.label == REDCAL


@dataclass(frozen=True, eq=False)
class PolarizationResult:
    """`sums` (2, n_hidden) and `counts` are each hidden baseline's share of the score.

    `filled` (n, 2) lists the time and channel of each snapshot that its neighbours filled, and
    `set_aside` of each that interference has hit.
    """

    bands: tuple[BandResult, ...]
    held_out: Profiles
    fitted: Profiles
    differences: GainDifferences
    flagged: dict[int, str]
    sums: FloatArray
    counts: FloatArray
    leakage: Leakage = field(default_factory=Leakage)
    filled: IntArray = field(default_factory=lambda: np.zeros((0, 2), int))
    set_aside: IntArray = field(default_factory=lambda: np.zeros((0, 2), int))

    @property
    def score(self) -> Score:
        """The held-out score over all bands."""
        return score(self.sums, self.counts)

    @property
    def runs(self) -> list[list[BandResult]]:
        """The bands, gathered into runs of one model."""
        return [list(run) for _, run in groupby(self.bands, lambda band: band.model)]


@dataclass(frozen=True, eq=False)
class Comparison:
    """Our calibration of one file beside redcal's.

    `hidden` lists the antenna numbers of the hidden baselines, (n, 2). `redcal_source` names
    where redcal's gains came from, and `seconds` holds the run time of each stage.
    """

    name: str
    telescope: str
    antennas: IntArray
    times: FloatArray
    freqs: FloatArray
    hidden: IntArray
    beams: BeamSolution
    pols: dict[str, PolarizationResult]
    redcal_source: str
    stored_beams: bool
    seconds: dict[str, float]
    history: str

    @property
    def held_out(self) -> Score:
        """The score over all bands and polarizations."""
        parts = self.pols.values()
        return score(
            np.sum([part.sums for part in parts], axis=0),
            np.sum([part.counts for part in parts], axis=0),
        )

    def select(self, pol: str | None) -> tuple[str, PolarizationResult]:
        """The polarization of that name, or the first."""
        pol = next(iter(self.pols)) if pol is None else pol
        if pol not in self.pols:
            raise GencalError(f"no polarization {pol!r}; there are {list(self.pols)}")
        return pol, self.pols[pol]


def compare_polarization(
    pol: str, ours: Solved, trial: Solved, hidden: BoolArray, redcal: Seed, fit: RedcalFit
) -> PolarizationResult:
    """`ours` saw every baseline, and `trial` none of the `hidden` ones."""
    solution, freqs, beams = ours.pols[pol], ours.observation.freqs, ours.beams.pols[pol]
    held = np.stack([fit.held_out, trial.pols[pol].held_out])
    fitted = _shared(fit.chisq, solution.chisq)
    spans, bands, leakage = _spans(freqs, beams, trial.beams.pols[pol]), [], Leakage()
    hit = misfits(fitted, [span for span, *_ in spans])
    if fit.means is not None:
        means = PairedMeans.of(ours.layout, fit.means, solution)
        hit |= spectral_lines(means.without(hit), freqs)
        leakage = delay_power(means.without(hit), freqs)
    coupled = beams.coupling is not None, trial.beams.pols[pol].coupling is not None
    for span, model, tested in spans:
        pairs = held[..., span]
        pairs[:, np.isnan(pairs).any(axis=0)] = np.nan
        plain, n_shared = mean(pairs, axis=(1, 2, 3)), int((~np.isnan(pairs[0])).sum())
        pairs[:] = without_interference(np.where(hit[:, span], np.nan, pairs))
        kept = (REDCAL, False) in zip((model, tested), coupled, strict=True)
        if kept and np.nansum(pairs[1]) < np.nansum(pairs[0]):
            pairs[1] = pairs[0]  # where redcal was kept a loss counts, but never a gain
        result, usual = score(*_totals(pairs)), median(fitted[..., span], axis=(1, 2))
        converged = all(beams.bands[k].converged for k in set(beams.band_index(freqs[span])))
        low, high = freqs[span][[0, -1]].tolist()
        figures = result, _pair(usual), _pair(plain), n_shared - result.n_samples
        bands.append(BandResult(low, high, model, tested, converged, *figures, *coupled))

    live = solution.solved & ~redcal.flags[pol] & ~hit
    return PolarizationResult(
        tuple(bands),
        _held_out_profiles(held, ours.layout, hidden),
        _fitted_profiles(fitted, fit, solution),
        gain_differences(ours.layout, freqs, solution.gains, redcal.gains[pol], live),
        ours.flagged[pol],
        *_totals(held),
        leakage,
        np.argwhere(solution.filled),
        np.argwhere(hit),
    )


def _spans(freqs: FloatArray, ours: Instrument, trial: Instrument) -> list[tuple[slice, str, str]]:
    """Runs of channels within one band, with the model of each of two solutions."""
    labels = ([beams.bands[k].label for k in beams.band_index(freqs)] for beams in (ours, trial))
    band = np.searchsorted(band_edges(freqs)[1:-1], freqs, side="right")
    spans, start = [], 0
    for (_, model, tested), run in groupby(zip(band, *labels, strict=True)):
        stop = start + len(list(run))
        spans.append((slice(start, stop), model, tested))
        start = stop
    return spans


def _held_out_profiles(held: FloatArray, layout: Layout, hidden: BoolArray) -> Profiles:
    sums, counts = _totals(held)
    table, ends = np.vstack([sums, counts]).T, (layout.ant1[hidden], layout.ant2[hidden])
    totals = np.add(*(sum_rows(table, end, layout.n_antennas) for end in ends)).T
    by_antenna = totals[:2] / np.where(totals[2] > 0, totals[2], np.nan)
    return Profiles(mean(held, axis=(1, 2)), mean(held, axis=(1, 3)), by_antenna)


def _fitted_profiles(fitted: FloatArray, fit: RedcalFit, solution: Solution) -> Profiles:
    by_antenna = median(_shared(fit.antenna_chisq, solution.antenna_chisq), axis=(2, 3))
    return Profiles(median(fitted, axis=1), median(fitted, axis=2), by_antenna)


def _shared(redcal: FloatArray, ours: FloatArray) -> FloatArray:
    return np.where((redcal > 0) & (ours > 0), [redcal, ours], np.nan)


def _totals(pairs: FloatArray) -> tuple[FloatArray, FloatArray]:
    return np.nansum(pairs, axis=(2, 3), dtype=float), (~np.isnan(pairs[0])).sum(axis=(1, 2))


def _pair(values: FloatArray) -> tuple[float, float]:
    return float(values[0]), float(values[1])
