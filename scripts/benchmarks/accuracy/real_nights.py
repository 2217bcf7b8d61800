"""How much of one real night's misfit is predicted by what another night taught.

    python -m scripts.benchmarks.accuracy.real_nights [--model NAME]

hera_cal installs three nights of 7 antennas, each of 32 minutes at the same sidereal times. The
instrument of one night calibrates the next, from which one short baseline at a time is hidden.
"""

import argparse
import logging
import warnings
from typing import Any

import numpy as np
from pyuvdata import UVData
from threadpoolctl import threadpool_limits

from hera_gencal import calibrate
from hera_gencal.arrays import FloatArray
from hera_gencal.io.guard import offline
from hera_gencal.pipeline.job import open_data, survey
from hera_gencal.pipeline.single import solve_in_memory
from hera_gencal.report.statistics import without_interference
from hera_gencal.settings import Settings
from scripts.benchmarks.accuracy.tools import REAL_DATA, print_header, print_row

DAYS = (2458043, 2458044, 2458045)
CHANNELS = np.arange(8, 57)  # the others are on the skirts of the bandpass


def read_night(day: int) -> UVData:
    """The night's three files as one."""
    data = UVData.from_file(sorted(map(str, REAL_DATA.glob(f"zen.{day}.4*.xx.HH.XRAA.uvh5"))))
    data.select(freq_chans=CHANNELS)
    return data


def redundant_twin(data: UVData) -> UVData:
    """`data` with each group's baselines made equal, and then the noise that the autos predict."""
    twin, rng = data.copy(), np.random.default_rng(0)
    samples = data.integration_time[0] * data.channel_width[0]
    for group in data.get_redundancies(include_conjugates=True, include_autos=False)[0]:
        pairs = [data.baseline_to_antnums(baseline) for baseline in group]
        for i, j in pairs:
            rms = np.sqrt(np.abs(data.get_data(i, i) * data.get_data(j, j)) / samples / 2)
            noise = rms * (rng.standard_normal((*rms.shape, 2)) @ [1, 1j])
            twin.set_data((data.get_data(*pairs[0]) + noise)[..., None], i, j)
    return twin


def held_out(data: UVData, count: int, **keywords: Any) -> FloatArray:
    """Chi-squared (baseline, time, channel) of `count` short baselines, each hidden in turn."""
    settings = Settings(threads=1, **keywords)
    layout = survey([open_data(data, settings)], settings)[0].layout
    short = np.flatnonzero(np.bincount(layout.group)[layout.group] >= 4)
    found = []
    for baseline in short[np.linspace(0, len(short) - 1, count).astype(int)]:
        solved = solve_in_memory(data, settings, np.arange(layout.n_baselines) == baseline)
        found += [solution.held_out for solution in solved.pols.values()]
    return np.concatenate(found)


def main() -> None:
    """Print a row for each pair of nights."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="auto", help="as in hera-gencal run")
    parser.add_argument("--hidden", type=int, default=6, help="how many of the 12 short baselines")
    args = parser.parse_args()
    nights = {day: read_night(day) for day in DAYS}
    print_header(
        "taught by", "tried on", "redcal's held-out chi-squared", "ours over it",
        "noise alone over it", "share of the excess predicted", "what was learned",
    )  # fmt: skip
    for teacher, day in zip(DAYS, np.roll(DAYS, -1).tolist(), strict=True):
        beams = calibrate(nights[teacher], threads=1, model=args.model).beams
        misfits = [
            held_out(nights[day], args.hidden, model="redcal"),
            held_out(nights[day], args.hidden, beams=beams),
            held_out(redundant_twin(nights[day]), args.hidden, model="redcal"),
        ]
        kept = without_interference(np.array(misfits))
        redcal, ours, noise = kept[:, np.isfinite(kept).all(axis=0)].mean(axis=1).tolist()
        learned = "; ".join(line for each in beams.pols.values() for line in each.decisions)
        share = f"{(redcal - ours) / (redcal - noise):.0%}"
        print_row(teacher, day, redcal, ours / redcal, noise / redcal, share, learned)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    with threadpool_limits(1), offline():
        main()
