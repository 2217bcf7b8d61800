"""A first guess at the coupling, and the phase slope that it needs.

Its largest term is an autocorrelation, (x + conj(x)) S, in every group's mean. That term is real,
stays while the sky's fringes turn, and follows one law over all groups. The guess only starts the
fit, which never looks at the groups' means again.
"""

from itertools import product

import numpy as np
from scipy.optimize import minimize

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray
from hera_gencal.gains.fitting import lattice_places, with_true_slope
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.numerics.legendre import legendre_basis
from hera_gencal.terms.coupling.fit.law import law_features

RIDGE = 0.01  # of the strongest term's information: what the groups hardly measure stays small


def first_guess(
    shares: ComplexArray, curves: ReferenceGains, layout: Layout, freqs: FloatArray
) -> tuple[ReferenceGains, ComplexArray]:
    """`curves` with the true slope, and x (vector, channel) without its path's phase and fall-off.

    `shares` (n_groups, n_freqs) is each group's mean over time, over `curves`, as a fraction of the
    sky's part of the autocorrelations.
    """
    sizes = np.mean(np.abs(shares) ** 2, axis=0) + 1e-30
    # The term falls as 1 / distance and ripples with its delay. The sky's mean does neither.
    nearness = 1 / np.sum(layout.group_vectors**2, axis=1, keepdims=True)
    smooth = np.linalg.qr(legendre_basis(freqs, curves.span, curves.terms.shape[1]))[0]
    ripples = shares - shares @ smooth @ smooth.T
    sloped = with_true_slope(curves, nearness * ripples**2 / sizes, layout, freqs, power=2)
    core, first = core_of(layout), layout.group_start[:-1]
    vectors, features = core.layout.group_vectors, law_features(core.layout.group_vectors)
    lengths = np.hypot(*vectors.T)
    paths = np.exp(2j * np.pi * np.outer(lengths, freqs) / SPEED_OF_LIGHT)
    waves = 2 * paths.T[..., None] * features * (lengths.min() / lengths)[:, None]
    design = np.concatenate([waves.real, -waves.imag], axis=-1)
    normal = design.mT @ design
    inverse = np.linalg.solve(normal + RIDGE * normal.max() * np.eye(normal.shape[1]), design.mT)

    def real_part(values: ComplexArray, trial: ReferenceGains) -> FloatArray:
        turns = curves.at(freqs) / trial.at(freqs)
        values = values * turns[layout.ant1[first]] * turns[layout.ant2[first]].conj()
        return values[core.groups].real.T[..., None]

    def explained(trial: ReferenceGains) -> float:
        values = real_part(ripples, trial)
        return float(np.mean(values * (design @ (inverse @ values)) / sizes[:, None, None]))

    # A square cannot tell a slope from one that flips the sign of every other antenna.
    flips = [np.zeros(layout.n_antennas)]
    if layout.lattice is not None:
        steps = lattice_places(layout) @ np.linalg.inv(layout.lattice.basis)
        flips = [np.pi * layout.lattice.subdivision * steps @ k for k in product((0, 1), repeat=2)]
    trials = [curves, *(sloped.moved(1j * flip[:, None]) for flip in flips)]
    best, places = max(trials, key=explained), lattice_places(layout)

    def tilted(slopes: FloatArray) -> ReferenceGains:
        return best.moved(1j * places / np.abs(places).max() @ slopes.reshape(2, 2))

    # What is left of the sky pulls the slope that makes the squares real. The law is less misled.
    true = tilted(minimize(lambda slopes: -explained(tilted(slopes)), np.zeros(4), tol=1e-4).x)
    law = [1, 1j] @ (inverse @ real_part(shares, true)).reshape(len(freqs), 2, -1)
    return true, features @ law.T
