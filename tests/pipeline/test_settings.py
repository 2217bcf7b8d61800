"""Settings are checked once, and refused with their cause."""

import json
from dataclasses import FrozenInstanceError, fields
from pathlib import Path

import numpy as np
import pytest

from hera_gencal import GencalError
from hera_gencal.settings import Settings

SHARED_WITH_REDCAL_RUN = """ex_ants metrics_files a_priori_ex_ants_yaml bl_error_tol min_bl_cut
    max_bl_cut flag_nchan_low flag_nchan_high nInt_to_load
    max_rerun upsample downsample outdir clobber verbose"""


def test_defaults_are_those_of_redcal_run():
    from hera_cal.redcal import redcal_argparser

    theirs, ours = vars(redcal_argparser().parse_args(["data.uvh5"])), Settings().as_dict()
    for name in SHARED_WITH_REDCAL_RUN.split():
        assert ours[name] == theirs[name], name


@pytest.mark.parametrize(
    ("given", "gigabytes"),
    [(2, 2), ("1.5", 1.5), ("500 MB", 0.5), ("2g", 2), ("1GiB", 2**30 / 1e9)],
)
def test_memory_sizes(given, gigabytes):
    assert Settings(max_memory=given).max_memory == pytest.approx(gigabytes)


def test_values_are_normalised_frozen_and_storable():
    settings = Settings(model=" Pixel", order="2", cal="a.calfits", ex_ants=np.array([1, 2]))
    assert (settings.model, settings.order, settings.cal) == ("pixel", 2, (Path("a.calfits"),))
    assert json.loads(json.dumps(settings.as_dict()))["ex_ants"] == [1, 2]
    assert Settings(boresight=["-90", 60]).boresight == (270, 60)
    assert (Settings().max_dims, settings.max_dims) == ("auto", None)
    assert Settings(max_dims="None").max_dims is None
    assert Settings(gauge_reference="a.calfits").gauge == "reference"
    with pytest.raises(FrozenInstanceError):
        settings.order = 1


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"model": "pixle"}, "nearest: pixel"),
        ({"order": 1.5}, "--order must be a whole number"),
        ({"threads": 0}, "--threads"),
        ({"threads": True}, "--threads"),
        ({"effort": "nan"}, "--effort"),
        ({"bl_error_tol": 0}, "above 0"),
        ({"max_memory": "lots"}, "such as 4GB"),
        ({"boresight": 60}, "two numbers"),
        ({"boresight": (0, 91)}, "at most 90"),
        ({"boresight": ("north", 60)}, "an azimuth"),
        ({"clobber": "maybe"}, "true or false"),
        ({"cal": 3}, "must be a path"),
        ({"upsample": True, "downsample": True}, "not both"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ({"gauge": "reference"}, "--gauge_reference"),
        ({"beams": "b.h5", "model": "pixel"}, "holds its own model"),
        ({"solver": "paper", "model": "modes"}, "only --model pixel"),
        ({"min_bl_cut": 30, "max_bl_cut": 20}, "above --min_bl_cut"),
    ],
)
def test_bad_values_are_refused(given, cause):
    with pytest.raises(GencalError, match=cause):
        Settings(**given)


def test_keys_in_any_case_and_misspelt():
    assert Settings.name_of("NINT_to-load ") == "nInt_to_load"
    with pytest.raises(GencalError, match="did you mean 'solar_horizon'"):
        Settings.name_of("solar_horizen")


def test_every_setting_is_documented():
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()
    assert [item.name for item in fields(Settings) if f"`--{item.name}" not in manual] == []
