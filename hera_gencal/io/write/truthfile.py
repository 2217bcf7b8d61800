"""The truth that lies beside a simulated observation, as HDF5."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from hera_gencal.arrays import FloatArray, IntArray
from hera_gencal.io.write.simulated import POLS
from hera_gencal.simulate.observation import Truth

FORMAT_VERSION = 1


def write_truth(
    path: Path,
    truths: Sequence[Truth],
    antennas: IntArray,
    times: FloatArray,
    freqs: FloatArray,
    history: str = "",
) -> None:
    """Write the axes, and a group for each polarization; docs/paper.md lists the contents."""
    import h5py

    with h5py.File(path, "w") as file:
        file.attrs.update(format="hera_gencal truth", version=FORMAT_VERSION, history=history)
        file.update(antennas=antennas, times=times, freqs=freqs)
        for pol, truth in zip(POLS, truths, strict=False):
            group = file.create_group(pol)
            group.update(
                gains=truth.gains,
                pointing_deg=truth.dishes.pointing,
                offset_m=truth.dishes.offsets,
                width_frac=truth.dishes.width,
                diameter_m=truth.dishes.diameter,
            )
            if truth.reflections is not None:
                group.update(reflections=truth.reflections)
            if truth.pixels is not None:
                group.create_group("pixels").update(asdict(truth.pixels))
