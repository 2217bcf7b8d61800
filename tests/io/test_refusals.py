"""Missing, damaged, oversized and wrong-kind inputs."""

import shutil

import h5py
import numpy as np
import pytest

from hera_gencal.errors import GencalError
from hera_gencal.io.limits import LIMITS
from hera_gencal.io.read.data.visibilities import open_visibilities
from hera_gencal.io.read.loading import read_uvcal
from hera_gencal.io.read.text import read_text
from tests.io.small_files import HERA_DATA, make_uvdata, read_all, write

UVH5 = HERA_DATA / "zen.2458098.43124.downsample.uvh5"
UVFITS = HERA_DATA / "zen.2458043.12552.xx.HH.uvA.vis.uvfits"
MIRIAD = HERA_DATA / "zen.2458043.12552.xx.HH.uvA"
CALFITS = HERA_DATA / "test_input/zen.2458098.43124.downsample.omni.calfits"
BEAM = HERA_DATA / "efield_test_nside16.beamfits"


@pytest.mark.parametrize("reader", [open_visibilities, read_uvcal])
def test_missing_empty_and_foreign_files(tmp_path, reader):
    (tmp_path / "empty.uvh5").touch()
    (tmp_path / "notes.uvh5").write_text("not data")
    (tmp_path / "folder").mkdir()
    for name, cause in (
        ("absent.uvh5", "does not exist"),
        ("empty.uvh5", "is empty"),
        ("notes.uvh5", "is not"),
        ("folder", "is not"),
    ):
        with pytest.raises(GencalError, match=f"{name}.* {cause}"):
            reader(tmp_path / name)


@pytest.mark.parametrize(
    ("reader", "path", "cause"),
    [
        (open_visibilities, CALFITS, "holds calibration solutions"),
        (open_visibilities, BEAM, "holds no visibilities"),
        (open_visibilities, HERA_DATA / "test_input/zen.2459861.lstcal.hdf5", "no visibilities"),
        (open_visibilities, 7, "not int"),
        (read_uvcal, UVH5, "no calibration solutions"),
        (read_uvcal, UVFITS, "no calibration solutions"),
        (read_text, UVH5, "not a text file"),
    ],
)
def test_a_file_of_the_wrong_kind(reader, path, cause):
    with pytest.raises(GencalError, match=cause):
        reader(path)


@pytest.mark.parametrize("kept", [0.001, 0.5, 0.98])
@pytest.mark.parametrize(
    ("reader", "path"), [(read_all, UVH5), (read_all, UVFITS), (read_uvcal, CALFITS)]
)
def test_a_truncated_file(tmp_path, reader, path, kept):
    whole = path.read_bytes()
    (tmp_path / "cut").write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(GencalError, match=r"cut .*truncated"):
        reader(tmp_path / "cut")


@pytest.mark.parametrize("kept", [0, 0.5, 0.98])
@pytest.mark.parametrize("item", ["visdata", "flags", "header", "vartable"])
def test_a_truncated_miriad_file(tmp_path, item, kept):
    copy = shutil.copytree(MIRIAD, tmp_path / "cut.uv")
    whole = (copy / item).read_bytes()
    (copy / item).write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(GencalError, match=f"cut.uv .*its {item} is missing or truncated"):
        read_all(copy)


def test_a_damaged_chunk_is_named_when_it_is_read(tmp_path):
    path = write(make_uvdata(), tmp_path / "x.uvh5", data_compression="gzip")
    with h5py.File(path, "r+") as file:
        file["Data/visdata"].id.write_direct_chunk((0, 0, 0), b"no gzip stream")
    with pytest.raises(GencalError, match=r"x\.uvh5 cannot be read as UVH5"):
        read_all(path)


@pytest.mark.parametrize(
    ("key", "change", "cause"),
    [
        ("Header/freq_array", lambda a: a[:-1], "shape|inconsistent"),
        ("Header/freq_array", lambda a: np.full_like(a, a[0]), "same frequency twice"),
        ("Header/channel_width", lambda a: a[:-1], "inconsistent"),
        ("Header/flex_spw_id_array", lambda a: a[:-1], "inconsistent"),
        ("Header/lst_array", lambda a: a[:-1], "inconsistent"),
        ("Header/time_array", lambda a: a * np.nan, "times that are missing"),
        ("Header/integration_time", lambda a: a * 0, "integration times"),
        ("Header/ant_1_array", lambda a: a + 1, "no position for antennas"),
        ("Header/antenna_positions", lambda a: a * np.nan, "positions"),
        ("Data/visdata", lambda a: a.real, "not complex"),
        ("Data/flags", lambda a: a[1:], "shape"),
    ],
)
def test_a_header_that_cannot_be_right(tmp_path, key, change, cause):
    path = write(make_uvdata(), tmp_path / "x.uvh5")
    with h5py.File(path, "r+") as file:
        file[key] = change(file.pop(key)[()])
    with pytest.raises(GencalError, match=cause):
        open_visibilities(path)


@pytest.mark.parametrize(
    ("selection", "cause"),
    [({"ant_str": "auto"}, "only autocorrelations"), ({"polarizations": [-7]}, "only en")],
)
def test_data_that_cannot_be_calibrated(selection, cause):
    with pytest.raises(GencalError, match=cause):
        open_visibilities(make_uvdata().select(**selection, inplace=False))


def test_an_object_without_data():
    with pytest.raises(GencalError, match="holds no visibilities"):
        open_visibilities(make_uvdata().copy(metadata_only=True))


@pytest.mark.parametrize(
    ("key", "what"),
    [("antenna_numbers", "antennas"), ("freq_array", "channels"), ("time_array", "baseline-times")],
)
def test_a_size_past_the_limit_is_refused_before_it_is_loaded(tmp_path, key, what):
    path = write(make_uvdata(), tmp_path / "x.uvh5")
    with h5py.File(path, "r+") as file:
        del file["Header"][key]
        file["Header"].create_dataset(key, (10**12,), float, chunks=(1024,))
    with pytest.raises(GencalError, match=f"{what}; the limit is {LIMITS[what]:,}"):
        open_visibilities(path)


def test_too_many_integrations(monkeypatch):
    monkeypatch.setitem(LIMITS, "integrations", 2)
    with pytest.raises(GencalError, match="3 integrations; the limit is 2"):
        open_visibilities(make_uvdata())


def test_too_much_text(tmp_path):
    with (tmp_path / "big.yaml").open("wb") as stream:
        stream.truncate(LIMITS["bytes of text"] + 1)
    with pytest.raises(GencalError, match="bytes of text; the limit"):
        read_text(tmp_path / "big.yaml")
