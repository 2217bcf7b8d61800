"""Simulations as pyuvdata objects and UVH5 files, at HERA's site.

A sequence of simulations holds one polarization each: ee, then nn.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from hera_gencal.arrays import ComplexArray, FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.geometry.clock import DAY
from hera_gencal.geometry.hera import hera_location
from hera_gencal.io.guard import offline
from hera_gencal.simulate.observation import (
    HERA_CHANNEL,
    Simulation,
    Stream,
    Truth,
    complex_normal,
    snapshot_generator,
)

POLS = ("ee", "nn", "en", "ne")
POL_NUMBERS = (-5, -6, -7, -8)  # with the x feed pointing east
HERA_INTEGRATION = 9.66
CHANNEL_BLOCK = 32
HISTORY = "Simulated by hera_gencal."

# Called as simulator(times, freqs, pol=0 or 1).
Simulator: TypeAlias = Callable[..., Simulation]


def to_uvdata(
    simulations: Simulation | Sequence[Simulation],
    *,
    cross_hands: bool = False,
    dtype: DTypeLike = np.complex64,
) -> Any:
    """A `UVData` with autocorrelations. `cross_hands` adds en and ne, which hold only noise.

    The integration time and channel width are the spacings of the times and channels, so that
    hera_cal, which goes by the spacings, finds the same noise as a reader of the header. With
    mutual coupling the autocorrelations are physical, and the noise needs the nsamples too.
    """
    sims = _as_list(simulations)
    times, freqs = sims[0].times, sims[0].data.freqs
    n_pols = 4 if cross_hands else len(sims)
    widths = _widths(times, freqs)
    uvdata = _header(sims[0], times, freqs, n_pols, widths, HISTORY)
    uvdata.data_array = _rows(sims, n_pols, widths, dtype)
    uvdata.flag_array = np.zeros(uvdata.data_array.shape, bool)
    uvdata.nsample_array = _nsamples(sims, n_pols, widths)
    return uvdata


def to_uvcal(simulations: Simulation | Sequence[Simulation]) -> Any:
    """The true gains as a `UVCal`, in the divide convention."""
    from pyuvdata import UVCal

    sims = _as_list(simulations)
    times, freqs = sims[0].times, sims[0].data.freqs
    integration_time, channel_width = _widths(times, freqs)
    gains = np.stack([sim.truth.gains for sim in sims], axis=-1).transpose(0, 2, 1, 3)
    with offline():
        return UVCal.new(
            cal_style="redundant",
            gain_convention="divide",
            cal_type="gain",
            jones_array=np.array(POL_NUMBERS[: len(sims)]),
            telescope=_telescope(sims[0]),
            update_telescope_from_known=False,
            time_array=times,
            freq_array=freqs,
            integration_time=integration_time,
            channel_width=channel_width,
            data={"gain_array": gains, "flag_array": np.zeros(gains.shape, bool)},
            history=HISTORY,
        )


def write_simulation(
    paths: Path | Sequence[Path],
    simulator: Simulator,
    times: FloatArray,
    freqs: FloatArray,
    *,
    n_pols: int = 2,
    dtype: DTypeLike = np.complex64,
    history: str = HISTORY,
) -> list[Truth]:
    """Simulate and write a block of channels at a time, so that a file may outgrow the memory.

    The `times` are shared out evenly, in order, among `paths`, which are overwritten. Returns each
    parallel hand's truth, with no baselines in its `vis` and no `autos`.
    """
    files = [paths] if isinstance(paths, Path) else list(paths)
    if n_pols not in (1, 2, 4):
        raise GencalError(f"a file can have 1, 2 or 4 polarizations, not {n_pols}")
    if not 0 < len(files) <= len(times):
        raise GencalError(f"{len(times)} times cannot be shared among {len(files)} files")
    widths = _widths(times, freqs)
    blocks = np.split(np.arange(len(freqs)), range(CHANNEL_BLOCK, len(freqs), CHANNEL_BLOCK))
    truths: list[list[Truth]] = []
    for path, own_times in zip(files, np.array_split(times, len(files)), strict=True):
        for t in range(len(own_times)):
            parts = []
            for block in blocks:
                now = own_times[t : t + 1]
                sims = [simulator(now, freqs[block], pol=pol) for pol in range(min(n_pols, 2))]
                if t == 0 and block[0] == 0:
                    header = _header(sims[0], own_times, freqs, n_pols, widths, history)
                    _create(path, header, dtype)
                rows, counts = _rows(sims, n_pols, widths, dtype), _nsamples(sims, n_pols, widths)
                _write_block(path, rows, counts, t, int(block[0]))
                parts.append(
                    [replace(s.truth, vis=s.truth.vis[:0].copy(), autos=None) for s in sims]
                )
            truths.append([_join(part, axis=2) for part in zip(*parts, strict=True)])
    return [_join(part, axis=1) for part in zip(*truths, strict=True)]


def _join(truths: Sequence[Truth], axis: int) -> Truth:
    """Concatenate along time (axis 1) or frequency (axis 2)."""
    pixels = truths[0].pixels
    if pixels is not None:
        skies = [truth.pixels.sky for truth in truths if truth.pixels is not None]
        pixels = replace(pixels, sky=np.concatenate(skies, axis))
    gains = np.concatenate([truth.gains for truth in truths], axis)
    vis = np.concatenate([truth.vis for truth in truths], axis)
    return replace(truths[0], gains=gains, vis=vis, pixels=pixels)


def _create(path: Path, header: Any, dtype: DTypeLike) -> None:
    chunks = (min(header.Nbls, 2048), min(header.Nfreqs, CHANNEL_BLOCK), 1)
    precision = np.dtype(dtype)
    with offline():
        header.initialize_uvh5_file(
            str(path), clobber=True, chunks=chunks, data_write_dtype=f"c{precision.itemsize}"
        )


def _write_block(
    path: Path, rows: ComplexArray, counts: FloatArray, time: int, channel: int
) -> None:
    import h5py

    n_rows, n_freqs, n_pols = rows.shape
    where = np.s_[time * n_rows : (time + 1) * n_rows, channel : channel + n_freqs]
    with h5py.File(path, "r+") as file:
        # One polarization at a time matches the chunks, which HDF5 copies far faster.
        for pol in range(n_pols):
            plane = np.ascontiguousarray(rows[:, :, pol : pol + 1])
            block = (*where, slice(pol, pol + 1))
            file["Data/visdata"][block] = plane
            file["Data/flags"][block] = np.zeros(plane.shape, bool)
            file["Data/nsamples"][block] = np.ascontiguousarray(counts[:, :, pol : pol + 1])


def _as_list(simulations: Simulation | Sequence[Simulation]) -> list[Simulation]:
    sims = [simulations] if isinstance(simulations, Simulation) else list(simulations)
    if len(sims) not in (1, 2):
        raise GencalError(f"need one simulation for each of 1 or 2 feeds, not {len(sims)}")
    return sims


def _widths(times: FloatArray, freqs: FloatArray) -> tuple[float, float]:
    """Integration time (s) and channel width (Hz)."""
    return (
        float(np.median(np.diff(times))) * DAY if len(times) > 1 else HERA_INTEGRATION,
        float(np.median(np.diff(freqs))) if len(freqs) > 1 else HERA_CHANNEL,
    )


def _file_order(sim: Simulation) -> tuple[Any, Any, Any]:
    """Antenna indices i <= j of a file's rows, and the rows of the baselines and then the autos."""
    layout, own = sim.layout, np.arange(sim.layout.n_antennas)
    low = np.concatenate([np.minimum(layout.ant1, layout.ant2), own])
    high = np.concatenate([np.maximum(layout.ant1, layout.ant2), own])
    order = np.lexsort((high, low))
    return low[order], high[order], np.argsort(order)


