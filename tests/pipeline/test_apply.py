"""`apply`, against pyuvdata, direct sums and the simulated truth."""

from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hera_cal.apply_cal import calibrate_and_red_avg
from hera_cal.io import HERACal, HERAData
from hera_cal.redcal import get_reds
from pyuvdata.utils import uvcalibrate

from hera_gencal import GencalError, apply_calibration, calibrate
from hera_gencal.arrays import SPEED_OF_LIGHT
from hera_gencal.cli.main import main
from hera_gencal.gains.reference import ReferenceGains
from hera_gencal.instrument.night import Night
from hera_gencal.io.solution.beamfile import write_beams
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.numerics.iterative import ratio
from hera_gencal.pipeline.apply import excess
from hera_gencal.simulate.coupling import near_field
from hera_gencal.simulate.dishes import receiver_power, simulate_dishes
from hera_gencal.simulate.observation import channels, night_times
from hera_gencal.terms.coupling.model import Coupling
from tests.pipeline import examples as ex

pytestmark = [
    pytest.mark.usefixtures("brief_fits"),
    pytest.mark.filterwarnings("ignore:.*pol_convention"),  # uvcalibrate's, on gains without units
]

HANDS = ("ee", "nn", "en", "ne")
UNLIKE = {"perfect": False, "n_pols": 1, "n_times": 4, "n_freqs": 36, "snr": 1000}


def apply(*words):
    return main(["apply", *map(str, words)])


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def pairs_of(layout):
    return list(zip(layout.ant1.tolist(), layout.ant2.tolist(), strict=True))


def stacked(data, layout=ex.LAYOUT):
    return np.array([data.get_data(*pair, "ee") for pair in pairs_of(layout)])


@cache
def plain_beams():
    return calibrate(ex.uvdata(), ex.true_cal(), model="redcal").beams


def four_hands():
    """Data with random cross hands, a third of their baselines reversed, and gains in Jy."""
    data, cal = to_uvdata(ex.simulations(), cross_hands=True), ex.true_cal()
    rng, autos = np.random.default_rng(0), data.ant_1_array == data.ant_2_array
    shape = data.data_array[..., 2:].shape
    data.data_array[..., 2:] = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    data.data_array[autos, :, 3] = data.data_array[autos, :, 2].conj()
    data.conjugate_bls(np.flatnonzero((data.ant_1_array + data.ant_2_array) % 3 == 0))
    cal.gain_scale, cal.pol_convention = "Jy", "avg"
    return data, cal


@pytest.fixture(scope="module")
def flagged():
    """Four hands with uneven nsamples and flags, and what pyuvdata makes of them."""
    (data, cal), rng = four_hands(), np.random.default_rng(1)
    crosses = data.ant_1_array != data.ant_2_array
    data.nsample_array[:] = rng.integers(1, 4, data.nsample_array.shape)
    data.flag_array[crosses] = rng.random(data.flag_array[crosses].shape) < 0.1
    cal.flag_array[0, :, :, 0] = cal.flag_array[:, 5, 1] = True
    return data, cal, uvcalibrate(data, cal, inplace=False, uvd_pol_convention="avg")


def assert_same_baselines(out, expected, atol=0):
    assert sorted(out.get_antpairs()) == sorted(expected.get_antpairs())
    for key in expected.get_antpairpols():
        good = ~expected.get_flags(key)
        np.testing.assert_array_equal(out.get_flags(key), ~good)
        np.testing.assert_allclose(out.get_data(key), expected.get_data(key) * good, 1e-5, atol)
        np.testing.assert_array_equal(out.get_nsamples(key), expected.get_nsamples(key) * good)


def test_every_baseline_is_uvcalibrates(flagged):
    data, cal, expected = flagged
    before = data.copy(), cal.copy()
    out = apply_calibration(data, cal, plain_beams(), all_baselines=True)
    assert out.check(check_autos=True) and (data, cal) == before
    assert (out.vis_units, out.pol_convention) == ("Jy", "avg")
    assert_same_baselines(out, expected)


