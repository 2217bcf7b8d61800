import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hera_gencal.cli.main import main
from hera_gencal.geometry.groups import build_layout
from hera_gencal.io.write.simulated import to_uvdata
from hera_gencal.simulate.arrays import hera, square
from hera_gencal.simulate.dishes import simulate_dishes
from hera_gencal.simulate.observation import channels, night_times

EXAMPLE = Path(__file__).parents[2] / "data" / "example.uvh5"


def info(layout, folder, capsys, *flags):
    path = folder / "a.uvh5"
    to_uvdata(simulate_dishes(layout, night_times(1), channels(1))).write_uvh5(path)
    assert main(["info", str(path), *flags]) == 0
    return capsys.readouterr().out


def test_a_square_gets_the_papers_counts(tmp_path, capsys):
    text = info(square(8), tmp_path, capsys, "--verbose")
    assert "square, pitch 14.608 m, turned 0.00 deg" in text
    assert "2016 in 112 groups; 2 stand alone" in text
    assert "1 in amplitude, 3 in phase" in text
    assert len(re.findall(r" \d+-\d+\n", text)) == 112
    assert re.search(r"1 +576 +1104 +1.20 +enough\n +2 .* too few\n", text)
    assert "up to M = 1" in text


def test_the_split_core_is_named(tmp_path, capsys):
    assert "0.22 deg north of east, split in three sectors" in info(hera(37), tmp_path, capsys)


def test_a_stray_antenna_is_named(tmp_path, capsys):
    places = square(4).positions * [1, 1.5, 1]
    places[5, 0] += 4
    text = info(replace(square(4), positions=places), tmp_path, capsys)
    assert re.search(r"left out +5 ", text)
    assert "rectangular, pitch 14.608 by 21.912 m" in text


def test_the_flags_that_shape_the_layout(tmp_path, capsys):
    (tmp_path / "run.toml").write_text("model = 'pixel'\nex_ants = [0, '5Jnn']\nmax_bl_cut = 15")
    flags = "--diameter", "4.4", "--config", str(tmp_path / "run.toml")
    text = info(square(4), tmp_path, capsys, *flags)
    assert "16 with data, 4.4 m across\nleft out       0 (excluded)\n" in text
    assert "22 in 2 groups" in text


def test_a_second_block_is_named_or_left_out(tmp_path, capsys):
    places = np.vstack([square(3).positions, square(3).positions + np.array([134.0, 50, 0])])
    text = info(build_layout(range(18), places), tmp_path, capsys)
    assert "1 in amplitude, 4 in phase\nnote           redundancy does not tie" in text
    assert main(["info", str(tmp_path / "a.uvh5"), "--max_dims", "2"]) == 0
    assert re.search(r"left out +(\d+,? ){9}\(not redundant enough", capsys.readouterr().out)


def test_a_line_has_groups_but_no_pixel_model(tmp_path, capsys):
    text = info(build_layout(range(6), np.outer(range(6), [15.0, 0])), tmp_path, capsys)
    assert "15 in 5 groups" in text
    assert "no pixel model" in text


@pytest.mark.parametrize(
    "words", [["missing.uvh5"], [__file__], [str(EXAMPLE), "--bl_error_tol", "0"]]
)
def test_bad_input_gets_one_line(capsys, words):
    assert main(["info", *words]) == 1
    printed = capsys.readouterr()
    assert not printed.out
    assert len(printed.err.splitlines()) == 1