def _rows(
    sims: list[Simulation], n_pols: int, widths: tuple[float, float], dtype: DTypeLike
) -> ComplexArray:
    """The data as pyuvdata holds it, shape (n_times * n_pairs, n_freqs, n_pols)."""
    layout, times, freqs = sims[0].layout, sims[0].times, sims[0].data.freqs
    low, high, row = _file_order(sims[0])
    cross, auto = row[: layout.n_baselines], row[layout.n_baselines :]
    planes = np.zeros((n_pols, len(row), len(times), len(freqs)), dtype)
    reverse = (layout.ant1 > layout.ant2)[:, None, None]
    for plane, sim in zip(planes, sims, strict=False):
        plane[cross] = np.where(reverse, sim.data.vis.conj(), sim.data.vis)
        plane[auto] = sim.autos(*widths)
    if n_pols == 4:
        if len(sims) != 2:
            raise GencalError("cross hands need a simulation of each feed")
        for t, f, pol in np.ndindex(len(times), len(freqs), 2):
            rng = snapshot_generator(0, Stream.NOISE, 2 + pol, float(times[t]), float(freqs[f]))
            first, second = sims[pol].antenna_noise[:, t, f], sims[1 - pol].antenna_noise[:, t, f]
            sigma = np.sqrt(first[low] * second[high]) * (low != high)
            planes[2 + pol, :, t, f] = sigma * complex_normal(rng, len(row))
    return planes.transpose(2, 1, 3, 0).reshape(-1, len(freqs), n_pols)


def _nsamples(sims: list[Simulation], n_pols: int, widths: tuple[float, float]) -> FloatArray:
    """The nsamples that go with `_rows`."""
    counts = [sim.nsamples(*widths) for sim in sims]
    counts += [np.sqrt(counts[0] * counts[-1])] * (n_pols - len(sims))
    n_pairs = sims[0].layout.n_baselines + sims[0].layout.n_antennas
    return np.stack(counts, axis=-1).astype(np.float32).repeat(n_pairs, axis=0)


def _telescope(sim: Simulation) -> Any:
    from pyuvdata import Telescope
    from pyuvdata.utils import ECEF_from_ENU

    location = hera_location()
    centre = np.array([axis.to_value("m") for axis in location.geocentric])
    return Telescope.new(
        name="HERA",
        instrument="HERA",
        location=location,
        antenna_positions=ECEF_from_ENU(sim.layout.positions, center_loc=location) - centre,
        antenna_numbers=sim.layout.antennas,
        antenna_names=[f"HH{number}" for number in sim.layout.antennas],
        antenna_diameters=np.full(sim.layout.n_antennas, sim.truth.dishes.diameter),
        x_orientation="east",
        feeds=["x", "y"],
        mount_type="fixed",
        update_from_known=False,
    )


def _header(
    sim: Simulation,
    times: FloatArray,
    freqs: FloatArray,
    n_pols: int,
    widths: tuple[float, float],
    history: str,
) -> Any:
    from pyuvdata import UVData

    low, high, _ = _file_order(sim)
    with offline():
        uvdata = UVData.new(
            freq_array=freqs,
            polarization_array=np.array(POL_NUMBERS[:n_pols]),
            times=times,
            telescope=_telescope(sim),
            update_telescope_from_known=False,
            antpairs=sim.layout.antennas[np.column_stack([low, high])],
            do_blt_outer=True,
            time_axis_faster_than_bls=False,
            integration_time=widths[0],
            channel_width=widths[1],
        )
    uvdata.history = history
    return uvdata
