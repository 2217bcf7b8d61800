"""What a run of several files keeps on disk: between its two passes, and for `--resume`."""

import logging
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from hera_gencal.instrument.instrument import BeamSolution
from hera_gencal.io.guard import reading
from hera_gencal.io.solution.beamfile import read_beams, write_beams
from hera_gencal.io.write.atomic import staged_outputs
from hera_gencal.pipeline.learn.fitting import Fit
from hera_gencal.pipeline.learn.screening import Screen
from hera_gencal.pipeline.learn.seeding import Screens
from hera_gencal.redcal.seed.firstcal import Firstcal

logger = logging.getLogger(__name__)


class Store:
    """A hidden folder of named tables, each written whole or not at all."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def has(self, name: str) -> bool:
        """Whether the table was saved."""
        return (self.folder / f"{name}.npz").exists()

    def save(self, name: str, table: Mapping[str, Sequence[Any]]) -> None:
        """Save a row of arrays under each key."""
        arrays = {f"{key}/{k}": part for key, row in table.items() for k, part in enumerate(row)}
        with (
            staged_outputs() as staging,
            staging.path(self.folder / f"{name}.npz").open("wb") as to,
        ):
            np.savez(to, **arrays)

    def load(self, name: str) -> dict[str, list[Any]]:
        """What `save` was given."""
        table: dict[str, list[Any]] = {}
        path = self.folder / f"{name}.npz"
        with reading(path, "saved work"), np.load(path) as arrays:
            for label in arrays.files:
                table.setdefault(label.rpartition("/")[0], []).append(arrays[label])
        return table

    def drop(self, name: str) -> None:
        """Free a table's space."""
        (self.folder / f"{name}.npz").unlink(missing_ok=True)

    def save_fit(self, fit: Fit, solution: BeamSolution) -> None:
        """Save the beams and every file's screens."""
        with staged_outputs() as staging:
            write_beams(staging.path(self.folder / "beams.h5"), replace(solution, pols=fit.beams))
        table = {}
        for k, screens in enumerate(fit.screens):
            for pol, screen in screens.items():
                parts = fields(Firstcal) if screen.firstcal else ()
                ramps = [getattr(screen.firstcal, part.name) for part in parts]
                table[f"{k} {pol}"] = [screen.status, *ramps]
        self.save("screens", table)

    def load_fit(self, pols: Sequence[str]) -> Fit | None:
        """What `save_fit` was given, if it finished."""
        if not self.has("screens"):
            return None
        files: dict[str, Screens] = {}
        for label, (status, *ramps) in self.load("screens").items():
            k, pol = label.split()
            files.setdefault(k, {})[pol] = Screen(status, Firstcal(*ramps) if ramps else None)
        beams = read_beams(self.folder / "beams.h5").pols
        return Fit({pol: beams[pol] for pol in pols}, list(files.values()))


@contextmanager
def open_store(folder: Path, resume: bool) -> Iterator[Store]:
    """A store, emptied unless `resume`. It outlives a run that stops with work in it."""
    if folder.exists() and not resume:
        shutil.rmtree(folder)
    store = Store(folder)
    try:
        yield store
    except BaseException:
        if store.has("screens"):
            logger.info("finished work is kept in %s; add --resume to continue", folder)
        else:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    shutil.rmtree(folder, ignore_errors=True)
