"""The cables' echoes in a sample's gains. Left out of the frame, they would pass for coupling.

Dishes' errors and the coupling put ripples on redcal's gains too. A true echo also shows in its
antenna's autocorrelation, with the same phase, and not in those of the others.
"""

from dataclasses import replace

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, Snapshots
from hera_gencal.calibration.gains import GainSolution
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.covariance import ResidualCovariance
from hera_gencal.numerics.lowpass import low_pass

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
    curves: ReferenceGains, found: GainSolution, data: Snapshots, layout: Layout
) -> ReferenceGains:
    """`curves` with the echoes in the autos of `data`, and in the gains that redcal `found`."""
    assert data.autos is not None
    freqs, powers = data.freqs, data.autos
    live = found.solved & (curves.known > 0)[:, None, None] & (powers > 0)
    seen, counts = live.max(axis=1), live.sum(axis=1).clip(1)
    levels = np.ma.array(np.log(np.where(live, powers, 1)), mask=~live)

    def beyond(known: ReferenceGains) -> ComplexArray:
        """What is left of the log gains and of the log autos, (2, n_antennas, n_freqs)."""
        gains = known.at(freqs)[:, None]
        autos = levels - 2 * np.log(np.abs(gains))
        autos = (autos - np.ma.median(autos, axis=0)).filled(0)
        return np.sum([aligned_logs(layout, found.gains / gains, live), autos], axis=2) / counts

    longest = np.clip(0.5 / np.diff(freqs).min(), 1.01 * SHORTEST, LONGEST)  # longer ones alias
    trials = np.arange(SHORTEST, longest, 1 / (OVERSAMPLING * np.ptp(freqs)))
    trials = np.r_[trials, -trials]
    waves = np.exp(-2j * np.pi * np.outer(freqs, trials))
    shape, misfits = (len(seen), MOST_ECHOES), [ResidualCovariance.white([slice(None)], freqs)] * 2
    curves = replace(curves, echoes=np.zeros(shape, complex), echo_delays=np.zeros(shape))
    for k in range(MOST_ECHOES):
        rests = beyond(curves)
        ripples = (rests - low_pass(rests, seen, freqs)) * seen
        sizes, shown = ripples @ waves / seen.sum(axis=1, keepdims=True).clip(1)
        agreed = np.minimum(np.abs(sizes), (shown * np.exp(-1j * np.angle(sizes))).real)
        peaks, new = agreed.argmax(axis=1), agreed.max(axis=1) > FAINTEST
        if not new.any():
            break
        curves.echoes[new, k] = shown[new, peaks[new]]
        curves.echo_delays[new, k] = trials[peaks[new]]
        for _ in range(REFINEMENTS):
            rests = beyond(curves)
            misfits = [m.updated(x.T[..., None]) for m, x in zip(misfits, rests, strict=True)]
            whitenings = np.array([misfit.roots[0, 0] for misfit in misfits])
            curves = _refined(curves, rests, whitenings, seen, freqs)
    return curves


def _refined(
    curves: ReferenceGains,
    rests: ComplexArray,
    whitenings: ComplexArray,
    seen: BoolArray,
    freqs: FloatArray,
) -> ReferenceGains:
    """A Gauss-Newton step of the echoes' sizes and delays, on the gains and the autos together."""
    sizes, delays, middle, band = curves.echoes, curves.echo_delays, freqs.mean(), np.ptp(freqs)
    waves = np.exp(2j * np.pi * freqs[:, None] * delays[:, None]) * (sizes != 0)[:, None]
    turns = 2j * np.pi * (freqs - middle)[:, None] / band * waves * sizes[:, None]
    columns = np.concatenate([waves, 1j * waves, turns], axis=2) * seen[..., None]
    columns = whitenings[:, None] @ np.array([columns, 2 * columns.real])
    normal, pulls = (
        (columns.conj().mT @ x).real.sum(axis=0)
        for x in (columns, whitenings[:, None] @ rests[..., None])
    )
    normal += np.diag(np.repeat([SIZE_STEP, SIZE_STEP, TURN_STEP], MOST_ECHOES) ** -2.0)
    real, imag, lags = np.split(np.linalg.solve(normal, pulls)[..., 0], 3, axis=1)
    lags = lags.clip(-TURN_STEP, TURN_STEP) / band
    sizes = (sizes + real + 1j * imag) * np.exp(-2j * np.pi * middle * lags)
    return replace(curves, echoes=sizes, echo_delays=delays + lags)
