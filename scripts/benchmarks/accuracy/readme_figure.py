"""Draw the README's picture: each simulated dish's fitted pointing, over its true one.

Usage: python -m scripts.benchmarks.accuracy.readme_figure [OUT.png]
"""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from hera_gencal import read_beams
from hera_gencal.arrays import FloatArray
from hera_gencal.io.guard import offline
from scripts.benchmarks.yardstick.options import Options
from scripts.benchmarks.yardstick.rows import Bench

DEFAULT_OUTPUT = Path(__file__).parents[3] / "docs" / "images" / "pointing.png"
NIGHT = Options(seed=202)
METRES_PER_DEGREE = 10.0
ARROW: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1 / METRES_PER_DEGREE}
ARROW |= {"headwidth": 3, "headlength": 3.5, "headaxislength": 3.2}


def draw(places: FloatArray, true: FloatArray, fitted: FloatArray, error: float) -> Figure:
    """Both sets of arrows on a map of the array."""
    figure = Figure(figsize=(5.6, 5.2), layout="constrained")
    axes = figure.subplots()
    for east, north in places:
        axes.add_patch(Circle((east, north), 7, facecolor="0.96", edgecolor="0.8", lw=0.6))
    for vectors, label, colour, width in (
        (true, "true", "#f0a860", 0.009),
        (fitted, "fitted", "#004f80", 0.004),
    ):
        arrows = axes.quiver(*places.T, *vectors.T, color=colour, width=width, label=label, **ARROW)
    axes.quiverkey(arrows, 0.1, 0.04, 1, "1°", labelpos="E")
    axes.legend(loc="upper left", frameon=False, handlelength=1, handleheight=0.4)
    axes.set(aspect="equal", xlabel="east (m)", ylabel="north (m)")
    axes.set_title(f"Pointing of {len(places)} simulated dishes: {error:.2f}° rms error per axis")
    axes.title.set_fontsize(10)
    return figure


def main() -> None:
    """Run the defaults on the yardstick's night, and draw."""
    output = Path(sys.argv[1]) if len(sys.argv) > 1 else DEFAULT_OUTPUT
    with TemporaryDirectory() as folder, offline():
        bench = Bench(Path(os.environ.get("YARDSTICK_CACHE", "out/yardstick")), Path(folder))
        fitted = read_beams(bench.run(NIGHT).beams).pols["ee"].readout[:, :2]
        true = bench.inputs(NIGHT)[0].feeds["ee"].pointing
    error = float(np.sqrt(np.mean((fitted - true) ** 2)))
    draw(NIGHT.layout.positions[:, :2], true, fitted, error).savefig(output, dpi=110)
    print(f"wrote {output}; rms pointing error {error:.3f} degrees per axis")


if __name__ == "__main__":
    main()
