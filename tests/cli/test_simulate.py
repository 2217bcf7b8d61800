import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyuvdata import UVData
from pyuvdata.utils import uvcalibrate

from hera_gencal.cli.main import main
from hera_gencal.io.read.data.visibilities import open_visibilities
from hera_gencal.io.write import truthfile
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.simulate.arrays import hera, hexagon, square
from hera_gencal.simulate.coupling import draw_reflections
from hera_gencal.simulate.dishes import PERFECT_DISHES, simulate_dishes
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.simulate.paper import simulate_paper

DATA = Path(__file__).parents[2] / "data"


def simulate(path, flags=""):
    return main(["simulate", str(path), *flags.split()])


@pytest.mark.parametrize(
    ("flags", "layout", "simulator"),
    [
        ("--antennas 7 --pols 4", hexagon(2), simulate_dishes),
        ("--array hera --antennas 14 --double", hera(14), simulate_dishes),
        ("--array square --antennas 9 --simulator paper", square(3), simulate_paper),
    ],
)
def test_the_file_holds_the_simulation_and_its_truth(tmp_path, flags, layout, simulator):
    assert simulate(tmp_path / "a.uvh5", f"{flags} --channels 35 --hours 2 --snr 20 --seed 3") == 0
    UVData.from_file(tmp_path / "a.uvh5", strict_uvw_antpos_check=True)
    data = open_visibilities(tmp_path / "a.uvh5")
    np.testing.assert_allclose(data.positions, layout.positions, atol=1e-6)
    with h5py.File(tmp_path / "a.truth.h5") as truth:
        for k, (pol, found) in enumerate(data.read(layout, ["ee", "nn"]).items()):
            sim = simulator(layout, night_times(2, 2), channels(35), snr=20, seed=3, pol=k)
            np.testing.assert_allclose(found.vis, sim.data.vis, atol=1e-4 * sim.data.vis.std())
            np.testing.assert_allclose(found.weights, sim.data.weights, rtol=1e-4)
            np.testing.assert_allclose(truth[pol]["gains"], sim.truth.gains)
            np.testing.assert_allclose(truth[pol]["pointing_deg"], sim.truth.dishes.pointing)
            if sim.truth.pixels is not None:
                np.testing.assert_allclose(truth[pol]["pixels/sky"], sim.truth.pixels.sky)


def test_a_coupled_file_holds_physical_autocorrelations_that_give_its_noise(tmp_path):
    flags = "--antennas 19 --channels 35 --hours 2 --snr 20 --pols 4 --coupling 0.01"
    assert simulate(tmp_path / "a.uvh5", flags) == 0
    layout, file = hexagon(3), UVData.from_file(tmp_path / "a.uvh5")
    sims = [
        simulate_dishes(layout, night_times(2, 2), channels(35), snr=20, coupling=0.01, pol=k)
        for k in range(2)
    ]
    found = open_visibilities(tmp_path / "a.uvh5").read(layout, ["ee", "nn"])
    with h5py.File(tmp_path / "a.truth.h5") as truth:
        for k, (pol, sim) in enumerate(zip(found, sims, strict=True)):
            np.testing.assert_allclose(found[pol].vis, sim.data.vis, atol=1e-4 * sim.data.vis.std())
            np.testing.assert_allclose(found[pol].weights, sim.data.weights, rtol=1e-4)
            np.testing.assert_allclose(file.get_data(3, 3, pol), sim.truth.autos[3], rtol=1e-5)
            np.testing.assert_array_equal(truth[pol]["reflections"], draw_reflections(19, 0, k))
    in_memory = to_uvdata(sims, cross_hands=True)
    np.testing.assert_allclose(in_memory.nsample_array, file.nsample_array, rtol=1e-4)
    samples = file.get_nsamples(0, 1, "en") * file.integration_time[0] * file.channel_width
    ratios = [
        abs(file.get_data(0, j, "en") ** 2 / file.get_data(0, 0, "ee") / file.get_data(j, j, "nn"))
        for j in range(1, 19)
    ]
    assert np.mean(ratios * samples) == pytest.approx(1, abs=0.1)


