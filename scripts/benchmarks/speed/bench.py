"""How the speed benchmark runs a process, keeps its simulated files, and reports.

Nothing large is imported here, since a child's peak memory starts from its parent's.
"""

import json
import os
import platform
import signal
import subprocess
import sys
import tempfile
import threading
import time
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

BIN = Path(sys.executable).parent
PROBES = Path(__file__).with_name("probes.py")
THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "NUMBA")
HERA_CHANNEL_KHZ = 122.0703125
BOUND = "lower bound"
RSS_UNIT = 1 if sys.platform == "darwin" else 1024


@dataclass(frozen=True)
class Run:
    """A whole process: seconds by the clock and of CPU, peak gigabytes, and what a probe printed.

    `failure` says why it did not finish, and is `BOUND` if it was stopped at the time limit.
    """

    wall: float
    cpu: float
    memory: float
    failure: str = ""
    found: dict[str, Any] = field(default_factory=dict)


def execute(command: Sequence[object], threads: int, limit: float) -> Run:
    """Run `command`, and stop it and its children after `limit` seconds."""
    limits = {f"{name}_NUM_THREADS": str(threads) for name in THREAD_VARIABLES}
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        began = time.perf_counter()
        child = subprocess.Popen(
            list(map(str, command)), stdout=out, stderr=err, env=os.environ | limits,
            start_new_session=True,
        )  # fmt: skip
        timer = threading.Timer(limit, os.killpg, (child.pid, signal.SIGKILL))
        timer.start()
        try:
            _, status, usage = os.wait4(child.pid, 0)
        except BaseException:
            os.killpg(child.pid, signal.SIGKILL)
            raise
        finally:
            timer.cancel()
        wall = time.perf_counter() - began
        child.returncode = os.waitstatus_to_exitcode(status)
        out.seek(0)
        err.seek(0)
        failure, found = "", dict[str, Any]()
        if child.returncode:
            last = "".join(err.read().strip().splitlines()[-1:])
            failure = BOUND if wall >= limit else f"exit {child.returncode}: {last}"
        if PROBES in command and failure in ("", BOUND):
            lines = [line for line in out.read().splitlines() if line.startswith("{")]
            found = json.loads(lines[-1]) if lines else {}
    cpu = usage.ru_utime + usage.ru_stime
    return Run(wall, cpu, usage.ru_maxrss * RSS_UNIT / 1e9, failure, found)


class Bench:
    """The work folder, and every measurement and table so far."""

    def __init__(self, args: Namespace) -> None:
        self.args, self.folder = args, args.work.resolve()
        self.folder.mkdir(parents=True, exist_ok=True)
        self.results = self.folder / "results.json"
        self.runs: dict[str, Run] = {}
        self.tables: dict[str, Any] = {}
        if args.resume and self.results.exists():
            saved = json.loads(self.results.read_text())
            self.tables = saved["tables"]
            for name, run in saved["runs"].items():
                if run["failure"] in ("", BOUND) and not any(word in name for word in args.redo):
                    self.runs[name] = Run(**run)
        self.machine = {
            "processor": _processor(),
            "cpus": os.cpu_count(),
            "python": platform.python_version(),
            **{name: version(name) for name in ("hera_gencal", "hera-calibration", "numba")},
        }

    def measure(self, name: str, *command: object, threads: int = 1) -> Run:
        """Run `command`, unless a run of this name has been made."""
        if name not in self.runs:
            self.runs[name] = run = execute(command, threads, self.args.limit)
            print(f"  {name}: {run.wall:.1f} s {run.failure}", file=sys.stderr, flush=True)
            self._save()
        return self.runs[name]

    def probe(self, name: str, *words: object, threads: int = 1) -> Run:
        """Measure a function of probes.py."""
        return self.measure(name, sys.executable, PROBES, *words, threads=threads)

    def ours(
        self, label: str, files: Sequence[Path], *flags: object, threads: int = 1, verb: str = "run"
    ) -> tuple[Run, Path]:
        """Measure `hera-gencal run`, or another `verb`. Also gives the folder of its outputs."""
        name = f"ours {label} {files[0].stem} threads={threads}"
        out = self.folder / name.replace(" ", "_")
        flags = (*flags, "--outdir", out, "--clobber", "--threads", threads)
        return self.measure(name, BIN / "hera-gencal", verb, *files, *flags, threads=threads), out

    def simulate(self, antennas: int, **flags: float) -> list[Path]:
        """The files of `hera-gencal simulate`, made once. 350 antennas are HERA's."""
        settings: dict[str, object] = {
            "array": "hera" if antennas == 350 else "hexagon",
            "antennas": antennas,
            "snr": self.args.snr,
            "times": 2,
            "pols": 1,
            "delay_ns": 100,
        }
        stem = "_".join([f"n{antennas}", *(f"{key}{value:.4g}" for key, value in flags.items())])
        stem = f"{stem}_snr{self.args.snr:g}".replace(".", "p")
        if not (self.folder / f"{stem}.truth.h5").exists():
            words = [f"--{key}={value}" for key, value in (settings | flags).items()]
            command = [BIN / "hera-gencal", "simulate", self.folder / f"{stem}.uvh5", "--clobber"]
            run = execute([*command, *words], 1, 3600)
            if run.failure:
                sys.exit(f"could not simulate {stem}: {run.failure}")
            print(f"  simulated {stem}: {run.wall:.1f} s", file=sys.stderr, flush=True)
        return sorted(self.folder.glob(f"{stem}.*uvh5"))

    def table(
        self, title: str, columns: Sequence[str], rows: Sequence[Sequence[object]], note: str = ""
    ) -> None:
        """Print a Markdown table, and save it."""
        lines = [columns, ["---"] * len(columns), *([cell(item) for item in row] for row in rows)]
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        print(f"\n### {title}\n\n{body}\n\n{note}".rstrip(), flush=True)
        self.tables[title] = {"columns": columns, "rows": rows, "note": note}
        self._save()

    def _save(self) -> None:
        runs = {name: asdict(run) for name, run in self.runs.items()}
        saved = {"machine": self.machine, "runs": runs, "tables": self.tables}
        draft = self.results.with_suffix(".part")
        draft.write_text(json.dumps(saved, indent=1))
        draft.replace(self.results)


def cell(value: object) -> str:
    """A table's entry, with numbers to three figures."""
    if isinstance(value, float):
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()
