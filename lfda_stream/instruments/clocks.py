"""The times of pictures and videos, which come from EXIF or a file's name, and often lack a time zone."""

import math
import re
from typing import NamedTuple

from lfda_stream.core.errors import InputError
from lfda_stream.core.text import excerpt
from lfda_stream.instruments.dates import parse_date

UNKNOWN_ZONE = "its time has no time zone, so it only orders the frames. Give the camera's with --utc-offset"

# Such as 20240301_203000, M20240301_203000, 2024-03-01T20-30-00.250Z and FF_UK0006_20240301_203000_250_0124928.
_IN_NAME = re.compile(
    r"(?<!\d)(?P<year>(?:19|20)\d\d)(?P<dash>[-_.]?)(?P<month>\d\d)(?P=dash)(?P<day>\d\d)(?:[-_T ]{0,2}| at )"
    r"(?P<hour>\d\d)[-_:.h]?(?P<minute>\d\d)[-_:.m]?(?P<second>\d\d)"
    r"(?:[.,](?P<decimals>\d{1,9})|_(?P<rms>\d{3}|\d{6})(?=_\d{7})|(?P<milliseconds>\d{3}))?(?!\d)"
    r"(?P<utc>Z(?![a-z])|[-_ ]?UTC?(?![a-z+-]))?",
    re.IGNORECASE,
)
_OFFSET = re.compile(
    r"(?:UTC?|GMT|Z)? *(?:(?P<sign>[-+]?) *(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d)|[.,](?P<part>\d+))? *H?)?"
)
_MAX_OFFSET_H = 14
_ZONE_STEP_H = 0.25  # every time zone is a multiple of this
_MAX_CLOCK_ERROR_H = 2 / 60  # of a camera's clock, if its zone is to be worked out from a time in UTC


class ClockTime(NamedTuple):
    """A time as a camera's clock gave it."""

    mjd: float = math.nan
    offset_h: float = math.nan  # by which that clock is ahead of UTC; NaN if the file does not say

    def utc(self, user_offset: str) -> float:
        """Return the UTC MJD, or NaN. The value of ``--utc-offset`` counts only if the file gives no zone."""
        return self.mjd - (parse_utc_offset(user_offset) if math.isnan(self.offset_h) else self.offset_h) / 24

    def with_zone_from(self, utc_mjd: float) -> "ClockTime":
        """Return this time with the zone that makes it agree with another clock, such as a GPS, if there is one."""
        difference_h = 24 * (self.mjd - utc_mjd)
        if not (math.isnan(self.offset_h) and abs(difference_h) <= _MAX_OFFSET_H):
            return self
        offset_h = _ZONE_STEP_H * round(difference_h / _ZONE_STEP_H)
        return self._replace(offset_h=offset_h) if abs(difference_h - offset_h) < _MAX_CLOCK_ERROR_H else self


def time_in_name(name: str) -> ClockTime:
    """Return the date and time in a file's name, if it has one. RMS's names, and those that say so, are in UTC."""
    for match in _IN_NAME.finditer(name):
        fraction = match["decimals"] or match["rms"] or match["milliseconds"] or "0"
        text = "{year}-{month}-{day}T{hour}:{minute}:{second}".format_map(match.groupdict())
        if math.isfinite(mjd := parse_date(f"{text}.{fraction}", math.nan)):
            return ClockTime(mjd, 0.0 if match["utc"] or match["rms"] else math.nan)
    return ClockTime()


def parse_utc_offset(text: str) -> float:
    """Return the hours in an offset from UTC such as ``+2``, ``-03:30``, ``5.75`` or ``UTC``; NaN for ""."""
    if not text.strip():
        return math.nan
    if match := _OFFSET.fullmatch(text.strip().upper().replace("\u2212", "-").replace("\u2013", "-")[:40]):
        hours = int(match["hours"] or 0) + int(match["minutes"] or 0) / 60 + float(f"0.{match['part'] or 0}")
        if hours <= _MAX_OFFSET_H and hours % _ZONE_STEP_H == 0:
            return -hours if match["sign"] == "-" else hours
    remedy = "Give the hours by which the camera's clock is ahead of UTC, such as 0, +2, -5 or +05:30."
    raise InputError(f"{excerpt(text)} is no offset from UTC. {remedy}")
