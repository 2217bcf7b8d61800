"""The held-out score: its interval, and its deafness to interference."""

import numpy as np
import pytest

from hera_gencal.report.statistics import score, without_interference


def draw(rng, ratio, n_baselines=40):
    """Chi-squared whose level belongs to the baseline, as non-redundancy's does."""
    levels = 1 + 5 * rng.exponential(size=(2, n_baselines, 1, 1))
    levels[1] *= ratio
    return levels * rng.exponential(size=(2, n_baselines, 2, 50))


def scored(pairs):
    pairs = without_interference(pairs)
    return score(np.nansum(pairs, axis=(2, 3)), (~np.isnan(pairs[0])).sum(axis=(1, 2)))


@pytest.mark.parametrize("n_baselines", [10, 40])
def test_interval_covers_the_true_ratio(n_baselines):
    rng = np.random.default_rng(0)
    scores = [scored(draw(rng, 0.7, n_baselines)) for _ in range(300)]
    assert 0.91 < np.mean([each.low < 0.7 < each.high for each in scores]) < 0.99


def test_outcomes():
    rng = np.random.default_rng(1)
    assert scored(draw(rng, 0.3)).outcome == "better"
    assert scored(draw(rng, 3.0)).outcome == "worse"
    assert scored(draw(rng, 0.01, n_baselines=7)).outcome == "untested"
    same = draw(rng, 1)[0]
    assert scored(np.stack([same, 0.999 * same])).outcome == "no clear difference"
    assert scored(np.full((2, 9, 1, 4), np.nan)).n_samples == 0


def test_noise_is_untouched():
    pairs = np.random.default_rng(2).exponential(size=(2, 30, 4, 200))
    assert np.array_equal(without_interference(pairs), pairs)


@pytest.mark.parametrize("where", [np.s_[:, :, 10:13], np.s_[4]], ids=["channels", "baseline"])
def test_interference_does_not_decide(where):
    pairs = draw(np.random.default_rng(3), 0.5)
    clean = scored(pairs)
    pairs[0][where], pairs[1][where] = 1e6, 1e8
    dirty = scored(pairs)
    assert dirty.ratio == pytest.approx(clean.ratio, rel=0.05)
    assert dirty.n_samples == clean.n_samples - pairs[0][where].size


def test_one_method_failing_counts_against_it():
    pairs = np.repeat(draw(np.random.default_rng(4), 1)[:1], 2, axis=0)
    pairs[1, :, :, :3] = np.inf
    assert scored(pairs).outcome == "worse"


def test_only_shared_samples_count():
    pairs = np.ones((2, 10, 1, 4))
    pairs[0, :, :, 0], pairs[1, :, :, 0] = 9, np.nan
    result = scored(pairs)
    assert (result.redcal, result.gencal, result.n_samples) == (1, 1, 30)
