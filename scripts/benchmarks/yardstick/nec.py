"""Currents on wires from NEC-2's method of moments, through the program `nec2c`."""

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from hera_gencal.arrays import ComplexArray, FloatArray
from scripts.benchmarks.yardstick.antennas import far_field

LOAD = 50.0  # ohms, at every port


def segments(points: FloatArray, radius: float) -> FloatArray:
    """A wire through `points` (n, 3) as rows of two ends and a radius, all in metres."""
    return np.c_[points[:-1], points[1:], np.full(len(points) - 1, radius)]


def rod(length: float, count: int, north: float, up: float, radius: float) -> FloatArray:
    """The `count` segments of a straight wire that runs east."""
    points = np.linspace([-length / 2, north, up], [length / 2, north, up], count + 1)
    return segments(points, radius)


def moved(wires: FloatArray, shift: FloatArray) -> FloatArray:
    """`wires` a `shift` (east, north, up) away."""
    return wires + np.r_[shift, shift, 0]


def currents(
    wires: FloatArray, ports: Sequence[int], freq: float, twin: bool = False
) -> ComplexArray:
    """(n_ports, n_segments): the currents when each of the segments `ports` is driven in turn.

    `twin` adds a copy that is turned by half a turn about the vertical, and is never driven. By
    reciprocity, the currents' far field is the beam with which that port receives.
    """
    if not shutil.which("nec2c"):
        raise SystemExit("the rows of wire antennas need the program nec2c (in Debian: nec2c)")
    cards = ["CE", *("GW 1 1 " + " ".join(f"{x:.5f}" for x in row) for row in wires)]
    cards += ["GR 0 2"] * twin + ["GE 0"]
    loaded = [port + 1 + copy * len(wires) for copy in range(1 + twin) for port in ports]
    cards += [f"LD 4 0 {k} {k} {LOAD} 0" for k in loaded] + [f"FR 0 1 0 0 {freq / 1e6:.6f} 0"]
    cards += [f"EX 0 0 {port + 1} 0 1 0\nXQ" for port in ports] + ["EN\n"]
    with TemporaryDirectory() as folder:
        (Path(folder) / "in").write_text("\n".join(cards))
        subprocess.run(["nec2c", "-i", "in", "-o", "out"], cwd=folder, check=True)
        tables = (Path(folder) / "out").read_text().split("CURRENTS AND LOCATION")[1:]
    rows = [table.splitlines()[5 : 5 + (1 + twin) * len(wires)] for table in tables]
    parts = np.array([[row.split()[-4:-2] for row in table] for table in rows], float)
    # NEC's time runs as exp(+i omega t), so that its delays have the other sign than ours.
    return parts[..., 0] - 1j * parts[..., 1]


def co_polar(
    directions: FloatArray, wires: FloatArray, flows: ComplexArray, freq: float
) -> ComplexArray:
    """The east feed's field, by Ludwig's third definition, of each row of currents in `flows`."""
    east, north, up = directions.T
    steps, centres = wires[:, 3:6] - wires[:, :3], (wires[:, 3:6] + wires[:, :3]) / 2
    moments = (flows.T[:, None] * steps[..., None]).reshape(len(wires), -1)
    fields = far_field(directions, centres, moments, freq).reshape(len(up), 3, -1)
    along = np.array([1 - east**2 / (1 + up), -east * north / (1 + up), -east])
    return np.einsum("ad,dap->dp", along.astype(np.float32), fields)
