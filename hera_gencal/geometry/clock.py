"""When snapshots were taken, and how the sky then lay over the array."""

from dataclasses import dataclass

import erfa
import numpy as np

from hera_gencal.arrays import FloatArray, IntArray

DAY = 86400.0  # seconds
EARTH_RATE = 7.292115e-5  # radians a second


@dataclass(frozen=True, eq=False)
class Clock:
    """For each time its Julian date, apparent sidereal time (radians) and length in seconds.

    The length smears the fringes, and counts only where several integrations were averaged.
    """

    times: FloatArray
    lsts: FloatArray
    seconds: FloatArray
    latitude: float

    def __getitem__(self, which: IntArray | slice) -> "Clock":
        return Clock(self.times[which], self.lsts[which], self.seconds[which], self.latitude)

    def rotation(self, time: int) -> FloatArray:
        """The matrix from ICRS to east, north and up, good to the 20 arcseconds of aberration."""
        sin, cos = np.sin(self.latitude), np.cos(self.latitude)
        local = np.array([[0, 1, 0], [-sin, 0, cos], [cos, 0, sin]])
        return local @ erfa.rz(self.lsts[time], erfa.pnm00b(self.times[time], 0.0))

    def sun(self, time: int) -> FloatArray:
        """The direction of the Sun: east, north and up."""
        place = -erfa.ufunc.epv00(self.times[time], 0.0)[0]["p"]
        return self.rotation(time) @ place / np.linalg.norm(place)

    def fringe_rates(self, east: FloatArray) -> FloatArray:
        """Turns a second at the zenith, on baselines that reach `east` wavelengths to the east."""
        return EARTH_RATE * np.cos(self.latitude) * east
