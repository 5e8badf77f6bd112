"""What a picture's EXIF says of its time, exposure, site and camera, restated as a FITS header."""

import contextlib
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from lfda_stream.core.errors import InputError
from lfda_stream.instruments.clocks import ClockTime, parse_utc_offset, time_in_name
from lfda_stream.instruments.dates import parse_date
from lfda_stream.instruments.header import Header, format_card

Tags = Mapping[str, Any]  # by their names in the EXIF standard


class PictureFacts(NamedTuple):
    """The metadata of a picture."""

    header: Header
    time: ClockTime  # taken for the start of the exposure
    exposure_s: float


def picture_facts(tags: Tags, name: str) -> PictureFacts:
    """Return a picture's metadata from its EXIF tags and its file's name. A malformed tag counts as absent."""
    # An editor puts its own time into DateTime, so a name that holds a time is trusted more.
    times = _exif_time(tags, "Original"), time_in_name(name), _exif_time(tags, "")
    time = next((time for time in times if math.isfinite(time.mjd)), ClockTime()).with_zone_from(_gps_time(tags))
    exposure_s = seconds if (seconds := _number(tags.get("ExposureTime"))) >= 0 else math.nan
    below_sea = tags.get("GPSAltitudeRef") in (1, b"\x01")
    values: dict[str, str | float] = {
        "INSTRUME": f"{_text(tags, 'Make')} {_text(tags, 'Model')}".strip(),
        "DATE-LOC": _text(tags, "DateTimeOriginal"),
        "EXPTIME": exposure_s,
        "SITELAT": _sexagesimal(tags.get("GPSLatitude")) * (-1 if _text(tags, "GPSLatitudeRef") == "S" else 1),
        "SITELONG": _sexagesimal(tags.get("GPSLongitude")) * (-1 if _text(tags, "GPSLongitudeRef") == "W" else 1),
        "SITEELEV": _number(tags.get("GPSAltitude")) * (-1 if below_sea else 1),
        "ROWORDER": "TOP-DOWN",
    }
    known = {key: value for key, value in values.items() if (value if isinstance(value, str) else math.isfinite(value))}
    cards = "".join(format_card(key, value) for key, value in known.items())
    return PictureFacts(Header.parse(cards.encode("ascii", "replace")), time, exposure_s)


def _exif_time(tags: Tags, which: str) -> ClockTime:
    """Return the time in the tags DateTime, SubsecTime and OffsetTime whose names end in `which`."""
    text = _text(tags, f"DateTime{which}").replace(":", "-", 2)
    if (fraction := _text(tags, f"SubsecTime{which}")).isdecimal():
        text += f".{fraction}"
    time = ClockTime(parse_date(text, math.nan))
    with contextlib.suppress(InputError):
        time = time._replace(offset_h=parse_utc_offset(_text(tags, f"OffsetTime{which}")))
    return time


def _gps_time(tags: Tags) -> float:
    """Return the UTC MJD of the camera's GPS fix, or NaN."""
    return parse_date(_text(tags, "GPSDateStamp").replace(":", "-"), _sexagesimal(tags.get("GPSTimeStamp")) / 24)


def _text(tags: Tags, name: str) -> str:
    value = tags.get(name)
    return re.sub(r"[^ -~]", " ", value[:68]).strip() if isinstance(value, str) else ""


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, ZeroDivisionError):
        return math.nan


def _sexagesimal(parts: Any) -> float:
    """Return degrees or hours from those, minutes and seconds; NaN for anything else."""
    if not isinstance(parts, tuple) or len(parts) != 3:
        return math.nan
    return sum(_number(part) / 60**place for place, part in enumerate(parts))
