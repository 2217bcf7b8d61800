import pytest

from hera_gencal.errors import GencalError
from hera_gencal.io.read.exclusions import (
    Exclusions,
    parse_antennas,
    read_a_priori,
    read_antenna_list,
)
from hera_gencal.io.read.text import read_toml

ANTENNAS = ((10, None), (11, "e"))


def yaml_table(path):
    return read_a_priori(path).ranges[0].table


FILES = [
    (
        yaml_table,
        "# note\nex_ants: [10, [11, Jee]]\nfreq_flags:\n  - [0, 110e6]\n",
        {"ex_ants": [10, [11, "Jee"]], "freq_flags": [[0, "110e6"]]},
    ),
    (read_antenna_list, "# note\n10\n11 Jee\n", Exclusions(ANTENNAS)),
    (read_toml, '# note\nmodel = "pixel"\norder = 1\n', {"model": "pixel", "order": 1}),
]
SAVED = {
    "plain": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "western comment": lambda text: text.replace("note", "café").encode("cp1252"),
    "comment that decodes to a control": lambda text: text.encode().replace(
        b"note", b"\xc2\x90\xff"
    ),
}


@pytest.mark.parametrize("save", SAVED)
@pytest.mark.parametrize(("reader", "text", "expected"), FILES, ids=["yaml", "list", "toml"])
def test_text_reads_the_same_however_it_was_saved(tmp_path, save, reader, text, expected):
    (tmp_path / "x").write_bytes(SAVED[save](text))
    assert reader(tmp_path / "x") == expected


def test_case_and_spacing_of_keys_and_feeds(tmp_path):
    (tmp_path / "x").write_text("EX-Ants :  [ 10 , [11,JEE] ]\njd flags: null")
    assert read_a_priori(tmp_path / "x").antennas == ANTENNAS


@pytest.mark.parametrize("text", ["10 11e", "10, 11 JEE;", "[10, (11, 'Jee')]", "10\n11:ee # bad"])
def test_antenna_lists(text):
    assert parse_antennas(text).antennas == ANTENNAS


@pytest.mark.parametrize("text", ["1.5", "-3", "10-12", "HH11", "11 Jen", "Jee"])
def test_antenna_lists_that_would_have_to_be_guessed(text):
    with pytest.raises(GencalError, match="write antennas like"):
        parse_antennas(text)


def test_an_empty_file_excludes_nothing_and_is_mentioned(tmp_path, caplog):
    (tmp_path / "x").touch()
    assert yaml_table(tmp_path / "x") == {}
    assert "x is empty" in caplog.text


@pytest.mark.parametrize(
    ("reader", "raw", "cause"),
    [
        (read_a_priori, b"ex_ants:[1]", "a space after"),
        (read_a_priori, b"a: 1\nex_ants: [1", "not valid YAML at line 2"),
        (read_a_priori, b"ex_ants: [\x01]", "not valid YAML"),
        (read_a_priori, b"ex_ants: " + b"[" * 3000, "not valid YAML"),
        (read_a_priori, b"ex_ants: [[1, 2]]", "one int and one str"),
        (read_a_priori, b"ex_ants: [[1, Jzz]]", "not an antenna polarization"),
        (read_a_priori, b"freq_flags: [100e6, 110e6]", "len-2 lists"),
        (read_a_priori, b"channel_flags: [[9, 3]]", "must be increasing"),
        (read_a_priori, b"channel_flags: [1.5]", "must be integers"),
        (read_a_priori, b"LST_flags: [[20, 300]]", "hours"),
        (read_antenna_list, b"1\ntwo\n", "line 2"),
        (read_toml, b"model = pixel", "not valid TOML"),
        (read_toml, b'a = 1\noutdir = "#caf\xe9"', "line 2, is not UTF-8"),
        (read_toml, "a = 1".encode("utf-16")[:-1], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_named(tmp_path, reader, raw, cause):
    (tmp_path / "x").write_bytes(raw)
    with pytest.raises(GencalError, match=cause):
        reader(tmp_path / "x")
