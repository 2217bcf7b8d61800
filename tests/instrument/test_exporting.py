"""Beams and coupling in other tools' hands: matvis must see what our model does."""

import numpy as np
import pytest
from astropy.coordinates import AltAz, SkyCoord
from astropy.time import Time
from pyuvdata import UVBeam

from hera_gencal import BeamSolution, GencalError
from hera_gencal.arrays import SPEED_OF_LIGHT
from hera_gencal.geometry.hera import hera_location
from hera_gencal.io.guard import offline
from hera_gencal.io.write.table import write_antenna_table
from tests.instrument import seasons

SEVEN = [11, 12, 17, 18, 19, 24, 25]
FREQS = np.array([163e6])


def two_feeds():
    ee, nn = (seasons.night(0, rows=SEVEN, dishes=s * seasons.DISHES).pols["ee"] for s in (2, -2))
    return BeamSolution({"ee": ee, "nn": nn})


def test_matvis_reproduces_our_model():
    matvis = pytest.importorskip("matvis")
    solution, rng = two_feeds(), np.random.default_rng(0)
    places, flux = solution.pols["ee"].positions, rng.uniform(1, 10, 60)
    alt, az = np.radians(90 - 25 * rng.random(60)), 2 * np.pi * rng.random(60)
    with offline():
        time = Time([2460000.3], format="jd")
        frame = AltAz(obstime=time[0], location=hera_location())
        sky = SkyCoord(alt=alt, az=az, unit="rad", frame=frame).icrs
        theirs = matvis.simulate_vis(
            ants=dict(enumerate(places)),
            fluxes=2 * flux[:, None],  # one feed gets half
            ra=sky.ra.rad,
            dec=sky.dec.rad,
            freqs=FREQS,
            times=time,
            beams=[solution.to_uvbeam(antenna, FREQS) for antenna in SEVEN],
            telescope_loc=hera_location(),
            polarized=True,
            precision=2,
            beam_spline_opts={"order": 3},
        )[0, 0].reshape(7, 7, 2, 2)
    east, north = np.cos(alt) * np.sin(az), np.cos(alt) * np.cos(az)
    fringes = np.exp(-2j * np.pi * places[:, :2] @ [east, north] * FREQS / SPEED_OF_LIGHT)
    for feed, pol in enumerate(solution.pols):
        beams = np.array([solution.sky_beam(k, pol, FREQS[0], east, north) for k in SEVEN])
        # Each antenna adds its neighbours' voltages to its own, by the file's own definition.
        coupling, alone = solution.pols[pol].coupling, beams * fringes
        voltages = alone.copy()
        for i, k in zip(*np.nonzero(1 - np.eye(7)), strict=True):
            gap = (places[i] - places[k])[:2]
            b = np.linalg.norm([coupling.vectors - gap, coupling.vectors + gap], axis=2)
            voltages[i] += coupling.reflection[k] * coupling.at(FREQS)[b.min(0).argmin()] * alone[k]
        ours, mixing = voltages * flux @ voltages.conj().T, solution.coupling_matrix(pol, FREQS)[0]

        def misfit(mixing, uncoupled=theirs[..., feed, feed], ours=ours):
            coupled = (np.eye(7) + mixing) @ uncoupled @ (np.eye(7) + mixing).conj().T
            return np.linalg.norm(coupled - ours) / np.linalg.norm(ours)

        assert misfit(mixing) < 5e-4 and min(misfit(mixing.T), misfit(mixing.conj())) > 3e-3


def test_the_beam_of_patterns_is_the_one_that_the_solver_uses():
    solution, freq = seasons.mapped(0, taper=0.3), seasons.FREQS[5]
    fit = solution.pols["ee"].fits["patterns"]
    za, az = np.random.default_rng(0).random((2, 30)) * [[0.25], [2 * np.pi]]
    field = solution.to_uvbeam(3, [freq]).interp(
        az_array=az, za_array=za, return_basis_vector=False
    )[0]
    along_east = field[1, 0, 0] * np.cos(az) - field[0, 0, 0] * np.sin(az)
    waves = (np.sin(za) * [np.cos(az), np.sin(az)]).T * freq / SPEED_OF_LIGHT
    beams = fit.model.coefficients(fit.at(freq), freq) @ fit.model.expansion(freq).shapes(waves).T
    assert np.abs(along_east.conj() - beams[3]).max() < 0.003 < np.abs(beams[4] - beams[3]).mean()


def test_the_table_gives_the_ellipticity_of_patterns(tmp_path):
    instrument = seasons.mapped(0).pols["ee"]
    write_antenna_table(tmp_path / "a.csv", {"ee": instrument})
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)

    def curvature(antenna, east, north):
        steps = 0.04 * np.arange(-1, 2)
        cut = BeamSolution({"ee": instrument}).sky_beam(
            antenna, "ee", 165e6, east * steps, north * steps
        )
        return np.diff(np.log(abs(cut)), 2)[0]

    half = np.sqrt(0.5)
    for name, pair in ("plus", [(1, 0), (0, 1)]), ("cross", [(half, half), (half, -half)]):
        # A beam that is wider by a fraction e has 2 e less curvature.
        ratios = [curvature(k, *pair[1]) / curvature(k, *pair[0]) for k in range(seasons.N)]
        expected = np.log(ratios) / 4 - np.log(ratios).mean() / 4
        assert np.std(table[f"ellipticity_{name}"] - expected) < 0.25 * expected.std()
        assert table[f"ellipticity_{name}_err"] == pytest.approx(0.1 * expected.std(), rel=0.4)


def test_the_default_beam_spans_the_band_and_survives_a_file(tmp_path):
    solution = seasons.night(0)
    solution.to_uvbeam(3).write_beamfits(str(tmp_path / "3.beamfits"))
    beam = UVBeam.from_file(str(tmp_path / "3.beamfits"))
    assert beam.freq_array[[0, -1]] == pytest.approx([150e6, 180e6])
    assert beam.get_x_orientation_from_feeds() == "east"
    za, az = np.array([0.05, 0.2]), np.array([1.0, 4.0])
    field = beam.interp(az_array=az, za_array=za, freq_array=FREQS, return_basis_vector=False)[0]
    ours = solution.sky_beam(3, "ee", FREQS[0], np.sin(za) * np.cos(az), np.sin(za) * np.sin(az))
    along_east = field[1, 0, 0] * np.cos(az) - field[0, 0, 0] * np.sin(az)
    assert along_east == pytest.approx(ours.conj(), abs=1e-4)


def test_no_coupling_is_zero_and_bad_requests_name_their_cause():
    solution = seasons.night(0)
    plain = BeamSolution({"ee": solution.pols["ee"].without("coupling")})
    assert np.array_equal(plain.coupling_matrix("ee", 1e8), np.zeros((1, 37, 37)))
    for call, cause in (
        (lambda: solution.coupling_matrix("ee", [170e6, 190e6, 160e6]), "150.000 to 180.000"),
        (lambda: solution.coupling_matrix("nn", FREQS), "'nn'"),
        (lambda: solution.coupling_matrix("ee", [np.nan]), "numbers of Hz"),
        (lambda: solution.to_uvbeam(99), "antenna 99"),
        (lambda: solution.to_uvbeam(3, []), "numbers of Hz"),
    ):
        with pytest.raises(GencalError, match=cause):
            call()
