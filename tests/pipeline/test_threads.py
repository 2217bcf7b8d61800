"""What is learned does not depend on the threads, even where memory limits the sample."""

import numpy as np

from hera_gencal import calibrate
from hera_gencal.numerics import parallel
from tests.pipeline import examples as ex

KIND = {"perfect": False, "n_times": 6, "n_freqs": 16, "snr": 30}


def test_one_thread_and_sixteen_learn_the_same(brief_fits, monkeypatch):
    monkeypatch.setattr(parallel, "BASELINES_PER_THREAD", 1)

    def pointings(pols=2, **means):
        inputs = ex.uvdata(n_pols=pols, **KIND), ex.true_cal(n_pols=pols, **KIND)
        fit = calibrate(*inputs, model="taylor", coupling="off", max_rerun=1, **means)
        return np.array([each.readout[:, :2] for each in fit.beams.pols.values()])

    one, many = (pointings(threads=n, max_memory=0.52) for n in (1, 16))
    np.testing.assert_allclose(many, one, atol=1e-3 * one.std())
    assert np.abs(pointings(1, threads=1) - one[0]).max() > 0.01 * one.std()  # the limit did bind
