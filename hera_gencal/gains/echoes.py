"""Find the ripples that cable reflections put on the gains.

An echo belongs to one antenna and one delay. So the directions that the data measure are enough to
find it, and it then tells its own part in the directions that they do not.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.gains.reference import echo_logs

MAX_ECHOES = 6
OVERSAMPLING = 4
SIGNIFICANCE = 7.0  # noise alone gives one antenna in about 400 an echo
LEAKAGE = 0.05  # of the array's strongest peak: a weaker one may be its image, and must wait
REFINEMENTS = 4


def fit_echoes(
    logs: ComplexArray,
    weights: FloatArray,
    freqs: FloatArray,
    terms: FloatArray,
    measured: Callable[[ComplexArray], ComplexArray],
) -> ComplexArray:
    """The echoes in `logs` (n_antennas, n_freqs), with the change that they make to a polynomial.

    `weights` are inverse variances, `terms` (n_freqs, n) the polynomial's, and `measured` takes
    from log gains what the data do not determine.
    """
    spacing = float(np.median(np.diff(freqs)))
    found = find_echoes(logs, weights, freqs, terms, measured, spacing, MAX_ECHOES)
    model = np.zeros_like(logs) + echo_logs(*found, freqs)
    return model + _polynomials(weights, terms)(logs - model)


def find_echoes(
    logs: ComplexArray,
    weights: FloatArray,
    freqs: FloatArray,
    terms: FloatArray,
    measured: Callable[[ComplexArray], ComplexArray],
    spacing: float,
    most: int,
) -> tuple[ComplexArray, FloatArray]:
    """The sizes and delays (n_antennas, n) of the echoes of `fit_echoes`, strongest first.

    `freqs` may be any of a run of channels with this `spacing`.
    """
    places, polynomial = (freqs - freqs[0]) / spacing, _polynomials(weights, terms)
    total = np.maximum(weights.sum(axis=1), 1e-300)
    offsets = places - (weights @ places / total)[:, None]
    spread = np.maximum((weights * offsets**2).sum(axis=1), 1e-300)

    def misfit() -> ComplexArray:
        rest = measured(logs - model)
        return weights * (rest - polynomial(rest))

    model = np.zeros_like(logs)
    echoes: list[tuple[ComplexArray, FloatArray, FloatArray]] = []
    while len(echoes) < most:
        rates, found = _peaks(misfit() / np.sqrt(total)[:, None], places)
        if not found.any():
            break
        echoes.append((np.zeros(len(logs), complex), rates, found))
        for sizes, rates, found in echoes[::-1] * REFINEMENTS:
            wave = np.exp(1j * rates[:, None] * offsets)
            pull = misfit() * wave.conj() * found[:, None]
            model -= sizes[:, None] * wave
            sizes += pull.sum(axis=1) / total
            turn = ((pull * offsets).sum(axis=1) * sizes.conj()).imag / spread
            turn /= np.maximum(np.abs(sizes) ** 2, 1e-30)
            rates += np.clip(turn, -1 / places[-1], 1 / places[-1])
            model += sizes[:, None] * np.exp(1j * rates[:, None] * offsets)
    sizes, rates = (np.reshape([x[k] for x in echoes], (-1, len(logs))).T for k in (0, 1))
    origins = offsets[:, :1] - freqs[0] / spacing
    return sizes * np.exp(1j * rates * origins), rates / (2 * np.pi * spacing)


def _polynomials(weights: FloatArray, terms: FloatArray) -> Callable[[ComplexArray], ComplexArray]:
    """The function that gives each row's weighted fit by the `terms`."""
    normal = np.einsum("nf,ft,fu->ntu", weights, terms, terms, optimize=True)
    inverse = np.linalg.pinv(normal, hermitian=True)
    return lambda values: np.einsum("ntu,nu->nt", inverse, (weights * values) @ terms) @ terms.T


def _peaks(values: ComplexArray, places: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each row's strongest ripple, in radians a channel, and whether it stands out from the noise,
    which has a power of 1, and from the row's other ripples."""
    grid = np.zeros((len(values), fft.next_fast_len(OVERSAMPLING * round(places[-1] + 1))), "c8")
    grid[:, places.round().astype(int)] = values
    power = np.abs(fft.fft(grid, overwrite_x=True)) ** 2
    level, peak = np.maximum(np.median(power, axis=1) / np.log(2), 1), power.max(axis=1)
    found = peak > level * (np.log(len(places)) + SIGNIFICANCE)
    sizes = peak / level * found
    rates = 2 * np.pi * fft.fftfreq(power.shape[1])[power.argmax(axis=1)]
    return rates, found & (sizes >= LEAKAGE * sizes.max())
