"""What the releases promised still holds: their flags, their Python names, and their outputs."""

import argparse
import csv
import importlib
import inspect
import json
from dataclasses import fields
from pathlib import Path

import pytest

import hera_gencal
from hera_gencal import report
from hera_gencal.cli.main import main
from hera_gencal.cli.run import settings_from
from hera_gencal.pipeline.stored import stored_beams
from hera_gencal.settings import Settings
from tests.instrument import seasons

EXAMPLE = str(Path(__file__).parents[1] / "data" / "example.uvh5")
SHARED = """--cal a b --ex_ants 3 4Jee --metrics_files m n --a_priori_ex_ants_yaml y
--solar_horizon 0 --flag_nchan_low 1 --flag_nchan_high 1 --outdir o --clobber --threads 1
--bl_error_tol 2 --max_memory 2GB --nInt_to_load 2 --verbose"""
FITTING = """--model pixel --order 1 --solver paper --coupling on --sky_model s t --fiducial airy:14
--diameter 14 --gauge reference --gauge_reference g h --effort 2 --min_bl_cut 1 --max_bl_cut 99
--max_dims 2 --ant_z_thresh 4 --max_rerun 2 --upsample --write_model --calh5 --workers 2"""
STORED = "--beams b --coupling off --sky_model none --downsample --scheduler s"
SIMULATE = """--clobber --double --verbose --simulator paper --array hera --antennas 19 --times 2
--hours 1 --files 2 --channels 2 --centre_mhz 99 --channel_khz 99 --pols 1 --snr 9 --seed 1
--pointing_deg 1 --position_m 1 --width_frac 0 --delay_ns 1 --drift 0 --reflection 0 --coupling 0
--sources 9 --error 0 --sky white --order 1"""
COMMANDS = [
    f"run x y {SHARED} {FITTING} --resume",
    f"run x {STORED} --gauge frequency --max_dims none",
    *(f"run x --model {name} --gauge none" for name in ("auto", "redcal", "taylor", "modes")),
    f"apply x y {SHARED} {STORED} --all_baselines --resume",
    "apply x --upsample --workers 2",
    f"compare x {SHARED} {FITTING} --redcal r s",
    f"compare x {STORED}",
    "info x --bl_error_tol 2 --verbose",
    f"simulate x {SIMULATE}",
]
# The leading parameters of each public name, in order.
SIGNATURES = {
    "calibrate": "uvdata cal",
    "apply_calibration": "uvdata cal beams all_baselines",
    "read_beams": "path",
    "Result": "cal beams flagged converged",
    "BeamSolution": "pols settings history",
    "compare": "uvdata cal redcal",
    "summary": "comparison",
    "write_report": "comparison path clobber",
    "plot_antenna": "beams antenna pol freq",
    "plot_gain_differences": "comparison pol time",
    "plot_coupling": "beams pol",
    **dict.fromkeys(["plot_apertures", "plot_sky_beams"], "beams pol freq flagged"),
    **dict.fromkeys(["plot_array", "plot_reflections"], "beams pol flagged"),
    **dict.fromkeys(["plot_delay_spectra", "plot_leakage"], "comparison pol"),
    **{f"plot_chisq_by_{axis}": "comparison pol" for axis in ("antenna", "frequency", "time")},
    "Comparison": "name telescope antennas times freqs hidden beams pols",
}
JSON_KEYS = """format_version hera_gencal_version data telescope redcal_source verdict outcome
held_out seconds hidden_baselines times_jd freqs_hz pols"""
POL_KEYS = """bands flagged antennas by_frequency by_time gain_differences leakage decisions
filled_snapshots coupling_strength sky_explained"""
BAND_KEYS = """low_hz high_hz model tested_model coupled tested_coupled converged outcome held_out
held_out_plain_mean n_left_out fitted"""
COLUMNS = """pointing_east_deg pointing_north_deg offset_east_m offset_north_m width_frac
ellipticity_plus ellipticity_cross reflection_real reflection_imag"""


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[0])
def test_flags(line):
    command, *words = line.split()
    parser = argparse.ArgumentParser(allow_abbrev=False)
    importlib.import_module(f"hera_gencal.cli.{command}").add_arguments(parser)
    args = parser.parse_args(words)
    if command in ("run", "apply", "compare"):
        settings, defaults = settings_from(args), Settings()
        changed = {f.name for f in fields(Settings) if f.name in args and f.name != "model"}
        assert all(getattr(settings, name) != getattr(defaults, name) for name in changed)
        assert parser.parse_args(["x", "--config", "c"]).config == Path("c")


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    home = hera_gencal if name in hera_gencal.__all__ else report
    assert name in home.__all__
    parameters = list(inspect.signature(getattr(home, name)).parameters)
    assert parameters[: len(SIGNATURES[name].split())] == SIGNATURES[name].split()


@pytest.mark.parametrize("version", [1, 2])
def test_a_program_that_reads_a_beam_file(version):
    beams = hera_gencal.read_beams(Path(__file__).parent / "io" / f"beams_v{version}.h5")
    pol, ee = next(iter(beams.pols.items()))
    antenna, (band, *_) = ee.antennas[0], ee.bands
    axis, aperture = beams.aperture(antenna, pol, band.low)
    assert aperture.shape == (len(axis), len(axis))
    assert 0.5 < abs(beams.sky_beam(antenna, pol, band.high, east=0.01, north=0.0)) < 1.5
    assert ee.readout.shape == ee.readout_errors.shape == (len(ee.antennas), 5)
    assert all(isinstance(text, str) for text in (band.label, beams.history, *ee.decisions))
    assert issubclass(hera_gencal.GencalError, Exception) and hera_gencal.__version__


def test_sky_model_none_does_without_the_stored_sky():
    for sky_model in ((), "none"):
        settings = Settings(beams=seasons.mapped(0), sky_model=sky_model)
        stored = stored_beams(settings, seasons.LAYOUT, ["ee"], seasons.FREQS)
        assert (stored.pols["ee"].fits["patterns"].sky_map is None) == bool(sky_model)


def test_outputs(tmp_path):
    words = "--model redcal --pols ee --write_model --threads 1 --outdir"
    assert main(["compare", EXAMPLE, *words.split(), str(tmp_path)]) == 0
    ends = ".calfits _vis.uvh5 _model.uvh5 _beams.h5 _antennas.csv _compare.html _compare.json"
    assert {path.name for path in tmp_path.iterdir()} == {f"example.gen{x}" for x in ends.split()}
    figures = json.loads((tmp_path / "example.gen_compare.json").read_text())
    part = figures["pols"]["ee"]
    for keys, found in (JSON_KEYS, figures), (POL_KEYS, part), (BAND_KEYS, part["bands"][0]):
        assert set(keys.split()) <= found.keys()
    header = next(csv.reader((tmp_path / "example.gen_antennas.csv").read_text().splitlines()))
    assert header == ["antenna", "pol", *(x + end for x in COLUMNS.split() for end in ("", "_err"))]
