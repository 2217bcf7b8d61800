"""Several nights' beams as one. All follow the same antennas."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hera_gencal.arrays import SPEED_OF_LIGHT, BoolArray, FloatArray
from hera_gencal.numerics.legendre import legendre_basis
from hera_gencal.numerics.pooling import levelled, pooled, pooled_errors, precision
from hera_gencal.sky.map import REACH, SkyMap
from hera_gencal.terms.beams.models.fiducial import Fiducial
from hera_gencal.terms.beams.models.fit import BeamFit

if TYPE_CHECKING:
    from hera_gencal.terms.beams.term import Beams

N_NODES = 32  # frequencies at which two sets of Legendre terms are matched; a fit has up to five
# By which two nights' learned mean apertures may differ, in rms over their own. The patterns about
# them then still overlap by nine tenths.
SAME_MEAN_BEAM = 0.4
MIRRORED = -0.3  # a correlation of two nights' patterns that chance seldom gives on 30 dishes


def combine_beams(
    nights: Mapping[str, "Beams"], usable: Mapping[str, BoolArray]
) -> tuple["Beams", dict[str, str]]:
    """The mean of the most precise set of nights whose models agree, and why others are not in it.

    The priors, which the solver needs, are those of the most precise night in that set.
    """
    depths = {
        name: float(precision(each.readout_errors[usable[name], :2]).sum())
        for name, each in nights.items()
    }
    candidates = [name for name in nights if nights[name].has_model] or list(nights)
    reasons = {
        name: {k: _why_not(nights[name], nights[k], usable[name] & usable[k]) for k in nights}
        for name in sorted(candidates, key=lambda name: -depths[name])
    }
    best = max(reasons, key=lambda name: sum(depths[k] for k in nights if not reasons[name][k]))
    names = [name for name in nights if not reasons[best][name]]
    beams, kept = nights[best], [nights[name] for name in names]
    live = np.array([usable[name] for name in names])

    fits, fiducial = {}, _mean_fiducial(beams, kept, [depths[name] for name in names])
    for label, fit in beams.fits.items():
        own = [k for k, each in enumerate(kept) if label in each.fits]
        tables = np.stack([_in_terms_of(fit, kept[k].fits[label]) for k in own], axis=1)
        parameters, errors = _pooled(tables, live[own])
        sky_map = _joined_maps(fit.sky_map, [kept[k].fits[label].sky_map for k in own])
        model = replace(fit.model, fiducial=fiducial)
        fits[label] = replace(
            fit, model=model, parameters=parameters, errors=errors, sky_map=sky_map
        )
    tables = np.stack([[each.readout, each.readout_errors] for each in kept], axis=1)
    readout, errors = _pooled(tables, live)
    known: BoolArray = live.sum(axis=0) > 0
    readout -= pooled(readout, known[:, None])
    combined = replace(beams, fiducial=fiducial, fits=fits, readout=readout, readout_errors=errors)
    left_out = {name: why for name, why in reasons[best].items() if why}
    rows = np.where(known, np.arange(len(known)), -1)  # these have no read-out, and the mean beam
    return combined.for_antennas(rows), left_out


def _mean_fiducial(best: "Beams", nights: Sequence["Beams"], depths: Sequence[float]) -> Fiducial:
    """The nights' mean apertures as one. Without a map they were assumed, and `best` serves."""
    fiducial = best.fiducial
    if not any(fit.sky_map for fit in best.fits.values()):
        return fiducial
    apertures = [[each.fiducial.at(freq) for freq in fiducial.freqs] for each in nights]
    return replace(fiducial, aperture=np.average(apertures, axis=0, weights=depths))


def _joined_maps(best: SkyMap | None, others: Sequence[SkyMap | None]) -> SkyMap | None:
    """`best`, and those patches of the `others` that mostly show sky that it lacks."""
    if best is None:
        return None
    patches = list(best.patches)
    for patch in (patch for sky in others if sky for patch in sky.patches):
        freq = patch.band.mean()
        tracks = [each.track for each in patches if each.band[0] <= freq <= each.band[1]]
        gaps = np.linalg.norm(patch.track[:, None] - np.vstack([np.zeros(3), *tracks]), axis=2)
        if np.median(gaps.min(axis=1)) > REACH * SPEED_OF_LIGHT / freq / best.diameter:
            patches.append(patch)
    return replace(best, patches=tuple(patches))


def _pooled(tables: FloatArray, usable: BoolArray) -> tuple[FloatArray, FloatArray]:
    """The mean over nights of the values and errors in `tables` (2, n_nights, n_antennas, ...).

    An antenna that is `usable` on no night gets the others' mean, and the largest error.
    """
    values, errors = tables
    weights = (precision(errors).T * usable.T).T
    mean, known = pooled(levelled(values, weights), weights), usable.any(axis=0)
    mean[~known] = mean[known].mean(axis=0) if known.any() else 0
    return mean, pooled_errors(weights, errors.max(axis=(0, 1)))


def _why_not(beams: "Beams", other: "Beams", shared: BoolArray) -> str:
    """Why `other` cannot be averaged with `beams`, or "" if it can."""
    if other is beams or not (beams.has_model or other.has_model):
        return ""
    labels = [", ".join(band.label for band in each.bands) for each in (other, beams)]
    if labels[0] != labels[1]:
        return "its model is {}, not {}".format(*labels)
    pairs = ((fit, other.fits[key]) for key, fit in beams.fits.items() if key in other.fits)
    return next((why for pair in pairs if (why := _disagreement(*pair, shared))), "")


def _disagreement(fit: BeamFit, other: BeamFit, shared: BoolArray) -> str:
    """Why the parameters of `other` do not mean what those of `fit` do, or "" if they do.

    `shared` marks the antennas that both have measured.
    """
    ours, theirs = fit.model.fiducial, other.model.fiducial
    if fit.model.starts_from_residuals:
        return f"the shapes of {fit.model.label} are each night's own"
    if not _alike(ours, theirs, SAME_MEAN_BEAM if fit.sky_map else 1e-3):
        return f"its fiducial beam ({theirs.source}, {theirs.diameter:.3g} m) is another"
    if not (fit.oriented and other.oriented):
        return "one night alone did not settle which pattern is which"
    patterns = [each.parameters[shared, :, 0] / fit.errors[shared, :, 0] for each in (fit, other)]
    first, second = (each - each.sum(axis=0) / max(len(each), 1) for each in patterns)
    if np.vdot(first, second) < MIRRORED * np.linalg.norm(first) * np.linalg.norm(second):
        return "its patterns are mirrored"
    return ""


def _alike(ours: Fiducial, theirs: Fiducial, tolerance: float) -> bool:
    first, second = (np.array([each.at(freq) for freq in ours.freqs]) for each in (ours, theirs))
    if ours.half_width != theirs.half_width or first.shape != second.shape:
        return False
    return bool(np.linalg.norm(first - second) <= tolerance * np.linalg.norm(first))


def _in_terms_of(target: BeamFit, fit: BeamFit) -> FloatArray:
    """The parameters of `fit` and their errors, in the Legendre terms of `target`."""
    n_terms, n_own = target.parameters.shape[2], fit.parameters.shape[2]
    nodes = np.linspace(target.span[0], target.span[1], N_NODES)
    bases = legendre_basis(nodes, target.span, n_terms), legendre_basis(nodes, fit.span, n_own)
    change = np.linalg.lstsq(*bases)[0].T
    errors = np.sqrt(fit.errors**2 @ change**2)
    errors[..., n_own:] = 1e3 * target.errors[..., n_own:]  # it says nothing of further terms
    return np.array([fit.parameters @ change, errors])
