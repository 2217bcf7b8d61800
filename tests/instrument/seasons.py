"""Instruments as nights would measure them, made from one known truth without any fit."""

from dataclasses import replace

import numpy as np

from hera_gencal import BeamSolution
from hera_gencal.instrument.instrument import Instrument, Learned
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.sky.map import Patch, SkyMap
from hera_gencal.terms.beams.models.fiducial import tapered_disc
from hera_gencal.terms.beams.models.fit import BeamFit, Spectra
from hera_gencal.terms.beams.models.patterns import N_SHAPES, PatternModel
from hera_gencal.terms.beams.models.taylor import TaylorModel
from hera_gencal.terms.beams.term import Band, Beams
from hera_gencal.terms.coupling.model import Coupling

LAYOUT, FREQS = hexagon(4), np.linspace(150e6, 180e6, 31)
N, VECTORS, DELAYS = LAYOUT.n_antennas, LAYOUT.group_vectors, np.linspace(-1e-7, 1e-7, 13)
SIZES = np.array([0.5, 0.5, 0.04, 0.04, 0.02])  # of the dishes' errors
FALL_OFF = 14.6 / np.hypot(*VECTORS.T)[:, None]


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


_rng = np.random.default_rng(0)
DISHES = SIZES * _rng.normal(size=(N, 5))
REFLECTIONS = 1 + 0.2 * complex_normal(_rng, N)
AMPLITUDES = 0.002 * FALL_OFF * complex_normal(_rng, len(VECTORS), len(DELAYS))
WEIGHTS = 0.03 * _rng.normal(size=(N, 2 * (N_SHAPES - 1), 1))


def night(day, *, noise=0.1, rows=slice(None), dishes=DISHES, scale=1.0, seed=0, fiducial=14):
    """The antennas in `rows`, about their own mean and origin, with errors of `noise` times each
    quantity's size. `scale` is that of the pointing map and of the coupling."""
    rng, rows = np.random.default_rng([seed, day]), np.arange(N)[rows]
    errors = np.tile(max(noise, 1e-6) * SIZES, (len(rows), 1))
    readout = scale * dishes[rows] + noise * SIZES * rng.normal(size=errors.shape)
    readout -= readout.mean(axis=0)
    model, span, one = TaylorModel(0, tapered_disc(fiducial), None), FREQS[[0, -1]], np.ones(1)
    priors = np.ones((3, 1)), np.ones((2, 3, 1)), Spectra(one, one, np.ones((2, 1))), one, one
    fit = BeamFit(model, span, readout[..., None], errors[..., None], *priors, 1, 1, 1, True, 1)
    beams = Beams(model.fiducial, (Band(*span, "taylor"),), readout, errors, {model.label: fit})

    reflections = REFLECTIONS[rows] + 0.2 * noise * complex_normal(rng, len(rows))
    spread = 0.002 * FALL_OFF * np.ones(len(DELAYS))
    amplitudes = scale * AMPLITUDES + noise * spread * complex_normal(rng, *spread.shape)
    places = LAYOUT.positions[rows] - LAYOUT.positions[rows].mean(axis=0)
    gaps = (places[:, None, :2] - places[:, :2]).reshape(-1, 2)
    own = np.flatnonzero((np.abs(gaps - VECTORS[:, None]).sum(axis=2) < 0.1).any(axis=1))
    own = rng.permutation(own)
    coupling = Coupling(
        VECTORS[own] * (-1) ** day,
        DELAYS,
        amplitudes[own] * reflections.mean(),
        reflections / reflections.mean(),
        errors[:, 0] * 0.4,
        FREQS,
        max(noise, 1e-6) * spread[own],
    )
    learned = Learned(2460000.3 + day + np.array([0, 0.2]), np.ones(len(rows), bool), 0.3)
    terms = coupling, beams
    return BeamSolution({"ee": Instrument(LAYOUT.antennas[rows], places, terms, learned=learned)})


def changed(solution, **changes):
    return BeamSolution({"ee": replace(solution.pols["ee"], **changes)})


def mapped(day, *, noise=0.1, taper=0.0, hour=2.0, **kind):
    """The same night under the model `patterns`, whose weights are `WEIGHTS`. Its mean aperture has
    an error of `taper`, and its map one source, passed at the sidereal `hour`."""
    instrument, rng = night(day, noise=noise, **kind).pols["ee"], np.random.default_rng(day)
    disc, rows = instrument.fiducial, kind.get("rows", slice(None))
    aperture = disc.aperture * (1 - taper * np.add.outer(*[(disc.axis / 7) ** 2] * 2))
    mean = replace(disc, freqs=FREQS[[5, 25]], aperture=aperture.repeat(2, axis=0))
    model, errors = PatternModel(1, mean, None), max(noise, 1e-6) * 0.03 + 0 * WEIGHTS[rows]
    ra, dec = np.radians(15 * (hour + np.linspace(-1, 1, 9))), np.radians(-30.7)
    track = np.column_stack(
        [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), 0 * ra + np.sin(dec)]
    )
    patch = Patch(FREQS[[0, -1]], VECTORS[:9], track, track[[3]], np.array([[1.0], [0.0]]))
    n_classes, n_spectra = len(model.priors), model.slot_classes.max() + 1
    fit = replace(
        instrument.fit_at(160e6),
        model=model,
        parameters=WEIGHTS[rows] + errors * rng.normal(size=errors.shape),
        errors=errors,
        sigma=np.ones((n_classes, 1)),
        sigma_interval=np.ones((2, n_classes, 1)),
        spectra=Spectra(np.ones(1), np.ones(1), np.ones((n_spectra, 1))),
        sky_map=SkyMap((patch,), 14.0, (0.0, 90.0)),
        unexplained=np.ones(n_spectra),
    )
    bands = (Band(*FREQS[[0, -1]], "patterns", 1),)
    return BeamSolution(
        {"ee": instrument.with_beams(fiducial=mean, bands=bands, fits={"patterns": fit})}
    )
