"""A night through the real tools: omnical, `run`, smoothing, `apply` and a delay spectrum."""

import numpy as np
from hera_pspec import PSpecData

from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.simulate.dishes import simulate_dishes
from hera_gencal.simulate.observation import channels, night_times
from tests.pipeline import examples as ex
from tests.pipeline.test_apply import apply, pairs_of
from tests.pipeline.test_hera_cal import hera_script

EXCLUDED = 3


def spectra(data, pairs):
    """Power by (baseline, time, delay), and the delays in seconds."""
    found = PSpecData(dsets=[data, data], wgts=[None, None]).pspec(
        pairs, pairs, (0, 1), ("ee", "ee"), taper="blackman-harris", verbose=False
    )
    power = [found.get_data((0, (pair, pair), ("xx", "xx"))).real for pair in pairs]
    return np.array(power), found.get_dlys(0)


def test_from_raw_data_to_a_delay_spectrum(tmp_path, brief_fits):
    sim = simulate_dishes(
        ex.LAYOUT, night_times(8, 1), channels(32, spacing=500e3), snr=300, gains=ex.CABLES
    )
    raw = to_uvdata(sim)
    data = ex.write(raw, tmp_path / "zen.uvh5")
    paths = {name: tmp_path / f"zen.{name}.calfits" for name in ("omni", "gen", "smooth")}
    hera_script("redcal_run.py", data, "--oc_maxiter", 100, "--max_rerun", 1, "--ex_ants", EXCLUDED)
    omni, truth = ex.read_cal(paths["omni"]), to_uvcal(sim)

    # Stand in for absolute calibration: give omnical the true scale, phase and phase slopes.
    live = np.arange(19) != EXCLUDED
    plane = np.column_stack([np.ones(19), ex.LAYOUT.positions[:, :2] / 30])
    omni.gain_array = with_degeneracies_of(omni, truth, live)
    omni.gain_scale, omni.pol_convention = "Jy", "avg"
    omni.write_calfits(str(paths["omni"]), clobber=True)

    assert (
        ex.run(
            data,
            "--cal",
            paths["omni"],
            "--model",
            "pixel",
            "--order",
            1,
            "--effort",
            0.25,
            "--coupling",
            "off",
        )
        == 0
    )
    names = "--infile_replace", ".gen.", "--outfile_replace", ".smooth."
    hera_script("smooth_cal_run.py", paths["gen"], *names, "--freq_scale", 5)
    ours, smooth = ex.read_cal(paths["gen"]), ex.read_cal(paths["smooth"])
    assert ex.flagged(omni) == ex.flagged(ours) == ex.flagged(smooth) == [EXCLUDED]
    assert np.median(ours.total_quality_array) < 0.8 * np.median(omni.total_quality_array)
    change = np.log(ours.gain_array / omni.gain_array)[live].reshape(18, -1)
    # The overall scale and phase, and the phase slopes, are still the seed's.
    assert np.abs(change.real.mean(axis=0)).max() < 1e-3
    assert np.abs(np.linalg.lstsq(plane[live], change.imag)[0]).max() < 1e-3
    assert ex.gain_error(smooth, truth) < 0.5 * ex.gain_error(omni, truth)

    assert apply(data, "--cal", paths["smooth"], "--beams", tmp_path / "zen.gen_beams.h5") == 0
    out = ex.read_vis(tmp_path / "zen.gen_applied.uvh5")
    assert (out.vis_units, out.Nbls) == ("Jy", ex.LAYOUT.n_groups + 1)

    # The three shortest groups, against the noiseless mean of each under the true gains.
    layout, gains = ex.LAYOUT, sim.truth.gains
    clean = sim.truth.vis / (gains[layout.ant1] * gains[layout.ant2].conj())
    firsts = [pairs_of(layout)[start] for start in layout.group_start[:3]]
    pairs = [tuple(sorted(pair)) for pair in firsts]
    expected = out.copy()
    for group, pair in enumerate(pairs):
        mean = clean[layout.group == group].mean(axis=0)
        forward = pair == firsts[group]
        expected.data_array[expected.antpair2ind(pair), :, 0] = mean if forward else mean.conj()
    (power, delays), (true_power, _) = spectra(out, pairs), spectra(expected, pairs)
    low, high = np.abs(delays) < 100e-9, np.abs(delays) > 600e-9
    np.testing.assert_allclose(
        power[..., low].sum(axis=(1, 2)), true_power[..., low].sum(axis=(1, 2)), rtol=0.03
    )
    assert 0 < power[..., high].mean() < 1e-6 * power[..., low].mean()


def with_degeneracies_of(cal, truth, live):
    """`cal`'s gains, with the overall scale, phase and phase slopes of `truth`."""
    gains, true = ex.gains_of(cal), ex.gains_of(truth)
    logs = aligned_logs(ex.LAYOUT, gains / true, np.broadcast_to(live[:, None, None], true.shape))
    return (true * np.exp(logs)).transpose(0, 2, 1)[..., None]
