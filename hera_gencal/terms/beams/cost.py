"""The memory and the arithmetic that a model needs on an array, known before any work."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hera_gencal.errors import GencalError
from hera_gencal.geometry.core import core_of
from hera_gencal.geometry.layout import Layout
from hera_gencal.instrument.instrument import REDCAL, Instrument
from hera_gencal.numerics.lanes import LANES
from hera_gencal.terms.beams.models.base import BeamModel
from hera_gencal.terms.beams.models.catalogue import build_model
from hera_gencal.terms.beams.models.fiducial import tapered_disc

LANE_BYTES = 8 * LANES  # one complex row in single precision
INTERPRETER = 0.5e9
BLOCK_OVERHEAD = 5e5  # the interpreter's share of `Cost.work`
SOLVING_SHARE = 0.2  # of the memory is the threads', so that the sample never depends on them
FRONT_FILL = 14  # entries of the sparse factor for each shared slot, cell and halving of the array


@dataclass(frozen=True)
class FitOptions:
    """What to fit, and with what means. `max_memory` is in bytes."""

    model: str = "auto"
    order: int | None = None
    solver: str = "joint"
    threads: int = 1
    max_memory: float = 4e9
    switches: Mapping[str, str] = field(default_factory=dict)  # auto, on or off, by term
    effort: float = 1.0


@dataclass(frozen=True)
class Cost:
    """Bytes to solve one block, bytes that the beam fit keeps for each, and relative run time."""

    solving: float
    keeping: float
    work: float

    def blocks_within(self, memory: float) -> int:
        """How many blocks a beam fit can hold in `memory` bytes, on any number of threads."""
        free = memory - INTERPRETER
        if free < self.solving + self.keeping:
            return 0
        return max(int((free - max(self.solving, SOLVING_SHARE * free)) // self.keeping), 1)

    def threads_within(self, memory: float, blocks: int, threads: int) -> int:
        """As many of `threads` as have room beside that many `blocks`."""
        room = (memory - INTERPRETER - blocks * self.keeping) // self.solving
        return int(np.clip(room, 1, threads))


def cost_of(model: BeamModel, layout: Layout) -> Cost:
    """An estimate from the model's sizes alone, so that no large array is made to find it."""
    layout, (n_shapes, n_slots, n_shared, per_group) = core_of(layout).layout, model.sizes
    n_cells = layout.n_groups * per_group
    design, blocks = 8 * layout.n_baselines * n_slots, 16 * layout.n_groups * n_slots**2
    halvings = max(np.log2(layout.n_groups) - 2, 1)
    entries = (
        FRONT_FILL * n_shared * layout.n_groups * (per_group - n_slots + n_shared) * halvings / 4
    )
    factor = 12 * entries + 2 * blocks
    lanes = LANE_BYTES * (layout.n_baselines + n_cells)
    building = 8 * layout.n_antennas**2 * n_slots + 24 * n_shapes**2 * n_slots + blocks
    jacobian = 2 * model.n_parameters * LANE_BYTES * layout.n_baselines
    return Cost(
        solving=building + 3 * design + 2 * factor + 16 * lanes,
        keeping=jacobian + 3 * design + 2 * factor + 14 * lanes,
        work=layout.n_baselines * n_slots * (12 + model.n_parameters)
        + 8 * entries
        + BLOCK_OVERHEAD,
    )


def require_memory(model: BeamModel, layout: Layout, memory: float) -> None:
    """Refuse a model of which not even one block can be fitted."""
    cost = cost_of(model, layout)
    if cost.blocks_within(memory) < 1:
        needed = INTERPRETER + cost.solving + cost.keeping
        raise GencalError(
            f"{model.label} on {layout.n_antennas} antennas needs about {needed / 1e9:.3g} GB, "
            f"but --max_memory is {memory / 1e9:.3g} GB; lower --order or raise the limit"
        )


def check_memory(layout: Layout, options: FitOptions) -> None:
    """Refuse at once a named model that the array cannot carry, or that cannot fit in memory."""
    name = "pixel" if options.solver == "paper" else options.model
    if name not in ("auto", REDCAL):
        diameter = np.hypot(*layout.group_vectors.T).min()
        model = build_model(name, options.order, tapered_disc(diameter), layout)
        require_memory(model, layout, options.max_memory)


def working_memory(layout: Layout, beams: Instrument | None) -> int:
    """Bytes that one solving thread needs beyond its data."""
    fits = beams.fits.values() if beams else ()
    costs = [cost_of(fit.model, layout).solving for fit in fits]
    plain = 14 * LANE_BYTES * layout.n_baselines
    plain += sum(term.working_memory(layout) for term in beams.terms) if beams else 0
    return int(max([plain, *costs]) + plain * (bool(costs) and not core_of(layout).is_whole))
