"""A place on the Earth."""

from typing import NamedTuple


class Site(NamedTuple):
    """Geodetic degrees north and east, and metres."""

    latitude: float
    longitude: float
    height_m: float = 0.0
    error_km: float = 0.05  # more where the degrees are rounded, or the height is not known
