"""Redundant arrays with known gains, for the tests of seeding and screening."""

import numpy as np

from hera_gencal.arrays import Snapshots
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.groups import build_layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.terms.beams.selection import core_sample, snapshot_beams

PITCH = 14.6
A1, A2 = np.array([1.0, 0, 0]), np.array([0.5, 3**0.5 / 2, 0])


def layout_of(points):
    return build_layout(range(len(points)), PITCH * np.array(points, float))


def hexagon(side):
    span = range(1 - side, side)
    return layout_of([m * A1 + n * A2 for m in span for n in span if abs(m + n) < side])


def grid(n_east, n_north):
    return layout_of([(m, n, 0) for m in range(n_east) for n in range(n_north)])


def split_core(side, outriggers=False):
    """Three rhombi, offset by thirds of a lattice cell, as HERA's core is."""
    axes = [A1, A2 - A1, -A2]
    third = (A1 + A2) / 3
    points = [
        (m + 1) * axes[k] + (n + 1) * axes[(k + 1) % 3] + k * third
        for k in range(3)
        for m in range(side)
        for n in range(side)
    ]
    if outriggers:
        points += [sign * (side + 3) * axis for axis in axes for sign in (1, -1)]
    return layout_of(points)


def observe(layout, freqs, snr=100.0, n_times=2, seed=0, max_delay=400e-9):
    """Data with a new random sky in every snapshot, and the true gains."""
    rng = np.random.default_rng(seed)
    n = layout.n_antennas

    def normal(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5

    phase = 2 * np.pi * np.outer(rng.uniform(-max_delay, max_delay, n), freqs)
    phase += rng.uniform(-np.pi, np.pi, (n, 1))
    gains = np.exp(rng.normal(0, 0.5, (n, 1)) + 1j * phase)[:, None]
    sky = normal(layout.n_groups, n_times, len(freqs))[layout.group]
    products = gains[layout.ant1] * gains[layout.ant2].conj()
    vis = products * (sky + normal(*sky.shape) / snr)
    weights = np.broadcast_to(snr**2 / np.abs(products) ** 2, vis.shape).copy()
    return Snapshots(vis, weights, np.asarray(freqs, float)), gains


def redundancy_error(layout, gains, truth, keep=None):
    """Rms error of log gain products about their groups' means: blind to every degeneracy."""
    ratio = gains / truth
    products = ratio[layout.ant1] * ratio[layout.ant2].conj()
    errors = []
    for start, stop in zip(layout.group_start[:-1], layout.group_start[1:], strict=True):
        rows = np.arange(start, stop)
        if keep is not None:
            rows = rows[keep[layout.ant1[rows]] & keep[layout.ant2[rows]]]
        if len(rows) > 1:
            errors.append(np.abs(np.log(products[rows] / products[rows].mean(axis=0))).ravel())
    return np.sqrt(np.mean(np.concatenate(errors) ** 2))


def fit_beams(data, start, layout, fiducial, freqs, options):
    """The instrument that separate snapshots give."""
    plain = Instrument.plain(core_of(layout).layout, fiducial, freqs)
    sample = core_sample(data, start, layout, options.threads)
    return snapshot_beams(sample, plain, options).for_layout(layout)