def test_a_file_without_coupling_shows_no_trace_of_it(tmp_path):
    assert simulate(tmp_path / "a.uvh5", "--antennas 7 --coupling 0") == 0
    file = UVData.from_file(tmp_path / "a.uvh5")
    assert "coupling" not in file.history
    assert (file.nsample_array == 1).all()
    with h5py.File(tmp_path / "a.truth.h5") as truth:
        assert "reflections" not in truth["ee"]


def test_a_night_is_consecutive_and_coupled_and_flags_override_it(tmp_path):
    assert simulate(tmp_path / "a.uvh5", "--night --antennas 7 --channels 2 --sources 50") == 0
    file = UVData.from_file(tmp_path / "a.uvh5", read_data=False)
    np.testing.assert_allclose(np.diff(np.unique(file.time_array)) * 86400, 120, atol=0.01)
    np.testing.assert_allclose(file.integration_time, 120, atol=0.01)
    assert (file.Ntimes, file.Nfreqs) == (121, 2) and "--coupling 0.004" in file.history


def test_several_files_hold_what_one_would(tmp_path):
    flags = "--antennas 7 --times 3 --channels 2 --simulator paper --sky sources --pols 1"
    simulate(tmp_path / "one.uvh5", flags)
    simulate(tmp_path / "two.uvh5", flags + " --files 2")
    parts = UVData.from_file([tmp_path / "two.0.uvh5", tmp_path / "two.1.uvh5"], axis="blt")
    whole = UVData.from_file(tmp_path / "one.uvh5")
    np.testing.assert_array_equal(parts.data_array, whole.data_array)


def test_pyuvdata_makes_the_data_redundant_with_the_true_gains():
    sim = simulate_dishes(
        hexagon(2), night_times(2), channels(2), snr=np.inf, errors=PERFECT_DISHES
    )
    with pytest.warns(UserWarning):
        data = uvcalibrate(to_uvdata(sim), to_uvcal(sim), inplace=False)
    np.testing.assert_allclose(data.get_data(0, 1), data.get_data(5, 6), rtol=1e-3)


def test_the_example_is_what_its_command_makes(tmp_path):
    command = re.search(r"hera-gencal simulate \S+ (.*)", (DATA / "README.md").read_text())
    assert main(["simulate", str(tmp_path / "a.uvh5"), *shlex.split(command[1])]) == 0
    kept, made = (UVData.from_file(path) for path in (DATA / "example.uvh5", tmp_path / "a.uvh5"))
    np.testing.assert_allclose(made.data_array, kept.data_array, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--antennas 60", "try 37 or 61"),
        ("--array hera --antennas 400", "12 to 350"),
        ("--array hexgon", "nearest: hexagon"),
        ("--snr nan", "--snr must be a number"),
        ("--seed -1", "--seed must be a whole number"),
        ("--coupling -0.01", "--coupling must be a number"),
        ("--simulator paper --coupling 0.01", "needs --simulator dishes"),
        ("--error 0.1", "needs --simulator paper"),
        ("--simulator paper --delay_ns 3", "needs --simulator dishes"),
        ("--simulator paper --sky sources --order 2", "has no --order"),
        ("--channels 3000", "below 0 MHz"),
        ("--files 3", "among 3 files"),
        ("--times 1000 --hours 0.01", "0.1 s apart"),
        ("--times 50000", "more --files"),
        ("--simulator paper --order 30 --channels 1000", "fewer times or channels"),
        ("--sources 1 --times 9 --hours 24", "no source above the horizon"),
    ],
)
def test_a_bad_request_gets_one_line_and_leaves_nothing(tmp_path, capsys, flags, cause):
    assert simulate(tmp_path / "a.uvh5", flags) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())


def test_earlier_outputs_survive_a_refusal_and_a_full_disk(tmp_path, capsys, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    earlier = tmp_path / "a.truth.h5"
    earlier.write_text("earlier")
    monkeypatch.setattr(truthfile, "write_truth", full)
    for name, flags, cause in [
        ("a.uvh5", "", "--clobber"),
        ("a.truth.h5", "--clobber", "must end in .uvh5"),
        ("a.uvh5", "--antennas 7 --clobber", "No space left"),
    ]:
        assert simulate(tmp_path / name, flags) == 1
        assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [earlier]
    assert earlier.read_text() == "earlier"