def uneven_powers(data, cal):
    """Calibrated autocorrelations that differ fourfold, one of them flagged in a channel."""
    data, autos = data.copy(), data.ant_1_array == data.ant_2_array
    data.data_array[autos, :, :2] *= 1 + data.ant_1_array[autos, None, None] % 4
    data.flag_array[autos & (data.ant_1_array == 3), 9] = True
    return data, uvcalibrate(data, cal, inplace=False, uvd_pol_convention="avg")


def test_group_means_are_weighted_by_their_noise_and_state_it(flagged):
    (data, expected), cal = uneven_powers(*flagged[:2]), flagged[1]
    out = apply_calibration(data, cal, plain_beams())
    assert out.Nbls == ex.LAYOUT.n_groups + 1
    groups = [[(i, i) for i in range(19)]]
    groups += np.split(np.array(pairs_of(ex.LAYOUT)), ex.LAYOUT.group_start[1:-1])
    for group, hand in product(groups[::3], HANDS):
        total = weights = variance = 0
        for i, j in np.array(group).tolist():
            count = expected.get_nsamples(i, j, hand) * ~expected.get_flags(i, j, hand)
            first, second = (
                expected.get_data(k, k, 2 * f) for k, f in ((i, hand[0]), (j, hand[1]))
            )
            precision = count / np.abs(first * second)
            weight = precision if i != j else 1.0 * (count > 0)
            total, weights = total + weight * expected.get_data(i, j, hand), weights + weight
            variance = variance + ratio(weight**2, precision)
        key, mean = (*map(int, group[0]), hand), ratio(total, weights)
        level = np.abs(out.get_data(0, 0, 2 * hand[0]) * out.get_data(0, 0, 2 * hand[1]))
        nsamples = level * ratio(weights**2, variance)
        # Channel 9 rests on an interpolated autocorrelation.
        tolerance = np.where(np.arange(data.Nfreqs) == 9, 2e-2, 1e-5)
        assert (np.abs(out.get_data(key) - mean) <= tolerance * rms(mean)).all()
        assert (np.abs(out.get_nsamples(key) - nsamples) <= tolerance * nsamples).all()
        np.testing.assert_array_equal(out.get_flags(key), weights == 0)


def test_both_commands_give_hera_cals_effective_nsamples(tmp_path):
    data = ex.uvdata(n_pols=1)
    data.nsample_array[:] = 1
    autos = data.ant_1_array == data.ant_2_array
    data.data_array[autos] *= 1 + data.ant_1_array[autos, None, None] % 4
    path = ex.write(data, tmp_path / "zen.uvh5")
    assert ex.run(path, "--model", "redcal", "--min_bl_cut", 15, "--max_rerun", 1) == 0
    gains = HERACal(str(tmp_path / "zen.gen.calfits")).read()[0]
    file = HERAData(str(path))
    reds = get_reds(file.data_antpos, pols=["ee"], include_autos=True)
    means, _, nsamples, _ = calibrate_and_red_avg(file.read()[0], gains, reds, compute_chisq=False)
    applied = apply_calibration(data, tmp_path / "zen.gen.calfits", plain_beams())
    for out in (applied, ex.read_vis(tmp_path / "zen.gen_vis.uvh5")):
        for key in out.get_antpairpols():
            np.testing.assert_allclose(out.get_nsamples(key), nsamples[key], rtol=1e-4)
            np.testing.assert_allclose(out.get_data(key), means[key], atol=1e-4 * rms(means[key]))


def test_an_antenna_off_the_lattice_passes_through(flagged):
    data, cal, expected = (each.copy() for each in flagged)
    for each in (data, cal):
        each.telescope.antenna_positions[18] += [3.0, 4.0, 2.0]
    data.set_uvws_from_antenna_positions()
    assert_same_baselines(apply_calibration(data, cal, plain_beams(), all_baselines=True), expected)
    assert 18 not in apply_calibration(data, cal, plain_beams()).get_ants()


def test_exclusions_flag_their_feed_and_channels():
    out = apply_calibration(
        *four_hands(), plain_beams(), all_baselines=True, ex_ants=["4Jnn"], flag_nchan_low=3
    )
    assert [out.get_flags(4, 7, hand).all() for hand in HANDS] == [False, True, False, True]
    assert out.flag_array.all(axis=(0, 2)).nonzero()[0].tolist() == [0, 1, 2]


