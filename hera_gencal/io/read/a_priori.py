"""hera_qm's a priori YAML. We decode and tidy the text, and hera_qm says what it flags."""

import difflib
import logging
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hera_gencal.arrays import BoolArray, FloatArray
from hera_gencal.errors import GencalError
from hera_gencal.io import feeds
from hera_gencal.io.guard import AnyPath
from hera_gencal.io.limits import LIMITS
from hera_gencal.io.read.text import plain_key, read_yaml

logger = logging.getLogger(__name__)

INDEX_KEYS = ("channel_flags", "integration_flags")
KEYS = ("ex_ants", "freq_flags", "JD_flags", "LST_flags", *INDEX_KEYS)
MISSPELT = 0.8  # likeness to a key; the pipelines' freq_range and all_ant score 0.7 and 0.6
LOWEST_HZ = 1e4  # no telescope observes below this, so such a range was meant in MHz


@dataclass(frozen=True)
class APriori:
    """The lists under hera_qm's keys, in the file at `path`."""

    path: AnyPath
    table: dict[str, list[Any]]

    def antennas(self) -> list[tuple[int, str | None]]:
        """Numbers, each with a feed letter or None for both."""
        found: list[tuple[int, str | None]] = []
        for entry in self._ask("read_a_priori_ant_flags"):
            if isinstance(entry, int):
                found.append((entry, None))
            elif feeds.is_cross_hand(entry[1]):
                logger.warning("%s: %s names a cross hand, which is not solved.", self.path, entry)
            else:
                try:
                    found.append((entry[0], feeds.parse_feed(entry[1])))
                except GencalError as error:
                    raise GencalError(f"{self.path}: {error}") from None
        return sorted(found, key=str)

    def channel_flags(self, freqs: FloatArray) -> BoolArray:
        """Which of a file's channels are flagged, given their frequencies in its own order."""
        return np.isin(np.arange(len(freqs)), self._ask("read_a_priori_chan_flags", freqs=freqs))

    def time_flags(self, times: FloatArray, hours: FloatArray) -> BoolArray:
        """Which of a file's integrations are flagged, given their JDs and LSTs."""
        flagged = self._ask("read_a_priori_int_flags", times=times, lsts=hours)
        return np.isin(np.arange(len(times)), flagged)

    def _ask(self, reader: str, **axes: FloatArray) -> Any:
        """The answer of one of hera_qm's readers, which take only the name of a plain file."""
        import yaml
        from hera_qm import metrics_io

        with tempfile.TemporaryDirectory() as folder:
            tidy = Path(folder) / "flags.yaml"
            tidy.write_text(yaml.safe_dump(self.table), "ascii")
            try:
                return getattr(metrics_io, reader)(str(tidy), **axes)
            except (TypeError, ValueError, OverflowError) as error:
                raise GencalError(f"{self.path}: {str(error)[:300]}") from error


def load_a_priori(path: AnyPath) -> APriori:
    """Read and check the file. What would flag nothing, or surprise its author, gets a warning."""
    written = read_yaml(path)
    by_form = {plain_key(key): key for key in KEYS}
    table, unknown = {}, []
    for key, value in written.items():
        name = by_form.get(plain_key(key))
        if name is None or (name != key and (name in written or name in table)):
            close = difflib.get_close_matches(plain_key(key), by_form, n=1, cutoff=MISSPELT)
            unknown.append(f"{key} (did you mean {by_form[close[0]]}?)" if close else key)
            continue
        if name != key:
            logger.warning("%s: taking %s for %s; hera_qm would ignore it.", path, key, name)
        table[name] = _entries(name, value)
    if unknown:
        logger.warning("%s: ignoring %s, as hera_qm does.", path, ", ".join(unknown))
    found, nothing = APriori(path, table), np.zeros(0)
    found.channel_flags(nothing)  # so that a bad entry is refused before any work
    found.time_flags(nothing, nothing)
    if any(0 < float(high) < LOWEST_HZ for _, high in table.get("freq_flags", [])):
        logger.warning("%s: freq_flags are in Hz, so write 150 MHz as 150e6.", path)
    if any(np.min(entry) < 0 for key in INDEX_KEYS for entry in table.get(key, [])):
        logger.warning("%s: negative indices are ignored, as hera_qm ignores them.", path)
    return found


def _entries(key: str, value: Any) -> list[Any]:
    """The list under a key; a lone value counts as a list of one."""

    def tidy(entry: Any) -> Any:
        if isinstance(entry, str) and re.fullmatch(r"\s*-?\d{1,18}(\.0*)?\s*", entry):
            entry = float(entry)
        if isinstance(entry, float) and entry.is_integer():
            entry = int(entry)
        if key in INDEX_KEYS and type(entry) is int:  # hera_qm lists every index of a range
            return min(max(entry, -1), LIMITS["integrations"])
        return entry

    if not isinstance(value, list):
        value = [] if str(value).lower() in ("", "none") else [value]
    return [list(map(tidy, entry)) if isinstance(entry, list) else tidy(entry) for entry in value]
