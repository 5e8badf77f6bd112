import math

import numpy as np
import pytest
from skyfield.api import EarthSatellite, load, wgs84

from lfda_stream.core.coordinates import Site, angle_between
from lfda_stream.events.orbits.catalogue import Catalogue
from lfda_stream.events.orbits.elements import Elements, propagator
from lfda_stream.events.orbits.passes import Ephemeris, Observer

SITE = Site(-30.2, -70.8, 2200)
ORBITS = {
    "low": (15.5, 0.001, 52),
    "medium": (2.0, 0.01, 55),
    "transfer": (2.3, 0.72, 27),
    "geostationary": (1.0027, 0.0002, 0.1),
}


@pytest.mark.parametrize("mjd", [53000.3, 57753.9, 60800.1])
@pytest.mark.parametrize("orbit", ORBITS)
def test_positions_are_skyfield_s_and_every_pass_is_found(orbit, mjd):
    turns, eccentricity, inclination = ORBITS[orbit]
    node = math.atan2(*Observer(SITE, mjd).zenith[1::-1]) % math.tau
    elements = Elements(1, mjd, 1e-4, eccentricity, 0.0, math.radians(inclination), 0.0, turns * math.tau / 1440, node)
    clock, ephemeris = load.timescale(builtin=True), Ephemeris(Catalogue(np.array([elements]), [""]))
    minutes = np.arange(0, 2880, 7.0)
    times = [clock.utc(1858, 11, 17 + int(day), 0, 0, day % 1 * 86400) for day in mjd + minutes / 1440]
    seen = EarthSatellite.from_satrec(propagator(elements), clock) - wgs84.latlon(*SITE[:3])
    theirs = seen.at(clock.tt_jd([time.whole for time in times], [time.tt_fraction for time in times]))
    above = np.flatnonzero(theirs.altaz()[0].degrees > 5)
    assert len(above) >= 3
    for at in above[:: 1 + len(above) // 10]:
        observer, direction = Observer(SITE, mjd + minutes[at] / 1440), theirs.position.km[:, at]
        ours = ephemeris.at(observer, np.array([0]), np.zeros(1))
        assert math.degrees(angle_between(observer.to_icrs(ours.direction[0]), direction)) * 3600 < 2
        assert ours.range_km[0] == pytest.approx(np.linalg.norm(direction), abs=0.01)
        assert ephemeris.passes(observer, ours.direction[0], -200, 900).seconds == pytest.approx([0], abs=0.01)