def made_up_coupling(pol):
    """A strong coupling, whose gain curves follow the true gains."""
    simulation, rng = ex.simulations()[pol], np.random.default_rng(pol)
    freqs, gains, vectors = (
        simulation.data.freqs,
        simulation.truth.gains[:, 0],
        ex.LAYOUT.group_vectors,
    )
    logs = np.log(np.abs(gains)) + 1j * np.unwrap(np.angle(gains))
    terms = np.polynomial.legendre.legfit(np.linspace(-1, 1, len(freqs)), logs.T, 2).T
    night = simulation.times[[0, -1]]
    frame = ReferenceGains(
        freqs[[0, -1]], np.zeros(19), terms, night, np.zeros((19, 1)), np.ones(19, int)
    )
    amplitudes = 0.03 * rng.normal(size=(len(vectors), 2)).view(complex)
    reflection, receiver = 1 + 0.2 * rng.normal(size=38).view(complex), np.zeros((19, len(freqs)))
    coupling = Coupling(vectors, np.zeros(1), amplitudes, reflection, np.ones(19), freqs)
    return coupling, Night(night, frame, freqs, receiver)


def with_coupling(instrument, coupling, night):
    return replace(instrument.with_term(coupling), nights=(night,))


def coupled_beams(pols=("ee", "nn")):
    plain = plain_beams()
    coupled = {k: with_coupling(plain.pols[k], *made_up_coupling(HANDS.index(k))) for k in pols}
    return replace(plain, pols=plain.pols | coupled)


def dense_unmixing(instrument, times, freqs):
    """G M G^-1, which acts on raw voltages: (n_times, n_freqs, n, n)."""
    if (coupling := instrument.coupling) is None:
        return np.eye(19)
    mixing = np.zeros((len(freqs), 19, 19), complex)
    for (i, j), x in zip(pairs_of(ex.LAYOUT), coupling.at(freqs)[ex.LAYOUT.group], strict=True):
        mixing[:, i, j], mixing[:, j, i] = x * coupling.reflection[j], x * coupling.reflection[i]
    gains = instrument.nights[0].gains.grid(times, freqs).transpose(1, 2, 0)
    return gains[..., None] * np.linalg.inv(np.eye(19) + mixing) / gains[..., None, :]


def matrices(data, hand):
    rows = [[data.get_data(i, j, hand) for j in range(19)] for i in range(19)]
    return np.array(rows).transpose(2, 3, 0, 1)


@pytest.mark.parametrize("pols", [("ee", "nn"), ("nn",)])
def test_cross_hands_are_decoupled_feed_by_feed(pols):
    (data, cal), beams = four_hands(), coupled_beams(pols)
    out = apply_calibration(data, cal, beams, all_baselines=True, coupling="auto")
    axes = np.unique(data.time_array), data.freq_array
    left, right = (dense_unmixing(beams.pols[pol], *axes) for pol in ("ee", "nn"))
    east, north = (ex.gains_of(cal, column).transpose(1, 2, 0) for column in (0, 1))
    raw, response = matrices(data, "en"), east[..., None] * north[..., None, :].conj()
    expected = left @ raw @ right.conj().swapaxes(-1, -2)
    assert rms(expected - raw) > 0.1 * rms(raw)
    expected = np.where(np.eye(19), raw, expected) / response
    np.testing.assert_allclose(matrices(out, "en"), expected, atol=1e-4 * rms(expected))


def test_a_flagged_cross_hand_is_filled_by_its_group():
    (data, cal), beams = four_hands(), coupled_beams()
    east, north = (beams.pols[pol].nights[0].gains.at(data.freq_array) for pol in ("ee", "nn"))
    i, j = data.ant_1_array, data.ant_2_array
    data.data_array[..., 2] = (1 + 2j) * east[i] * north[j].conj()
    data.data_array[..., 3] = (1 - 2j) * north[i] * east[j].conj()
    whole = apply_calibration(data, cal, beams, all_baselines=True)
    gap = ((i == 9) & (j == 10)) | ((i == 9) & (j == 9))
    data.flag_array[gap, :, 2:], data.data_array[gap, :, 2:] = True, 1e6
    out = apply_calibration(data, cal, beams, all_baselines=True)
    assert out.flag_array.sum() == data.flag_array.sum() == 2 * 2 * 24 * 2
    np.testing.assert_allclose(out.data_array, whole.data_array * ~out.flag_array, rtol=1e-4)


