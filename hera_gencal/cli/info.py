"""`hera-gencal info`: what a file's array is, and how fine a beam model it can support."""

import argparse
import math
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

from hera_gencal.cli.run import add_settings, read_config, settings_from
from hera_gencal.errors import GencalError
from hera_gencal.settings import Settings

if TYPE_CHECKING:
    from hera_gencal.arrays import IntArray
    from hera_gencal.geometry.layout import Layout
    from hera_gencal.io.read.data.visibilities import Observation
    from hera_gencal.pipeline.job import Job

MAX_ORDER = 8  # 289 pixels a dish; the count of cells grows slow, and no array gets this far
GROUPS_SHOWN = 6  # a hexagon's three shortest and three next
AMPLE_REDUNDANCY = 5  # what the paper calls significant
SHAPING = (
    *("diameter", "pols", "ex_ants", "metrics_files", "a_priori_ex_ants_yaml", "bl_error_tol"),
    *("min_bl_cut", "max_bl_cut", "max_dims", "upsample", "downsample", "verbose"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the input, and the settings of `run` that shape its layout."""
    parser.add_argument("data", type=Path, metavar="DATA", help="a visibility file")
    others = [setting.name for setting in fields(Settings) if setting.name not in SHAPING]
    wording = {"verbose": "list every redundant group", "seed, beams and gauge": "dishes"}
    add_settings(parser, others, wording | {"resources": "output"})


def run(args: argparse.Namespace) -> None:
    """Print the description. It rests on the header alone, so dead antennas count as live."""
    from hera_gencal.pipeline.job import open_data, survey

    given = read_config(args.config) if args.config else {}
    settings = settings_from(args, {name: given[name] for name in given if name in SHAPING})
    data = open_data(args.data, settings)
    job, _ = survey([data], replace(settings, model="redcal"))
    layout, left_out = _to_solve(data, job)
    n_groups = layout.n_groups if settings.verbose else GROUPS_SHOWN
    summary = _summary(data, layout, job.diameter, left_out)
    for lines in (summary, _groups(layout, n_groups), _orders(layout)):
        print("\n".join(lines), end="\n\n")


def _to_solve(data: "Observation", job: "Job") -> tuple["Layout", dict[str, "IntArray"]]:
    """The antennas that `run` would solve in some feed, and the others by their reason."""
    import numpy as np

    from hera_gencal.geometry.degeneracy import solvable_antennas
    from hera_gencal.geometry.groups import select_antennas

    layout, numbers = job.layout, job.layout.antennas
    excluded = np.all([job.exclusions.antenna_flags(data, numbers, pol) for pol in data.pols], 0)
    usable = ~excluded[layout.ant1] & ~excluded[layout.ant2]
    kept = solvable_antennas(layout, usable, job.settings.max_dims)
    if not kept.any():
        raise GencalError(f"the excluded antennas leave {data.name} no redundant baselines")
    return select_antennas(layout, kept), {
        "off the lattice, or with no redundant baseline": np.setdiff1d(data.antennas, numbers),
        "excluded": numbers[excluded],
        "not redundant enough; see --max_dims": numbers[~kept & ~excluded],
    }


def _summary(
    data: "Observation", layout: "Layout", diameter: float | None, left_out: dict[str, "IntArray"]
) -> Iterator[str]:
    import numpy as np

    from hera_gencal.geometry.core import core_of
    from hera_gencal.geometry.degeneracy import degeneracies, describe_freedom

    band = f"{data.freqs[0] / 1e6:.2f} to {data.freqs[-1] / 1e6:.2f} MHz"
    yield f"file           {data.name}"
    yield f"times          {len(data.times)}, from JD {data.times[0]:.5f}"
    yield f"channels       {len(data.freqs)}, {band}"
    yield f"polarizations  {', '.join(data.pols)}"
    size = "" if diameter is None else f", {diameter:.1f} m across"
    yield f"antennas       {len(data.antennas)} with data{size}"
    for reason, numbers in left_out.items():
        if len(numbers):
            yield f"left out       {', '.join(map(str, numbers))} ({reason})"
    if len(outriggers := layout.antennas[~core_of(layout).antennas]):
        yield f"outriggers     {', '.join(map(str, outriggers))} (they keep redcal's gains)"
    yield f"lattice        {_lattice(layout)}"
    lone = int(np.sum(np.diff(layout.group_start) == 1))
    yield f"baselines      {layout.n_baselines} in {layout.n_groups} groups; {lone} stand alone"
    yield f"degeneracies   {degeneracies(layout, np.ones(layout.n_baselines, bool))}"
    if freedom := describe_freedom(layout, np.ones(layout.n_antennas, bool)):
        yield f"note           {freedom}"


def _lattice(layout: "Layout") -> str:
    if layout.lattice is None:
        return "none"
    first, second = layout.lattice.basis
    pitch = f"{math.hypot(*first):.3f}"
    if layout.lattice.kind == "rectangular":
        pitch += f" by {math.hypot(*second):.3f}"
    turn = round(math.degrees(math.atan2(first[1], first[0])), 2) + 0.0
    split = ", split in three sectors" if layout.lattice.subdivision > 1 else ""
    return f"{layout.lattice.kind}, pitch {pitch} m, turned {turn:.2f} deg north of east{split}"


def _groups(layout: "Layout", shown: int) -> Iterator[str]:
    yield "east (m)  north (m)  length (m)  baselines  first pair"
    for k, (east, north) in enumerate(layout.group_vectors[:shown].round(2) + 0.0):
        start, stop = layout.group_start[k : k + 2]
        pair = f"{layout.antennas[layout.ant2[start]]}-{layout.antennas[layout.ant1[start]]}"
        yield f"{east:8.2f}{north:11.2f}{math.hypot(east, north):12.2f}{stop - start:11d}  {pair}"
    if shown < layout.n_groups:
        yield f"and {layout.n_groups - shown} longer groups, which --verbose lists"


def _orders(layout: "Layout") -> Iterator[str]:
    from hera_gencal.geometry.redundancy import count_unknowns

    if layout.lattice is None:
        yield "Without a lattice there is no pixel model; the modes model needs only the groups."
        return
    yield "order M  beam pixels  uv cells  redundancy r"
    supported = -1
    for order in range(MAX_ORDER + 1):
        count = count_unknowns(layout, order)
        ratio = count.redundancy
        verdict = "ample" if ratio >= AMPLE_REDUNDANCY else "enough" if ratio >= 1 else "too few"
        yield f"{order:7d}{count.beam_pixels:13d}{count.uv_cells:10d}{ratio:14.2f}  {verdict}"
        if ratio < 1:
            break
        supported = order
    reach = f"orders up to M = {supported}" if supported >= 0 else "no order"
    yield f"r is baselines over unknowns. By this count one snapshot supports {reach}."
    yield "Beams shared by many snapshots can go higher; `run` decides on held-out baselines."
