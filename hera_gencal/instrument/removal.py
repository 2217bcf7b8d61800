"""Data as the gain solve wants them: with the instrument's terms taken out."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from hera_gencal.arrays import Snapshots
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.night import times_of
from hera_gencal.terms.catalogue import OF_THE_INSTRUMENT


def without_terms(
    data: Snapshots, layout: Layout, instrument: Instrument | None, overwrite: bool = False
) -> Snapshots:
    """The raw `data` less the terms that need a night: a copy, unless it may `overwrite`."""
    if instrument is None or not instrument.needs_night:
        return data
    if not overwrite:
        data = replace(data, vis=data.vis.copy())
    assert data.clock is not None
    instrument = instrument.for_layout(layout)
    for night, times in times_of(instrument.nights, data.clock.times):
        for term in (*night.terms, *instrument.terms):
            term.remove(data.at_times(times), layout, night)
    return data


def remove_across(hands: Sequence[Snapshots], layout: Layout, feeds: Sequence[Instrument]) -> None:
    """Take the terms of two `feeds` out of their two raw cross `hands`, in place."""
    assert hands[0].clock is not None
    dates, feeds = hands[0].clock.times, [feed.for_layout(layout) for feed in feeds]
    for (first, early), (second, late) in product(*(times_of(x.nights, dates) for x in feeds)):
        times = slice(max(early.start, late.start), min(early.stop, late.stop))
        if times.stop > times.start:
            parts = [hand.at_times(times) for hand in hands]
            for kind in OF_THE_INSTRUMENT:
                if any(terms := [feed.term(kind) for feed in feeds]):
                    kind.remove_across(terms, parts, layout, (first, second))
