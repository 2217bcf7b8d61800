"""The child processes of the speed benchmark. The last line of JSON that each prints counts.

Usage: probes.py NAME ARGUMENT...
"""

import json
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

POL = "ee"


def bare(path: str, out: str) -> dict[str, float]:
    """hera_cal's read and `redundantly_calibrate` without chi-squared, with omnical timed apart."""
    from hera_cal import io, redcal

    omnical, seconds = redcal.RedundantCalibrator.omnical, []

    def timed(*args: Any, **kwargs: Any) -> Any:
        began, done = time.process_time(), threading.Event()

        def report() -> None:  # leaves a lower bound, should the process be stopped
            while not done.wait(5):
                print(json.dumps({"omnical": time.process_time() - began}), flush=True)

        threading.Thread(target=report, daemon=True).start()
        result = omnical(*args, **kwargs)
        done.set()
        seconds.append(time.process_time() - began)
        return result

    redcal.RedundantCalibrator.omnical = timed
    file = io.HERAData(path)
    data, _, _ = file.read()
    reds = redcal.get_reds(file.data_antpos, pols=[POL])
    meta, solution = redcal.redundantly_calibrate(data, reds, compute_chisq=False)
    keys = sorted(solution.gains)
    np.savez(out, antennas=[key[0] for key in keys], gains=[solution.gains[key] for key in keys])
    return {"omnical": sum(seconds), "iterations": float(np.median(meta["omni_meta"]["iter"]))}


def solve(path: str) -> dict[str, float]:
    """The CPU time of our redcal solve alone, from firstcal's gains, on one thread."""
    from hera_gencal.arrays import Snapshots
    from hera_gencal.calibration.gains import solve_gains
    from hera_gencal.geometry.degeneracy import solvable_antennas
    from hera_gencal.redcal.seed.firstcal import firstcal

    observation, layout = _open(path)
    data = observation.read(layout, [POL])[POL]
    live = solvable_antennas(layout, np.ones(layout.n_baselines, bool))
    data.weights[~(live[layout.ant1] & live[layout.ant2])] = 0
    start = firstcal(data, layout).gains(data.freqs)
    # One channel first, to load the compiled kernels.
    first = Snapshots(data.vis[:, :1, :1], data.weights[:, :1, :1], data.freqs[:1])
    solve_gains(first, layout, start[..., :1])
    began = time.process_time()
    found = solve_gains(data, layout, start)
    return {"solve": time.process_time() - began, "converged": float(found.converged.mean())}


def quality(path: str, solution: str, *others: str) -> dict[str, float]:
    """Rms log gain error beyond the degeneracies, against the truth and then against `others`."""
    import h5py

    from hera_gencal.geometry.alignment import aligned_logs

    _, layout = _open(path)
    gains, chisq = _gains(solution, layout.antennas)
    with h5py.File(Path(path).with_suffix(".truth.h5")) as file:
        truth = file[POL]["gains"][()][np.searchsorted(file["antennas"][()], layout.antennas)]

    def distance(other: Any) -> float:
        with np.errstate(all="ignore"):
            ratio = gains / other
        live = np.isfinite(ratio)
        logs = aligned_logs(layout, np.where(live, ratio, 1), live)
        return float(np.sqrt(np.mean(np.abs(logs[live]) ** 2)))

    found = {"error": distance(truth), "antennas": int(np.isfinite(gains).any(axis=(1, 2)).sum())}
    for other in others:
        found["difference"] = distance(_gains(other, layout.antennas)[0])
    return found | ({} if chisq is None else {"chisq": chisq})


def rates(n_antennas: str, order: str) -> dict[str, float]:
    """GFLOP/s of the two main kernels and of a single-precision matrix product, on one thread."""
    from hera_gencal.numerics.lanes import LANES
    from hera_gencal.redcal.snapshot.block import wire
    from hera_gencal.redcal.snapshot.kernels import predict, project
    from hera_gencal.simulate.arrays import hera
    from hera_gencal.terms.beams.models.catalogue import build_model
    from hera_gencal.terms.beams.models.fiducial import tapered_disc

    layout, rng = hera(int(n_antennas)), np.random.default_rng(0)
    cells = build_model("pixel", int(order), tapered_disc(14.0), layout).cells(layout)
    wiring = wire(layout, cells.cells, cells.conjugate)
    n_slots = wiring.cells.shape[1]
    design = rng.random((layout.n_baselines, 2 * n_slots), np.float32).view(np.complex64)
    sky = rng.random((wiring.n_cells, 2, LANES), np.float32)
    weights = rng.random((layout.n_baselines, LANES), np.float32)
    vis, matrix = predict(wiring, design, sky), rng.random((1024, 1024), np.float32)
    flops = 8 * design.size * LANES  # one complex multiply-add for each slot and lane
    return {
        "predict": _rate(lambda: predict(wiring, design, sky), flops),
        "project": _rate(lambda: project(wiring, design, weights, vis), flops),
        "matmul": _rate(lambda: matrix @ matrix, 2 * len(matrix) ** 3),
    }


