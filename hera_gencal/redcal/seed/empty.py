"""Tell a file that holds only noise from one with a faint sky."""

from collections.abc import Iterator

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray, Snapshots
from hera_gencal.geometry.groups import select_baselines
from hera_gencal.geometry.layout import Layout
from hera_gencal.redcal.seed.firstcal import firstcal
from hera_gencal.redcal.seed.growth import sum_rows
from hera_gencal.redcal.seed.thinning import sufficient_baselines

SIGNIFICANCE = 5.0  # errors; a night has thousands of files of noise, and none should pass
FAINTEST = 0.25  # coherence; half of that of a sky with a signal-to-noise of 1 in each sample
FEWEST_CHANNELS = 8  # half of them must be enough to fit a delay


def holds_no_sky(data: Snapshots, layout: Layout, seed: ComplexArray | None) -> bool:
    """Whether the phases of redundant baselines agree no better than chance, however viewed.

    Only phases count, so wrong autocorrelations do no harm. Data too few to rule out a faint sky
    are taken to have one.
    """
    present = (data.weights > 0) & (data.vis != 0)
    keep = sufficient_baselines(layout, present.any(axis=(1, 2)), data.vis[0].size)
    if not keep.any() or present.any(axis=(0, 1)).sum() < FEWEST_CHANNELS:
        return False
    layout = select_baselines(layout, keep)
    data = Snapshots(data.vis[keep] * present[keep], data.weights[keep], data.freqs)
    for view in _views(data, layout, seed):
        coherence, error = group_coherence(view, layout)
        if coherence > SIGNIFICANCE * error:
            return False
    return coherence + SIGNIFICANCE * error < FAINTEST


def _views(data: Snapshots, layout: Layout, seed: ComplexArray | None) -> Iterator[ComplexArray]:
    """The data freed of their gains, cheapest first, in ways that cannot fit the noise itself."""

    def calibrated(gains: ComplexArray) -> ComplexArray:
        return data.vis * gains.conj()[layout.ant1] * gains[layout.ant2]

    phasors = unit(data.vis)
    yield phasors[:, 1:] * phasors[:, :-1].conj()  # steady gains cancel between times
    if seed is not None:
        yield calibrated(seed)
    # A regular half of the channels would leave each delay an alias.
    fitted = np.random.default_rng(0).permutation(len(data.freqs)) % 2 == 0
    rough = firstcal(Snapshots(data.vis, data.weights * fitted, data.freqs), layout)
    yield calibrated(rough.gains(data.freqs))[:, :, ~fitted]


def group_coherence(vis: ComplexArray, layout: Layout) -> tuple[float, float]:
    """The mean cosine of the phase between two baselines of a group, and its error for noise."""
    if vis.size == 0:
        return 0.0, np.inf
    sums = sum_rows(unit(vis), layout.group, layout.n_groups)
    counts = sum_rows((vis != 0).astype(float), layout.group, layout.n_groups)
    pairs = float((counts * (counts - 1)).sum())
    if pairs == 0:
        return 0.0, np.inf
    return float((np.abs(sums) ** 2 - counts).sum() / pairs), pairs**-0.5


def rest_of_group(phasors: ComplexArray, layout: Layout) -> tuple[ComplexArray, FloatArray]:
    """For each baseline, the sum of the others in its group, and how many of them have data."""
    sums, counts = (
        sum_rows(values, layout.group, layout.n_groups)[layout.group] - values
        for values in (phasors, (phasors != 0).astype(np.float32))
    )
    return sums, counts


def unit(values: ComplexArray) -> ComplexArray:
    """`values` with a modulus of 1, and 0 where they are 0."""
    size = np.abs(values)
    return values / np.where(size > 0, size, 1)
