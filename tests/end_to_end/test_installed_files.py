"""hera_cal's visibility files through the command line, with a beam model.

The suite takes three files and a few channels. GENCAL_SWEEP=all takes every file, with the default
choice of model, and GENCAL_SWEEP=whole every sample of them too.
"""

import os
import re

import numpy as np
import pytest

from hera_gencal import read_beams
from tests.pipeline import examples as ex

pytestmark = pytest.mark.usefixtures("brief_fits")

SWEEP = os.environ.get("GENCAL_SWEEP")
EVERY = sorted(
    str(path.relative_to(ex.HERA_DATA))
    for path in ex.HERA_DATA.rglob("*")
    if (path / "visdata").exists() or "uvh5" in path.name or "uvfits" in path.name
)
SOLVED = ["zen.2458043.40141.xx.HH.XRAA.uvh5", "zen.2459122.30030.sum.bda.downsampled.uvh5"]
REFUSED = ["zen.2458043.12552.xx.HH.uvA.vis.uvfits"]
CAUSES = "no redundancy|no parallel-hand|inconsistent header"


@pytest.mark.parametrize("name", EVERY if SWEEP else SOLVED + REFUSED)
def test_solved_or_refused_with_the_cause(tmp_path, capsys, name):
    few, out = tmp_path / "few.yaml", tmp_path / "out"
    few.write_text("channel_flags: [[0, 31], [36, 9999]]\nintegration_flags: [[2, 9999]]")
    flags = [] if SWEEP == "whole" else ["--a_priori_ex_ants_yaml", few]
    flags += [] if SWEEP else ["--model", "taylor", "--order", 0]
    status = ex.run(ex.HERA_DATA / name, "--outdir", out, "--write_model", "--threads", 1, *flags)
    log = capsys.readouterr().err
    if name in REFUSED or (status and name not in SOLVED):
        assert status == 1 and re.search(CAUSES, log.splitlines()[-1]), log
        assert not out.exists()
        return
    assert status == 0, log
    cal = ex.read_cal(next(out.glob("*.gen.cal*")))
    assert np.isfinite(cal.gain_array).all() and np.isfinite(cal.quality_array).all()
    assert not cal.flag_array.all() or (name not in SOLVED and "fully flagged" in log)
    for beams in read_beams(next(out.glob("*.gen_beams.h5"))).pols.values():
        assert (beams.readout_errors > 0).all()
    for kind in ("vis", "model"):
        product = ex.read_vis(next(out.glob(f"*.gen_{kind}.uvh5")))
        assert np.isfinite(product.data_array).all()
        assert product.flag_array.all() == cal.flag_array.all()