def snapshot(side: str, order: str, snr: str) -> dict[str, float]:
    """Gains and sky of one snapshot of the paper's square array, given its true beams."""
    from hera_gencal.calibration.gains import solve_gains
    from hera_gencal.calibration.sky import solve_sky
    from hera_gencal.simulate.arrays import square
    from hera_gencal.simulate.observation import channels, night_times
    from hera_gencal.simulate.paper import simulate_paper

    seconds = []
    for size in (4, int(side)):  # the small one loads the compiled kernels
        layout = square(size)
        simulation = simulate_paper(
            layout, night_times(1), channels(1), order=int(order), snr=float(snr), error=0.1
        )
        data, beams = _single(simulation.data), _true_beams(simulation)
        start = np.ones((layout.n_antennas, 1, 1), complex)
        began = time.process_time()
        found = solve_gains(data, layout, start, beams)
        seconds = [time.process_time() - began]
        sky = solve_sky(data, layout, found.gains, beams, found.slope)
        seconds.append(time.process_time() - began - seconds[0])
    plain = solve_sky(data, layout, solve_gains(data, layout, start).gains)
    return {
        "gains": seconds[0],
        "sky": seconds[1],
        "chisq": sky.chisq.item(),
        "redcal_chisq": plain.chisq.item(),
        "converged": found.converged.item(),
    }


def _single(data: Any) -> Any:
    return type(data)(data.vis.astype(np.complex64), data.weights.astype(np.float32), data.freqs)


def _true_beams(simulation: Any) -> Any:
    """A simulation's pixels as stored beams, with the flat spectrum of its white sky."""

    from hera_gencal.instrument.instrument import Band, Instrument
    from hera_gencal.terms.beams.models.fiducial import tapered_disc
    from hera_gencal.terms.beams.models.fit import BeamFit, Spectra
    from hera_gencal.terms.beams.models.pixel import PixelModel

    layout, truth, freqs = simulation.layout, simulation.truth, simulation.data.freqs
    model = PixelModel(truth.pixels.order, tapered_disc(truth.dishes.diameter), layout.lattice)
    parameters = model.parameters_of(truth.pixels.beams, freqs[0])[..., None]
    pixels = model.fiducial_pixels(freqs[0])
    response = np.einsum("a,b,abr->r", pixels, pixels, model.tensor(freqs[0]))
    power = np.full(2, np.sum(np.abs(response) ** 2))
    sigma = np.array([[prior.typical] for prior in model.priors])
    fit = BeamFit(
        model=model,
        span=freqs[[0, 0]],
        parameters=parameters,
        errors=np.zeros_like(parameters),
        sigma=sigma,
        sigma_interval=np.stack([sigma, sigma]),
        spectra=Spectra(np.array([1.0, 1e4]), power, np.ones((1, 2))),
        noise_freqs=freqs,
        noise_scale=np.ones(1),
        evidence=0.0,
        chisq=0.0,
        dof=0.0,
        converged=True,
        iterations=0,
    )
    band = Band(freqs[0], freqs[0], model.name, model.order)
    plain = Instrument.plain(layout, model.fiducial, freqs)
    return plain.with_beams(bands=(band,), fits={band.label: fit})


def _rate(call: Callable[[], Any], flops: float) -> float:
    """By the fastest call in about a second."""
    call()
    fastest, end = np.inf, time.process_time() + 1
    while (began := time.process_time()) < end:
        call()
        fastest = min(fastest, time.process_time() - began)
    return flops / fastest / 1e9


def _open(path: str) -> tuple[Any, Any]:
    from hera_gencal.pipeline.job import open_data, survey
    from hera_gencal.settings import Settings

    settings = Settings(model="redcal")
    observation = open_data(path, settings)
    return observation, survey([observation], settings)[0].layout


def _gains(path: str, antennas: Any) -> tuple[Any, float | None]:
    """The first polarization's gains, NaN where flagged, and their median chi-squared if stored."""
    chisq = None
    if path.endswith(".npz"):
        with np.load(path) as file:
            numbers, values = file["antennas"], file["gains"]
    else:
        from hera_gencal.io.read.loading import read_uvcal

        cal = read_uvcal(path, with_lsts=False)
        numbers, chisq = cal.ant_array, float(np.nanmedian(cal.total_quality_array[..., 0]))
        values = np.where(cal.flag_array, np.nan, cal.gain_array)[..., 0].transpose(0, 2, 1)
    known, blank = dict(zip(numbers, values, strict=True)), np.full(values.shape[1:], np.nan)
    return np.array([known.get(number, blank) for number in antennas], complex), chisq


PROBES: list[Callable[..., Any]] = [bare, solve, quality, rates, snapshot]

if __name__ == "__main__":
    probe = next(each for each in PROBES if each.__name__ == sys.argv[1])
    print(json.dumps(probe(*sys.argv[2:])))
