"""Made-up orbital elements, for an object that passes where a simulated trail is."""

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

_GM = 398600.8  # km³/s²


def elements_through(
    site: Site, mjd: float, direction: Floats, heading: Floats, range_km: float, norad_id: int
) -> Elements:
    """A nearly circular orbit, whose object is seen at that moment in an ICRS `direction`, moving towards `heading`."""
    observer = Observer(site, mjd)
    direction, heading = observer.to_teme(np.array([direction, heading]))
    place, site_velocity = observer.state(np.array(0.0))
    position = place + range_km * direction
    velocity = _level_velocity(position, direction, heading, site_velocity)

    def elements(free: Floats) -> Elements:
        motion, sideways, upwards, inclination, node, latitude = free
        pericentre = math.atan2(upwards, sideways)
        anomaly = (latitude - pericentre) % math.tau
        return Elements(
            norad_id,
            mjd,
            0.0,
            math.hypot(sideways, upwards),
            pericentre % math.tau,
            inclination,
            anomaly,
            motion,
            node % math.tau,
        )

    def misses(free: Floats) -> Floats:
        _, at, moving = propagator(elements(free)).sgp4(2400000.5, mjd)
        return np.concatenate([at - position, 1000 * (moving - velocity)])

    return elements(least_squares(misses, _circle(position, velocity), x_scale="jac").x)


def _level_velocity(position: Floats, direction: Floats, heading: Floats, site_velocity: Floats) -> Floats:
    """That of a circular orbit which, seen from the moving site, goes towards `heading`."""
    base, step = (each - direction * (each @ position) / (direction @ position) for each in (site_velocity, heading))
    roots = np.roots([step @ step, 2 * base @ step, base @ base - _GM / np.linalg.norm(position)])
    return base + roots.real.max() * step


def _circle(position: Floats, velocity: Floats) -> list[float]:
    pole = np.cross(position, velocity) / np.linalg.norm(np.cross(position, velocity))
    node = math.atan2(pole[0], -pole[1])
    towards_node = np.array([math.cos(node), math.sin(node), 0])
    latitude = math.atan2(position @ np.cross(pole, towards_node), position @ towards_node)
    return [60 * math.sqrt(_GM / np.linalg.norm(position) ** 3), 1e-3, 0.0, math.acos(pole[2]), node, latitude]


def omm_fields(name: str, elements: Elements) -> dict[str, object]:
    """As CelesTrak names them."""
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
    """As OMM in CSV."""
    rows = [omm_fields(name, elements) for name, elements in named.items()]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path
