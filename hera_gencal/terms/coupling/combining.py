"""Several nights' couplings as one. All follow the same antennas.

A night measures r only up to one complex factor, and x's size only together with its receivers'
power. Both are matched between the nights before the mean is taken.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from hera_gencal.numerics.pooling import own_factors, pooled, pooled_errors, precision

if TYPE_CHECKING:
    from hera_gencal.terms.coupling.model import Coupling

ALIKE = 0.5  # the least correlation of two nights' x; a wrong phase slope gives about 0
SAME_VECTOR = 0.25  # of the shortest separation; distinct ones differ by over half of it
NODES_PER_DELAY = 4  # frequencies at which two sets of delays are matched
FAINT_MODES = 1e-6  # of the strongest singular value: such mixtures of delays lie outside the band


def pooled_coupling(
    couplings: Sequence["Coupling"], usable: BoolArray
) -> tuple["Coupling", BoolArray]:
    """The mean of the `couplings` that are like most others, and which those are."""
    weights = precision(np.array([each.reflection_errors for each in couplings])) * usable
    best = couplings[int(weights.sum(axis=1).argmax())]
    low, high = max(each.freqs[0] for each in couplings), min(each.freqs[-1] for each in couplings)
    nodes = np.linspace(low, high, NODES_PER_DELAY * len(best.delays))
    waves = np.exp(2j * np.pi * np.outer(best.delays, nodes))
    vectors, places = _all_vectors(couplings)

    spectra = np.zeros((len(couplings), len(vectors), len(nodes)), complex)
    trust = np.zeros((*spectra.shape[:2], 1))
    for k, (each, errors) in enumerate(zip(couplings, _errors(couplings), strict=True)):
        spectra[k, places[k]] = each.amplitudes @ np.exp(2j * np.pi * np.outer(each.delays, nodes))
        trust[k, places[k], 0] = precision(errors)
    kept = _most_alike(spectra, trust, weights.sum(axis=1))
    spectra, trust, weights = spectra[kept], trust[kept], weights[kept]

    reflections = np.array([each.reflection for each in couplings])[kept]
    factors = own_factors(reflections, weights)[:, None]
    reflection, known = pooled(reflections / factors, weights), weights.any(axis=0)
    mean = reflection[known].mean() if known.any() else 1
    spectra *= mean * factors[..., None]
    spectra /= own_factors(spectra, trust, real=True)[:, None, None]
    amplitudes = np.linalg.lstsq(waves.T, pooled(spectra, trust).T, FAINT_MODES)[0].T

    spread = None
    if all(each.amplitude_errors is not None for each in couplings):
        assert best.amplitude_errors is not None
        by_delay = np.linalg.norm(best.amplitude_errors, axis=0)
        spread = pooled_errors(trust, 1.0) * by_delay / np.linalg.norm(by_delay)
    combined = replace(
        best,
        vectors=vectors,
        amplitudes=amplitudes,
        amplitude_errors=spread,
        reflection=np.where(known, reflection / mean, 1),
        reflection_errors=pooled_errors(weights, 1.0),
        freqs=np.unique(best.freqs.clip(low, high)),
    )
    return combined, kept


def _errors(couplings: Sequence["Coupling"]) -> list[FloatArray]:
    """The error of each night's x at each separation, up to one factor for all.

    It is the same at every delay: a weight for each would favour a night whose prior had closed it.
    Where a file has none, the errors of r show how deep each night was.
    """
    stored = [each.amplitude_errors for each in couplings if each.amplitude_errors is not None]
    if len(stored) == len(couplings):
        return [np.linalg.norm(errors, axis=1) for errors in stored]
    return [np.quantile(each.reflection_errors, 0.25) / each.lengths for each in couplings]


def _all_vectors(couplings: Sequence["Coupling"]) -> tuple[FloatArray, list[IntArray]]:
    """The separations of all the nights, and the place of each night's among them."""
    vectors, places = couplings[0].vectors, []
    for each in couplings:
        distances, found = KDTree(np.vstack([vectors, -vectors])).query(each.vectors)
        new = distances > SAME_VECTOR * each.lengths.min()
        places.append(np.where(new, len(vectors) + np.cumsum(new) - 1, found % len(vectors)))
        vectors = np.vstack([vectors, each.vectors[new]])
    return vectors, places


def _most_alike(spectra: ComplexArray, trust: FloatArray, depths: FloatArray) -> BoolArray:
    """The nights like one night, which is chosen so that their `depths` add up to the most."""
    weighted = spectra * np.sqrt(trust.mean(axis=0)) * (trust > 0).all(axis=0)
    rows = weighted.reshape(len(spectra), -1)
    products, sizes = (rows @ rows.conj().T).real, np.linalg.norm(rows, axis=1)
    alike = (products > ALIKE * np.outer(sizes, sizes)) | np.eye(len(rows), dtype=bool)
    return alike[(alike @ depths).argmax()]
