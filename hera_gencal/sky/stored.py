"""The stored form of a map. docs/beam-file.md describes it."""

import h5py

from hera_gencal.io.solution.schema import Attribute, Dataset, Schema, get, put
from hera_gencal.sky.map import Patch, SkyMap

SKY_MAP: Schema = {
    "diameter": Attribute("diameter", float),
    "boresight": Dataset("boresight", float, "2"),
    "explained": Attribute("explained", float),
}
PATCH: Schema = {
    "band": Dataset("band", float, "2"),
    "vectors": Dataset("vectors", float, "group 2"),
    "track": Dataset("track", float, "time 3"),
    "places": Dataset("places", float, "pixel 3"),
    "flux": Dataset("flux", float, "2 pixel"),
}


def write_map(group: h5py.Group, sky: SkyMap) -> None:
    """Store `sky` in `group`."""
    patches = put(group, sky, SKY_MAP).create_group("patches")
    for k, patch in enumerate(sky.patches):
        put(patches.create_group(str(k)), patch, PATCH)


def read_map(group: h5py.Group) -> SkyMap:
    """What `write_map` stored."""
    count, found = len(group["patches"]), get(group, SKY_MAP, {})
    patches = tuple(Patch(**get(group[f"patches/{k}"], PATCH, {})) for k in range(max(count, 1)))
    return SkyMap(
        patches, found["diameter"], tuple(found["boresight"].tolist()), found["explained"]
    )
