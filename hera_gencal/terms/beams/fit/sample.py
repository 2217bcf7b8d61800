"""The snapshots that beams are fitted to, solved once by redcal for all candidates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hera_gencal.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Snapshots
from hera_gencal.geometry.alignment import aligned_logs
from hera_gencal.geometry.groups import antennas_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.sampling import deal_blocks, evenly_spaced
from hera_gencal.numerics.iterative import ratio
from hera_gencal.numerics.lanes import LANES
from hera_gencal.numerics.parallel import thread_map
from hera_gencal.redcal.snapshot import kernels
from hera_gencal.redcal.snapshot.block import Block, gather_block
from hera_gencal.redcal.snapshot.descent import CLOSE, descend, solve_redcal
from hera_gencal.redcal.snapshot.quality import sample_dof
from hera_gencal.redcal.snapshot.robust import ordinary_lanes, trust
from hera_gencal.redcal.snapshot.sky_step import State, group_means
from hera_gencal.redcal.snapshot.spectra import Means, measure_spectrum, visibility_power
from hera_gencal.terms.beams.models.fit import Spectra

SAME_SKY = 0.5  # correlation
MIN_LEVERAGE_LEFT = 0.05


@dataclass(frozen=True, eq=False)
class Part:
    """One block of the sample at `freq`, and the index of each lane's time.

    Lanes with one number in `kin` share a phase slope. `trust` holds the robust factors for its
    weights, and `noise_scale` redcal's chi-squared per degree of freedom with them.
    """

    block: Block
    freq: float
    times: IntArray
    kin: IntArray
    redcal: Means
    trust: FloatArray
    noise_scale: float


@dataclass(frozen=True, eq=False)
class Sample:
    """The blocks, and the spectrum of their visibilities."""

    layout: Layout
    parts: list[Part]
    spectra: Spectra

    @property
    def n_snapshots(self) -> int:
        """Number of snapshots in use."""
        return sum(int(part.block.used.sum()) for part in self.parts)

    @property
    def usable(self) -> BoolArray:
        """The baselines that have data."""
        return np.any([part.block.weights.any(axis=1) for part in self.parts], axis=0)

    @cached_property
    def skies(self) -> IntArray:
        """Numbers the distinct skies, (n_parts, LANES), with -1 for an unused lane.

        Two times see one sky if the same groups are bright in both. The channels of one time
        always do: they show the same sources, however much their fringes differ.
        """
        shape = visibility_power(self.spectra, self.layout)
        founders, skies = np.zeros((0, self.layout.n_groups)), {}
        for part in self.parts:
            sizes = np.abs(part.redcal.vis.T) / np.sqrt(shape)
            sizes -= sizes.mean(axis=1, keepdims=True)
            sizes /= np.linalg.norm(sizes, axis=1, keepdims=True) + 1e-30
            for size, time, used in zip(sizes, part.times, part.block.used, strict=True):
                if used and time not in skies:
                    if not (founders @ size > SAME_SKY).any():
                        founders = np.vstack([founders, size])
                    skies[time] = (founders @ size).argmax()
        labels = [[skies.get(time, -1) for time in part.times] for part in self.parts]
        return np.where([part.block.used for part in self.parts], labels, -1)

    @property
    def n_skies(self) -> int:
        """Number of distinct skies."""
        return int(self.skies.max()) + 1

    def thinned(self, count: int) -> "Sample":
        """The sample with at most `count` of its blocks, evenly spread."""
        if count >= len(self.parts):
            return self
        kept = evenly_spaced(np.arange(len(self.parts)), count)
        return replace(self, parts=[self.parts[k] for k in kept])

    def without(self, hidden: BoolArray, threads: int) -> "Sample":
        """The sample without the `hidden` baselines, and with redcal solved again."""

        def hide(part: Part) -> Part:
            block = replace(part.block, weights=part.block.weights * ~hidden[:, None])
            state = _solve_again(block, part.trust, part.redcal.gains)
            return replace(part, block=block, redcal=Means.of(state))

        return replace(self, parts=thread_map(hide, self.parts, threads))


def prepare_sample(
    data: Snapshots, start: ComplexArray, layout: Layout, threads: int
) -> Sample | None:
    """Deal `data` into blocks, solve them and drop wrecked snapshots. None if nothing is left."""
    start, kin = _steadied(
        np.broadcast_to(start, (layout.n_antennas, *data.vis.shape[1:])), data, layout
    )
    data = replace(
        data, vis=np.ascontiguousarray(data.vis), weights=np.ascontiguousarray(data.weights)
    )

    def solve(item: tuple[float, IntArray, IntArray]) -> tuple[Part, FloatArray] | None:
        freq, times, channels = item
        block = gather_block(data, layout, start, times, channels)
        if not block.used.any():
            return None
        state = solve_redcal(block, CLOSE).state
        counts = np.maximum(np.count_nonzero(block.weights, axis=0), 1)
        power = kernels.weighted_power(state.weights, state.vis)
        keep = block.used & (sample_dof(block, state).sum(axis=0) >= 1)
        if not keep.any():
            return None
        block = block.with_lanes(ordinary_lanes(keep, state.chisq / counts, power / counts))
        if not block.used.any():
            return None
        state = group_means(block, state.gains)
        lanes = np.resize(times, LANES), np.resize(kin[times, channels], LANES)
        part = Part(block, freq, *lanes, Means.of(state), np.ones(0), 1.0)
        return part, standardised_chisq(block, state)

    def reweight(item: tuple[Part, FloatArray]) -> Part:
        part, factors = item
        state = _solve_again(part.block, factors, part.redcal.gains)
        scale = float(state.chisq.sum() / max(sample_dof(part.block, state).sum(), 1))
        return replace(part, redcal=Means.of(state), trust=factors, noise_scale=scale)

    plan = deal_blocks(data.weights.max(axis=0) > 0, data.freqs)
    solved = [each for each in thread_map(solve, plan, threads) if each is not None]
    if not solved:
        return None
    factors = trust([chisq for _, chisq in solved])
    parts = thread_map(reweight, zip([part for part, _ in solved], factors, strict=True), threads)
    return Sample(layout, parts, measure_spectrum([part.redcal for part in parts], layout))


def _steadied(
    start: ComplexArray, data: Snapshots, layout: Layout
) -> tuple[ComplexArray, IntArray]:
    """`start` with one phase slope at all times of a channel, as true gains very nearly have.

    Also numbers the snapshots, (n_times, n_freqs), alike where their slopes now agree.
    """
    present = (data.weights > 0).reshape(layout.n_baselines, -1)
    live = np.stack([antennas_of(layout, column) for column in present.T], axis=1).reshape(
        start.shape
    )
    fullest = live.sum(axis=0).argmax(axis=0)[None, None]
    anchor, known = (np.take_along_axis(array, fullest, axis=1) for array in (start, live))
    steady = anchor * np.exp(aligned_logs(layout, start / anchor, live & known))
    apart = (live & ~known).any(axis=0)
    own = np.arange(apart.size).reshape(apart.shape)
    return np.where(apart, start, steady), np.where(apart, own + apart.size, own[:1])


def standardised_chisq(block: Block, state: State) -> FloatArray:
    """Each sample's chi-squared over its expectation, and 0 where the fit leaves it no freedom."""
    weights = kernels.calibrate(state.wiring, block.vis, block.weights, state.sloped_gains)[1]
    free = ratio(state.factor.spare_weights, state.factor.weights)
    return ratio(kernels.squared(weights, state.residual), free * (free > MIN_LEVERAGE_LEFT))


def _solve_again(block: Block, factors: FloatArray, gains: FloatArray) -> State:
    block = replace(block, weights=block.weights * factors)
    return descend(block, None, group_means(block, gains), CLOSE).state
