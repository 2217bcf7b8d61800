"""What the report says to do next."""

from dataclasses import replace

import numpy as np
import pytest

from hera_gencal import BeamSolution, report
from hera_gencal.io.write.simulated import to_uvcal, to_uvdata
from hera_gencal.report import sections
from hera_gencal.simulate.arrays import hexagon
from tests.report import cases

pytestmark = pytest.mark.usefixtures("brief_fits")


def with_stored(moved=np.s_[:0]):
    """The beams of `cases.modelled` on its own data, but with the `moved` dishes mirrored."""
    beams, own = cases.modelled().beams.pols["ee"], cases.modelled().held_out
    ((label, fit),) = beams.fits.items()
    parameters = fit.parameters.copy()
    parameters[moved] *= -1
    stored = beams.with_beams(fits={label: replace(fit, parameters=parameters)})
    stored = replace(stored, learned=beams.learned._replace(held_out=own.ratio))
    sim = cases.simulation(4, hexagon(4))
    settings = {"ex_ants": [36], "max_rerun": 0, "threads": 1}
    return report.compare(
        to_uvdata(sim), redcal=to_uvcal(sim), beams=BeamSolution({"ee": stored}), **settings
    )


def test_stored_beams_that_still_fit_are_labelled_and_kept(monkeypatch):
    comparison = with_stored()
    figures = report.summary(comparison)
    assert figures["stored_beams"] and not figures["pols"]["ee"]["learn_again"]
    assert "with these stored beams" in figures["advice"][0]
    monkeypatch.setattr(sections, "image", lambda *_: "")
    for each, labelled in ((comparison, True), (cases.modelled(), False)):
        text = "".join(sections.polarization_sections(each, "ee")["Antennas, ee"])
        assert ("pointing errors in the stored beam file" in text) == labelled


@pytest.mark.parametrize(("moved", "outcome"), [(np.s_[::3], "worse"), (np.s_[::9], "better")])
def test_stored_beams_of_dishes_that_have_moved_are_learned_again(moved, outcome):
    figures = report.summary(with_stored(moved))
    assert figures["outcome"] == outcome and figures["pols"]["ee"]["learn_again"]
    assert figures["advice"][0].startswith("Learn again")
