import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import FK5, Galactic, SkyCoord
from astropy.io import votable
from astropy_healpix import HEALPix
from numpy.testing import assert_allclose
from pyradiosky import SkyModel
from pyradiosky.data import DATA_PATH

from hera_gencal.errors import GencalError
from hera_gencal.io.guard import offline
from hera_gencal.io.read.skies import spectra
from hera_gencal.io.read.sky import MAX_SOURCES, read_sky

DATA = Path(DATA_PATH)
BAND = np.linspace(160e6, 180e6, 9)
HEADER = "source_id ra_icrs dec_icrs flux frequency spectral_index\n"


def model(values, unit, freqs=None, **given):
    values = np.atleast_2d(values)
    stokes = np.zeros((4, *values.shape))
    stokes[0] = values
    if freqs is not None:
        given = {"spectral_type": "full", "freq_array": np.array(freqs) * units.MHz} | given
    with offline():
        return SkyModel(
            stokes=stokes * units.Unit(unit), run_check=False, **{"spectral_type": "flat"} | given
        )


def catalogue(values, freqs=None, dec=-30.0, frame="icrs", unit="Jy", **given):
    n = np.shape(values)[-1]
    places = SkyCoord(np.linspace(0, 90, n), np.full(n, dec), unit="deg", frame=frame)
    return model(values, unit, freqs, name=np.arange(n).astype(str), skycoord=places, **given)


def healpix(values, nside, freqs=None, unit="Jy/sr", **given):
    given = {"hpx_inds": np.arange(np.shape(values)[-1]), "frame": "icrs"} | given
    return model(values, unit, freqs, nside=nside, **given)


def map_at(sky, freq):
    return sky.brightness * (freq / 150e6) ** sky.map_index


def test_every_kind_of_spectrum_is_right_in_the_band():
    freqs = np.array([200.0, 50, 150, 165, 175, 185])
    broken = np.where(freqs < 150, 1, 3 * (freqs / 150) ** -1.2)[:, None]
    edges = np.array([freqs - 2, freqs + 2]) * units.MHz
    law = {"spectral_type": "spectral_index", "reference_frequency": [200, 200] * units.MHz}
    parts = [
        catalogue([2000.0], unit="mJy"),
        catalogue([5.0, 5.0], spectral_index=np.array([-0.5, np.nan]), **law),
        catalogue(broken, freqs),
        catalogue(broken, freqs, spectral_type="subband", freq_edge_array=edges),
        catalogue([[8.0], [4.0]], [50, 100]),
        catalogue([[1.0]], [408]),
    ]
    for band in (BAND, BAND[:1]):
        sky = read_sky(parts, band)
        for f in band / 1e6:
            steep = 3 * (f / 150) ** -1.2
            laws = [5 * (f / 200) ** -0.5, 5 * (f / 200) ** -0.8]
            expected = [2, *laws, steep, steep, 400 / f, (f / 408) ** -0.8]
            assert_allclose(sky.flux_at(f * 1e6), expected, rtol=1e-6)


def test_bad_entries_are_bridged_or_dropped_and_the_input_is_unchanged(caplog):
    caplog.set_level("INFO", "hera_gencal")
    values = np.array([[2, 2, np.nan, -1], [np.nan, -3, np.nan, -1], [1, 1, np.nan, -1]])
    given = catalogue(values, [100, 170, 200])
    assert_allclose(read_sky([given], BAND).flux_at(170e6), [200 / 170] * 2)
    np.testing.assert_array_equal(given.stokes[0].value, values)
    assert "left out 2 of 4 sources" in caplog.text


def test_a_galactic_catalogue_goes_to_icrs():
    sky = read_sky([catalogue([1.0], dec=0.0, frame="galactic")], BAND)
    assert_allclose(sky.places[0], SkyCoord("266.405d -28.936d").cartesian.xyz.value, atol=1e-4)


