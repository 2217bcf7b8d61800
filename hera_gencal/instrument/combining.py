"""One instrument from several nights'."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import combinations

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray, IntArray
from hera_gencal.errors import GencalError
from hera_gencal.instrument.changes import Change, Series, find_changes, since
from hera_gencal.instrument.instrument import SAME_PLACE, BeamSolution, Instrument, Learned
from hera_gencal.terms.beams.term import unconstrained_errors
from hera_gencal.terms.catalogue import OF_THE_INSTRUMENT
from hera_gencal.version import __version__

logger = logging.getLogger(__name__)

SAME_BAND = 0.05  # of its width: room for a few more channels flagged at either end
J2000 = 2451545.0  # the Julian date of noon on 1 January 2000


@dataclass(frozen=True, eq=False)
class Season:
    """The combined `solution`, and the nights behind it, in order of time.

    `dates` are Julian, and NaN for a file that has none. `series` and `changes` count nights by
    `names`, and antennas by `antennas`.
    """

    solution: BeamSolution
    names: list[str]
    dates: FloatArray
    antennas: IntArray
    series: list[Series]
    changes: list[Change]

    def describe(self, change: Change) -> str:
        """A change in words."""
        return _describe(change, self.antennas, self.names, self.dates)


def combine(solutions: Mapping[str, BeamSolution]) -> Season:
    """Weight the named `solutions` by their precision, without the nights before a dish changed."""
    dates = {name: _date(solution) for name, solution in solutions.items()}
    if undated := [name for name in solutions if np.isnan(dates[name])]:
        logger.warning("no date in %s: the nights are taken in the order given", ", ".join(undated))
    names = list(solutions) if undated else sorted(solutions, key=dates.__getitem__)
    everything = [(name, each) for name in names for each in solutions[name].pols.values()]
    antennas, positions = _whole_array(everything)

    pols = dict.fromkeys(pol for name in names for pol in solutions[name].pols)
    nights = {
        pol: {name: solutions[name].pols[pol] for name in names if pol in solutions[name].pols}
        for pol in pols
    }
    for own in nights.values():
        _check_nights(own)
    series = [each for pol, own in nights.items() for each in _series(pol, own, names, antennas)]
    changes, in_order = find_changes(series), np.array([dates[name] for name in names])
    current = dict(zip(names, since(changes, len(names), len(antennas)), strict=True))
    said = [f"changed: {_describe(change, antennas, names, in_order)}" for change in changes]
    combined = {
        pol: _combined(own, current, antennas, positions, said) for pol, own in nights.items()
    }
    history = [f"Combined by hera_gencal {__version__}, from:", *(f"  {name}" for name in names)]
    history += [f"{pol} {line}" for pol, each in combined.items() for line in each.decisions]
    solution = BeamSolution(combined, {"combined": names}, "\n".join([*history, ""]))
    return Season(solution, names, in_order, antennas, series, changes)


def calendar_date(date: float) -> datetime:
    """A Julian `date` in UTC."""
    return datetime(2000, 1, 1, 12) + timedelta(date - J2000)


def _combined(
    nights: Mapping[str, Instrument],
    current: Mapping[str, BoolArray],
    antennas: IntArray,
    positions: FloatArray,
    changes: Sequence[str],
) -> Instrument:
    """One polarization's instrument. It has no night of its own: each user finds that afresh."""
    usable = {name: _live(each, antennas) & current[name] for name, each in nights.items()}
    terms, decisions = [], []
    for kind in OF_THE_INSTRUMENT:
        own = {
            name: term.on_another_night().for_antennas(each.rows(antennas))
            for name, each in nights.items()
            if (term := each.term(kind)) is not None
        }
        if own:
            term, left_out = kind.combined(own, usable)
            left_out = {name: "it has none" for name in nights if name not in own} | left_out
            terms.append(term)
            decisions.append(f"{kind.name}: {len(nights) - len(left_out)} of {len(nights)} files")
            decisions += [f"{kind.name}: not {name}, as {why}" for name, why in left_out.items()]
    learned, known = None, [each.learned for each in nights.values() if each.learned is not None]
    if len(known) == len(nights):
        span = np.array([min(each.span[0] for each in known), max(each.span[1] for each in known)])
        ratios = [each.held_out for each in known if each.held_out is not None]
        learned = Learned(span, np.any(list(usable.values()), axis=0), max(ratios, default=None))
    return Instrument(antennas, positions, tuple(terms), (), (*decisions, *changes), learned)


