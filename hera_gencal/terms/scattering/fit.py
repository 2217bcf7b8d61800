"""Regress what the other terms leave on the cells of each neighbour's patterns.

As with the coupling, only what differs within a group is used, weighted by its own spectrum in
delay. Arrays of samples are (channel, baseline, time), as in a `Residual`.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from hera_gencal.arrays import SPEED_OF_LIGHT, BoolArray, ComplexArray, FloatArray
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.covariance import ResidualCovariance, length_classes, steady_courses
from hera_gencal.instrument.residual import Residual
from hera_gencal.numerics.iterative import conjugate_gradients, ratio, single_dot
from hera_gencal.terms.coupling.fit.curvature import N_PROBES
from hera_gencal.terms.coupling.fit.fit import COHERENCE, INNER_TOLERANCE
from hera_gencal.terms.coupling.fit.law import TYPICAL_COUPLING, TYPICAL_FREE, width_factor
from hera_gencal.terms.coupling.fit.unknowns import PROMPT, RINGING
from hera_gencal.terms.scattering.cells import N_PATTERNS, cell_matrices, cell_rows
from hera_gencal.terms.scattering.model import Scattering, scattered


class ScatteringFit:
    """The amplitudes of `term`, from the core's part of `left` without its `hidden` baselines.

    Their prior falls as 1 / distance, and has a learned width for each pattern and delay.
    """

    def __init__(
        self,
        term: Scattering,
        left: Residual,
        cells: ComplexArray,
        hidden: BoolArray,
        layout: Layout,
        freqs: FloatArray,
    ) -> None:
        core = core_of(layout)
        self.term, self.first, self._cells, self._freqs = term, left, cells, freqs
        self._layout, self._rows = core.layout, core.baselines
        self._data, self._roots = left.residual[:, self._rows], left.roots[:, self._rows]
        self._shown = ~hidden[self._rows, None]
        self._pairs, self._places = term.pairs(core.layout), cell_rows(core.layout)
        entries = (
            np.ones(self._pairs.size, np.float32),
            (self._pairs.ravel(), range(self._pairs.size)),
        )
        self._members = csr_array(entries, shape=(len(term.vectors) + 1, self._pairs.size))[:-1]

        lengths = np.hypot(*term.vectors.T)[:, None, None]
        late = np.abs(lengths + SPEED_OF_LIGHT * term.delays) > PROMPT * lengths.min()
        self._sizes = late * (lengths.min() / lengths) ** 2
        spectrum = np.exp(-np.abs(term.delays) / RINGING) * np.ones((N_PATTERNS, 1))
        self._powers = (TYPICAL_FREE * TYPICAL_COUPLING) ** 2 * spectrum / spectrum.sum()
        self._misfit = ResidualCovariance.white(
            length_classes(core.layout), freqs, steady_courses(self._roots)
        ).updated(self._data * self._shown)
        self._information: FloatArray | None = None

    @property
    def left(self) -> Residual:
        """What the fit leaves, on the hidden baselines too."""
        residual = self.first.residual.copy()
        residual[:, self._rows] = self._data
        return replace(self.first, residual=residual)

    def step(self, inner_steps: int) -> None:
        """Update the widths and the misfit's spectra, and then the amplitudes."""
        amplitudes = self.term.amplitudes
        if self._information is not None:
            variances = self._sizes * self._powers
            found = ratio(np.abs(amplitudes) ** 2, variances).sum(axis=0)
            measured = 1 - 1 / (1 + self._information * variances)
            self._powers = self._powers * width_factor(found, measured.sum(axis=0))
        self._misfit = self._misfit.updated(self._data * self._shown)
        self._information, widths = self._diagonal(), np.sqrt(self._sizes * self._powers)

        def curvature(step: ComplexArray) -> ComplexArray:
            return widths * self._pull(self._change(widths * step)) + step

        def precondition(gradient: ComplexArray) -> ComplexArray:
            return gradient / (1 + self._information * widths**2)

        gradient = widths * self._pull(self._data) - ratio(amplitudes, widths)
        goal = INNER_TOLERANCE * single_dot(gradient, precondition(gradient))
        move = widths * conjugate_gradients(
            curvature, precondition, single_dot, gradient, goal, inner_steps
        )
        self.term = replace(self.term, amplitudes=amplitudes + move)
        self._data = self._data - self._change(move)

    def _change(self, amplitudes: ComplexArray) -> ComplexArray:
        values = replace(self.term, amplitudes=amplitudes).at(self._freqs)
        added = scattered(values, self._cells, self._pairs, self._places, self._layout)
        return self._within_groups(added * self._roots)

    def _pull(self, values: ComplexArray, whitenings: int = 2) -> ComplexArray:
        """The adjoint of `_change` on the baselines that are shown, after whitening."""
        layout, n = self._layout, self._layout.n_antennas
        values = self._misfit.whiten(values * self._shown, whitenings)
        values = self._within_groups(values) * self._roots * self._shown
        spread = np.zeros((n, n, values.shape[2]), values.dtype)
        pulls = np.empty((len(values), len(self.term.vectors), N_PATTERNS), complex)
        for own, cells, pull in zip(values, self._cells, pulls, strict=True):
            spread[layout.ant1, layout.ant2], spread[layout.ant2, layout.ant1] = own.conj(), own
            product = spread.reshape(n, -1) @ cell_matrices(cells, self._places).T
            pull[:] = self._members @ product.reshape(n * n, -1)
        turns = 2j * np.pi * self._freqs
        pulls *= np.exp(np.outer(turns, np.hypot(*self.term.vectors.T) / SPEED_OF_LIGHT))[..., None]
        pulls = np.tensordot(pulls, np.exp(np.outer(turns, self.term.delays)), (0, 0))
        return pulls.conj() / COHERENCE ** (whitenings / 2)

    def _within_groups(self, values: ComplexArray) -> ComplexArray:
        """Weighted `values` less their group's mean over the baselines that are shown."""
        shown, starts = self._roots * self._shown, self._layout.group_start[:-1]
        means = ratio(*(np.add.reduceat(shown * x, starts, axis=1) for x in (values, shown)))
        return values - self._roots * means[:, self._layout.group]

    def _diagonal(self) -> FloatArray:
        """The curvature's: the mean square of the pull of white noise."""
        rng, dtype = np.random.default_rng(0), self._data.dtype
        noises = (1j ** np.arange(4)).astype(dtype)[
            rng.integers(4, size=(N_PROBES, *self._data.shape), dtype=np.uint8)
        ]
        return np.mean([np.abs(self._pull(noise, whitenings=1)) ** 2 for noise in noises], axis=0)