def test_a_coupling_that_another_night_does_not_show_is_left_in(caplog):
    data, cal = four_hands()
    for each in (data, cal):
        each.time_array += 1
    out = apply_calibration(data, cal, coupled_beams())
    assert "does not show the stored coupling" in caplog.text and "does not show" in out.history
    np.testing.assert_array_equal(
        out.data_array, apply_calibration(data, cal, plain_beams()).data_array
    )
    with pytest.raises(GencalError, match="--coupling on cannot be met"):
        apply_calibration(data, cal, coupled_beams(), coupling="on")


def test_the_true_coupling_gives_back_the_uncoupled_sky():
    layout, times, freqs = ex.LAYOUT, night_times(2, 0.01), channels(24, spacing=400e3)
    coupled, clean = (
        simulate_dishes(layout, times, freqs, snr=1e4, n_sources=200, coupling=x) for x in (0.01, 0)
    )
    truth = stacked(uvcalibrate(to_uvdata(clean), to_uvcal(clean), inplace=False))
    # The simulator's own X and R, under gains that are exactly the coupling's curves.
    (made_up, night), starts = made_up_coupling(0), layout.group_start[:-1]
    law = 0.01 * near_field(layout.positions, freqs, 0)[:, layout.ant1[starts], layout.ant2[starts]]
    law *= np.exp(-2j * np.pi * np.outer(freqs, made_up.lengths) / SPEED_OF_LIGHT)
    delays, gains = np.linspace(0, 80e-9, 6), night.gains.grid(times, freqs)
    coupling = replace(
        made_up,
        delays=delays,
        amplitudes=np.linalg.lstsq(np.exp(2j * np.pi * np.outer(freqs, delays)), law)[0].T,
        reflection=coupled.truth.reflections,
    )
    night = replace(night, receivers=receiver_power(freqs, 200) * np.abs(gains[:, 0]) ** 2)
    beams = replace(
        plain_beams(), pols={"ee": with_coupling(plain_beams().pols["ee"], coupling, night)}
    )
    cal = to_uvcal(coupled)
    data = uvcalibrate(to_uvdata(coupled), cal, inplace=False)
    cal.gain_array[..., 0] = gains.swapaxes(1, 2)
    uvcalibrate(data, cal, undo=True)
    on, off = (
        stacked(apply_calibration(data, cal, beams, all_baselines=True, coupling=x)) - truth
        for x in ("on", "off")
    )
    assert rms(off) > 0.1 * rms(truth) and rms(on) < 1e-3 * rms(off)


def test_a_beam_file_of_format_1_serves():
    sim = simulate_dishes(ex.LAYOUT, night_times(16, 8), channels(1), n_sources=4000, seed=1)
    stored, first = Path(__file__).parents[1] / "io" / "beams_v1.h5", ex.LAYOUT.group_start
    data, cal = to_uvdata(sim), to_uvcal(sim)
    cal = calibrate(data, cal, beams=stored, gauge="none").cal
    ours = stacked(apply_calibration(data, cal, stored, all_baselines=True))
    plain = stacked(uvcalibrate(data, cal, inplace=False))
    scatter = [rms(vis - vis[first[ex.LAYOUT.group]]) for vis in (ours, plain)]
    assert scatter[0] < 0.3 * scatter[1]


@pytest.fixture(scope="module")
def unlike():
    """Unlike dishes, their true gains, and pixel beams."""
    data, cal = ex.uvdata(**UNLIKE), ex.true_cal(**UNLIKE)
    data.conjugate_bls(np.flatnonzero((data.ant_1_array + data.ant_2_array) % 3 == 0))
    result = calibrate(data, cal, model="pixel", order=1, coupling="off", effort=0.25)
    return data, result.cal, result.beams