def test_only_the_brightest_in_the_band_are_kept():
    flux = np.random.default_rng(0).uniform(1, 2, (2, 30_000))
    sky = read_sky([catalogue(flux, [100, 170])], np.array([170e6]))
    assert_allclose(np.sort(sky.flux_at(170e6)), np.sort(flux[1])[-MAX_SOURCES:], rtol=1e-3)


@pytest.mark.parametrize("form", ["tabledata", "binary2"])
def test_gleam_under_any_name_is_as_pyradiosky_reads_it(tmp_path, form):
    with offline():
        gleam = SkyModel.from_gleam_catalog(str(DATA / "gleam_50srcs.vot"))
        table = votable.parse(DATA / "gleam_50srcs.vot")
        table.version = "1.3"
        table.to_xml(str(tmp_path / "download"), tabledata_format=form)
    sky, expected = read_sky([tmp_path / "download"], BAND), read_sky([gleam], BAND)
    assert len(sky.flux) == 50
    for name in ("places", "flux", "index"):
        assert_allclose(getattr(sky, name), getattr(expected, name), rtol=1e-6)
    measured = gleam.stokes[0, 11:13].value.mean(axis=0)  # at 166 and 174 MHz
    assert np.median(sky.flux_at(170e6) / measured) == pytest.approx(1, abs=0.03)


def test_gleam_below_its_band_follows_its_spectra_and_not_their_noise():
    at_60, at_76, at_150 = (
        read_sky([DATA / "gleam_50srcs.vot"], np.array([freq])).flux_at(freq)
        for freq in (60e6, 76e6, 150e6)
    )
    assert at_60.sum() / at_150.sum() == pytest.approx((60 / 150) ** -0.8, rel=0.25)
    assert at_60.sum() / at_76.sum() == pytest.approx((60 / 76) ** -0.8, rel=0.25)


def test_noisy_spectra_are_extrapolated_near_the_truth_and_clean_ones_exactly():
    freqs, rng = np.arange(76.0, 230, 8), np.random.default_rng(0)
    index = rng.normal(-0.8, 0.25, 500)
    clean, truth = (freqs[:, None] / 76) ** index, (60 / 76) ** index
    band, noise = np.array([60e6]), rng.normal(0, 0.25, clean.shape)
    assert_allclose(read_sky([catalogue(clean, freqs)], band).flux_at(60e6), truth, rtol=1e-5)
    ratio = read_sky([catalogue(clean * (1 + noise), freqs)], band).flux_at(60e6) / truth
    assert abs(ratio.mean() - 1) < 0.03 and ratio.std() < 0.2


def test_a_votable_with_one_flux_is_flat_and_says_so(caplog):
    sky = read_sky([DATA / "simple_test.vot"], BAND)
    assert_allclose([*sky.flux, *sky.index], [1, 0], atol=1e-9)
    assert "gives no frequency" in caplog.text


