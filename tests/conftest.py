import pytest

from hera_gencal.terms.beams import selection
from hera_gencal.terms.beams.fit import beam_fit
from hera_gencal.terms.beams.readout import uncertainty


@pytest.fixture(scope="module")
def brief_fits():
    """Cuts beam fits short, for tests of what surrounds them."""

    def fit_model(model, sample, span, threads, start, steps):
        return beam_fit.fit_model(model, sample, span, threads, start, min(steps, 6))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(selection, "fit_model", fit_model)
        patch.setattr(selection, "CANDIDATES", selection.CANDIDATES[:2])
        patch.setattr(beam_fit, "CLEAR_EXCESS", float("inf"))
        patch.setattr(uncertainty, "N_RESAMPLES", 2)
        yield
