import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import h5py
import hdf5plugin
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hera_gencal.io.guard import offline
from hera_gencal.io.read.data import chunks, sources
from hera_gencal.io.read.data.visibilities import open_visibilities
from tests.io.small_files import (
    ENU,
    NUMBERS,
    SECONDS,
    WIDTH,
    make_uvdata,
    mixed_layout,
    read_all,
    waterfalls,
    write,
)


@pytest.fixture(params=["file", "object"])
def source(request, tmp_path):
    """Hands a `UVData` over as it is, or through a UVH5 file."""
    return lambda uv: uv if request.param == "object" else write(uv, tmp_path / "x.uvh5")


def test_data_and_weights_are_those_of_pyuvdata(source):
    uv = make_uvdata(x_orientation="north")
    observation = open_visibilities(source(uv))
    layout = mixed_layout(observation)
    assert observation.pol_numbers == {"ee": -6, "nn": -5}
    assert_allclose(observation.positions, ENU[np.argsort(NUMBERS)], atol=1e-6)
    assert_allclose(observation.lsts, np.unique(uv.lst_array))
    for pol, data in observation.read(layout, observation.pols).items():
        autos = np.array([uv.get_data(n, n, pol).real for n in layout.antennas])
        samples = waterfalls(uv.get_nsamples, layout, pol) * SECONDS * WIDTH
        assert_array_equal(data.vis, waterfalls(uv.get_data, layout, pol))
        assert_allclose(data.weights, samples / autos[layout.ant1] / autos[layout.ant2], rtol=1e-6)
        assert_array_equal(observation.read_autos(layout, pol), autos)
    assert uv == make_uvdata(x_orientation="north")


def conjugate_some(uv):
    uv.conjugate_bls(np.arange(0, uv.Nblts, 3))


def shuffle_rows(uv):
    uv.reorder_blts(np.random.default_rng(0).permutation(uv.Nblts))


def descend(uv):
    uv.reorder_freqs(channel_order="-freq")


def two_windows(uv):
    uv.flex_spw_id_array = np.repeat([4, 2], 6)
    uv.spw_array, uv.Nspws = np.array([4, 2]), 2
    uv.reorder_freqs(spw_order="number")


def phase(uv):
    uv.phase(ra=uv.lst_array[0] + 0.3, dec=-0.2, cat_name="source")


def cross_hands_first(uv):
    uv.reorder_pols([3, 1, 2, 0], run_check=False)


def pols_as_windows(uv):
    uv.convert_to_flex_pol()


def everything(uv):
    for change in (phase, conjugate_some, shuffle_rows, descend):
        change(uv)


@pytest.mark.parametrize(
    "change",
    [
        conjugate_some,
        shuffle_rows,
        descend,
        two_windows,
        phase,
        cross_hands_first,
        pols_as_windows,
        everything,
    ],
)
def test_the_way_data_are_stored_makes_no_difference(source, change):
    uv = make_uvdata()
    vis, weights = read_all(uv)
    with offline():
        change(uv)
    assert uv != make_uvdata()
    found = read_all(source(uv))
    assert_allclose(found[0], vis, rtol=1e-5)
    assert_allclose(found[1], weights, rtol=1e-6)


@pytest.mark.parametrize(
    ("value", "flag", "nsample"),
    [
        (1e6, True, 1),
        (np.nan, True, 1),
        (np.nan, False, 1),
        (complex(1, np.inf), False, 1),
        (0, False, 1),
        (1, False, 0),
        (1, False, -1),
        (1, False, np.nan),
    ],
)
def test_a_bad_sample_has_no_weight_and_touches_no_other(source, value, flag, nsample):
    uv = make_uvdata()
    vis, weights = read_all(uv)
    where = np.flatnonzero(uv.ant_1_array != uv.ant_2_array)[5], 4, 0
    uv.data_array[where], uv.flag_array[where], uv.nsample_array[where] = value, flag, nsample
    found_vis, found_weights = read_all(source(uv))
    lost = found_weights == 0
    assert lost.sum() == 1
    assert_array_equal(found_vis, np.where(lost, 0, vis))
    assert_array_equal(found_weights, np.where(lost, 0, weights))


def test_a_zero_channel_and_a_zero_antenna_lose_only_their_own_weight(source):
    uv = make_uvdata()
    _, weights = read_all(uv)
    layout = mixed_layout(open_visibilities(uv))
    uv.data_array[:, 5] = uv.data_array[(uv.ant_1_array == 3) | (uv.ant_2_array == 3)] = 0
    weights[..., 5] = weights[:, (layout.ant1 == 0) | (layout.ant2 == 0)] = 0
    assert_array_equal(read_all(source(uv))[1], weights)


def test_a_fully_flagged_file_reads_as_no_weight(source):
    uv = make_uvdata()
    uv.flag_array[:] = True
    vis, weights = read_all(source(uv))
    assert not vis.any()
    assert not weights.any()


def test_int32_with_autos_near_the_top_of_its_range(tmp_path):
    uv = make_uvdata()
    vis, weights = read_all(uv)
    scale = 2**30 / 100
    uv.data_array = np.round(uv.data_array.astype(complex) * scale)
    integers = np.dtype([("r", "<i4"), ("i", "<i4")])
    found = read_all(write(uv, tmp_path / "x.uvh5", data_write_dtype=integers))
    assert_allclose(found[0] / scale, vis, atol=1e-6)
    assert_allclose(found[1].astype(float) * scale**2, weights, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-12, 1e-24, 1e24])
