"""`hera-gencal apply`: its flags, its settings file and its failures."""

import numpy as np
import pytest

from hera_gencal.pipeline.apply import files
from tests.pipeline import examples as ex
from tests.pipeline.test_apply import apply, coupled_beams, four_hands, write_inputs


@pytest.fixture
def words(tmp_path):
    paths, flags = write_inputs(tmp_path, *four_hands(), coupled_beams(), n_files=2)
    return *paths, *flags


def test_flags_of_a_solve_are_not_offered(words, capsys):
    assert apply(*words, "--gauge", "none") == 2
    assert "unknown flag --gauge" in capsys.readouterr().err


def test_runs_settings_file_serves(words, tmp_path, capsys):
    (config := tmp_path / "run.toml").write_text(
        'model = "pixel"\nex_ants = [3]\nAll_Baselines = true'
    )
    assert apply(*words, "--config", config) == 0
    assert "apply has no use for model" in capsys.readouterr().err
    out = ex.read_vis(tmp_path / "zen1.gen_applied.uvh5")
    assert out.Nbls == 190 and out.get_flags(3, 4).all() and not out.get_flags(4, 5).any()


def test_uncalibrated_is_a_flag_and_a_key(words, tmp_path):
    (config := tmp_path / "apply.toml").write_text("uncalibrated = true")
    raw = ex.read_vis(words[0])
    for asked in (["--uncalibrated"], ["--config", config]):
        assert apply(words[0], *words[2:], *asked, "--coupling", "off", "--clobber") == 0
        out = ex.read_vis(tmp_path / "zen0.gen_applied.uvh5")
        np.testing.assert_allclose(out.data_array, raw.data_array, rtol=1e-6)
        assert (out.vis_units, out.pol_convention) == ("uncalib", None)


@pytest.mark.parametrize("n_files", [1, 2])
def test_workers_write_the_same(words, tmp_path, n_files):
    words = *words[:n_files], *words[2:]
    assert apply(*words) == apply(*words, "--workers", 1, "--outdir", tmp_path / "out") == 0
    here, there = (ex.read_vis(f / "zen0.gen_applied.uvh5") for f in (tmp_path, tmp_path / "out"))
    np.testing.assert_allclose(there.data_array, here.data_array, rtol=1e-4, atol=1e-5)


def test_a_failure_leaves_no_output(words, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = set(tmp_path.iterdir())
    monkeypatch.setattr(files, "correct_tile", interrupt)
    assert apply(*words) == 130
    assert set(tmp_path.iterdir()) == before


def test_gains_of_other_times_are_refused(words, tmp_path, capsys):
    cal = ex.true_cal()
    cal.time_array += 1
    cal.set_lsts_from_time_array()
    cal.write_calfits(str(tmp_path / "later.calfits"))
    assert apply(*words[:2], "--cal", tmp_path / "later.calfits", *words[4:]) == 1
    assert "does not match zen0.uvh5" in capsys.readouterr().err
