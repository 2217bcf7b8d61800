"""Find the cable reflections in redcal's gains, once the other terms are out of the data."""

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.gains.echoes import find_echoes
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.instrument.study import Study, Unlearnable
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.legendre import legendre_basis
from hera_gencal.redcal.seed.growth import antenna_sums
from hera_gencal.terms.reflections.model import Reflections, shown_in

# Seconds. Smoothing over 10 MHz keeps what is earlier, and redcal's own errors lie there.
EARLIEST = 150e-9
SPARE_TERMS = 4  # beyond the two for each turn of that delay, so that little spills over
MOST_ECHOES = 12  # for an antenna; further ones are under the noise of a night
AGREEMENT = 4.0  # an echo over half the difference of its halves; redcal's errors change more


def learn_reflections(study: Study, found: Instrument) -> Instrument:
    """`found` with the echoes that both halves of the night, and the autocorrelations, show."""
    layout, channels = study.layout, study.supply.freqs
    n_terms = round(2 * EARLIEST * np.ptp(channels[study.plan.channels])) + SPARE_TERMS
    if len(study.plan.channels) < 2 * n_terms or len(study.plan.times) < 2:
        raise Unlearnable("they need two times, and channels that resolve 300 ns")
    study.progress("cable reflections")
    data, curves = study.sample.data, study.night(found).gains
    assert data.clock is not None
    left, freqs = study.residual(found, curves), data.freqs
    live = left.redcal.solved & (curves.known > 0)[:, None, None]
    logs = aligned_logs(layout, left.redcal.gains / curves.grid(data.clock.times, freqs), live)
    power = np.moveaxis(np.abs(left.model * left.roots) ** 2, 0, -1)
    power = live * antenna_sums(layout, power)
    # A weight that changed from channel to channel would spread redcal's errors to high delay.
    weights = (power > 0) * ratio(power.sum(axis=2), (power > 0).sum(axis=2))[..., None]
    terms, known = legendre_basis(freqs, freqs[[0, -1]], n_terms), np.asarray(live.any(axis=1))

    def measured(values: ComplexArray) -> ComplexArray:
        return aligned_logs(layout, np.exp(values), known)

    def mean(times: slice) -> tuple[ComplexArray, FloatArray]:
        total = weights[:, times].sum(axis=1)
        return ratio((weights * logs)[:, times].sum(axis=1), total), total

    spacing, half = float(np.median(np.diff(channels))), logs.shape[1] // 2
    sizes, delays = find_echoes(*mean(slice(None)), freqs, terms, measured, spacing, MOST_ECHOES)
    (early, first), (late, second) = mean(slice(half)), mean(slice(half, None))
    both = (first > 0) & (second > 0)
    change = (early - late) / 2 * both
    change -= (change @ np.linalg.pinv(terms).T) @ terms.T
    waves = np.exp(-2j * np.pi * delays[..., None] * freqs) * both[:, None]
    doubt = np.abs(ratio((waves * change[:, None]).sum(axis=2), both.sum(axis=1, keepdims=True)))
    sizes = sizes * (np.abs(delays) > EARLIEST) * (np.abs(sizes) > AGREEMENT * doubt)
    for own, delay in zip(sizes.T, delays.T, strict=True):
        echoes = own[:, None] * np.exp(2j * np.pi * np.outer(delay, channels))
        overlap, power = shown_in(study.sample.autos[:, None], echoes, channels)
        own *= np.abs(overlap - power) < power / 2
    if not sizes.any():
        return found.noting("reflections: none shows alike in the gains and the autocorrelations")
    term = Reflections(sizes, delays)
    return found.with_term(term).noting(*term.describe())
