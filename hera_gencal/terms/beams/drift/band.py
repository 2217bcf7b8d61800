"""One band of the drift fit: its map, its mean beam, and each antenna's patterns about them."""

from dataclasses import dataclass, replace

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.geometry.clock import DAY
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.legendre import legendre_basis
from hera_gencal.numerics.tables import Table
from hera_gencal.sky.known import KnownSky
from hera_gencal.sky.learning import MappedBand, map_band
from hera_gencal.sky.map import SkyMap
from hera_gencal.sky.response import Survey
from hera_gencal.terms.beams.drift.problem import BandData
from hera_gencal.terms.beams.drift.sample import SteadySample, beam_widths
from hera_gencal.terms.beams.models.apertures import beam_shapes, table_waves, taper_shapes
from hera_gencal.terms.beams.models.fiducial import Fiducial
from hera_gencal.terms.beams.models.patterns import PatternModel

MAP_CHANNELS = 4  # 10 MHz apart at 165 MHz, which resolves the delays of the mapped field
# Prior widths of the `taper_shapes`. The first spans dishes that are lit to half their radius, and
# the last makes a beam a tenth wider in one plane, as a dipole feed does.
TAPER_WIDTHS = np.array([0.4, 0.15, 0.075])
# The sky drifts from east to west, so it shows the width across that only by the sidelobes' shape.
# A real sidelobe departs from ours as much as an oval beam's does, so half of that fit is the beam.
TAPER_SHARES = np.array([1, 1, 0.5])
CHROMATIC_BAND = 0.08  # fractional width from which a pattern's weight has a slope in frequency
DRIFT_HOURS = 2.0  # for each term of a gain's drift, which follows the temperature


@dataclass(frozen=True, eq=False)
class MappedSample:
    """A `sample` with its `sky`, and the `model` about the mean beam that the sky has shown.

    `width_errors` are the fractional errors of that beam's width to the east and to the north,
    and along a diagonal, which is not fitted.
    """

    sample: SteadySample
    sky: SkyMap
    mapped: MappedBand
    model: PatternModel
    width_errors: FloatArray


def map_sample(
    sample: SteadySample, fiducial: Fiducial, boresight: tuple[float, float], known: KnownSky | None
) -> MappedSample:
    """Map the sky, and learn how the `fiducial` aperture must be tapered to give the mean beam."""
    freqs, waves = sample.data.freqs, table_waves(fiducial)
    assert sample.data.clock is not None
    sky, tapers = (
        SkyMap((), fiducial.diameter, boresight),
        [taper_shapes(fiducial, f) for f in freqs],
    )
    if known is not None:
        clock = sample.data.clock
        if not known.is_up(np.array([clock.rotation(t)[2] for t in range(len(clock.times))])):
            raise GencalError(f"nothing in the sky model {known.source} is above the horizon")
    some = np.unique(np.linspace(0, len(freqs) - 1, MAP_CHANNELS).round().astype(int))
    shapes = [Table(beam_shapes(fiducial, tapers[k], waves), waves[-1]) for k in some]
    survey = Survey(sky.scan(sample.data.clock), sample.layout.group_vectors, freqs[some], shapes)
    vis, variance = (x[:, some] for x in sample.group_means())
    mapped = map_band(survey, vis, variance, TAPER_WIDTHS, TAPER_SHARES, known)

    weights = np.insert(_places(freqs, 2) @ mapped.unknowns.beam, 0, 1, axis=1)
    apertures = np.einsum("fk,fkxy->fxy", weights, np.array(tapers))
    source = f"the night's own sky, from {fiducial.source}"
    mean = Fiducial(fiducial.diameter, fiducial.half_width, freqs, apertures, source)
    # A beam's curvature, the inverse square of its width, is its aperture's second moment.
    middle = len(freqs) // 2
    moments = np.array([tapers[middle].sum(axis=axis) @ fiducial.axis**2 for axis in (2, 1)])
    slopes = moments[:, 1:] / (moments @ weights[middle])[:, None] / 2
    own = np.s_[: len(TAPER_WIDTHS)]
    covariance = mapped.covariance[own, own] * np.outer(TAPER_SHARES, TAPER_SHARES)
    errors = np.einsum("ia,ab,ib->i", slopes, covariance, slopes)
    unseen = np.diff(slopes, axis=0)[0] ** 2 @ ((1 - TAPER_SHARES) * TAPER_WIDTHS**2)
    errors = np.r_[errors[0], errors[1] + unseen, unseen / 4]
    sky = replace(sky, patches=mapped.patches)
    return MappedSample(sample, sky, mapped, PatternModel(1, mean, None), np.sqrt(errors))


def band_data(band: MappedSample) -> BandData:
    """What the fit of the patterns takes."""
    data, model = band.sample.data, band.model
    assert data.clock is not None
    times, freqs = data.clock.times, data.freqs
    n_drifts = min(round(24 * np.ptp(times) / DRIFT_HOURS), len(times) // 4)
    drifts = legendre_basis(times, times[[0, -1]], n_drifts + 1)[:, 1:]
    # Until a source has crossed the beam, what is static cannot be told from the sky.
    crossed = beam_widths(np.ptp(times) * DAY, freqs[0], model.fiducial.diameter) > 1
    return BandData(
        band.sample.layout,
        np.moveaxis(data.vis, -1, 0),
        np.moveaxis(data.weights, -1, 0),
        _cells(band),
        np.array([model.expansion(freq).tensor for freq in freqs]),
        _places(freqs, 1 + int(np.ptp(freqs) > CHROMATIC_BAND * freqs.mean())),
        drifts,
        np.ones((len(times), int(crossed and len(times) > 2))),
    )


def _cells(band: MappedSample) -> ComplexArray:
    """The map's prediction, with the sample's phase slope and each channel's own scale."""
    data, vectors = band.sample.data, band.sample.layout.group_vectors
    assert data.clock is not None
    scan, rows = band.sky.scan(data.clock), []
    for time in range(len(data.clock.times)):
        patch = band.sky.nearest_patch(scan, time, data.freqs.mean())[0]
        rows.append(
            [patch.cells(scan, time, vectors, f, band.model.expansion(f).slots) for f in data.freqs]
        )
    slopes = _places(data.freqs, 2) @ band.mapped.unknowns.slope
    cells = np.moveaxis(np.array(rows), 0, -1) * np.exp(1j * slopes @ vectors.T)[..., None, None]
    vis, variance = (np.moveaxis(x, 0, -1) for x in band.sample.group_means())
    model = cells[:, :, 0] * np.isfinite(variance)
    scales = ratio((vis * model.conj()).real.sum(axis=(1, 2)), (abs(model) ** 2).sum(axis=(1, 2)))
    return cells * scales[:, None, None, None]


def _places(freqs: FloatArray, n_terms: int) -> FloatArray:
    return legendre_basis(freqs, freqs[[0, -1]], n_terms)
