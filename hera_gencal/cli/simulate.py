"""`hera-gencal simulate`: an observation as UVH5, with its truth beside it."""

import argparse
import logging
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hera_gencal.errors import GencalError
from hera_gencal.options import choice, number, whole
from hera_gencal.version import __version__

if TYPE_CHECKING:
    from hera_gencal.geometry.layout import Layout
    from hera_gencal.simulate.observation import Simulation

MAX_ANTENNAS = 2500
MAX_ROWS = 20_000_000  # baseline-times in one file
MAX_TRUTH = 100_000_000  # complex numbers in one polarization's truth
DEFAULT_ANTENNAS = {"hexagon": 61, "square": 64, "hera": 350}
# What --night makes the defaults: two-minute means in a row, as a pipeline would average them, over
# a band wide enough to show leakage, with the coupling that HERA's neighbours have at 150 MHz.
NIGHT = {"times": 121, "hours": 4.0, "channels": 32, "channel_khz": 1000.0}
NIGHT |= {"sources": 6000, "coupling": 0.004}

# For each section: flag -> (default, converter, help).
FLAGS: dict[str, dict[str, tuple[Any, Callable[[Any], Any], str]]] = {
    "observation": {
        "simulator": ("dishes", choice("dishes", "paper"), "dishes or paper"),
        "array": ("hexagon", choice(*DEFAULT_ANTENNAS), "hexagon, square or hera"),
        "antennas": (None, whole(4, MAX_ANTENNAS), "how many (default: 61, 64 or 350)"),
        "times": (2, whole(1, 100_000), "integrations in all"),
        "hours": (None, number(1e-3, 24), "from the first to the last (default: 9.66 s apart)"),
        "files": (1, whole(1, 10_000), "share the times among OUT.0.uvh5, OUT.1.uvh5, ..."),
        "channels": (16, whole(1, 65_536), "how many"),
        "centre_mhz": (150.0, number(1, 2000), "centre of the band"),
        "channel_khz": (122.0703125, number(0.01, 1e5), "spacing of the channels"),
        "pols": (2, choice("1", "2", "4"), "1, 2 or 4; the cross hands hold only noise"),
        "snr": (100.0, number(1e-3), "signal-to-noise of each visibility; inf for no noise"),
        "seed": (0, whole(0), "of the random numbers"),
    },
    "dishes": {
        "pointing_deg": (0.5, number(0, 10), "rms pointing error, per axis"),
        "position_m": (0.03, number(0, 5), "rms position error, per axis"),
        "width_frac": (0.02, number(0, 0.2), "rms error of the beam's width"),
        "delay_ns": (0.0, number(0, 1e4), "rms cable delay"),
        "drift": (0.0, number(0, 0.5), "rms change of the log gain per hour"),
        "reflection": (0.0, number(0, 0.9), "amplitude of one echo in each cable"),
        "coupling": (0.0, number(0, 0.1), "rms mutual coupling between neighbours; try 0.01"),
        "sources": (800, whole(1, 100_000), "point sources on the whole sphere"),
    },
    "paper": {
        "error": (0.01, number(0, 0.3), "rms gain, position and pointing error; 0.1 is strong"),
        "sky": ("white", choice("white", "sources"), "white noise in uv, or 100 sources"),
        "order": (1, whole(0, 30), "M of the white sky; 14 stands for continuous apertures"),
    },
}

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the output, and a flag for each entry of `FLAGS`."""
    parser.add_argument("out", type=Path, metavar="OUT.uvh5", help="also writes OUT.truth.h5")
    parser.add_argument("--clobber", action="store_true", help="replace existing outputs")
    night = " ".join(f"--{name} {value:g}" for name, value in NIGHT.items())
    parser.add_argument("--night", action="store_true", help=f"make the defaults {night}")
    parser.add_argument("--double", action="store_true", help="write in double precision")
    parser.add_argument("--verbose", action="store_true", help="say more")
    for section, flags in FLAGS.items():
        title = section if section == "observation" else f"with --simulator {section}"
        group = parser.add_argument_group(title)
        for name, (default, _, text) in flags.items():
            text += "" if default is None else f" (default: {default})"
            group.add_argument(f"--{name}", metavar="X", help=text)


def run(args: argparse.Namespace) -> None:
    """Simulate, and write the files."""
    values = _values(args)
    if args.out.suffix != ".uvh5":
        raise GencalError(f"the output's name must end in .uvh5, unlike {args.out}")

    from hera_gencal.io.write.atomic import check_outputs, staged_outputs
    from hera_gencal.io.write.simulated import HERA_INTEGRATION, write_simulation
    from hera_gencal.io.write.truthfile import write_truth
    from hera_gencal.simulate.observation import channels, night_times

    n_times, n_files = values["times"], values["files"]
    parts = [f".{k:0{len(str(n_files - 1))}d}" for k in range(n_files)] if n_files > 1 else [""]
    paths = [args.out.with_suffix(f"{part}.uvh5") for part in parts]
    truth_path = args.out.with_suffix(".truth.h5")
    check_outputs([*paths, truth_path], clobber=args.clobber)
    times = night_times(n_times, values["hours"] or (n_times - 1) * HERA_INTEGRATION / 3600)
    freqs = channels(values["channels"], values["centre_mhz"] * 1e6, values["channel_khz"] * 1e3)
    if freqs[0] <= 0:
        raise GencalError("the band reaches below 0 MHz; ask for fewer or narrower channels")
    layout = _layout(values["array"], values["antennas"])
    _check_size(layout, values)
    dtype, n_pols = "complex128" if args.double else "complex64", int(values["pols"])
    flags = " ".join(f"--{name} {value}" for name, value in values.items() if value is not None)
    history = f"Made by hera-gencal {__version__}: simulate {flags}{' --double' * args.double}."
    with staged_outputs() as staging:
        files, simulator = [staging.path(path) for path in paths], _simulator(layout, values, dtype)
        truths = write_simulation(
            files, simulator, times, freqs, n_pols=n_pols, dtype=dtype, history=history
        )
        write_truth(staging.path(truth_path), truths, layout.antennas, times, freqs, history)
    written = paths[0] if n_files == 1 else f"{paths[0]} to {paths[-1]}"
    logger.info("wrote %s and %s", written, truth_path)


def _values(args: argparse.Namespace) -> dict[str, Any]:
    """The checked value of each flag that the chosen simulator reads."""
    values: dict[str, Any] = {}
    for section, flags in FLAGS.items():
        for name, (default, convert, _) in flags.items():
            given, default = (
                getattr(args, name),
                NIGHT.get(name, default) if args.night else default,
            )
            if section in ("observation", values.get("simulator")):
                try:
                    values[name] = default if given is None else convert(given)
                except ValueError as error:
                    raise GencalError(f"--{name} {error}, not {given!r}") from None
            elif given is not None:
                raise GencalError(f"--{name} needs --simulator {section}")
    if values.get("sky") == "sources":
        if args.order is not None:
            raise GencalError("--sky sources has no --order: its apertures are continuous")
        values["order"] = None
    if not values.get("coupling"):
        values["coupling"] = None  # so that only a file that has coupling names it in its history
    if values["hours"] and values["hours"] * 3600 < 0.1 * (values["times"] - 1):
        raise GencalError("--times and --hours put the integrations less than 0.1 s apart")
    return values


def _layout(array: str, n_antennas: int | None) -> "Layout":
    from hera_gencal.simulate.arrays import hera, hexagon, square

    n_antennas = n_antennas or DEFAULT_ANTENNAS[array]
    if array == "hera":
        return hera(n_antennas)
    sides = range(2, math.isqrt(MAX_ANTENNAS) + 1)
    sizes = {n * n if array == "square" else 3 * n * (n - 1) + 1: n for n in sides}
    if n_antennas not in sizes:
        near = sorted(sorted(sizes, key=lambda size: abs(size - n_antennas))[:2])
        raise GencalError(f"no {array} has {n_antennas} antennas; try {near[0]} or {near[1]}")
    return (square if array == "square" else hexagon)(sizes[n_antennas])


def _check_size(layout: "Layout", values: dict[str, Any]) -> None:
    """The header of a file and the truth of the whole run are held in memory."""
    rows = layout.n_baselines * math.ceil(values["times"] / values["files"])
    if rows > MAX_ROWS:
        raise GencalError(f"{rows:,} baseline-times are over {MAX_ROWS:,} a file; use more --files")
    order = values.get("order")
    cells = 0 if order is None else layout.n_groups * (2 * order + 1) ** 2
    size = (layout.n_antennas + cells) * values["times"] * values["channels"]
    if size > MAX_TRUTH:
        raise GencalError(
            f"the truth would hold about {size:,} numbers, over the limit of {MAX_TRUTH:,}; ask "
            "for fewer times or channels"
        )


def _simulator(layout: "Layout", values: dict[str, Any], dtype: str) -> Callable[..., "Simulation"]:
    from hera_gencal.simulate.dishes import DishErrors, simulate_dishes
    from hera_gencal.simulate.gains import GainErrors
    from hera_gencal.simulate.paper import simulate_paper

    def pick(*names: str) -> dict[str, Any]:
        return {name: values[name] for name in names if values[name] is not None}

    if values["simulator"] == "paper":
        return partial(simulate_paper, layout, **pick("snr", "seed", "error", "sky", "order"))
    return partial(
        simulate_dishes,
        layout,
        errors=DishErrors(**pick("pointing_deg", "position_m", "width_frac")),
        gains=GainErrors(**pick("delay_ns", "drift", "reflection")),
        n_sources=values["sources"],
        dtype=dtype,
        **pick("snr", "seed", "coupling"),
    )
