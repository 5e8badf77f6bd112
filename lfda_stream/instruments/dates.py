"""Dates, times of day and durations as headers spell them, in days. What cannot be read is NaN."""

import datetime
import math
import re

from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.instruments.header import Header

_SECONDS = {"ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "microsecond": 1e-6, "s": 1, "sec": 1, "second": 1}
_SECONDS |= {"min": 60, "minute": 60, "h": 3600, "hour": 3600, "d": SECONDS_PER_DAY, "day": SECONDS_PER_DAY}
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
    """An MJD on the named time scale, in UTC; NaN if no telescope can have seen that day."""
    if not 0 < mjd < _LAST_MJD:
        return math.nan
    if scale.upper() not in AHEAD_OF_TAI_S:
        return mjd
    import erfa  # astropy.time uses it too, but takes far longer to import

    day, part, _ = erfa.ufunc.taiutc(JD_OF_MJD_0, mjd - AHEAD_OF_TAI_S[scale.upper()] / SECONDS_PER_DAY)
    return float(day - JD_OF_MJD_0 + part)


def unit_days(text: str) -> float:
    """The length of the first unit of time that a text names; a second if there is none."""
    words = re.findall(r"[a-z]+", text.lower())
    units = (_SECONDS.get(word) or _SECONDS.get(word.removesuffix("s")) for word in words)
    return next(filter(None, units), 1) / SECONDS_PER_DAY


def duration_days(header: Header, key: str) -> float:
    """A duration, in the unit that follows its value or stands in its comment."""
    if header.number(key) >= 0:
        # A lone "d" or "h" in free text is no unit, nor is the "min" of "min. exposure".
        comment = re.sub(r"(?<![\[(])\b([dh]|min(?=\.? \w))\b", "", header.comments[key].lower())
        return header.number(key) * unit_days(comment)
    spelt = re.fullmatch(r"(\d+\.?\d*) *([a-z]+)", header.text(key).lower())
    return float(spelt[1]) * unit_days(spelt[2]) if spelt else math.nan


def old_date(header: Header, text: str, clock: float) -> float:
    """A date whose century, or order of day and month, is open; NaN if a day number says otherwise."""
    mjd = parse_date(text, clock)
    return math.nan if abs(mjd - first_known(day_number(header, "MJD"), day_number(header, "JD"))) > 1 else mjd


def day_number(header: Header, key: str) -> float:
    """The MJD that a keyword gives as an MJD or a JD."""
    value = header.number(key)
    mjd = value - JD_OF_MJD_0 if value > JD_OF_MJD_0 else value
    labels_the_night = header.text(key).isdigit()
    return mjd if 10_000 < mjd < _LAST_MJD and not labels_the_night else math.nan


def time_of_day(header: Header, key: str) -> float:
    """From decimal hours, or from a clock."""
    hours = header.number(key)
    return hours / 24 if 0 <= hours < 24 else _parse_clock(header.text(key).upper())


def _parse_clock(text: str) -> float:
    if not (clock := _CLOCK.fullmatch(text)):
        return math.nan
    hours, minutes, seconds = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    zone = int(f"{clock[4]}1") * (int(clock[5]) * 60 + int(clock[6] or 0)) if clock[4] else 0
    valid = hours <= 24 and minutes < 60 and seconds < 61
    return (hours * 3600 + (minutes - zone) * 60 + seconds) / SECONDS_PER_DAY if valid else math.nan


def parse_date(text: str, clock: float) -> float:
    """An MJD. `clock` is the time of day, where the text has none."""
    if not (date := _DATE.fullmatch(text)):
        return math.nan
    year, month, day = date.group(1, 2, 3) if date[1] else date.group(4, 5, 6)
    if date[1] and len(year) < 4:
        day, year = year, day
        if month.isdigit() and int(month) > 12:
            day, month = month, day
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month) + 1
        # FITS counts short years from 1900, and some cameras went on to 100 and beyond. YYMMDD is no FITS form.
        century = 0 if len(year) == 4 else 2000 if date[4] and int(year) < 50 else 1900
        days = (datetime.date(century + int(year), number, int(day)) - _DAY_OF_MJD_0).days
    except ValueError:
        return math.nan
    return days + (_parse_clock(date[7]) if date[7] else clock)


def first_known(*values: float) -> float:
    """The first that is finite."""
    return next((value for value in values if math.isfinite(value)), math.nan)
