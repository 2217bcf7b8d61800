"""`hera-gencal combine`, against a known truth."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hera_gencal import BeamSolution, read_beams
from hera_gencal.cli.main import main
from hera_gencal.instrument.combining import combine
from hera_gencal.io.solution.beamfile import write_beams
from hera_gencal.report import season_plots
from tests.instrument.seasons import DISHES, FREQS, LAYOUT, WEIGHTS, changed, mapped, night

TRUTH = night(0, noise=0)
OLD = [Path(__file__).parents[1] / "io" / f"beams_v{k}.h5" for k in (1, 2)]
WEST, EAST = np.argsort(LAYOUT.positions[:, 0])[:24], np.argsort(LAYOUT.positions[:, 0])[13:]


def combined(*nights):
    return combine({f"n{k}": each for k, each in enumerate(nights)})


def errors_of(solution, truth=TRUTH):
    """The rms errors of the fit's pointings, of the read-out's, and of X over its own size."""
    ours, true = solution.pols["ee"], truth.pols["ee"]
    pointings = ours.fit_at(160e6).at(160e6)[:, :2], ours.readout[:, :2]
    x, true_x = (each.coupling_matrix("ee", FREQS) for each in (solution, truth))
    misses = [np.sqrt((each - true.readout[:, :2]).var(axis=0).mean()) for each in pointings]
    return np.array([*misses, np.linalg.norm(x - true_x) / np.linalg.norm(true_x)])


def moved(row, by=(0.3, -0.4)):
    dishes = DISHES.copy()
    dishes[row, :2] += by
    return dishes


def test_four_nights_halve_the_errors_and_a_poor_one_does_no_harm():
    nights = [night(day) for day in range(4)]
    solution, alone = combined(*nights).solution, np.mean(list(map(errors_of, nights)), axis=0)
    assert errors_of(solution) == pytest.approx(alone / 2, rel=0.2)
    assert solution.pols["ee"].readout_errors[:, 0] == pytest.approx(0.025)
    with_poor = combined(*nights, night(4, noise=1)).solution
    assert errors_of(with_poor) == pytest.approx(errors_of(solution), rel=0.05)


def test_nights_about_their_own_maps_pool_their_patterns_mean_beams_and_skies(tmp_path):
    tapers, hours = (0.2, -0.1, 0.1, -0.2), (2, 2.3, 5, 2)
    nights = [mapped(day, taper=tapers[day], hour=hours[day]) for day in range(4)]
    nights += [mapped(4, noise=1), mapped(5, taper=1.1)]  # a poor one, and one of other dishes
    files = write(tmp_path, **{f"n{k}": each for k, each in enumerate(nights)})
    assert main(["combine", *files, "--out", str(tmp_path / "season.h5")]) == 0
    ours = read_beams(tmp_path / "season.h5").pols["ee"]
    fit = ours.fits["patterns"]
    assert any(line.startswith("beams: not n5.h5, as its fiducial") for line in ours.decisions)
    assert (fit.parameters - WEIGHTS).std() == pytest.approx(0.003 / 2, rel=0.1)
    assert fit.errors == pytest.approx(0.003 / 2, rel=0.01)
    true = mapped(0).pols["ee"].fiducial.at(160e6)
    assert np.linalg.norm(ours.fiducial.at(160e6) - true) < 0.01 * np.linalg.norm(true)
    assert len(fit.sky_map.patches) == 2


def test_nights_of_different_antennas_join_without_a_seam():
    tilted = DISHES + np.outer(LAYOUT.positions[:, 0], [0.03, 0, 0, 0, 0])  # so the means differ
    halves = [night(k, noise=0, rows=r, dishes=tilted) for k, r in enumerate((WEST, EAST))]
    season, truth = combined(*halves), night(0, noise=0, dishes=tilted)
    ours = season.solution.pols["ee"]
    assert not season.changes and np.ptp(ours.positions - LAYOUT.positions, axis=0).max() < 1e-9
    assert ours.readout == pytest.approx(truth.pols["ee"].readout, abs=1e-5)
    x, true_x = (each.coupling_matrix("ee", FREQS) for each in (season.solution, truth))
    assert (x != 0).mean() > 0.8 and x[x != 0] == pytest.approx(true_x[x != 0], abs=1e-7)


def test_the_couplings_scale_is_matched_before_the_mean():
    solution = combined(night(0, noise=0, rows=WEST, scale=1.3), night(1, noise=0)).solution
    x, true_x = (each.coupling_matrix("ee", 160e6) for each in (solution, TRUTH))
    ratios = x[true_x != 0] / true_x[true_x != 0]
    assert 1.05 < ratios[0].real < 1.25 and ratios == pytest.approx(ratios[0], abs=1e-3)


def test_other_delays_and_a_slightly_narrower_band():
    later = night(1, noise=0)
    coupling, delays = later.pols["ee"].coupling, np.linspace(-1.3e-7, 1.3e-7, 21)
    waves = [np.exp(2j * np.pi * np.outer(FREQS, each)) for each in (delays, coupling.delays)]
    amplitudes = np.linalg.lstsq(waves[0], waves[1] @ coupling.amplitudes.T, 1e-8)[0].T
    other = replace(coupling, delays=delays, amplitudes=amplitudes, amplitude_errors=None)
    later = BeamSolution({"ee": later.pols["ee"].with_term(replace(other, freqs=FREQS[1:]))})
    solution = combined(TRUTH, later).solution
    assert not solution.pols["ee"].coupling.covers(FREQS)
    x, true_x = (each.coupling_matrix("ee", FREQS[1:]) for each in (solution, TRUTH))
    assert x == pytest.approx(true_x, abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_a_moved_dish_is_named_and_no_other(seed):
    rng = np.random.default_rng(seed)
    row, first, scales = rng.integers(37), rng.integers(1, 4), rng.uniform(0.7, 1.3, 4)
    still = [night(day, scale=scales[day], seed=seed) for day in range(4)]
    assert not combined(*still).changes
    later = [night(k, scale=scales[k], seed=seed, dishes=moved(row)) for k in range(first, 4)]
    (change,) = combined(*later, *still[:first]).changes
    assert (change.row, change.night) == (row, first) and "pointing" in change.quantity
    assert change.step == pytest.approx([0.3, -0.4], abs=0.2)


def test_several_dishes_move_and_one_of_them_twice():
    once = moved([3, 9, 20, 30])
    twice = once + moved(9, (1.0, 0)) - DISHES
    plans = DISHES, DISHES, once, once, twice, twice
    season = combined(*(night(day, dishes=dishes) for day, dishes in enumerate(plans)))
    assert {(3, 2), (9, 4), (20, 2), (30, 2)} <= {(c.row, c.night) for c in season.changes}
    assert {change.row for change in season.changes} == {3, 9, 20, 30}
    misses = season.solution.pols["ee"].readout - night(0, noise=0, dishes=twice).pols["ee"].readout
    assert np.abs(misses[:, :2]).max() < 0.11


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        ({"fiducial": 12}, "beams: not n2, as its fiducial beam"),
        ({"scale": -1}, "beams: not n2, as its patterns are mirrored"),
        ({"scale": -1}, "coupling: not n2, as it is unlike"),
    ],
)
def test_a_night_that_means_something_else_is_left_out(odd, cause):
    solution = combined(night(0), night(1), night(2, **odd)).solution
    assert any(line.startswith(cause) for line in solution.pols["ee"].decisions)
    pair = combined(night(0), night(1)).solution
    assert errors_of(solution)[:2] == pytest.approx(errors_of(pair)[:2])


def write(folder, **solutions):
    for name, solution in solutions.items():
        write_beams(folder / f"{name}.h5", solution)
    return [str(folder / f"{name}.h5") for name in solutions]


def test_the_command_names_the_dish_and_draws_it(tmp_path, capsys, monkeypatch):
    both = BeamSolution({"ee": night(0).pols["ee"], "nn": night(0, seed=1).pols["ee"]})
    files = write(tmp_path, c=night(5, dishes=moved(7)), a=both, b=night(1, rows=np.s_[3:]))
    figures, plot = [], season_plots.plot_season

    def keep(season):
        figures.append(plot(season))
        return figures[0]

    monkeypatch.setattr(season_plots, "plot_season", keep)
    assert main(["combine", *files, "--out", str(tmp_path / "out" / "season.h5")]) == 0
    said = "antenna 7, first in c.h5 (JD 2460005.4, 2023-03-01): ee pointing"
    solution = read_beams(tmp_path / "out" / "season.h5")
    assert said in capsys.readouterr().out and said in solution.pols["ee"].decisions[-1]
    assert errors_of(solution, night(0, noise=0, dishes=moved(7))).max() < 0.08
    assert solution.pols["nn"].learned.live.tolist() == [k != 7 for k in range(37)]
    assert len(list((tmp_path / "out").iterdir())) == 3
    days, north = figures[0].axes[1].containers[0].lines[0].get_data()
    assert list(days) == pytest.approx([0.4, 1.4, 5.4])
    assert list(north) == pytest.approx([0.4, 0.4, 0], abs=0.2)


@pytest.mark.parametrize("path", OLD, ids=["format 1", "format 2"])
def test_older_formats_are_inputs(path, tmp_path):
    assert main(["combine", str(path), "--out", str(tmp_path / "season.h5")]) == 0
    old, new = read_beams(path), read_beams(tmp_path / "season.h5")
    for pol, ours in new.pols.items():
        theirs, freq = old.pols[pol], ours.bands[0].high
        assert ours.readout == pytest.approx(theirs.readout, abs=1e-9)
        assert new.aperture(2, pol, freq)[1] == pytest.approx(old.aperture(2, pol, freq)[1])
        assert new.coupling_matrix(pol, freq) == pytest.approx(
            old.coupling_matrix(pol, freq), abs=1e-6
        )


def test_refusals_name_their_cause_and_leave_nothing(tmp_path, capsys, monkeypatch):
    later = night(1).pols["ee"]
    bands = (replace(later.bands[0], low=100e6, high=130e6),)
    first, second, *others = write(
        tmp_path,
        first=night(0),
        second=night(1),
        wider=changed(night(1), positions=1.2 * later.positions),
        renumbered=changed(night(1), antennas=later.antennas + 100),
        lower=BeamSolution({"ee": later.with_beams(bands=bands)}),
        again=night(0, seed=1),
    )
    (tmp_path / "text.h5").write_text("no")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full_disk(*_):
        raise OSError(28, "")

    out = str(tmp_path / "season.h5")
    causes = "stands 8.8 m away", "share no baseline", "100.0 to 130.0 MHz", "overlap in time"
    monkeypatch.setattr(season_plots, "plot_season", full_disk)
    for other, target, cause in (
        *((other, out, cause) for other, cause in zip(others, causes, strict=True)),
        (first, out, "given twice"),
        (str(tmp_path / "text.h5"), out, "text.h5"),
        (second, second, "is an input"),
        (second, others[0], "--clobber"),
        (second, out, "No space left"),
    ):
        assert main(["combine", first, other, "--out", target]) == 1
        assert cause in capsys.readouterr().err.splitlines()[-1]
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
