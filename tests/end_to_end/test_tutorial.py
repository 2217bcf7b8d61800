"""Every command of docs/tutorial.md, in order."""

import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest

from hera_gencal.cli.main import main
from hera_gencal.io.guard import offline

TEXT = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text()


def test_the_tutorial(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", TEXT, re.DOTALL):
        if language == "python":
            with offline():
                exec(block, names)
            continue
        for program, *words in map(shlex.split, block.splitlines()):
            assert program == "hera-gencal" and main(words) == 0, words

    named = re.findall(r"`([\w./]+\.(?:uvh5|h5|calfits|csv|html))`", TEXT)
    assert named and [name for name in named if not Path(name).exists()] == []
    assert "Better than redcal" in capsys.readouterr().out
    with h5py.File("zen.truth.h5") as file:
        truth = file["ee/pointing_deg"][()]
    assert np.std((names["pointing"] - (truth - truth.mean(axis=0))) / names["errors"]) < 1.5
    assert names["beams"].coupling.strength == pytest.approx(0.004, rel=0.35)
    assert abs(np.abs(names["cut"]).argmax() - 30) < 5
    assert not names["calibrated"].flag_array.any()
