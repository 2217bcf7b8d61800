"""Bring a beam file of an earlier format up to date, in memory, one version at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO

import h5py


def _from_1(group: h5py.Group) -> None:
    """Format 2 added the decisions, and parts that may be absent."""
    group["decisions"] = "[]"


def _from_2(group: h5py.Group) -> None:
    """Format 3 moved the gains and the receivers out of the coupling, into a night."""
    nights = group.create_group("nights")
    if "coupling" not in group:
        return
    night, coupling = nights.create_group("0"), group["coupling"]
    night["span"], night["freqs"] = coupling["frame/night"][()], coupling["freqs"][()]
    night["shares"] = [0.1, 0.7]  # not stored then: as wide as they are for any receiver in use
    group["learned/span"], group["learned/live"] = night["span"], coupling["frame/known"][()] > 0
    group.move("coupling/frame", "nights/0/gains")
    group.move("coupling/receiver", "nights/0/receivers")


STEPS = (_from_1, _from_2)  # each changes one polarization's group
FORMAT_VERSION = len(STEPS) + 1


@contextmanager
def migrated(file: h5py.File, version: int) -> Iterator[h5py.File]:
    """`file`, or a copy of its polarizations in today's format."""
    if version == FORMAT_VERSION:
        yield file
        return
    with h5py.File(BytesIO(), "w") as copy:
        pols = copy.create_group("pols", track_order=True)
        for name, group in file["pols"].items():
            file.copy(group, pols, name)
            for step in STEPS[version - 1 :]:
                step(pols[name])
        yield copy