def test_the_beams_make_baselines_redundant_and_leave_no_step(unlike):
    data, cal, beams = unlike
    ours = stacked(apply_calibration(data, cal, beams, all_baselines=True))
    plain = stacked(uvcalibrate(data, cal, inplace=False))
    first = ex.LAYOUT.group_start[ex.LAYOUT.group]
    assert rms(ours - ours[first]) < 0.4 * rms(plain - plain[first])
    assert np.abs(np.diff(ours - plain, 4)).max() < 0.01 * rms(ours - plain)


def test_uncalibrated_is_the_calibrated_output_times_the_gains(unlike):
    for data, cal, beams in (unlike, (*four_hands(), coupled_beams())):
        raw = apply_calibration(data, cal, beams, uncalibrated=True)
        expected = apply_calibration(data, cal, beams, all_baselines=True)
        assert rms(raw.data_array - data.data_array) > 1e-3 * rms(data.data_array)
        assert_same_baselines(uvcalibrate(raw, cal, inplace=False), expected, atol=1e-5)


def test_correct_beams_off_changes_the_visibilities_and_not_the_gains(unlike, tmp_path):
    data, cal, beams = unlike
    plain = apply_calibration(data, cal, plain_beams())
    off = apply_calibration(data, cal, beams, correct_beams="off")
    np.testing.assert_array_equal(off.data_array, plain.data_array)
    paths, flags = write_inputs(tmp_path, *unlike)
    flags = "--max_rerun", 1, *flags
    for word in ("on", "off"):
        assert ex.run(*paths, *flags, "--correct_beams", word, "--outdir", tmp_path / word) == 0
    assert ex.run(*paths, *flags[:4], "--model", "redcal", "--outdir", tmp_path / "redcal") == 0
    ex.assert_same(*(ex.read_cal(tmp_path / word / "zen0.gen.calfits") for word in ("on", "off")))
    on, off, redcal = (
        ex.read_vis(tmp_path / word / "zen0.gen_vis.uvh5").data_array
        for word in ("on", "off", "redcal")
    )
    assert rms(off - redcal) < 0.05 * rms(on - redcal)


def test_group_means_are_the_means_of_the_corrected_baselines(unlike):
    each, means = (
        apply_calibration(*unlike, all_baselines=x, correct_beams="on") for x in (True, False)
    )
    plain = apply_calibration(*unlike[:2], plain_beams())
    starts, sizes = ex.LAYOUT.group_start[:-1], np.diff(ex.LAYOUT.group_start)
    expected = np.add.reduceat(stacked(each), starts) / sizes[:, None, None]
    ours, theirs = (
        np.array([out.get_data(*pairs_of(ex.LAYOUT)[b], "ee") for b in starts])
        for out in (means, plain)
    )
    assert rms(ours - expected) < 0.05 * rms(theirs - expected)


def test_without_a_map_auto_leaves_each_groups_mean_as_it_is(unlike):
    starts, sizes = ex.LAYOUT.group_start[:-1], np.diff(ex.LAYOUT.group_start)
    on, auto, off = (
        np.array([out.get_data(*pairs_of(ex.LAYOUT)[b], "ee") for b in starts])
        for out in (apply_calibration(*unlike, correct_beams=x) for x in ("on", "auto", "off"))
    )
    np.testing.assert_array_equal(auto, off)
    each = stacked(apply_calibration(*unlike, all_baselines=True))
    assert rms(np.add.reduceat(each, starts) / sizes[:, None, None] - off) < 0.05 * rms(on - off)


def test_interference_does_not_spread_to_other_channels(unlike):
    data, cal, beams = unlike
    hit, crosses = data.copy(), data.ant_1_array != data.ant_2_array
    size = 30 * rms(data.data_array[crosses])
    hit.data_array[crosses, 20, 0] += size * np.random.default_rng(0).normal(size=crosses.sum())
    clean, out = (
        stacked(apply_calibration(x, cal, beams, all_baselines=True)) for x in (data, hit)
    )
    change = clean - stacked(uvcalibrate(data, cal, inplace=False))
    assert rms(np.delete(out - clean, 20, axis=2)) < 0.05 * rms(change)


