"""Fit the beams with the paper's alternating solver, and give them the usual form."""

import numpy as np

from hera_gencal.arrays import FloatArray, Snapshots
from hera_gencal.numerics.lanes import unpack
from hera_gencal.redcal.snapshot.spectra import white_cells
from hera_gencal.terms.beams.fit.sample import Sample
from hera_gencal.terms.beams.models.fit import BeamFit
from hera_gencal.terms.beams.models.pixel import PixelModel
from hera_gencal.terms.beams.optics import optics_of

MAX_SNAPSHOTS = 8  # it takes a sparse factorisation for each snapshot in each iteration


def fit_by_paper(model: PixelModel, sample: Sample, span: FloatArray) -> BeamFit:
    """One set of pixels for the whole band, from a few of the sample's snapshots.

    The paper has no error bars and no evidence: the errors are the prior's width, the evidence 0.
    """
    from hera_gencal.paper.paper import solve_paper

    layout, freq = sample.layout, float(span.mean())
    lanes = [(part, lane) for part in sample.parts for lane in np.flatnonzero(part.block.used)]
    kept = np.unique(np.linspace(0, len(lanes) - 1, MAX_SNAPSHOTS).round().astype(int))
    columns = [
        (unpack(part.block.vis)[:, n], part.block.weights[:, n], unpack(part.redcal.gains)[:, n])
        for part, n in (lanes[k] for k in kept)
    ]
    vis, weights, gains = (np.stack(each, axis=1)[..., None] for each in zip(*columns, strict=True))
    data = Snapshots(vis.astype(complex), weights.astype(float), np.array([freq]))
    found = solve_paper(
        data, layout, gains.astype(complex), model.order, model.fiducial_pixels(freq)
    )

    parameters = model.parameters_of(found.beams, freq)[..., None]
    sigma = np.full((len(model.priors), 1), found.sigma_b)
    plain = optics_of(model, layout).mean_design(parameters[..., 0], freq)
    return BeamFit(
        model=model,
        span=span,
        parameters=parameters,
        errors=np.full(parameters.shape, found.sigma_b),
        sigma=sigma,
        sigma_interval=np.array([sigma, sigma]),
        spectra=white_cells(sample.spectra, 1, plain),
        noise_freqs=np.array([freq]),
        noise_scale=np.ones(1),
        evidence=0.0,
        chisq=found.chisq / np.count_nonzero(weights),
        dof=0.0,
        converged=found.converged,
        iterations=found.iterations,
    )
