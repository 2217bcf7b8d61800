"""What every term of the model offers. Each term's folder holds its model, fit and stored form."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import h5py

from hera_gencal.arrays import BoolArray, FloatArray, IntArray, Snapshots
from hera_gencal.geometry.layout import Layout
from hera_gencal.io.solution.schema import Sizes

if TYPE_CHECKING:
    from hera_gencal.instrument.night import Night


class Term(ABC):
    """One effect that redcal lacks. `name` is its name in the log and among the settings.

    One without a setting of its own names the `switch` whose `off` also drops it.

    A term that `needs_night` acts between a night's reference gains, and is taken out of the raw
    data before any gain is solved.
    """

    name: ClassVar[str]
    switch: ClassVar[str | None] = None
    needs_night: ClassVar[bool] = False

    @abstractmethod
    def for_antennas(self, rows: IntArray) -> Self:
        """The term with its antennas in the order `rows`. Row -1 is one that it never saw."""

    @abstractmethod
    def describe(self) -> list[str]:
        """What it is, for the log."""

    @abstractmethod
    def write(self, group: h5py.Group) -> None:
        """Add its stored form to its owner's `group`."""

    @classmethod
    @abstractmethod
    def read(cls, group: h5py.Group, sizes: Sizes) -> Self | None:
        """What `write` added to `group`, if anything."""

    def remove(self, data: Snapshots, layout: Layout, night: "Night") -> None:  # noqa: B027
        """Take it out of the raw `data`, in place. It and `night` follow `layout`."""

    def on_night(self, data: Snapshots, layout: Layout, night: "Night") -> "Night | None":
        """`night` with what the term needs of it, found from raw `data`; None if they lack it."""
        return night

    @classmethod  # noqa: B027
    def remove_across(
        cls,
        feeds: Sequence[Self | None],
        hands: Sequence[Snapshots],
        layout: Layout,
        nights: Sequence["Night"],
    ) -> None:
        """Likewise for the two cross `hands`, where each of two feeds has its term and night."""

    def on_another_night(self) -> Self:
        """As much of it as holds once the gains have jumped."""
        return self

    def by_antenna(self) -> dict[str, tuple[FloatArray, FloatArray]]:
        """Quantities that show if a dish has changed: values and errors, (n_antennas, n_parts)."""
        return {}

    @classmethod
    def combined(
        cls, terms: Mapping[str, Self], usable: Mapping[str, BoolArray]
    ) -> tuple[Self, dict[str, str]]:
        """One term from those of several named nights, and why any night was left out.

        All follow the same antennas, of which each night may speak for its `usable` ones.
        """
        *earlier, latest = terms
        return terms[latest], dict.fromkeys(earlier, "only the latest is kept")

    def covers(self, freqs: FloatArray) -> bool:
        """Whether it may be used at `freqs`."""
        return True

    def working_memory(self, layout: Layout) -> int:
        """Bytes that one thread needs to take it out, beyond the data."""
        return 0