@pytest.mark.parametrize("all_baselines", [False, True])
def test_tiles_and_threads_do_not_matter(unlike, all_baselines, monkeypatch):
    cases = [unlike, (*four_hands(), coupled_beams())]
    wholes = [apply_calibration(*case, all_baselines=all_baselines, threads=1) for case in cases]
    monkeypatch.setattr(excess, "MOST_SAMPLES", 17 * 36)
    for case, whole in zip(cases, wholes, strict=True):
        cut = apply_calibration(*case, all_baselines=all_baselines, threads=8, nInt_to_load=1)
        np.testing.assert_allclose(cut.data_array, whole.data_array, rtol=1e-4, atol=1e-5)
        np.testing.assert_array_equal(cut.nsample_array, whole.nsample_array)


def write_inputs(folder, data, cal, beams, n_files=1):
    """The data files, and the flags that name the rest."""
    parts = np.array_split(np.unique(data.time_array), n_files)
    paths = [
        ex.write(data.select(times=times, inplace=False), folder / f"zen{k}.uvh5")
        for k, times in enumerate(parts)
    ]
    cal.write_calh5(str(folder / "gains.calh5"))
    write_beams(folder / "beams.h5", beams)
    return paths, ("--cal", folder / "gains.calh5", "--beams", folder / "beams.h5")


@pytest.mark.parametrize("all_baselines", [False, True])
def test_hera_cal_reads_what_the_function_returns(tmp_path, unlike, flagged, all_baselines):
    for k, case in enumerate([unlike, (*flagged[:2], coupled_beams())]):
        (folder := tmp_path / str(k)).mkdir()
        paths, flags = write_inputs(folder, *case)
        assert apply(*paths, *flags, *["--all_baselines"] * all_baselines) == 0
        file = HERAData(str(folder / "zen0.gen_applied.uvh5"))
        vis, _, nsamples = file.read()
        expected = apply_calibration(*case, all_baselines=all_baselines)
        assert (file.vis_units, file.pol_convention) == (
            expected.vis_units,
            expected.pol_convention,
        )
        assert "Simulated by hera_gencal" in file.history
        for key in expected.get_antpairpols():
            np.testing.assert_allclose(vis[key], expected.get_data(key), rtol=1e-4, atol=1e-5)
            np.testing.assert_array_equal(nsamples[key], expected.get_nsamples(key))


def test_resume_writes_only_what_is_missing(tmp_path, unlike, capsys):
    paths, flags = write_inputs(tmp_path, *unlike, n_files=2)
    words, folder = (*paths, *flags, "--outdir", tmp_path / "out"), tmp_path / "out"
    assert apply(*words) == 0
    first, second = sorted(folder.iterdir())
    stamp, before = first.stat().st_mtime_ns, ex.read_vis(second)
    second.unlink()
    assert apply(*words) == 1
    assert apply(*words, "--resume", "--all_baselines") == 1
    assert capsys.readouterr().err.count("exists; use --clobber") == 2
    assert apply(*words, "--resume", "--threads", 1) == 0
    assert "1 of 2 files are finished" in capsys.readouterr().err
    assert first.stat().st_mtime_ns == stamp and sorted(folder.iterdir()) == [first, second]
    np.testing.assert_allclose(ex.read_vis(second).data_array, before.data_array, rtol=1e-4)


def test_fully_flagged_gains_give_a_flagged_output(unlike, caplog):
    data, cal, beams = unlike
    cal = cal.copy()
    cal.flag_array[:] = True
    assert apply_calibration(data, cal, beams).flag_array.all()
    assert "flag all of it" in caplog.text


def test_a_lone_cross_hand_is_left_out(caplog):
    data, cal = four_hands()
    data.select(polarizations=["ee", "nn", "en"])
    assert apply_calibration(data, cal, plain_beams()).get_pols() == ["ee", "nn"]
    assert "en left out" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cal": None}, "give them with --cal"),
        ({"beams": None}, "needs --beams"),
        ({"model": "pixel"}, "solves no gains"),
        ({"outdir": "out"}, "writes no files"),
        ({"coupling": "on"}, "holds none for ee"),
        ({"max_memory": "0.3GB"}, "needs 0.4"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(GencalError, match=message):
        apply_calibration(ex.uvdata(), **{"cal": ex.true_cal(), "beams": plain_beams()} | change)
