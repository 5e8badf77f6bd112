"""When an image was exposed, from the many ways in which headers say it."""

import datetime
import math
import re
from typing import Final

from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.instruments.header import Header

CADENCE_KEYS: Final = ("CADENCE", "KCT", "FRAMETIM", "TIMEDEL", "FPS")

_EXPOSURE_KEYS = ("EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "EXP-TIME", "ITIME", "INTTIME", "EXPOSED", "TELAPSE")
# For each moment of an exposure: the keywords of its date, of its time of day, and of its MJD or JD.
_START = (
    ("DATE-BEG", "DATE-OBS", "DATE_OBS", "DATEOBS", "OBS-DATE", "OBSDATE", "UTDATE", "UT-DATE", "UT_DATE", "UTSHUT"),
    ("TIME-BEG", "TIME-OBS", "TIME_OBS", "TIMEOBS", "UTSTART", "UT-START", "UT-STR", "UTC-OBS", "UT", "UTC", "UTIME"),
    ("MJD-BEG", "MJD-OBS", "MJD_OBS", "MJDOBS", "EXPSTART", "MJD-STR", "MJDSTART", "OBSMJD", "JD-OBS", "OBSJD"),
)
_MIDDLE = (("DATE-AVG", "DATE-MID"), (), ("MJD-AVG", "MJD-MID", "MJDMID", "EXPMID", "JD-MID", "JDMID", "JD-AVG"))
_END = (("DATE-END", "DATE_END"), ("TIME-END", "UTEND", "UT-END", "UTSTOP"), ("MJD-END", "MJDEND", "EXPEND"))

_SECONDS = {"ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "microsecond": 1e-6, "s": 1, "sec": 1, "second": 1}
_SECONDS |= {"min": 60, "minute": 60, "h": 3600, "hour": 3600, "d": SECONDS_PER_DAY, "day": SECONDS_PER_DAY}
_AHEAD_OF_TAI_S = {"TAI": 0.0, "IAT": 0.0, "GPS": -19.0} | dict.fromkeys(("TT", "TDT", "ET", "TDB"), 32.184)
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_JD_OF_MJD_0 = 2400000.5
_DAY_OF_MJD_0 = datetime.date(1858, 11, 17)
_LAST_MJD = 124593  # the year 2200

_DATE = re.compile(r"(?:(\d{1,4})[-/. ](\d\d?|[A-Z]{3})[-/. ](\d{1,4})|(\d{4}|\d\d)(\d\d)(\d\d))(?:[T _]+(.*))?")
_CLOCK = re.compile(
    r"(\d\d?)[: -](\d\d?)(?:[: -](\d\d?(?:[.,]\d*)?))? *(?:Z|UTC?|GMT)?(?:([+-])(\d\d):?(\d\d)?)?",
)


def is_time_axis(header: Header, axis: int) -> bool:
    """Whether the header calls this axis time."""
    return header.text(f"CTYPE{axis}").upper() in {"TIME", "UTC", "MJD", "JD", *_AHEAD_OF_TAI_S}


def superseded_keys(extension: Header) -> list[str]:
    """An extension that says when it began takes no moment from the primary header."""
    dated = math.isfinite(_moment(extension, *_START))
    return [key for moment in (_START, _MIDDLE, _END) for keys in moment for key in keys] if dated else []


def exposure_window(header: Header) -> tuple[float, float]:
    """The UTC MJDs of an exposure's start and end; NaN for what the header does not say."""
    start, end = _window(header)
    return to_utc(start, header.text("TIMESYS")), to_utc(end, header.text("TIMESYS"))


def plane_window(header: Header, axis: int, plane: int, count: int) -> tuple[float, float]:
    """As `exposure_window`, for one of a time cube's `count` planes. Without a cadence, they follow without a pause."""
    start, exposure = _window(header)[0], _exposure_days(header)
    step = _cadence_days(header)
    if is_time_axis(header, axis):
        start, step = _along_axis(header, axis, start, step)
    whole = _moment(header, *_END) - start
    if math.isnan(step):
        step = whole / count if exposure > whole / 2 or math.isnan(exposure) else (whole - exposure) / (count - 1)
    if not step > 0:
        step = exposure
    if plane:
        start += plane * step
    end = start + (exposure if exposure <= step * 1.01 else step)  # a longer exposure is that of the whole cube
    return to_utc(start, header.text("TIMESYS")), to_utc(end, header.text("TIMESYS"))


def to_utc(mjd: float, scale: str) -> float:
    """An MJD on the named time scale, in UTC; NaN if no telescope can have seen that day."""
    if not 0 < mjd < _LAST_MJD:
        return math.nan
    if scale.upper() not in _AHEAD_OF_TAI_S:
        return mjd
    import erfa  # astropy.time uses it too, but takes far longer to import

    day, part, _ = erfa.ufunc.taiutc(_JD_OF_MJD_0, mjd - _AHEAD_OF_TAI_S[scale.upper()] / SECONDS_PER_DAY)
    return float(day - _JD_OF_MJD_0 + part)


def _window(header: Header) -> tuple[float, float]:
    exposure, end = _exposure_days(header), _moment(header, *_END)
    starts = (
        _moment(header, *_START),
        _moment(header, *_MIDDLE) - exposure / 2,
        _day_number(header, ("MJD", "JD", "JULDATE")),  # these name no moment, so they count only now
        end - exposure,
    )
    start = _first(*starts)
    if math.isnan(end):  # a time of day alone, perhaps past midnight
        clock = _first(*(_time_of_day(header, key) for key in _END[1]))
        end = start + (clock - start) % 1 if math.isnan(exposure) else end
    # A stack of exposures ends long after start + EXPTIME; an end that is only a little later is that of the readout.
    if end - start > 2 * exposure + 120 / SECONDS_PER_DAY or (math.isnan(exposure) and not end < start):
        return start, end
    return start, start + exposure


def _along_axis(header: Header, axis: int, start: float, step: float) -> tuple[float, float]:
    """The first plane's start and the step, from a time axis's WCS."""
    kind = header.text(f"CTYPE{axis}").upper()
    unit = _unit_days(header.text(f"CUNIT{axis}", "TIMEUNIT") or ("d" if kind in ("MJD", "JD") else "s"))
    step = _first(header.number(f"CD{axis}_{axis}", f"CDELT{axis}") * unit, step)
    first = header.number(f"CRVAL{axis}", default=0) * unit + (1 - header.number(f"CRPIX{axis}", default=1)) * step
    origin = _first(
        header.number("MJDREFI") + header.number("MJDREFF", default=0),
        header.number("MJDREF") or math.nan,
        _moment(header, ("DATEREF",), (), ("JDREF",)),
        -_JD_OF_MJD_0 if first > _JD_OF_MJD_0 else 0 if first > 10_000 else start,
    )
    return _first(origin + first, start), step


def _first(*values: float) -> float:
    return next((value for value in values if math.isfinite(value)), math.nan)


def _unit_days(text: str) -> float:
    """The length of the first unit of time that a text names; a second if there is none."""
    words = re.findall(r"[a-z]+", text.lower())
    units = (_SECONDS.get(word) or _SECONDS.get(word.removesuffix("s")) for word in words)
    return next(filter(None, units), 1) / SECONDS_PER_DAY


def _duration_days(header: Header, key: str) -> float:
    """A duration, in the unit that follows its value or stands in its comment."""
    if header.number(key) >= 0:
        # A lone "d" or "h" in free text is no unit, nor is the "min" of "min. exposure".
        comment = re.sub(r"(?<![\[(])\b([dh]|min(?=\.? \w))\b", "", header.comments[key].lower())
        return header.number(key) * _unit_days(comment)
    spelt = re.fullmatch(r"(\d+\.?\d*) *([a-z]+)", header.text(key).lower())
    return float(spelt[1]) * _unit_days(spelt[2]) if spelt else math.nan


def _exposure_days(header: Header) -> float:
    video = header.number("NFRAMES") / (header.number("FPS") or math.nan) / SECONDS_PER_DAY
    return _first(*(_duration_days(header, key) for key in _EXPOSURE_KEYS), abs(video))


def _cadence_days(header: Header) -> float:
    rate = 1 / (header.number("FPS") or math.nan) / SECONDS_PER_DAY
    return _first(*(_duration_days(header, key) for key in CADENCE_KEYS if key != "FPS"), rate)


def _moment(header: Header, dates: tuple[str, ...], clocks: tuple[str, ...], numbers: tuple[str, ...]) -> float:
    """An MJD. A date without a time of day gives none."""
    clock = _first(*(_time_of_day(header, key) for key in clocks))
    written = [header.text(key).upper() for key in (*dates, *clocks) if key in header.values]
    iso = [text for text in written if re.match(r"\d{4}\D", text)]
    # The older forms leave the century or the order of day and month open, so any day number is better.
    return _first(
        *(_parse_date(text, clock) for text in iso),
        _day_number(header, numbers),
        *(_old_date(header, text, clock) for text in written),
    )


def _old_date(header: Header, text: str, clock: float) -> float:
    mjd = _parse_date(text, clock)
    return math.nan if abs(mjd - _day_number(header, ("MJD", "JD"))) > 1 else mjd


def _day_number(header: Header, keys: tuple[str, ...]) -> float:
    for key in keys:
        value = header.number(key)
        mjd = value - _JD_OF_MJD_0 if value > _JD_OF_MJD_0 else value
        if 10_000 < mjd < _LAST_MJD and not header.text(key).isdigit():  # a whole number only labels the night
            return mjd
    return math.nan


def _time_of_day(header: Header, key: str) -> float:
    hours = header.number(key)
    return hours / 24 if 0 <= hours < 24 else _parse_clock(header.text(key).upper())


def _parse_clock(text: str) -> float:
    if not (clock := _CLOCK.fullmatch(text)):
        return math.nan
    hours, minutes, seconds = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    zone = int(f"{clock[4]}1") * (int(clock[5]) * 60 + int(clock[6] or 0)) if clock[4] else 0
    valid = hours <= 24 and minutes < 60 and seconds < 61
    return (hours * 3600 + (minutes - zone) * 60 + seconds) / SECONDS_PER_DAY if valid else math.nan


def _parse_date(text: str, clock: float) -> float:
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
