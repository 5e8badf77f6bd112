"""Invent orbital elements for a satellite that passes along a simulated trail, so that naming can be tried on it."""

import csv
import datetime
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from lfda_stream.core.coordinates import Floats, Site
from lfda_stream.events.orbits.elements import Elements, propagator
from lfda_stream.events.orbits.passes import Observer

_GM = 398600.8  # the Earth's gravitational parameter in WGS 72, km³/s²


def elements_through(
    site: Site, mjd: float, direction: Floats, heading: Floats, range_km: float, norad_id: int
) -> Elements:
    """Return the elements of a nearly circular orbit whose satellite is seen at a given place and time.

    At the time `mjd`, an observer at `site` sees it `range_km` away in `direction`, moving towards `heading`. Both are
    unit vectors in the ICRS. The elements are fitted so that SGP4 gives that position and velocity.
    """
    observer = Observer(site, mjd)
    direction, heading = observer.to_teme(np.array([direction, heading]))
    site_position, site_velocity = observer.state(np.array(0.0))
    position = site_position + range_km * direction
    velocity = _circular_velocity(position, direction, heading, site_velocity)

    def elements(free: Floats) -> Elements:
        motion, e_cos, e_sin, inclination, node, latitude = free
        eccentricity, pericentre = math.hypot(e_cos, e_sin), math.atan2(e_sin, e_cos)
        anomaly = (latitude - pericentre) % math.tau
        pericentre, node = pericentre % math.tau, node % math.tau
        return Elements(norad_id, mjd, 0.0, eccentricity, pericentre, inclination, anomaly, motion, node)

    def residuals(free: Floats) -> Floats:
        _, model_position, model_velocity = propagator(elements(free)).sgp4(2400000.5, mjd)
        return np.concatenate([model_position - position, 1000 * (model_velocity - velocity)])

    return elements(least_squares(residuals, _first_guess(position, velocity), x_scale="jac").x)


def _circular_velocity(position: Floats, direction: Floats, heading: Floats, site_velocity: Floats) -> Floats:
    """Return the velocity, km/s, of a circular orbit through `position` that is seen to move towards `heading`.

    Relative to the moving site, the velocity lies in the plane of `direction` and `heading`. It is also perpendicular
    to `position`, which leaves the line ``base + t * step``. The circular speed then fixes t.
    """
    base, step = (each - direction * (each @ position) / (direction @ position) for each in (site_velocity, heading))
    roots = np.roots([step @ step, 2 * base @ step, base @ base - _GM / np.linalg.norm(position)])
    return base + roots.real.max() * step


def _first_guess(position: Floats, velocity: Floats) -> list[float]:
    """Return the parameters of the circular orbit with this position and velocity, from which the fit starts.

    They are the mean motion (rad/min); the eccentricity times the cosine and the sine of the argument of pericentre;
    and the inclination, the ascending node and the argument of latitude (rad). Unlike the classical elements, these
    stay well defined as the eccentricity goes to 0.
    """
    pole = np.cross(position, velocity) / np.linalg.norm(np.cross(position, velocity))
    node = math.atan2(pole[0], -pole[1])
    towards_node = np.array([math.cos(node), math.sin(node), 0])
    latitude = math.atan2(position @ np.cross(pole, towards_node), position @ towards_node)
    motion = 60 * math.sqrt(_GM / np.linalg.norm(position) ** 3)
    return [motion, 1e-3, 0.0, math.acos(pole[2]), node, latitude]


def omm_fields(name: str, elements: Elements) -> dict[str, object]:
    """Return elements as the fields of an Orbit Mean-Elements Message (OMM), in CelesTrak's names and units."""
    epoch = datetime.datetime(1858, 11, 17) + datetime.timedelta(days=elements.epoch_mjd)
    return {
        "OBJECT_NAME": name,
        "EPOCH": epoch.isoformat(timespec="microseconds"),
        "MEAN_MOTION": float(elements.motion) * 1440 / math.tau,
        "ECCENTRICITY": elements.eccentricity,
        "INCLINATION": math.degrees(elements.inclination),
        "RA_OF_ASC_NODE": math.degrees(elements.node),
        "ARG_OF_PERICENTER": math.degrees(elements.pericentre),
        "MEAN_ANOMALY": math.degrees(elements.anomaly),
        "NORAD_CAT_ID": elements.norad_id,
        "BSTAR": elements.bstar,
    }


def write_elements(path: Path, named: Mapping[str, Elements]) -> Path:
    """Write the elements of some satellites, keyed by name, as OMM in a CSV file, and return its path."""
    rows = [omm_fields(name, elements) for name, elements in named.items()]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path
