"""The start, the middle and the end of an exposure, as each keyword gives them."""

import math
import re
from collections.abc import Iterator
from typing import Final, NamedTuple

from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.instruments import dates
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.instrument import Instrument


class Keys(NamedTuple):
    """The keywords of one moment's date, of its time of day, and of its MJD or JD."""

    dates: tuple[str, ...] = ()
    clocks: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()


def _keys(*groups: str) -> Keys:
    return Keys(*(tuple(group.split()) for group in groups))


START: Final = _keys(
    "DATE-BEG DATE-OBS DATE_OBS DATEOBS OBS-DATE OBSDATE UTDATE UT-DATE UT_DATE UTSHUT DATE-UTC",
    "TIME-BEG TIME-OBS TIME_OBS TIMEOBS UTSTART UT-START UT-STR UTC-OBS UT UTC UTIME",
    "MJD-BEG MJD-OBS MJD_OBS MJDOBS EXPSTART MJD-STR MJDSTART OBSMJD JD-OBS OBSJD",
)
MIDDLE: Final = _keys("DATE-AVG DATE-MID MIDPOINT", "", "MJD-AVG MJD-MID MJDMID EXPMID JD-MID JDMID JD-AVG JD_UTC")
END: Final = _keys("DATE-END DATE_END", "TIME-END UTEND UT-END UTSTOP", "MJD-END MJDEND EXPEND")
UNNAMED: Final = _keys("", "", "MJD JD JULDATE")  # any moment of the exposure

_SCALE_WORD = re.compile(r"\b(UTC?|TAI|TT|TDB)\b")
_UT_KEY = re.compile(r"^UT|UTC$")


class Moment(NamedTuple):
    """An MJD, as one keyword gives it."""

    key: str = ""
    written: float = math.nan
    scale: str = ""
    rounding: float = 0.0  # the worth of its last digit, in days

    @property
    def utc(self) -> float:
        """Its MJD in UTC."""
        return dates.to_utc(self.written, self.scale)


def moments(header: Header, keys: Keys, instrument: Instrument) -> list[Moment]:
    """Every statement of one moment, the surest first. A date without a time of day is none."""
    stated = (moment for moment in _statements(header, keys) if math.isfinite(moment.utc))
    return [moment._replace(scale=_scale(header, moment.key, instrument)) for moment in stated]


def _statements(header: Header, keys: Keys) -> Iterator[Moment]:
    """The older forms of a date leave the century or the order of day and month open, so any day number is better."""
    clock_key = next((key for key in keys.clocks if math.isfinite(dates.time_of_day(header, key))), "")
    clock = dates.time_of_day(header, clock_key)
    texts = {key: header.text(key).upper() for key in (*keys.dates, *keys.clocks) if key in header.values}
    iso = [key for key, text in texts.items() if re.match(r"\d{4}\D", text)]
    for key in iso:
        has_clock = math.isfinite(dates.parse_date(texts[key], math.nan))
        yield _dated(header, key if has_clock else clock_key, dates.parse_date(texts[key], clock))
    for key in keys.numbers:
        decimals = re.fullmatch(r"\d+\.(\d*)", header.text(key))
        yield Moment(key, dates.day_number(header, key), rounding=10.0 ** -len(decimals[1]) if decimals else 0)
    for key in (key for key in texts if key not in iso):
        yield Moment(key, dates.old_date(header, texts[key], clock), rounding=math.inf)


def _dated(header: Header, key: str, mjd: float) -> Moment:
    has_seconds = header.text(key).count(":") >= 2
    return Moment(key, mjd, rounding=(1 if has_seconds else 60) / SECONDS_PER_DAY)


def _scale(header: Header, key: str, instrument: Instrument) -> str:
    """What a keyword's own name or comment says counts for more than TIMESYS."""
    if key in instrument.utc_keys or _UT_KEY.search(key):
        return "UTC"
    named = {"UTC" if word == "UT" else word for word in _SCALE_WORD.findall(header.comments.get(key, ""))}
    return named.pop() if len(named) == 1 else header.text("TIMESYS") or instrument.time_scale
