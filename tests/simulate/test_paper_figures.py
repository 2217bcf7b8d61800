import numpy as np
import pytest

from hera_gencal.simulate.arrays import square
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.simulate.paper import STRONG, simulate_paper
from scripts.benchmarks.paper import figures as paper_figures


def test_fine_truth_averages_to_the_coarse_truth():
    layout = square(3)
    coarse, fine = (
        simulate_paper(layout, night_times(1), channels(1), error=STRONG, order=order).truth.pixels
        for order in (1, 14)
    )
    beams = paper_figures.coarse_truth(layout, fine)[1]
    np.testing.assert_allclose(beams, coarse.beams / coarse.beams[:, 4:5], atol=0.01)


def test_sky_error_is_zero_for_the_true_sky_shifted_and_one_for_none():
    layout = square(4)
    truth = simulate_paper(layout, night_times(1), channels(1)).truth.pixels
    cells = paper_figures.pixel_cells(layout, 1)
    distance = np.linalg.norm(cells.uv[:, None] - np.vstack([truth.uv, -truth.uv]), axis=-1)
    sky = np.concatenate([truth.sky, truth.sky.conj()]).ravel()[distance.argmin(axis=1)]
    sites = paper_figures.coarse_truth(layout, truth)[2]
    shifted = 3 * sky * np.exp(1j * cells.uv @ [0.002, -0.001])
    assert paper_figures.sky_error(layout, shifted, sites, 3) < 1e-4
    assert paper_figures.sky_error(layout, 0 * sky, sites, 3) == pytest.approx(1)


def test_the_script_writes_both_figures(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(paper_figures, "QUICK", paper_figures.Plan(8, (30,), 1))
    monkeypatch.setattr(paper_figures, "ERRORS", (STRONG,))
    paper_figures.main(["--quick", "--outdir", str(tmp_path)])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["paper-m1.png", "paper-m14.png"]
    assert "nan" not in capsys.readouterr().out
