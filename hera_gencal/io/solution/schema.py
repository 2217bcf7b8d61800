"""What a group of the beam file holds, by name, kind and shape.

A schema maps an attribute of ours to its entry in the file, so that either can be renamed alone.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import h5py
import numpy as np

Sizes: TypeAlias = dict[str, int]  # the length of each named axis, once it has been seen


class Dataset(NamedTuple):
    """`axes` names each axis, or gives its length. Axes of one name must be equally long.

    An `optional` one is left out if it is None or empty, and then takes its class's default.
    """

    name: str
    kind: type
    axes: str
    optional: bool = False


class Attribute(NamedTuple):
    """A number or a string."""

    name: str
    kind: type
    optional: bool = False


Schema: TypeAlias = Mapping[str, Dataset | Attribute]


def put(group: h5py.Group, value: object, schema: Schema) -> h5py.Group:
    """Write the attributes of `value` that `schema` lists."""
    for field, entry in schema.items():
        item = getattr(value, field)
        if entry.optional and (item is None or not np.size(item)):
            continue
        if isinstance(entry, Attribute):
            group.attrs[entry.name] = entry.kind(item)
        else:
            group.create_dataset(entry.name, data=item, fletcher32=np.size(item) > 0)
    return group


def get(group: h5py.Group, schema: Schema, sizes: Sizes) -> dict[str, Any]:
    """What `put` wrote, as keywords. `sizes` gains the axes that it did not know."""
    found: dict[str, Any] = {}
    for field, entry in schema.items():
        if isinstance(entry, Attribute):
            if entry.name in group.attrs or not entry.optional:
                found[field] = entry.kind(group.attrs[entry.name])
        elif not entry.optional or (entry.name in group and group[entry.name].size):
            found[field] = _checked(group[entry.name], entry, sizes)
    return found


def _checked(stored: h5py.Dataset, entry: Dataset, sizes: Sizes) -> Any:
    axes = entry.axes.split()
    wanted = [
        int(axis) if axis.isdigit() else sizes.setdefault(axis, length)
        for axis, length in zip(axes, stored.shape, strict=False)
    ]
    if stored.ndim != len(axes) or list(stored.shape) != wanted:
        shape = ", ".join(f"{axis} {sizes[axis]}" if axis in sizes else axis for axis in axes)
        raise ValueError(f"{stored.name} has the shape {stored.shape}, not ({shape})")
    if not np.can_cast(stored.dtype, entry.kind, "same_kind"):
        raise ValueError(f"{stored.name} holds {stored.dtype}, not {entry.kind.__name__}")
    if not np.isfinite(values := stored[()]).all():
        raise ValueError(f"{stored.name} is not finite")
    return values
