"""A site, the stars and the Sun in the frame that SGP4 works in: true equator, mean equinox (TEME)."""

import functools
import math
from pathlib import Path

import erfa
import numpy as np

from lfda_stream.core.coordinates import Floats, dot
from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.core.site import Site

_TURN_RATE = 7.292115e-5  # of the Earth, radians a second
_EARTH_KM = 6371.0
_SHADOW_TAPER = 0.0046  # the Sun's radius, in radians


class Observer:
    """Times are seconds after `mjd`, in UTC. The motion of the pole, 10 m, is left out."""

    def __init__(self, site: Site, mjd: float) -> None:
        self.site, self.mjd = site, mjd
        ut1 = mjd + _ut1_ahead_s(mjd) / SECONDS_PER_DAY
        sidereal = erfa.gmst82(erfa.DJM0, ut1)
        # Precession and nutation are too slow for the minute between UTC and TT to matter.
        self._from_icrs = erfa.rz(erfa.gst00b(erfa.DJM0, ut1) - sidereal, erfa.pnm00b(erfa.DJM0, mjd))
        longitude, latitude = math.radians(site.longitude) + sidereal, math.radians(site.latitude)
        self._place = erfa.gd2gc(erfa.WGS84, longitude, latitude, site.height_m) / 1000
        self.zenith = erfa.s2c(longitude, latitude)

    def to_teme(self, icrs: Floats) -> Floats:
        """Vectors along the last axis."""
        return icrs @ self._from_icrs.T

    def to_icrs(self, teme: Floats) -> Floats:
        """The other way."""
        return teme @ self._from_icrs

    def state(self, seconds: Floats) -> tuple[Floats, Floats]:
        """The site's positions and velocities."""
        around = complex(*self._place[:2]) * np.exp(1j * _TURN_RATE * seconds)
        position = np.stack([around.real, around.imag, np.full(around.shape, self._place[2])], axis=-1)
        return position, _TURN_RATE * np.stack([-around.imag, around.real, np.zeros(around.shape)], axis=-1)

    def sunlit_km(self, positions: Floats) -> Floats:
        """How far each lies outside the Earth's full shadow; negative within it."""
        behind = np.maximum(-dot(positions, self._sun), 0)
        return np.sqrt(dot(positions, positions) - behind**2) - (_EARTH_KM - _SHADOW_TAPER * behind)

    @functools.cached_property
    def _sun(self) -> Floats:
        earth = erfa.ufunc.epv00(erfa.DJM0, self.mjd)[0]["p"]
        return self.to_teme(-earth / np.linalg.norm(earth))


def _ut1_ahead_s(mjd: float) -> float:
    """UT1 - UTC, which moves a site by up to 400 m; 0 outside the table that astropy installs."""
    return _ut1_table().get(math.floor(mjd), 0.0)


@functools.cache
def _ut1_table() -> dict[int, float]:
    """Read here, since astropy's own reader may go to the network for a newer one."""
    import astropy_iers_data

    lines = Path(astropy_iers_data.IERS_A_FILE).read_text().splitlines()
    return {int(line[7:12]): float(line[58:68]) for line in lines if line[58:68].strip()}
