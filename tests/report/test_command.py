"""`hera-gencal compare`: its files, its page and its refusals."""

import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from pyuvdata import UVCal

from hera_gencal.cli.main import main
from hera_gencal.report import files, write_report
from hera_gencal.report.verdict import figure
from tests.report import cases

pytestmark = pytest.mark.usefixtures("brief_fits")

MARKUP = "<img src=x onerror=\"alert('a')\"><script>&"
ENDS = ".calfits _antennas.csv _beams.h5 _compare.html _compare.json _vis.uvh5"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, name, attributes):
        self.tags.append((name, dict(attributes)))

    def handle_data(self, text):
        self.text += text


@pytest.fixture
def data(tmp_path):
    cases.uvdata().write_uvh5(str(tmp_path / "zen.uvh5"), run_check=False)
    return tmp_path / "zen.uvh5"


def command(name, *words):
    return main([name, *map(str, words), "--model", "redcal", "--threads", "1"])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_outputs_agree_with_each_other_and_with_run(data, tmp_path, capsys):
    out, flags = tmp_path / "out", ("--ex_ants", 0, "--flag_nchan_low", 1)
    assert command("compare", data, "--outdir", out, *flags) == 0
    printed = capsys.readouterr()
    assert sorted(contents(out)) == [f"zen.gen{end}" for end in ENDS.split()]
    figures = json.loads((out / "zen.gen_compare.json").read_text())
    page, part = Page(out / "zen.gen_compare.html"), figures["pols"]["ee"]
    for text in (printed.out, page.text):
        assert figures["verdict"] in text and figure(part["bands"][0]["held_out"]["redcal"]) in text
    assert printed.err.count("solved") == 1
    assert figures["outcome"] == "kept redcal" and part["flagged"]["0"] == "excluded"
    assert part["by_frequency"]["held_out"]["gencal"][0] is None
    assert part["gain_differences"]["median"] < 1e-3
    left = [row["fitted"]["gencal"] for row in part["antennas"]]
    assert left == sorted(left, reverse=True) and len(left) + len(part["flagged"]) == 19

    assert command("run", data, *flags) == 0
    ours, runs = (UVCal.from_file(str(folder / "zen.gen.calfits")) for folder in (out, tmp_path))
    assert np.array_equal(ours.gain_array, runs.gain_array)


def test_names_stay_text_and_nothing_is_fetched(tmp_path):
    names = dict.fromkeys(("telescope", "history", "redcal_source"), MARKUP)
    write_report(replace(cases.modelled(), name=MARKUP + "\udcff", **names), tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert page.text.count(MARKUP) == 5
    assert not {"script", "link", "iframe"} & {name for name, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) >= 9 and all(src.startswith("data:image/png;base64,") for src in sources)
    assert all(a["href"].startswith("#") for _, a in page.tags if "href" in a)


def test_a_fully_flagged_file(tmp_path, capsys):
    flagged = cases.uvdata()
    flagged.flag_array[:] = True
    flagged.write_uvh5(str(tmp_path / "zen.uvh5"), run_check=False)
    assert command("compare", tmp_path / "zen.uvh5") == 0
    assert "No verdict" in capsys.readouterr().out
    assert "Nothing was solved" in Page(tmp_path / "zen.gen_compare.html").text


def test_refusals_and_failures_leave_the_folder_as_it_was(data, tmp_path, capsys, monkeypatch):
    (tmp_path / "zen.gen_compare.json").write_text("earlier")
    (tmp_path / "c.toml").write_text("resume = true")
    cases.true_cal().write_calfits(str(tmp_path / "omni.calfits"))
    other = cases.true_cal().select(freq_chans=[0, 1], inplace=False)
    other.write_calfits(str(tmp_path / "other.calfits"))
    before = contents(tmp_path)

    def full_disk(_):
        raise OSError(28, "")

    monkeypatch.setattr(files, "render", full_disk)
    for words, cause in (
        ((), "zen.gen_compare.json exists"),
        (("--clobber", "--redcal", tmp_path / "other.calfits"), "does not match"),
        (("--clobber", "--redcal", tmp_path / "none.calfits"), "none.calfits"),
        (("--config", tmp_path / "c.toml"), "cannot resume"),
        (("--clobber", "--redcal", tmp_path / "omni.calfits"), "No space left"),
    ):
        assert command("compare", data, *words) == 1
        assert cause in capsys.readouterr().err.splitlines()[-1]
        assert contents(tmp_path) == before
