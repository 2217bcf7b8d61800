"""Map one band of a night from its group means, and learn the mean beam and the phase slope."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from hera_gencal.arrays import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from hera_gencal.sky.known import KnownSky
from hera_gencal.sky.map import Patch
from hera_gencal.sky.mapmaking import Field, Posterior, Variances, white_sky
from hera_gencal.sky.response import Response, Survey, Unknowns, shifted
from hera_gencal.sky.scan import Scan
from hera_gencal.sky.slope import likeliest_slope, quadratic_form

logger = logging.getLogger(__name__)

SPACING = 0.3  # beam widths that the sky drifts between samples; a source's transit needs no more
MOST_TIMES = 20  # in a patch. The work goes as the cube of its samples
ROUGH_GROUPS = 9  # the shortest, which bring the beam and the slope near at an eighth of the work
# A source that rules the field needs about eight fine steps to shrink to a point. Until then it
# is smeared from north to south, and so are the pointings.
ROUGH_STEPS, FINE_STEPS = 4, 9
CHROMATIC = 0.3  # a shape's change from the band's centre to its edge, over its prior width
SLOPE_WIDTH = 1.5  # radians over a dish's diameter: well beyond the error of the search
SHADING_WIDTH = 2.0  # in log flux: one bright source outweighs a beam's worth of others
LEVEL_WIDTH = 0.3  # of a channel's log scale, once the data have been brought to one power


@dataclass(frozen=True, eq=False)
class MappedBand:
    """The `patches`, and the `unknowns` with their `covariance`. `misfit` is the share of a
    typical group's power that the map takes for noise."""

    patches: tuple[Patch, ...]
    unknowns: Unknowns
    covariance: FloatArray
    misfit: float


def map_band(
    survey: Survey,
    vis: ComplexArray,
    variance: FloatArray,
    shape_widths: FloatArray,
    shape_shares: FloatArray,
    known: KnownSky | None,
) -> MappedBand:
    """The map of group means `vis` with `variance`, (time, channel, group), shortest group first.

    `shape_widths` are the prior's for the beam's shapes, and `shape_shares` the part of each fitted
    weight that is taken to be the beam's. `known` is a sky to start from.
    """
    scan, n_freqs = survey.scan, len(survey.freqs)
    mean, slope, width = Unknowns.zeros(survey), SLOPE_WIDTH / scan.diameter, survey.width
    widths = Unknowns(
        np.outer([1, CHROMATIC], shape_widths),
        np.outer([1, CHROMATIC], [slope, slope]),
        np.full(2, width / 3),
        np.full(2, SHADING_WIDTH),
        np.full(n_freqs, LEVEL_WIDTH),
    )
    stretches = _stretches(scan, width)

    def fields(n_groups: int) -> list[Field]:
        some = replace(survey, vectors=survey.vectors[:n_groups])
        parts = (np.s_[times, :, :n_groups] for times in stretches)
        return [_field(some, part[0], vis[part], variance[part], known) for part in parts]

    fine = fields(len(survey.vectors))
    form = sum(quadratic_form(x, Posterior(x, mean, white_sky(x, mean))) for x in fine)
    mean = mean._replace(slope=likeliest_slope(np.asarray(form), fine[0]))
    unknowns, _, _ = _descend(fields(ROUGH_GROUPS), mean, mean, widths, ROUGH_STEPS, sparse=False)
    start = unknowns._replace(shift=mean.shift)
    unknowns, variances, covariance = _descend(fine, start, mean, widths, FINE_STEPS, sparse=True)

    unknowns = unknowns._replace(beam=unknowns.beam * shape_shares)
    patches, misfits = [], []
    for field, own in zip(fine, variances, strict=True):
        places, flux = shifted(field.places, unknowns.shift), Posterior(field, unknowns, own).flux
        flux = flux * np.exp(unknowns.shading @ field.survey.shades(field.places))
        axes = survey.freqs[[0, -1]], survey.vectors, field.survey.scan.track
        patches.append(Patch(*axes, places.astype(np.float32), flux.astype(np.float32)))
        misfits.append(own.noise[0] / (np.mean(np.abs(field.vis) ** 2, axis=(0, 1)) + 1e-30))
    return MappedBand(tuple(patches), unknowns, covariance, float(np.median(misfits)))


def _descend(
    fields: list[Field], start: Unknowns, mean: Unknowns, widths: Unknowns, steps: int, sparse: bool
) -> tuple[Unknowns, list[Variances], FloatArray]:
    """Unless `sparse`, all pixels keep one variance, and the unknowns then move more freely."""
    unknowns, variances = start, [white_sky(field, start) for field in fields]
    for _ in range(steps):
        gradient = (mean.flat - unknowns.flat) / widths.flat**2
        curvature = np.diag(widths.flat**-2)
        for k, field in enumerate(fields):
            new, pull, information = Posterior(field, unknowns, variances[k]).improved()
            variances[k] = new if sparse else replace(new, pixels=0 * new.pixels + new.usual)
            gradient, curvature = gradient + pull, curvature + information
        covariance = np.linalg.inv(curvature)
        step = covariance @ gradient
        unknowns = unknowns.like(unknowns.flat + step / max(np.abs(step / widths.flat).max(), 1))
        logger.debug("the map: slope %s, beam %s", unknowns.slope.ravel(), unknowns.beam[0])
    return unknowns, variances, covariance


def _stretches(scan: Scan, width: float) -> list[IntArray]:
    """The times of each patch, about `SPACING` times the beam's `width` apart."""
    track = scan.track
    path = np.r_[0, np.cumsum(np.linalg.norm(np.diff(track, axis=0), axis=1))]
    count = max(round(path[-1] / (SPACING * width)), 1) + 1
    times = np.unique(np.abs(path - np.linspace(0, path[-1], count)[:, None]).argmin(axis=1))
    return np.array_split(times, -(-len(times) // MOST_TIMES))


def _field(
    survey: Survey, times: IntArray, vis: ComplexArray, variance: FloatArray, known: KnownSky | None
) -> Field:
    scan, freqs = replace(survey.scan, clock=survey.scan.clock[times]), survey.freqs
    # The pixels' aliases then lie a dish beyond the longest baseline's mirror image.
    step = SPEED_OF_LIGHT / freqs[-1] / (2 * np.hypot(*survey.vectors.T).max() + scan.diameter)
    places = scan.pixels(step, freqs[0])
    field = Field(replace(survey, scan=scan), vis, variance, places, np.zeros(len(places)))
    return field if known is None else _guided(field, known, step)


def _guided(field: Field, known: KnownSky, step: float) -> Field:
    """`field` with the `known` sky in its pixels, scaled to the power of the data.

    The pixel nearest to a source moves onto it, so that its fringes are right.
    """
    places, freq, guide = field.places.copy(), float(field.survey.freqs.mean()), field.guide
    if known.nside:
        pixels, shares = known.neighbours(places)
        guide = (known.brightness_at(freq)[pixels] * shares).sum(axis=0) * step**2 * np.sqrt(3) / 2
        guide = guide - guide.mean()
    gaps, nearest = KDTree(places).query(known.places)
    order = [k for k in np.argsort(known.flux) if gaps[k] < step]
    places[nearest[order]] = known.places[order]
    guide = guide + np.bincount(nearest[order], known.flux_at(freq)[order], len(places))
    plain = Unknowns.zeros(field.survey)
    size = np.linalg.norm(Response(field.survey, places, plain).matrix @ guide)
    return replace(field, places=places, guide=guide * np.linalg.norm(field.vis) / (size or 1))