def test_units_change_only_the_scale(source, scale):
    uv = make_uvdata()
    vis, weights = read_all(uv)
    uv.data_array *= np.float32(scale)
    found = read_all(source(uv))
    assert_allclose(found[0] / scale, vis, rtol=1e-6)
    assert_allclose(found[1] * scale**2, weights, rtol=1e-6)


def test_what_the_file_lacks_has_no_weight(source):
    uv = make_uvdata()
    layout = mixed_layout(open_visibilities(uv))
    vis = waterfalls(uv.get_data, layout, "nn")
    uv.select(antenna_nums=[n for n in NUMBERS if n != 3])
    uv.select(blt_inds=np.delete(np.arange(uv.Nblts), 1))
    data = open_visibilities(source(uv)).read(layout, ["nn"])["nn"]
    held = data.weights > 0
    assert not held[(layout.ant1 == 0) | (layout.ant2 == 0)].any()
    assert held.sum() == (15 * 3 - 1) * 12
    assert_array_equal(data.vis[held], vis[held])


def restore(path, dtype, pols_first, window_axis, options):
    """Store a file's arrays again in another way. Whole chunks of flags are never written."""
    with h5py.File(path, "r+") as file:
        for key in ("visdata", "flags", "nsamples"):
            array = file["Data"].pop(key)[()]
            if key == "visdata" and np.dtype(dtype).names:
                parts, array = array, np.empty(array.shape, dtype)
                array["r"], array["i"] = parts.real, parts.imag
            elif key == "visdata":
                array = array.astype(dtype)
            array = array.transpose(0, 2, 1) if pols_first else array
            array = array[:, None] if window_axis else array
            dataset = file["Data"].create_dataset(key, array.shape, array.dtype, **options)
            start = 40 if key == "flags" and options else 0
            dataset[start:] = array[start:]


@pytest.mark.parametrize(
    "storage",
    [
        ("c8", False, False, {}),
        ("c8", True, False, {}),
        (">c8", False, False, {"chunks": (16, 9, 1)}),
        ("c16", False, False, {"chunks": (25, 64, 4), "compression": "gzip", "shuffle": True}),
        ("c8", False, False, {"chunks": (20, 32, 1), "compression": "lzf"}),
        ("c8", False, False, {"chunks": (2, 3, 3)}),
        ("c8", True, True, {"chunks": (20, 1, 2, 50), "fletcher32": True}),
        ([("r", "i4"), ("i", "i4")], True, True, {"chunks": (11, 1, 3, 16)}),
        ([("r", ">i2"), ("i", ">i2")], False, False, {"chunks": (16, 16, 1)}),
        (
            [("r", "i4"), ("i", "i4")],
            False,
            True,
            {"chunks": (8, 1, 64, 1), **hdf5plugin.Bitshuffle()},
        ),
    ],
)
def test_any_selection_of_any_storage_equals_the_whole(tmp_path, monkeypatch, storage):
    for module, name, value in (
        (chunks, "SMALLEST_TILE", 100),
        (chunks, "CHANNEL_GAP", 5),
        (chunks, "SPARSE", 3),
        (chunks, "REMEMBERED", 2),
        (sources, "BLOCK_SAMPLES", 2000),
    ):
        monkeypatch.setattr(module, name, value)
    rng = np.random.default_rng(4)
    uv = make_uvdata(n_times=5, n_freqs=70)
    uv.data_array = np.round(100 * uv.data_array)
    uv.nsample_array[:100] = 1
    uv.flag_array[40:] = rng.random(uv.flag_array[40:].shape) < 0.003
    vis, weights = read_all(uv)
    restore(write(uv, tmp_path / "x.uvh5"), *storage)
    observation = open_visibilities(tmp_path / "x.uvh5")
    layout = mixed_layout(observation)
    for n_baselines, n_times, n_freqs in ((21, 5, 70), (21, 2, 5), (2, 5, 30), (1, 1, 1)):
        times = np.sort(rng.choice(5, n_times, replace=False))
        channels = np.sort(rng.choice(70, n_freqs, replace=False))
        fewer = replace(layout, ant1=layout.ant1[:n_baselines], ant2=layout.ant2[:n_baselines])
        for pols in (["nn", "ee"], ["nn"]):
            for pol, data in observation.read(fewer, pols, times, channels).items():
                where = (observation.pols.index(pol), *np.ix_(range(n_baselines), times, channels))
                assert_array_equal(data.vis, vis[where])
                assert_allclose(data.weights, weights[where], rtol=1e-6)


def test_threads_and_pickled_copies_read_the_same(tmp_path):
    path = write(make_uvdata(n_freqs=70), tmp_path / "x.uvh5")
    shared = open_visibilities(path)
    layout = mixed_layout(shared)

    def read(start):
        observation = pickle.loads(pickle.dumps(shared)) if start % 3 else shared
        return observation.read(layout, ["nn"], channels=slice(start, start + 2))["nn"].weights

    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(read, range(0, 70, 2)))
    assert_array_equal(np.concatenate(parts, axis=2), read_all(path)[1][1])
