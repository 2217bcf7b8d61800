"""What the drifting sky has shown: the night's map, and the array's mean beam."""

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from hera_gencal.arrays import SPEED_OF_LIGHT, FloatArray
from hera_gencal.instrument.instrument import BeamSolution, Instrument
from hera_gencal.report.beam_plots import FLOOR_DB, default_frequency, power_beams
from hera_gencal.report.drawing import (
    FAINT,
    GENCAL_COLOUR,
    REDCAL_COLOUR,
    beams_of,
    new_figure,
    say,
)
from hera_gencal.sky.map import Patch, SkyMap, spectral_terms
from hera_gencal.terms.beams.models.fiducial import tapered_disc


def sky_map_of(instrument: Instrument) -> SkyMap | None:
    """The map that its beams were fitted about, if there is one."""
    return next((fit.sky_map for fit in instrument.fits.values() if fit.sky_map), None)


def plot_sky_map(beams: BeamSolution, pol: str | None = None, freq: float | None = None) -> Figure:
    """The strip of sky that passed through the main lobe, in the mapped band nearest `freq` Hz."""
    pol, found = beams_of(beams, pol)
    figure = new_figure(3.6)
    axes = figure.subplots()
    axes.set(xlabel="right ascension (hours)", ylabel="declination (degrees)")
    if (sky := sky_map_of(found)) is None:
        say(axes, "no map was made")
        return figure
    freq = default_frequency(found) if freq is None else freq
    band = min((patch.band for patch in sky.patches), key=lambda band: abs(band.mean() - freq))
    patches = [patch for patch in sky.patches if np.array_equal(patch.band, band)]
    ra, dec, image = _strip(patches, SPEED_OF_LIGHT / band.mean() / sky.diameter)
    # Linear up to the typical brightness, so that one bright source does not hide the rest.
    norm = AsinhNorm(np.nanmedian(np.abs(image)) * 5, float(np.nanpercentile(image, 1)), 1)
    shown = axes.pcolormesh(np.degrees(ra) / 15, np.degrees(dec), image, norm=norm, cmap="magma")
    axes.invert_xaxis()
    axes.xaxis.set_major_formatter(lambda hours, _: f"{hours % 24:.4g}")
    bar = figure.colorbar(shown, ax=axes, label="brightness (of the peak)", pad=0.01)
    bar.set_ticks([0, 0.1, 0.3, 1], labels=["0", "0.1", "0.3", "1"])
    figure.suptitle(f"{pol}, {band[0] / 1e6:.0f} to {band[1] / 1e6:.0f} MHz", fontsize=10)
    return figure


def _strip(patches: list[Patch], width: float) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The axes in radians, and the image (dec, ra) within a beam's `width` of the track.

    Each place comes from the nearest patch, smoothed to the resolution of its longest baseline.
    """
    x, y, z = np.vstack([patch.track for patch in patches]).T
    passed, level = np.sort(np.arctan2(y, x) % (2 * np.pi)), np.arcsin(z.mean())
    gaps = np.diff(passed, append=passed[0] + 2 * np.pi)
    first, margin = passed[(gaps.argmax() + 1) % len(passed)], width / np.cos(level)
    freq = patches[0].band.mean()
    blur = SPEED_OF_LIGHT / freq / np.hypot(*patches[0].vectors.T).max() / 3
    span = min(2 * np.pi - gaps.max() + 2 * margin, 2 * np.pi)
    ra = first - margin + np.arange(0, span, blur / 2 / np.cos(level))
    dec = level + 0.9 * np.arange(-width, width, blur / 2)[:, None]
    grid = np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec) + 0 * ra], -1)

    nearness = np.array([(grid @ patch.track.T).max(axis=2) for patch in patches])
    image = np.full(grid.shape[:2], np.nan)
    for k, patch in enumerate(patches):
        flux = spectral_terms(np.array([freq]), patch.band)[0] @ patch.flux
        own = (nearness.argmax(axis=0) == k) & (nearness[k] > np.cos(width))
        for row, places, kept in zip(image, grid, own, strict=True):
            row[kept] = np.exp((places[kept] @ patch.places.T - 1) / blur**2) @ flux
    return ra, dec[:, 0], image / np.nanmax(image)


def plot_mean_beam(
    beams: BeamSolution, pol: str | None = None, freq: float | None = None
) -> Figure:
    """The array's mean power beam at `freq` Hz, and two cuts of it beside an ideal dish's."""
    pol, found = beams_of(beams, pol)
    freq = default_frequency(found) if freq is None else freq
    mean = np.mean([beams.aperture(int(n), pol, freq)[1] for n in found.antennas], axis=0)
    disc = tapered_disc(found.fiducial.diameter)
    (degrees, (ours,)), (_, (ideal,)) = (
        power_beams(aperture[None], fiducial, freq, 121)
        for aperture, fiducial in ((mean, found.fiducial), (disc.at(freq), disc))
    )
    ours, ideal = (10 * np.log10(np.maximum(x, 10 ** (FLOOR_DB / 10))) for x in (ours, ideal))
    figure = new_figure(3.6)
    left, right = figure.subplots(1, 2, width_ratios=[1, 2])
    shown = left.pcolormesh(degrees, degrees, ours.T, cmap="magma")
    left.set(xlabel="east (degrees)", ylabel="north (degrees)")
    figure.colorbar(shown, ax=left, label="mean power beam (dB)", pad=0.02)
    middle = len(degrees) // 2
    right.plot(degrees, ideal[middle], "--", color=FAINT, label=f"a disc of {disc.diameter:g} m")
    right.plot(degrees, ours[:, middle], color=GENCAL_COLOUR, label="west to east")
    right.plot(degrees, ours[middle], ":", color=REDCAL_COLOUR, label="south to north")
    right.set(xlabel="angle from the boresight (degrees)", ylabel="power (dB)")
    right.legend(frameon=False)
    figure.suptitle(f"{pol} at {freq / 1e6:.1f} MHz: {found.fiducial.source}", fontsize=10)
    return figure