def test_files_that_pyradiosky_writes_are_known_by_content(tmp_path):
    given = catalogue([[4.0, 2.0], [2.0, 2.0]], [100, 200], frame="fk5")
    with offline():
        given.write_skyh5(str(tmp_path / "a.txt"))
        given.write_text_catalog(str(tmp_path / "b.skyh5"))
    sky = read_sky([tmp_path / "a.txt", tmp_path / "b.skyh5"], BAND)
    assert_allclose(sky.flux_at(160e6), [2.5, 2, 2.5, 2])
    assert (sky.source, sky.given, sky.nside) == ("a.txt + b.skyh5", True, 0)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff# Mine\r\n\r\n" + HEADER + "a#1 90 0 2 3e8 -1\r\nb 0 0 nan 3e8 -1\r\n",
        HEADER.replace(" ", ",") + '"3C 1, east",90,0,2,3e8,-1\n,,,,,\n',
        HEADER.replace(" ", "\t").replace("flux", "Flux [Jy]") + "3C 1\t90\t0\t2\t3e8\t-1",
    ],
)
def test_text_as_people_save_it(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    sky = read_sky([tmp_path / "a.csv"], BAND)
    assert_allclose([*sky.places[0], *sky.flux, *sky.index], [0, 1, 0, 4, -1], atol=1e-9)


def test_a_partial_nested_map_in_kelvin_keeps_its_negative_pixels():
    values = np.array([[400.0, -400, 1, np.nan, -1.6375e30], [100, -100, -1, np.nan, -1.6375e30]])
    pixels = np.array([7, 30, 100, 101, 102])
    given = healpix(values, 4, [100, 200], "K", hpx_inds=pixels, hpx_order="nested")
    sky = read_sky([given], BAND)
    ring = HEALPix(4).nested_to_ring(pixels)
    per_kelvin = units.K.to("Jy/sr", 1, units.brightness_temperature(200 * units.MHz))
    assert_allclose(map_at(sky, 170e6)[ring[:2]], np.array([100, -100]) * per_kelvin)
    assert set(np.flatnonzero(sky.brightness)) == set(ring[:3])


def test_maps_of_any_resolution_and_frame_add_with_their_flux():
    fine = healpix([128.0**2], 128, hpx_inds=np.array([100_000]))
    level = healpix(np.full(48, 1e-3), 2, frame=Galactic())
    sky = read_sky([fine, level], BAND)
    assert sky.nside == 64
    assert sky.brightness.mean() == pytest.approx(1 / 12 + 1e-3)
    peak = HEALPix(64).lonlat_to_healpix(*HEALPix(128).healpix_to_lonlat(100_000))
    assert_allclose(np.delete(sky.brightness, peak), 1e-3, rtol=0.01)


@pytest.mark.parametrize(
    "given",
    [
        {"freqs": [100, 200], "hpx_order": "nested", "frame": Galactic(), "unit": "K"},
        {"frame": FK5(equinox="J1900"), "unit": "mJy/sr"},
        {
            "spectral_type": "spectral_index",
            "spectral_index": np.linspace(-1, 0, 192),
            "reference_frequency": np.linspace(100, 200, 192) * units.MHz,
        },
    ],
)
def test_a_map_read_in_batches_is_the_one_that_pyradiosky_reads(tmp_path, monkeypatch, given):
    rng = np.random.default_rng(0)
    values = rng.uniform(1, 2, (len(given.get("freqs", [0])), 192))
    with offline():
        healpix(values, 4, hpx_inds=rng.permutation(192), **given).write_skyh5(f"{tmp_path}/a")
        expected = read_sky([SkyModel.from_skyh5(f"{tmp_path}/a")], BAND)
    monkeypatch.setattr(spectra, "BATCH", 350)
    assert_allclose(map_at(read_sky([tmp_path / "a"], BAND), 1.7e8), map_at(expected, 1.7e8))


def declared(path, small, count):
    """The skyh5 file of `small`, with `count` components of 1 that take no room on disk."""
    with offline():
        small.write_skyh5(str(path))
    with h5py.File(path, "r+") as file:
        del file["Data/stokes"]
        stokes = file.create_dataset("Data/stokes", (4, 1, count), float, chunks=True, fillvalue=1)
        stokes.attrs["unit"] = str(small.stokes.unit)
    return path


def test_a_fine_map_takes_little_memory(tmp_path):
    path = declared(tmp_path / "a", healpix([1.0], 512, hpx_order="nested"), 12 * 512**2)
    with h5py.File(path, "r+") as file:
        del file["Header/hpx_inds"]
        file["Header/hpx_inds"] = np.arange(12 * 512**2, dtype=np.int32)
    tracemalloc.start()
    sky = read_sky([path], BAND)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(sky.brightness, np.ones(12 * 64**2))
    assert peak < 40e6  # its Stokes parameters alone are 100 MB


def test_too_large_a_model_is_refused_from_its_declared_shape(tmp_path):
    with pytest.raises(GencalError, match="201,326,592 pixels; the limit is 50,331,648"):
        read_sky([declared(tmp_path / "a", healpix([1.0], 4096), 12 * 4096**2)], BAND)
    with pytest.raises(GencalError, match=r"needs 9\.60 GB .* --max_memory leaves 1\.00"):
        read_sky([declared(tmp_path / "b", catalogue([1.0]), 10**8)], BAND, 1e9)


def test_a_galactic_map_is_turned():
    grid = HEALPix(16, frame=Galactic())
    towards_centre = grid.healpix_to_skycoord(np.arange(grid.npix)).cartesian.x.value
    sky = read_sky([healpix(towards_centre, 16, frame=Galactic())], BAND)
    places = np.column_stack(grid.healpix_to_xyz(np.arange(grid.npix)))
    centre = SkyCoord("266.405d -28.936d").cartesian.xyz.value
    assert_allclose(sky.brightness, places @ centre, atol=0.02)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("Dear colleague,", "not a sky model"),
        (HEADER, "no sources"),
        (HEADER + "a 1 2 3 1e8", "line 2, has 5 values for 6"),
        (HEADER + "a 1 2 3,5 1e8 0", "line 2: flux is '3,5'"),
        (HEADER + "a 1 95 3 1e8 0", "not a position"),
        (HEADER + "a 1 2 3 150 -1", "must be in Hz"),
        (HEADER + "a 1 2 0 1e8 0\nb 1 2 -1 1e8 0", "no flux in the band of 160 to 180 MHz"),
        (HEADER.replace("flux", "flux [Jy/beam]") + "a 1 2 3 1e8 0", "must be in Jy"),
        (HEADER.replace("flux", "flux_K") + "a 1 2 3 1e8 0", "must be in Jy"),
        (HEADER.replace("flux", "flux_mJy [Jy]") + "a 1 2 3 1e8 0", "states two units"),
        (HEADER.replace("ra_icrs", "ra_icrs [pix]") + "a 1 2 3 1e8 0", "must be in deg"),
        ("ra_j2000 dec_b1950 flux\n1 2 3", "not a sky model"),
        ("ra dec size\n1 2 3", "no column of flux"),
        ("ra dec flux flux\n1 2 3 4", "more than one column of flux"),
        ("ra dec S1.4\n1 2 3", "S1.4 with a unit"),
        ("ra dec flux alpha\n1 2 3 -1", "no frequency for its flux"),
        ("ra;dec;flux\n1;2;1,234", "line 2: flux is '1,234'"),
        ("name ra dec flux\n3C 273 1 2 3", "line 2, has 5 values for 4"),
        ("source_id ra_icrs dec_icrs flux_1GHz flux_2GHz\na 1 2 3 4", "covers 1000 to 2000 MHz"),
        ("SIMPLE  = T", "FITS"),
        ("<?xml version='1.0'?><a/>", "not a VOTable"),
        ("<VOTABLE><FIELD name='x'/><TD/></VOTABLE>", "no columns RAJ2000"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, text, cause):
    (tmp_path / "mine.txt").write_text(text)
    with pytest.raises(GencalError, match=f"mine.txt.*{cause}"):
        read_sky([tmp_path / "mine.txt"], BAND)


@pytest.mark.parametrize("name", ["gsm_icrs.skyh5", "gleam_50srcs.vot"])
def test_a_truncated_file_is_refused(tmp_path, name):
    path = Path(shutil.copy(DATA / name, tmp_path))
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(GencalError, match=f"{name} cannot be read as a sky model"):
        read_sky([path], BAND)


@pytest.mark.parametrize(
    "north", [catalogue([1.0], dec=80.0), healpix([1.0], 4)], ids=["source", "pixel"]
)
def test_what_is_above_the_horizon(north):
    sky = read_sky([north], BAND)
    south, equator = np.array([[0.86, 0, -0.51]]), np.array([[1.0, 0, 0], [-1.0, 0, 0]])
    assert sky.is_up(equator) and not sky.is_up(np.vstack([south, -south * [1, 1, -1]]))