def _series(
    pol: str, nights: Mapping[str, Instrument], names: Sequence[str], antennas: IntArray
) -> list[Series]:
    found: dict[str, Series] = {}
    for name, instrument in nights.items():
        rows, live = instrument.rows(antennas), _live(instrument, antennas)
        for term in instrument.terms:
            for quantity, (values, errors) in term.by_antenna().items():
                empty = np.zeros((len(names), len(antennas), values.shape[1]))
                series = found.setdefault(quantity, Series(pol, quantity, empty, empty + np.inf))
                where = names.index(name), live
                series.values[where], series.errors[where] = values[rows[live]], errors[rows[live]]
    return list(found.values())


def _live(instrument: Instrument, antennas: IntArray) -> BoolArray:
    """Which of `antennas` had data. In a file that does not say, those that have a read-out."""
    live = instrument.readout_errors[:, 0] != unconstrained_errors(instrument.fiducial)[0]
    if instrument.learned is not None:
        live = instrument.learned.live
    return np.r_[live, False][instrument.rows(antennas)]


def _date(solution: BeamSolution) -> float:
    known = (each.learned for each in solution.pols.values() if each.learned is not None)
    return next((float(learned.span.mean()) for learned in known), np.nan)


def _whole_array(instruments: Sequence[tuple[str, Instrument]]) -> tuple[IntArray, FloatArray]:
    """Every antenna, and its place about the first instrument's origin."""
    (first, start), *waiting = instruments
    places = dict(zip(start.antennas.tolist(), start.positions, strict=True))
    while waiting:
        waiting.sort(key=lambda item: np.isin(item[1].antennas, list(places)).sum())
        name, each = waiting.pop()
        shared = np.isin(each.antennas, list(places))
        if shared.sum() < 2:
            raise GencalError(f"{name} is another array's than {first}: they share no baseline")
        moves = each.positions[shared] - [places[number] for number in each.antennas[shared]]
        origin = np.median(moves, axis=0)
        if (distances := np.hypot(*(moves - origin).T[:2])).max() > SAME_PLACE:
            raise GencalError(
                f"{name} is another array's than {first}: its antenna "
                f"{each.antennas[shared][distances.argmax()]} stands {distances.max():.1f} m away"
            )
        places = dict(zip(each.antennas.tolist(), each.positions - origin, strict=True)) | places
    return np.array(sorted(places)), np.array([places[number] for number in sorted(places)])


def _check_nights(nights: Mapping[str, Instrument]) -> None:
    """Refuse two bands, and one night twice."""
    for (name, one), (other_name, other) in combinations(nights.items(), 2):
        bands = np.array([[each.bands[0].low, each.bands[-1].high] for each in (one, other)])
        if np.ptp(bands, axis=0).max() > SAME_BAND * np.ptp(bands, axis=1).min():
            ours, theirs = (f"{low:.1f} to {high:.1f} MHz" for low, high in bands / 1e6)
            raise GencalError(f"{other_name} is of another band than {name}: {theirs}, not {ours}")
        if one.learned is not None and other.learned is not None:
            (start, end), (other_start, other_end) = one.learned.span, other.learned.span
            if start <= other_end and other_start <= end:
                raise GencalError(
                    f"{name} and {other_name} overlap in time, so their data would count twice"
                )
        elif one.readout.any() and np.array_equal(one.readout, other.readout):
            raise GencalError(f"{name} and {other_name} hold the same beams")


def _describe(change: Change, antennas: IntArray, names: Sequence[str], dates: FloatArray) -> str:
    night, step = names[change.night], ", ".join(f"{part:+.3f}" for part in change.step)
    if np.isfinite(date := dates[change.night]):
        night += f" (JD {date:.1f}, {calendar_date(date):%Y-%m-%d})"
    return (
        f"antenna {antennas[change.row]}, first in {night}: {change.pol} {change.quantity} "
        f"by {step}, at {change.sigmas:.1f} sigma"
    )
