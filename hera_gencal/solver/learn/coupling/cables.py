"""The cables' echoes in a sample's gains. Left out of the frame, they would pass for coupling."""

from dataclasses import replace

import numpy as np

from hera_gencal.arrays import FloatArray, Snapshots
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.layout import Layout
from hera_gencal.models.frame import GainCurves, echo_logs
from hera_gencal.models.legendre import legendre_basis
from hera_gencal.numerics.lowpass import low_pass
from hera_gencal.solver.apply.gains import GainSolution

# Seconds. Below, the dishes' errors rule the gains; HERA's longest cables echo at about 1300 ns.
SHORTEST, LONGEST = 130e-9, 1600e-9
OVERSAMPLING = 24  # of the delays, which leaves at most 4% of an echo
MOST_ECHOES = 3  # in one antenna: HERA's have two lengths of cable, and some a faulty joint
FAINTEST = 0.002  # in log gain; dishes' errors and the coupling alone stay under this


def with_echoes(
    curves: GainCurves, found: GainSolution, data: Snapshots, layout: Layout
) -> GainCurves:
    """`curves` with the echoes in the gains that redcal `found` for `data`.

    Dishes' errors and the coupling put ripples on those gains too. A true echo also shows in its
    antenna's autocorrelation, and not in those of the others.
    """
    assert data.autos is not None
    freqs, live = data.freqs, found.solved & (curves.known > 0)[:, None, None]
    logs = aligned_logs(layout, found.gains / curves.at(freqs)[:, None], live)
    static = np.ma.array(logs, mask=~live).mean(axis=1)
    powers = np.ma.log(data.autos)
    powers = (powers - np.ma.median(powers, axis=0)).mean(axis=1)
    trials = np.arange(SHORTEST, LONGEST, 1 / (OVERSAMPLING * np.ptp(freqs)))
    trials = np.r_[trials, -trials]
    waves = np.exp(2j * np.pi * np.outer(freqs, trials))

    def spectrum(rows: np.ma.MaskedArray) -> FloatArray:
        known, values = ~np.ma.getmaskarray(rows), rows.filled(0) + 0j
        ripples = (values - low_pass(values, known, freqs)) * known
        return np.abs(ripples @ waves.conj()) / known.sum(axis=1, keepdims=True).clip(1)

    smooth = legendre_basis(freqs, curves.span, curves.terms.shape[1] + 2)
    seen, shown = ~np.ma.getmaskarray(static), spectrum(powers) > FAINTEST
    echoes, delays = np.zeros((len(seen), MOST_ECHOES), complex), np.zeros((len(seen), MOST_ECHOES))
    for k in range(MOST_ECHOES):
        rest = static - echo_logs(echoes, delays, freqs)
        sizes = spectrum(rest) * shown * (echoes[:, :k] != 0).all(axis=1, keepdims=True)
        for i in np.flatnonzero(sizes.max(axis=1) > FAINTEST):
            delays[i, k] = trials[sizes[i].argmax()]
            columns = np.hstack([np.exp(2j * np.pi * np.outer(freqs, delays[i, : k + 1])), smooth])
            terms = np.linalg.lstsq(columns[seen[i]], static[i].compressed())[0]
            echoes[i, : k + 1] = terms[: k + 1]
        if not echoes[:, k].any():
            break
    return replace(curves, echoes=echoes, echo_delays=delays)
