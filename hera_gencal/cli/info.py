"""`hera-gencal info`: what a file's array is, and how fine a beam model it can support."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from hera_gencal.settings import Settings

if TYPE_CHECKING:
    from hera_gencal.geometry.layout import Layout
    from hera_gencal.io.read.data.visibilities import Observation

MAX_ORDER = 8
GROUPS_SHOWN = 6
AMPLE_REDUNDANCY = 5  # what the paper calls significant


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the input, and the one setting that decides its groups."""
    parser.add_argument("data", type=Path, metavar="DATA", help="a visibility file")
    parser.add_argument(
        "--bl_error_tol",
        default=Settings.bl_error_tol,
        metavar="METRES",
        help="largest difference between baselines of one group (default: %(default)s)",
    )
    parser.add_argument("--verbose", action="store_true", help="list every redundant group")


def run(args: argparse.Namespace) -> None:
    """Print the description. It rests on the header alone, so dead antennas count as live."""
    from hera_gencal.geometry.groups import build_layout
    from hera_gencal.io.read.data.visibilities import open_visibilities

    tolerance = Settings(bl_error_tol=args.bl_error_tol).bl_error_tol
    data = open_visibilities(args.data)
    layout = build_layout(data.antennas, data.positions, data.pairs, bl_error_tol=tolerance)
    n_groups = layout.n_groups if args.verbose else GROUPS_SHOWN
    for lines in (_summary(data, layout), _groups(layout, n_groups), _orders(layout)):
        print("\n".join(lines), end="\n\n")


def _summary(data: "Observation", layout: "Layout") -> Iterator[str]:
    import numpy as np

    from hera_gencal.geometry.core import core_of
    from hera_gencal.geometry.degeneracy import degeneracies

    band = f"{data.freqs[0] / 1e6:.2f} to {data.freqs[-1] / 1e6:.2f} MHz"
    yield f"file           {data.name}"
    yield f"times          {len(data.times)}, from JD {data.times[0]:.5f}"
    yield f"channels       {len(data.freqs)}, {band}"
    yield f"polarizations  {', '.join(data.pols)}"
    size = "" if data.diameter is None else f", {data.diameter:.1f} m across"
    yield f"antennas       {len(data.antennas)} with data{size}"
    if len(left_out := np.setdiff1d(data.antennas, layout.antennas)):
        numbers = ", ".join(map(str, left_out))
        yield f"left out       {numbers} (off the lattice, or with no redundant baseline)"
    if len(outriggers := layout.antennas[~core_of(layout).antennas]):
        yield f"outriggers     {', '.join(map(str, outriggers))} (they keep redcal's gains)"
    yield f"lattice        {_lattice(layout)}"
    lone = int(np.sum(np.diff(layout.group_start) == 1))
    yield f"baselines      {layout.n_baselines} in {layout.n_groups} groups; {lone} stand alone"
    free = degeneracies(layout, np.ones(layout.n_baselines, bool))
    yield f"degeneracies   {free.amplitude.shape[1]} in amplitude, {free.phase.shape[1]} in phase"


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
