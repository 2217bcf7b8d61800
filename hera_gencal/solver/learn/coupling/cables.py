"""The cables' echoes in a sample's gains. Left out of the frame, they would pass for coupling."""

from dataclasses import replace

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.layout import Layout
from hera_gencal.models.frame import GainCurves
from hera_gencal.numerics.lowpass import low_pass
from hera_gencal.solver.apply.gains import GainSolution
from hera_gencal.solver.learn.coupling.misfit import Misfit

# Seconds. Below, the dishes' errors rule the gains; HERA's longest cables echo at about 1300 ns.
SHORTEST, LONGEST = 130e-9, 1600e-9
OVERSAMPLING = 6  # of the delays, which starts a refinement well inside its linear range
MOST_ECHOES = 3  # in one antenna: HERA's have two lengths of cable, and some a faulty joint
FAINTEST = 0.002  # in log gain; dishes' errors and the coupling alone stay under this
REFINEMENTS = 3  # each leaves about the degeneracies' share of the error, a twentieth
# How far one refinement may move an echo's size, and its delay in turns across the band. Without
# these, two echoes at one delay would grow against each other.
SIZE_STEP, TURN_STEP = 0.003, 0.2


def with_echoes(
    curves: GainCurves, found: GainSolution, data: Snapshots, layout: Layout
) -> GainCurves:
    """`curves` with the echoes in the gains that redcal `found` for `data`.

    Dishes' errors and the coupling put ripples on those gains too. A true echo also shows in its
    antenna's autocorrelation, and not in those of the others.
    """
    assert data.autos is not None
    freqs, live = data.freqs, found.solved & (curves.known > 0)[:, None, None]
    seen, powers = live.max(axis=1), np.ma.log(data.autos)
    powers = (powers - np.ma.median(powers, axis=0)).mean(axis=1)
    trials = np.arange(SHORTEST, LONGEST, 1 / (OVERSAMPLING * np.ptp(freqs)))
    trials = np.r_[trials, -trials]
    waves = np.exp(-2j * np.pi * np.outer(freqs, trials))

    def spectrum(values: ComplexArray, known: BoolArray) -> ComplexArray:
        ripples = (values - low_pass(values, known, freqs)) * known
        return ripples @ waves / known.sum(axis=1, keepdims=True).clip(1)

    def beyond(known: GainCurves) -> ComplexArray:
        logs = aligned_logs(layout, found.gains / known.at(freqs)[:, None], live)
        return logs.sum(axis=1) / live.sum(axis=1).clip(1)

    shown = np.abs(spectrum(powers.filled(0) + 0j, ~np.ma.getmaskarray(powers))) > FAINTEST
    shape, misfit = (len(seen), MOST_ECHOES), Misfit.white([slice(None)], freqs)
    curves = replace(curves, echoes=np.zeros(shape, complex), echo_delays=np.zeros(shape))
    for k in range(MOST_ECHOES):
        sizes = spectrum(beyond(curves), seen) * shown
        peaks = np.abs(sizes).argmax(axis=1)
        sizes = sizes[range(len(peaks)), peaks]
        new = np.abs(sizes) > FAINTEST
        if not new.any():
            break
        curves.echoes[new, k], curves.echo_delays[new, k] = sizes[new], trials[peaks[new]]
        for _ in range(REFINEMENTS):
            misfit = misfit.updated((rest := beyond(curves)).T[..., None])
            curves = _refined(curves, rest, seen, misfit.roots[0, 0], freqs)
    return curves


def _refined(
    curves: GainCurves,
    rest: ComplexArray,
    seen: BoolArray,
    whitening: ComplexArray,
    freqs: FloatArray,
) -> GainCurves:
    """A Gauss-Newton step of the echoes' sizes and delays, toward the log gains `rest`."""
    sizes, delays, middle, band = curves.echoes, curves.echo_delays, freqs.mean(), np.ptp(freqs)
    waves = np.exp(2j * np.pi * freqs[:, None] * delays[:, None]) * (sizes != 0)[:, None]
    turns = 2j * np.pi * (freqs - middle)[:, None] / band * waves * sizes[:, None]
    columns = whitening @ (np.concatenate([waves, 1j * waves, turns], axis=2) * seen[..., None])
    normal, pulls = ((columns.conj().mT @ x).real for x in (columns, whitening @ rest[..., None]))
    normal += np.diag(np.repeat([SIZE_STEP, SIZE_STEP, TURN_STEP], MOST_ECHOES) ** -2.0)
    real, imag, lags = np.split(np.linalg.solve(normal, pulls)[..., 0], 3, axis=1)
    lags = lags.clip(-TURN_STEP, TURN_STEP) / band
    sizes = (sizes + real + 1j * imag) * np.exp(-2j * np.pi * middle * lags)
    return replace(curves, echoes=sizes, echo_delays=delays + lags)
