"""Small observations made with pyuvdata alone, and its own reading of them."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from astropy.coordinates import EarthLocation
from pyuvdata import Telescope, UVCal, UVData
from pyuvdata.utils import ECEF_from_ENU

from hera_gencal.geometry.layout import Layout
from hera_gencal.io.guard import offline
from hera_gencal.io.read.data.visibilities import open_visibilities
from hera_gencal.io.write.calibration import PolarizationGains

HERA_DATA = Path(find_spec("hera_cal").origin).parent / "data"
LOCATION = EarthLocation.from_geodetic(21.4283, -30.7215, 1051.7)
NUMBERS = [40, 3, 11, 12, 25, 7, 300]
ENU = 14.6 * np.array(
    [[0, 0, 0]] + [[np.cos(k * np.pi / 3), np.sin(k * np.pi / 3), 0] for k in range(6)]
)
SECONDS, WIDTH = 9.663676416, 122070.3125


def make_uvdata(n_times=3, n_freqs=12, x_orientation="east"):
    """Seven dishes of a telescope of eight, four polarizations, random data and sample counts."""
    return _make(n_times, n_freqs, x_orientation).copy()


@cache
def _make(n_times, n_freqs, x_orientation):
    centre = np.array([axis.value for axis in LOCATION.geocentric])
    xyz = ECEF_from_ENU(np.vstack([ENU, [100, 50, 0]]), center_loc=LOCATION) - centre
    with offline():
        telescope = Telescope.new(
            "HERA",
            LOCATION,
            antenna_positions=dict(zip([*NUMBERS, 9], xyz, strict=True)),
            antenna_diameters=np.full(8, 14.0),
            instrument="HERA",
            x_orientation=x_orientation,
            feeds=["x", "y"],
            mount_type="fixed",
            update_from_known=False,
        )
        uv = UVData.new(
            freq_array=150e6 + WIDTH * np.arange(n_freqs),
            channel_width=WIDTH,
            polarization_array=[-5, -6, -7, -8],
            times=2459122.3 + np.arange(n_times) * SECONDS / 86400,
            integration_time=SECONDS,
            telescope=telescope,
            antpairs=[(i, j) for i in sorted(NUMBERS) for j in sorted(NUMBERS) if i <= j],
            do_blt_outer=True,
            empty=True,
        )
    rng, shape = np.random.default_rng(0), uv.data_array.shape
    uv.data_array = (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)
    autos = uv.ant_1_array == uv.ant_2_array
    uv.data_array[autos] = rng.uniform(50, 100, shape)[autos]
    uv.nsample_array = rng.choice([0.5, 1.0], shape).astype(np.float32)
    uv.flag_array[:] = False
    return uv


def write(uv, path, **options):
    with offline():
        uv.write_uvh5(str(path), run_check=False, **options)
    return path


def read_back(path, kind=UVData, **options):
    """pyuvdata's reading, with all of its checks."""
    with offline():
        return kind.from_file(str(path), **options)


def mixed_layout(observation):
    """Every baseline as a group of its own, shuffled, and every other one reversed."""
    pairs = np.random.default_rng(1).permutation(observation.pairs)
    pairs[::2] = pairs[::2, ::-1]
    ant1, ant2 = np.searchsorted(observation.antennas, pairs.T)
    positions = observation.positions
    vectors = (positions[ant1] - positions[ant2])[:, :2]
    return Layout(observation.antennas, positions, ant1, ant2, np.arange(len(pairs) + 1), vectors)


def read_all(source, **options):
    """Visibilities and weights, both (n_pols, n_baselines, n_times, n_freqs)."""
    observation = open_visibilities(source, **options)
    data = observation.read(mixed_layout(observation), observation.pols).values()
    return np.array([d.vis for d in data]), np.array([d.weights for d in data])


def waterfalls(getter, layout, pol):
    """A `UVData` getter's arrays on the layout's baselines."""
    pairs = zip(layout.antennas[layout.ant1], layout.antennas[layout.ant2], strict=True)
    return np.array([getter(i, j, pol, squeeze="none")[..., 0] for i, j in pairs])


def random_gains(observation):
    rng = np.random.default_rng(2)
    shape = (len(observation.antennas), len(observation.times), len(observation.freqs))
    return {
        pol: PolarizationGains(
            np.exp(0.3 * rng.normal(size=shape) + 2j * rng.normal(size=shape)),
            rng.random(shape) > 0.1,
            rng.random(shape),
            rng.random(shape[1:]),
        )
        for pol in observation.pols
    }


def make_uvcal(uv, **options):
    """Random gains on the axes of `uv`, in the divide convention."""
    with offline():
        cal = UVCal.initialize_from_uvdata(
            uv, gain_convention="divide", cal_style="redundant", metadata_only=False, **options
        )
    rng = np.random.default_rng(3)
    if cal.cal_type == "gain":
        shape = cal.gain_array.shape
        cal.gain_array = np.exp(0.3 * rng.normal(size=shape) + 2j * rng.normal(size=shape))
    else:
        cal.delay_array = rng.uniform(-200e-9, 200e-9, cal.delay_array.shape)
    return cal
