"""The instrument as it serves one file: with the night of each stretch between the gains' jumps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hera_gencal.arrays import IntArray, Snapshots
from hera_gencal.errors import GencalError
from hera_gencal.gains.fitting import cable_delays
from hera_gencal.instrument.autos import mean_spectra
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.jumps import PROBE_CHANNELS, calibrates, probe_layout, probed, states_of
from hera_gencal.instrument.night import Night
from hera_gencal.instrument.sampler import AveragedSample
from hera_gencal.instrument.sampling import evenly_spaced
from hera_gencal.instrument.tonight import found_night, in_turn, stored_night
from hera_gencal.pipeline.learn.screening import Screen, Status
from hera_gencal.pipeline.reader import Reader, blank
from hera_gencal.redcal.seed.thinning import seed_channels
from hera_gencal.redcal.seed.vetting import better_start
from hera_gencal.terms.catalogue import OF_A_NIGHT

FINDING_TIMES = 4  # of a stretch. More would gain little, and lose the channels that one flags


class Tonight(NamedTuple):
    """The `instrument` on the job's layout, and what a user must be told of it."""

    instrument: Instrument
    warnings: list[str]


def for_file(
    reader: Reader, pol: str, screen: Screen, stored: Instrument, threads: int, across: bool = False
) -> Tonight:
    """`stored` for one polarization of a file. Its seed, if any, serves only to start from.

    `across` says that the cross hands are corrected too.
    """
    job, layout = reader.job, reader.job.layout
    instrument = stored.for_layout(layout)
    skies = [fit.sky.frame for fit in instrument.fits.values() if fit.sky]
    # A feed without terms still needs reference gains, for its cross hands with one that has them.
    feeds = job.stored.pols.values() if across and job.stored else [instrument]
    lasting = any(term.needs_night for feed in feeds for term in feed.terms)
    if not (lasting or instrument.needs_night or skies) or not screen.active.any():
        return Tonight(instrument, _lacking(reader, instrument))
    probe, warnings = read_probe(reader, pol, screen, np.arange(len(reader.clock.times))), []
    states, nights = states_of(probe, layout), dict[int, Night | None]()
    moved = not all(calibrates(gains, probe, layout) for gains in skies)
    for state in np.unique(states) if lasting or instrument.needs_night else ():
        times = np.flatnonzero(states == state)
        nights[state] = stored_night(instrument, probe.at_times(times), layout)
        if nights[state] is None and lasting:
            moved = True
            if (sample := read_sample(reader, pol, screen, times)) is not None:
                nights[state] = found_night(instrument, sample, layout, job.freqs, threads)
                if nights[state] is None:
                    warnings.append(_not_shown(reader, instrument, len(times)))
    if skies and (moved or states.any()):
        warnings.append("has other gains than the sky model was matched under, which is not used")
        instrument = instrument.on_another_night()
    in_order = in_turn(nights, states, reader.observation.times, layout.n_antennas)
    instrument = replace(instrument, nights=in_order)
    return Tonight(instrument, warnings + _lacking(reader, instrument))


def given_screen(reader: Reader, pol: str) -> Screen:
    """The antennas that neither the settings nor the file's given gains leave out."""
    assert reader.seed is not None
    out = reader.job.exclusions.antenna_flags(reader.observation, reader.job.layout.antennas, pol)
    out = out | (reader.seed.flags[pol] | ~reader.allowed).all(axis=(1, 2))
    return Screen(np.where(out, Status.EXCLUDED, Status.ACTIVE))


def read_probe(reader: Reader, pol: str, screen: Screen, times: IntArray) -> Snapshots:
    """The `probed` baselines at some `times`. Every file of a run has the same channels."""
    layout, data = reader.job.layout, reader.observation
    channels = evenly_spaced(np.flatnonzero(reader.allowed_channels), PROBE_CHANNELS)
    probe = data.read(probe_layout(layout), [pol], times, channels)[pol]
    flags = reader.flags(pol, times, channels) | ~screen.active[:, None, None]
    blank(probe.weights, probe_layout(layout), flags)
    if reader.job.hidden is not None:
        probe.weights[reader.job.hidden[probed(layout)]] = 0
    return replace(
        probe, clock=reader.clock[times], autos=reader.autos(pol, times, channels) * ~flags
    )


def read_sample(reader: Reader, pol: str, screen: Screen, times: IntArray) -> AveragedSample | None:
    """A few of the integrations at `times`, or None if they have no data."""
    job, every = reader.job, np.arange(len(reader.job.freqs))
    usable = reader.coverage(pol)[0][times]
    if not usable.any():
        return None
    counts = usable.sum(axis=1)
    kept = evenly_spaced(np.flatnonzero(counts >= np.median(counts[counts > 0])), FINDING_TIMES)
    times, channels = times[kept], seed_channels(usable[kept].min(axis=0))
    if not len(channels):
        return None
    data = reader.sample(pol, times, channels)
    screen.apply(data, job.layout)
    if not data.weights.any():
        return None
    gains = reader.start(pol, screen.firstcal, times, every)
    if (rough := better_start(data, job.layout, gains[..., channels])) is not None:
        gains = np.broadcast_to(rough.gains(job.freqs), gains.shape)
    live = screen.active[:, None, None] & ~reader.flags(pol, times, every)
    delays = cable_delays(gains[:, 0], live[:, 0], job.layout, job.freqs)
    autos = mean_spectra(reader.autos(pol, times, every) * live)
    return AveragedSample(data, gains[..., channels], delays, autos)


def _lacking(reader: Reader, instrument: Instrument) -> list[str]:
    """A warning for each term of a night that was asked for in vain."""
    held, asked = {term.name for term in instrument.all_terms}, reader.job.settings.switches
    return [
        f"keeps its {kind.name}: none is known for this night, and a short run cannot show it"
        for kind in OF_A_NIGHT
        if asked[kind.name] == "on" and kind.name not in held
    ]


def _not_shown(reader: Reader, instrument: Instrument, count: int) -> str:
    names = [term.name for term in instrument.terms if term.needs_night]
    data, what = reader.observation, " and ".join(names)
    for name in names:
        if reader.job.settings.switches.get(name) == "on" and 2 * count > len(data.times):
            raise GencalError(f"--{name} on cannot be met, as {data.name} does not show it")
    return (
        f"does not show the stored {what} in {count} of {len(data.times)} integrations, so it "
        "stays in them; if the array has changed, learn again"
    )
