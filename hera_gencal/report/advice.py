"""What to do next, given a comparison."""

import math

import numpy as np

from hera_gencal.instrument.instrument import REDCAL, Instrument
from hera_gencal.report.comparison import Comparison, PolarizationResult
from hera_gencal.report.statistics import median
from hera_gencal.report.verdict import figure, leaks_more, outcome

BAD_ANTENNA = 3.0  # times the median antenna's chi-squared, as HERA's pipelines call 3 bad
CLEAR_GAIN = 0.1  # the loss of a smaller gain is no reason to learn a night again


def advice(comparison: Comparison) -> list[str]:
    """Sentences, the most pressing first."""
    steps = [step for pol in comparison.pols if (step := _learn_again(comparison, pol))]
    if not steps:
        steps = _what_to_use(comparison)
    if any(len(part.set_aside) for part in comparison.pols.values()):
        steps.append(
            "Flag what was set aside before you make delay spectra, as it is still in the "
            "outputs. --a_priori_ex_ants_yaml takes ranges of frequency."
        )
    for pol, part in comparison.pols.items():
        left = part.fitted.antenna[1]
        if len(bad := comparison.antennas[left > BAD_ANTENNA * median(left)]):
            steps.append(
                f"Inspect these antennas in {pol}, or drop them with --ex_ants: "
                f"{', '.join(map(str, bad))}. Their chi-squared is over {BAD_ANTENNA:g} times the "
                "median antenna's."
            )
    return steps


def expected_ratio(beams: Instrument, part: PolarizationResult) -> float:
    """The held-out ratio if stored `beams` did as well here as on their own night, or NaN.

    There they removed some share of redcal's misfit. Here the data may be noisier, so that share
    is asked only of what redcal leaves above the noise.
    """
    noise = np.minimum(1 / median(part.fitted.frequency[0]), 1)
    return float(1 - (1 - _own_ratio(beams)) * (1 - noise))


def _own_ratio(beams: Instrument) -> float:
    """The held-out ratio on their own night. Older files have it for the beams alone."""
    if beams.learned is not None and beams.learned.held_out is not None:
        return beams.learned.held_out
    tried = ((band.label, {t.label: t.held_out for t in band.trials}) for band in beams.bands)
    ratios = [each[label] / each[REDCAL] for label, each in tried if {label, REDCAL} <= set(each)]
    return max(ratios, default=math.nan)


def is_stale(comparison: Comparison, pol: str) -> bool:
    """Whether stored beams lose to redcal, or keep under half of their gain, in logarithms."""
    part = comparison.pols[pol]
    if not comparison.stored_beams or all(band.kept_redcal for band in part.bands):
        return False
    found, expected = part.score, expected_ratio(comparison.beams.pols[pol], part)
    halved = found.low > expected and found.ratio**2 > expected
    return found.outcome == "worse" or (halved and expected < 1 - CLEAR_GAIN)


def _learn_again(comparison: Comparison, pol: str) -> str:
    if not is_stale(comparison, pol):
        return ""
    part = comparison.pols[pol]
    found, expected = part.score, expected_ratio(comparison.beams.pols[pol], part)
    then = "" if math.isnan(expected) else f", where their own night promised {figure(expected)}"
    return (
        f"Learn again, by a run of this night without --beams: in {pol} the stored beams leave "
        f"{figure(found.ratio)} of redcal's held-out chi-squared{then}."
    )


def _what_to_use(comparison: Comparison) -> list[str]:
    found = outcome(comparison)
    if found == "worse" or leaks_more(comparison):
        return ["Keep redcal's calibration for these data."]
    if found == "better":
        how = "with these stored beams" if comparison.stored_beams else "in one run"
        return [f"Calibrate the whole night {how}, smooth the gains, and give them to apply."]
    if found == "untested" or comparison.stored_beams:
        return []
    return [
        "One file may be too little to learn from. Run several hours together, and compare "
        "another file with --beams."
    ]
