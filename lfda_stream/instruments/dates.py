"""Parsing of the dates, times of day and durations in headers. Results are in days, or NaN if unreadable."""

import datetime
import math
import re

from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.instruments.header import Header

_SECONDS = {"ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "microsecond": 1e-6, "s": 1, "sec": 1, "second": 1}
_SECONDS |= {"min": 60, "minute": 60, "h": 3600, "hour": 3600, "d": SECONDS_PER_DAY, "day": SECONDS_PER_DAY}
# How far each time scale is ahead of TAI, in seconds.
AHEAD_OF_TAI_S = {"TAI": 0.0, "IAT": 0.0, "GPS": -19.0} | dict.fromkeys(("TT", "TDT", "ET", "TDB"), 32.184)
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
JD_OF_MJD_0 = 2400000.5
_DAY_OF_MJD_0 = datetime.date(1858, 11, 17)
_LAST_MJD = 124593  # the year 2200

_DATE = re.compile(r"(?:(\d{1,4})[-/. ](\d\d?|[A-Z]{3})[-/. ](\d{1,4})|(\d{4}|\d\d)(\d\d)(\d\d))(?:[T _]+(.*))?")
_CLOCK = re.compile(
    r"(\d\d?)[: -](\d\d?)(?:[: -](\d\d?(?:[.,]\d*)?))? *(?:Z|UTC?|GMT)?(?:([+-])(\d\d):?(\d\d)?)?",
)


def to_utc(mjd: float, scale: str) -> float:
    """Return an MJD on the named time scale converted to UTC, or NaN if it is not between 1858 and 2200.

    An unknown scale is taken to be UTC.
    """
    if not 0 < mjd < _LAST_MJD:
        return math.nan
    if scale.upper() not in AHEAD_OF_TAI_S:
        return mjd
    import erfa  # astropy.time uses it too, but takes far longer to import

    day, part, _ = erfa.ufunc.taiutc(JD_OF_MJD_0, mjd - AHEAD_OF_TAI_S[scale.upper()] / SECONDS_PER_DAY)
    return float(day - JD_OF_MJD_0 + part)


def unit_days(text: str) -> float:
    """Return the length in days of the first unit of time that a text names, or of a second if it names none."""
    words = re.findall(r"[a-z]+", text.lower())
    units = (_SECONDS.get(word) or _SECONDS.get(word.removesuffix("s")) for word in words)
    return next(filter(None, units), 1) / SECONDS_PER_DAY


def duration_days(header: Header, key: str) -> float:
    """Return a keyword's duration in days. Its unit follows the value or is in the comment, or else is seconds."""
    if header.number(key) >= 0:
        # A lone "d" or "h" in free text is no unit, nor is the "min" of "min. exposure".
        comment = re.sub(r"(?<![\[(])\b([dh]|min(?=\.? \w))\b", "", header.comments[key].lower())
        return header.number(key) * unit_days(comment)
    with_unit = re.fullmatch(r"(\d+\.?\d*) *([a-z]+)", header.text(key).lower())
    return float(with_unit[1]) * unit_days(with_unit[2]) if with_unit else math.nan


def old_date(header: Header, text: str, clock: float) -> float:
    """Return the MJD of a date whose century, or order of day and month, is ambiguous.

    It is NaN if the header's MJD or JD differs by more than a day. `clock` is as for `parse_date`.
    """
    mjd = parse_date(text, clock)
    return math.nan if abs(mjd - first_known(day_number(header, "MJD"), day_number(header, "JD"))) > 1 else mjd


def day_number(header: Header, key: str) -> float:
    """Return the MJD that a keyword gives as an MJD or a JD. A bare integer only labels the night, and gives NaN."""
    value = header.number(key)
    mjd = value - JD_OF_MJD_0 if value > JD_OF_MJD_0 else value
    is_night_label = header.text(key).isdigit()
    return mjd if 10_000 < mjd < _LAST_MJD and not is_night_label else math.nan


def time_of_day(header: Header, key: str) -> float:
    """Return a keyword's time of day as a fraction of a day, from decimal hours or from HH:MM:SS."""
    hours = header.number(key)
    return hours / 24 if 0 <= hours < 24 else _parse_clock(header.text(key).upper())


def _parse_clock(text: str) -> float:
    """Return a time such as ``21:30:05.2+02:00`` in days after midnight, less any time zone's offset."""
    if not (clock := _CLOCK.fullmatch(text)):
        return math.nan
    hours, minutes, seconds = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    zone = int(f"{clock[4]}1") * (int(clock[5]) * 60 + int(clock[6] or 0)) if clock[4] else 0
    valid = hours <= 24 and minutes < 60 and seconds < 61
    return (hours * 3600 + (minutes - zone) * 60 + seconds) / SECONDS_PER_DAY if valid else math.nan


def parse_date(text: str, clock: float) -> float:
    """Return the MJD of a date in upper case. `clock` is the time of day in days, used if the text has none."""
    if not (date := _DATE.fullmatch(text)):
        return math.nan
    year, month, day = date.group(1, 2, 3) if date[1] else date.group(4, 5, 6)
    if date[1] and len(year) < 4:
        day, year = year, day
        if month.isdigit() and int(month) > 12:
            day, month = month, day
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month) + 1
        # FITS counts short years from 1900, and some cameras went on past 99. YYMMDD is not FITS, and wraps at 50.
        century = 0 if len(year) == 4 else 2000 if date[4] and int(year) < 50 else 1900
        days = (datetime.date(century + int(year), number, int(day)) - _DAY_OF_MJD_0).days
    except ValueError:
        return math.nan
    return days + (_parse_clock(date[7]) if date[7] else clock)


def first_known(*values: float) -> float:
    """Return the first finite value, or NaN."""
    return next((value for value in values if math.isfinite(value)), math.nan)
