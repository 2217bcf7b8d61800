"""Everything that a user can set, validated once. The flags and TOML keys are these fields."""

# ruff: noqa: RUF009  (`option` returns a dataclass field)

import os
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal

from hera_gencal import options as kind
from hera_gencal.errors import GencalError
from hera_gencal.options import nearest, option, optional, several

MODELS = ("auto", "redcal", "patterns", "pixel", "taylor", "modes")
GAUGES = ("time", "frequency", "reference", "none")
AUTO_ON_OFF = ("auto", "on", "off")
SWITCHED = ("coupling", "crosstalk", "reflections")  # the terms that have a setting
SOLVERS = ("joint", "paper")
ZENITH = (0.0, 90.0)  # azimuth and elevation, in degrees

_length = kind.number(0, 1e7)
_positive = kind.number(0, 1e4, strict=True)


def _switch(text: str) -> Any:
    return option(False, kind.switch, text, action="store_true")


def _choice(names: tuple[str, ...], text: str) -> Any:
    return option(names[0], kind.choice(*names), text, "|".join(names))


@dataclass(frozen=True)
class Settings:
    """The settings of a run. Names shared with hera_cal's `redcal_run.py` mean what they do there.

    From Python, `cal`, `beams`, `sky_model`, `fiducial` and `gauge_reference` may be objects in
    place of paths.
    """

    cal: tuple[Any, ...] = option(
        (), several(kind.source), "seed gains, firstcal or omnical", "CALFITS", nargs="+"
    )
    model: str = _choice(MODELS, "beam model; auto chooses by held-out baselines")
    order: int | None = option(
        None, optional(kind.whole(0, 64)), "order of the model: M pixels or K modes", "M"
    )
    solver: str = _choice(SOLVERS, "joint steps, or the paper's alternating ones")
    beams: Any = option(None, optional(kind.source), "use these stored beams; fit none", "FILE")
    coupling: str = _choice(
        AUTO_ON_OFF, "undo mutual coupling; auto, where it predicts held-out data"
    )
    crosstalk: str = _choice(
        AUTO_ON_OFF, "remove offsets that differ within a group; auto, likewise"
    )
    reflections: str = _choice(
        AUTO_ON_OFF, "find cable reflections, which apply puts back into smoothed gains"
    )
    correct_beams: str = _choice(
        AUTO_ON_OFF, "take the beams' non-redundancy out of the visibilities too"
    )
    sky_model: tuple[Any, ...] = option(
        (),
        several(kind.source_or_none),
        "a sky to start the night's map from; none makes no map",
        "FILE",
        nargs="+",
    )
    fiducial: Any = option(
        None, optional(kind.source), "UVBeam file, or analytic beam's name, to expand about", "BEAM"
    )
    diameter: float | None = option(
        None, optional(_positive), "dish diameter, in place of the header's", "METRES"
    )
    boresight: tuple[float, float] = option(
        ZENITH,
        kind.direction,
        "where the dishes point, in degrees; azimuth runs from north through east",
        ("AZIMUTH", "ELEVATION"),
        nargs=2,
        action="store",
    )
    gauge: str = _choice(GAUGES, "what holds the gain patterns that the beams leave free")
    gauge_reference: tuple[Any, ...] = option(
        (), several(kind.source), "gains for --gauge reference", "CALFITS", nargs="+"
    )
    effort: float = option(1.0, _positive, "scales the number of snapshots to learn from", "X")

    ex_ants: tuple[Any, ...] = option(
        (), several(kind.antenna), "exclude 3, one feed 3Jee, or a file's list", "ANT", nargs="*"
    )
    pols: tuple[str, ...] = option(
        (), several(kind.parallel_hand), "use only these feeds: ee, nn, xx or yy", "POL", nargs="+"
    )
    metrics_files: tuple[Path, ...] = option(
        (), several(kind.path), "hera_qm metrics that name antennas to exclude", "FILE", nargs="*"
    )
    a_priori_ex_ants_yaml: Path | None = option(
        None, optional(kind.path), "a priori flags of antennas, times and channels", "YAML"
    )
    bl_error_tol: float = option(
        1.0, _positive, "largest difference between baselines of one group", "METRES"
    )
    min_bl_cut: float | None = option(
        None, optional(_length), "solve without shorter groups", "METRES"
    )
    max_bl_cut: float | None = option(
        None, optional(_length), "solve without longer groups", "METRES"
    )
    max_dims: int | Literal["auto"] | None = option(
        "auto",
        kind.or_auto(optional(kind.whole(1))),
        "flag antennas that need more phase slopes; auto keeps large blocks, or all with --cal",
        "N",
    )
    solar_horizon: float | None = option(
        None,
        optional(kind.number(-360, 360)),
        "flag times with the Sun above this altitude",
        "DEGREES",
    )
    flag_nchan_low: int = option(0, kind.whole(0), "channels to flag at the low end", "N")
    flag_nchan_high: int = option(0, kind.whole(0), "channels to flag at the high end", "N")
    ant_z_thresh: float | None = option(
        None,
        optional(kind.number(0, strict=True)),
        "flag antennas at this z-score of chi-squared (default: 4, if also thrice the median)",
        "Z",
    )
    max_rerun: int = option(5, kind.whole(0), "most solves in the search for such antennas", "N")
    upsample: bool = _switch("bring baseline-dependent averaging to its finest cadence")
    downsample: bool = _switch("bring baseline-dependent averaging to its coarsest cadence")

    outdir: Path | None = option(
        None, optional(kind.path), "folder for the outputs, in place of each input's own", "DIR"
    )
    clobber: bool = _switch("replace existing outputs")
    resume: bool = _switch("continue an interrupted run")
    write_model: bool = _switch("also write the model of every baseline")
    calh5: bool = _switch("write the gains as calh5")

    threads: int | None = option(
        None, optional(kind.whole(1, 1024)), "threads to use, in place of one for each CPU", "N"
    )
    max_memory: float = option(4.0, kind.gigabytes, "memory limit of a process, in GB", "SIZE")
    nInt_to_load: int | None = option(
        None, optional(kind.whole(1)), "most integrations to hold at once", "N"
    )
    workers: int | None = option(
        None, optional(kind.whole(1, 1024)), "start a local Dask cluster of this size", "N"
    )
    scheduler: str | None = option(None, optional(str), "join this Dask cluster", "ADDRESS")
    verbose: bool = _switch("log every step")

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            try:
                object.__setattr__(self, setting.name, setting.metadata["convert"](value))
            except ValueError as error:
                raise GencalError(f"--{setting.name} {error}, not {value!r}") from None
        if self.gauge_reference and self.gauge == "time":
            object.__setattr__(self, "gauge", "reference")
        if self.max_dims == "auto" and self.cal:  # a seed holds every degeneracy, however many
            object.__setattr__(self, "max_dims", None)
        for broken, message in self._conflicts():
            if broken:
                raise GencalError(message)

    def _conflicts(self) -> list[tuple[Any, str]]:
        fitting = self.model != "auto" or self.order is not None or self.solver != "joint"
        no_sky = any(isinstance(each, str) for each in self.sky_model)
        return [
            (self.upsample and self.downsample, "give --upsample or --downsample, not both"),
            (self.workers and self.scheduler, "give --workers or --scheduler, not both"),
            (
                (self.gauge == "reference") != bool(self.gauge_reference),
                "--gauge reference and --gauge_reference CALFITS go together",
            ),
            (
                self.beams is not None and (fitting or self.fiducial is not None),
                "--beams holds its own model: drop --model, --order, --solver and --fiducial",
            ),
            (
                self.solver == "paper" and self.model not in ("auto", "pixel"),
                "--solver paper fits only --model pixel",
            ),
            (no_sky and len(self.sky_model) > 1, "--sky_model none stands alone"),
            (
                self.beams is not None and self.sky_model and not no_sky,
                "--beams holds its own sky model: drop --sky_model, or give none",
            ),
            (
                self.model in ("redcal", "patterns") and self.order,
                f"--model {self.model} has no --order",
            ),
            (
                self.max_bl_cut is not None and (self.min_bl_cut or 0) >= self.max_bl_cut,
                "--max_bl_cut must be above --min_bl_cut",
            ),
        ]

    def idle(self) -> list[str]:
        """A message for each setting that the others leave without effect."""
        stored, redcal = self.beams is not None, self.model == "redcal"
        cases = [
            (stored and self.effort != 1, "--effort", "--beams"),
            (stored and self.diameter, "--diameter", "--beams"),
            (stored and self.boresight != ZENITH, "--boresight", "--beams"),
            (redcal and self.correct_beams == "on", "--correct_beams", "--model redcal"),
            (
                redcal and self.effort != 1 and "on" not in self.switches.values(),
                "--effort",
                "--model redcal",
            ),
            (redcal and self.sky_model, "--sky_model", "--model redcal"),
            (redcal and self.gauge in ("frequency", "reference"), "--gauge", "--model redcal"),
            (self.max_rerun <= 1 and self.ant_z_thresh, "--ant_z_thresh", "--max_rerun below 2"),
        ]
        return [f"{flag} has no effect with {cause}" for found, flag, cause in cases if found]

    @classmethod
    def name_of(cls, key: str) -> str:
        """The field that `key` means, in any letter case. Refuses others with the nearest."""
        names = {setting.name.lower(): setting.name for setting in fields(cls)}
        name = names.get(key.strip().lower().replace("-", "_"))
        if name is None:
            guess = nearest(key, names.values())
            raise GencalError(f"unknown setting {key!r}; did you mean {guess!r}?")
        return name

    @property
    def switches(self) -> dict[str, str]:
        """What is asked for each term that has a switch. Under `--model redcal`, auto is off."""
        asked = {name: getattr(self, name) for name in SWITCHED}
        return {k: "off" if (v, self.model) == ("auto", "redcal") else v for k, v in asked.items()}

    @property
    def n_threads(self) -> int:
        """`threads`, or the number of CPUs that this process may use."""
        if hasattr(os, "sched_getaffinity"):
            return self.threads or len(os.sched_getaffinity(0))
        return self.threads or os.cpu_count() or 1

    @property
    def memory_bytes(self) -> int:
        """`max_memory` in bytes."""
        return int(self.max_memory * 1e9)

    def files(self) -> dict[str, list[Path]]:
        """The input files that the settings name, by setting."""
        found = {}
        for setting in fields(self):
            value = getattr(self, setting.name)
            entries = value if isinstance(value, tuple) else [value]
            paths = [entry for entry in entries if isinstance(entry, Path)]
            if paths and setting.name != "outdir":
                found[setting.name] = paths
        return found

    def with_absolute_paths(self) -> "Settings":
        """These settings, with the paths that workers open made the same from any folder."""
        return replace(
            self,
            cal=tuple(path.absolute() for path in self.cal),
            gauge_reference=tuple(path.absolute() for path in self.gauge_reference),
            outdir=self.outdir and self.outdir.absolute(),
        )

    def as_dict(self) -> dict[str, Any]:
        """Every setting as plain JSON data."""
        return {setting.name: _plain(getattr(self, setting.name)) for setting in fields(self)}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return str(value) if isinstance(value, Path) else f"<{type(value).__name__} in memory>"
