import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from hera_gencal import BeamSolution, GencalError, calibrate, read_beams
from hera_gencal.calibration.gains import solve_gains
from hera_gencal.calibration.sky import solve_sky
from hera_gencal.io.solution.beamfile import write_beams
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.simulate.dishes import simulate_dishes
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.terms.beams.term import Band, Trial

# Written by format version 1 from `observation`. Never write it again: add a file for each version.
STORED = Path(__file__).with_name("beams_v1.h5")
EXPECTED = {  # antenna 5's beam in one direction, and chi-squared, for which redcal has 71
    "ee": (0.780601 + 0.001734j, 1.22),
    "nn": (0.805914 + 0.000532j, 1.30),
    "xx": (0.776133 + 0.001724j, 4.85),
}


def observation():
    return simulate_dishes(hexagon(3), night_times(16, 8), channels(1), n_sources=4000, seed=1)


def chisq(sim, beams):
    gains = solve_gains(sim.data, sim.layout, sim.truth.gains, beams).gains
    return float(np.median(solve_sky(sim.data, sim.layout, gains, beams).chisq))


@pytest.mark.parametrize("pol", ["ee", "nn", "xx"])
def test_version_1_keeps_its_meaning(pol):
    stored, (beam, fit) = read_beams(STORED), EXPECTED[pol]
    assert stored.sky_beam(5, pol, 150e6, 0.05, -0.03) == pytest.approx(beam, abs=1e-5)
    assert chisq(observation(), stored.pols[pol]) == pytest.approx(fit, rel=0.05)


def test_nothing_is_lost_in_a_round_trip(tmp_path):
    stored = read_beams(STORED)
    bands = (Band(1e8, 1.4e8, trials=(Trial("redcal", 2.5, 0.0),)), *stored.pols["ee"].bands)
    pols = stored.pols | {"ee": stored.pols["ee"].with_beams(bands=bands)}
    write_beams(tmp_path / "again.h5", BeamSolution(pols, {"ex_ants": [[3, "e"]]}, "é\0"))
    again = read_beams(tmp_path / "again.h5")
    assert (again.settings, again.history) == ({"ex_ants": [[3, "e"]]}, "é\0")
    assert again.pols["ee"].bands == bands

    with h5py.File(STORED) as old, h5py.File(tmp_path / "again.h5") as new:

        def compare(name, item):
            written, kept = dict(new["pols"][name].attrs), dict(item.attrs)
            # This one is worked out on writing, and its last digits depend on the processor.
            assert written.pop("sigma_b", 0) == pytest.approx(kept.pop("sigma_b", 0))
            assert written.pop("oriented", True)  # optional, and true where it is absent
            np.testing.assert_equal(written, kept)
            if isinstance(item, h5py.Dataset) and name != "ee/bands":
                np.testing.assert_array_equal(new["pols"][name][()], item[()])

        old["pols"].visititems(compare)


def test_beams_that_are_not_oriented_stay_so(tmp_path):
    beams = read_beams(STORED).pols["ee"]
    fits = {label: replace(fit, oriented=False) for label, fit in beams.fits.items()}
    write_beams(tmp_path / "beams.h5", BeamSolution({"ee": beams.with_beams(fits=fits)}))
    assert read_beams(tmp_path / "beams.h5").pols["ee"].fit_at(150e6).oriented is False


def test_the_sky_beam_peaks_at_the_pointing():
    stored, cosines = read_beams(STORED), np.radians(np.linspace(-3, 3, 301))
    antenna = np.hypot(*stored.pols["ee"].readout[:, :2].T).argmax()
    beam = np.abs(stored.sky_beam(antenna, "ee", 150e6, cosines[:, None], cosines))
    peak = np.degrees(cosines[list(np.unravel_index(beam.argmax(), beam.shape))])
    np.testing.assert_allclose(peak, stored.pols["ee"].readout[antenna, :2], atol=0.06)
    assert np.abs(peak).max() > 0.5


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.attrs.modify("format_version", 99), "has beam format 99"),
        (lambda file: file.attrs.__delitem__("format"), "not a beam solution"),
        (lambda file: file.__delitem__("pols/ee/fits/taylor M=1"), "cannot be read"),
        (lambda file: file["pols/ee/readout"].__setitem__(0, np.nan), "not finite"),
    ],
)
def test_a_damaged_or_later_file_is_refused(tmp_path, damage, message):
    path = shutil.copy(STORED, tmp_path)
    with h5py.File(path, "r+") as file:
        damage(file)
    with pytest.raises(GencalError, match=message):
        read_beams(path)


def test_an_unknown_antenna_or_polarization_is_named():
    with pytest.raises(GencalError, match="antenna 99"):
        read_beams(STORED).aperture(99, "ee", 150e6)
    with pytest.raises(GencalError, match="'yy'"):
        read_beams(STORED).aperture(1, "yy", 150e6)


def coupled_observation():
    axes = night_times(6, 6), channels(16, spacing=1.2e6)
    return simulate_dishes(hexagon(3), *axes, n_sources=1500, coupling=0.01, seed=2)


def test_version_2_keeps_its_meaning():
    """The file was learned from `coupled_observation`, given that sky's sources over 30 Jy."""
    sim, stored = coupled_observation(), STORED.with_name("beams_v2.h5")
    beams = read_beams(stored).pols["ee"]
    assert beams.bands[0].label == "template" and len(beams.decisions) == 3
    true = sim.truth.dishes.pointing - sim.truth.dishes.pointing.mean(axis=0)
    assert np.std(beams.readout[:, :2] - true) < 0.03

    def median_chisq(**off):
        cal = calibrate(to_uvdata(sim), to_uvcal(sim), beams=stored, max_rerun=1, **off).cal
        return np.median(cal.total_quality_array)

    found = median_chisq(), median_chisq(sky_model="none"), median_chisq(coupling="off")
    assert found == pytest.approx((1.713, 3.014, 78.6), rel=0.02)
