import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hera_gencal.geometry.groups import build_layout
from hera_gencal.instrument.instrument import Instrument
from hera_gencal.io.guard import offline
from hera_gencal.io.read.data.visibilities import ALL, baseline_numbers, open_visibilities
from hera_gencal.io.write import products, uvh5_writer
from hera_gencal.io.write.applied import AppliedWriter, GroupVisWriter
from hera_gencal.io.write.table import write_antenna_table
from hera_gencal.simulate.arrays import hexagon
from hera_gencal.terms.beams.models.fiducial import tapered_disc
from tests.io.small_files import HERA_DATA, make_uvdata, mixed_layout, read_back, write


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(uvh5_writer, "CHUNK_ROWS", 10)


def test_group_visibilities_are_read_back_on_their_own_baselines(tmp_path):
    observation = open_visibilities(make_uvdata(x_orientation="north"))
    layout = build_layout(observation.antennas, observation.positions, observation.pairs)

    def sky(vectors, pol):
        """A source off the zenith, from x_i - x_j."""
        phase = np.multiply.outer(vectors @ [0.1, 0.03], np.outer([1, 2, 3], np.arange(1, 13)))
        return {"ee": 1, "nn": 2}[pol] * np.exp(-1j * phase)

    path = tmp_path / "x.gen_vis.uvh5"
    writer = GroupVisWriter(path, observation, layout, units=("Jy", "avg"))
    for pol in observation.pols:
        vis = sky(layout.group_vectors, pol)
        nsamples = np.full(vis.shape, 2.5)
        vis[..., 3], nsamples[..., 4] = np.nan, 0
        for times, channels in (([0, 2], slice(0, 5)), ([1], slice(0, 5)), (ALL, slice(5, 11))):
            where = np.s_[:, times, channels]
            writer.write([pol], times, channels, vis[where][None], nsamples[where][None])
    uv = read_back(path, strict_uvw_antpos_check=True)
    assert (uv.Nbls, uv.vis_units, uv.pol_convention) == (layout.n_groups, "Jy", "avg")
    good = ~np.isin(np.arange(12), [3, 4, 11])
    for (i, j, pol), vis in uv.antpairpol_iter():
        vector = -uv.uvw_array[uv.antpair2ind(i, j)][:1, :2]
        assert_allclose(vis, sky(vector, pol)[0] * good, atol=1e-4)
        assert (uv.get_nsamples(i, j, pol) == 2.5 * good).all()
        assert (uv.get_flags(i, j, pol) == ~good).all()


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize("scrambled", [False, True])
def test_a_model_equal_to_the_data_is_stored_as_the_data_were(tmp_path, from_file, scrambled):
    uv = make_uvdata()
    if scrambled:
        with offline():
            uv.phase(ra=uv.lst_array[0] + 0.3, dec=-0.2, cat_name="source")
            uv.conjugate_bls(np.arange(0, uv.Nblts, 3))
            uv.reorder_blts(np.random.default_rng(0).permutation(uv.Nblts))
            uv.reorder_freqs(channel_order="-freq")
    observation = open_visibilities(write(uv, tmp_path / "x.uvh5") if from_file else uv)
    layout, path = mixed_layout(observation), tmp_path / "x.gen_model.uvh5"
    writer = products.ModelWriter(path, observation, layout, observation.pols, history="Modelled.")
    for channels in (slice(0, 5), slice(5, 12)):
        for pol, data in observation.read(layout, observation.pols, ALL, channels).items():
            writer.write(pol, ALL, channels, data.vis)
    model, cross = read_back(path), uv.ant_1_array != uv.ant_2_array
    assert_allclose(model.data_array[cross], uv.data_array[cross, :, :2], rtol=1e-5)
    assert_array_equal(model.flag_array.any(axis=(1, 2)), ~cross)
    assert_array_equal(model.baseline_array, uv.baseline_array)
    assert_array_equal(model.uvw_array, uv.uvw_array)
    assert "Modelled." in model.history


@pytest.mark.parametrize(
    ("name", "upsample"),
    [
        ("zen.2458043.12552.xx.HH.uvA", False),
        ("zen.2458098.43124.downsample.uvh5", False),
        ("zen.2459122.30030.sum.bda.downsampled.uvh5", False),
        ("zen.2459122.30030.sum.bda.downsampled.uvh5", True),
    ],
)
def test_products_of_real_files_pass_the_checks_of_pyuvdata(tmp_path, name, upsample):
    observation = open_visibilities(HERA_DATA / name, upsample=upsample)
    layout = mixed_layout(observation)
    ones = np.ones((layout.n_baselines, len(observation.times), len(observation.freqs)), complex)
    arguments = observation, layout, ["ee"]
    products.ModelWriter(tmp_path / "m.uvh5", *arguments).write("ee", ALL, ALL, ones)
    for writer in (
        GroupVisWriter(tmp_path / "g.uvh5", observation, layout),
        AppliedWriter(tmp_path / "a.uvh5", observation, baseline_numbers(layout), "", (None, None)),
    ):
        writer.write(["ee"], ALL, ALL, ones[None], ones.real[None])
    for path in tmp_path.iterdir():
        uv = read_back(path)
        assert uv.get_pols() == ["ee"] or path.name != "m.uvh5"
        east = uv.data_array[..., uv.get_pols().index("ee")]
        assert_allclose(np.abs(east[uv.ant_1_array != uv.ant_2_array]), 1, rtol=1e-6)


def test_the_antenna_table(tmp_path):
    values, layout = np.arange(35.0).reshape(7, 5), hexagon(2)
    plain = Instrument.plain(layout, tapered_disc(14.0), np.array([150e6]))
    pols = {
        "ee": plain.with_beams(readout=values, readout_errors=values + 0.5),
        "=1+1": plain.with_beams(readout=-values),
    }
    write_antenna_table(tmp_path / "x.csv", pols)
    rows = list(csv.DictReader((tmp_path / "x.csv").read_text().splitlines()))
    assert [row["antenna"] + row["pol"] for row in rows[:4]] == ["0ee", "0'=1+1", "1ee", "1'=1+1"]
    assert (rows[2]["offset_east_m"], rows[2]["offset_east_m_err"]) == ("7", "7.5")
    assert (rows[3]["width_frac"], rows[3]["reflection_real"]) == ("-9", "")
    assert list(rows[0])[10:13] == ["width_frac", "width_frac_err", "ellipticity_plus"]
