"""Which catalogued object drew a trail."""

import math
from dataclasses import dataclass

from lfda_stream.core.frame import UNKNOWN


@dataclass(frozen=True, kw_only=True)
class Identity:
    """The table's columns of these names. Where several objects fit, it has only their `possible_ids`."""

    norad_id: int = UNKNOWN
    satellite: str = ""
    range_km: float = math.nan
    miss_arcsec: float = math.nan
    time_offset_s: float = math.nan
    elements_age_days: float = math.nan
    apparent_mag: float = math.nan
    possible_ids: str = ""
    flags: tuple[str, ...] = ()  # "clock_doubt", "ambiguous"

    @property
    def is_named(self) -> bool:
        """Whether it is one object."""
        return self.norad_id != UNKNOWN
