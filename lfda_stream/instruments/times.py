"""When an image, or each plane of a time cube, was exposed, from the many ways in which headers say it."""

import math
import re
from collections.abc import Iterator
from typing import Final, NamedTuple

from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.instruments import dates
from lfda_stream.instruments.dates import (
    AHEAD_OF_TAI_S,
    JD_OF_MJD_0,
    duration_days,
    first_known,
    time_of_day,
    to_utc,
    unit_days,
)
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.known import GENERAL, Instrument

# The start, the middle and the end of an exposure, as each keyword gives them.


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


# When an image was exposed, from the many ways in which headers say it.

_EXPOSURE_KEYS = ("EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "EXP-TIME", "ITIME", "INTTIME", "EXPOSED")
_TOTAL_KEYS = ("TELAPSE", "TOTALEXP", "LIVETIME")  # of all its parts, or with the pauses between them
_COUNT_KEYS = ("STACKCNT", "NCOMBINE", "NCOADDS", "SNAPSHOT", "NDRIZIM")
_LIVE = re.compile(r"live|dead.?time|on.source|effective", re.IGNORECASE)
_READOUT = 120 / SECONDS_PER_DAY  # a stated end that is no later than this may be that of the readout
_CLOCK_ERROR = 3 / SECONDS_PER_DAY


class Exposure:
    """The UTC MJDs of the `start` and `end` of all the light in an image; NaN for what the header does not say."""

    def __init__(self, header: Header, instrument: Instrument = GENERAL) -> None:
        self.header, self.instrument = header, instrument
        self.starts, self.middles, self.ends = (moments(header, keys, instrument) for keys in (START, MIDDLE, END))
        self.middle, self.stated_end = (each[0].utc if each else math.nan for each in (self.middles, self.ends))
        video = header.number("NFRAMES") / (header.number("FPS") or math.nan) / SECONDS_PER_DAY
        self.length = first_known(*(duration_days(header, key) for key in _EXPOSURE_KEYS), abs(video))
        self.total = self._total()
        self.is_stack = any(header.number(key) > 1 for key in _COUNT_KEYS) or self.total > 1.5 * self.length
        self.starts = self._settled(self.starts)
        self.start = self._start()
        self.end = self._end()

    def _total(self) -> float:
        """Where a capture program counts the frames of a stack and gives no sum, its exposure time is that of one."""
        totals = [days for key in _TOTAL_KEYS if (days := duration_days(self.header, key)) > 0]
        totals = totals or [self.length * max(self.header.number("STACKCNT", default=1), 1)]
        return max(*totals, self.length)  # `max` passes over a NaN that comes last

    def _settled(self, starts: list[Moment]) -> list[Moment]:
        """Rubin's pipeline sets TIMESYS for the middle that it adds, and leaves the camera's start in UTC."""
        expected = self.middle - self.total / 2
        starts = [
            start._replace(scale="UTC")
            if abs(start.written - expected) < abs(start.utc - expected) < _READOUT
            else start
            for start in starts
        ]
        # In Siril's stacks, DATE-OBS is that of the frame on which the others were aligned.
        return sorted(starts, key=lambda start: start.key != "EXPSTART") if self.is_stack else starts

    def _start(self) -> float:
        unnamed = (moment.utc for moment in moments(self.header, UNNAMED, self.instrument))
        stated = (start.utc for start in self.starts)
        return first_known(*stated, self.middle - self.total / 2, *unnamed, self.stated_end - self.total)

    def _end(self) -> float:
        least, stated = self.start + self.total, self._stated_end_like_start()
        if math.isnan(self.total):
            clock = first_known(*(time_of_day(self.header, key) for key in END.clocks))  # perhaps past midnight
            return stated if stated >= self.start else self.start + (clock - self.start) % 1
        if self.is_stack:
            stated = first_known(stated, 2 * self.middle - self.start)
        return stated if stated > least + (0 if self._has_pauses() else _READOUT) else least

    def _stated_end_like_start(self) -> float:
        """A start that proved to be in UTC has its end in UTC too."""
        in_utc = self.starts and self.ends and self.starts[0].scale == "UTC"
        return self.ends[0].written if in_utc and self.ends[0].scale == self.header.text("TIMESYS") else self.stated_end

    def _has_pauses(self) -> bool:
        comments = " ".join(self.header.comments.get(key, "") for key in _EXPOSURE_KEYS)
        return (
            self.is_stack or self.instrument.live_time or "DEADC" in self.header.values or bool(_LIVE.search(comments))
        )

    def doubts(self) -> Iterator[str]:
        """What a user should know before trusting these times."""
        if math.isnan(self.start) and "DATE-LOC" in self.header.values:
            yield "its only time, DATE-LOC, is in an unknown zone and was not used"
        if self.is_stack and math.isfinite(self.end) and not (self.ends or self.middles):
            yield "it is a stack whose header gives no end, so its light may come from outside the times given"
        if self.starts and (others := list(self._dissenting())):
            used = self.starts[0].key
            yield f"its time by {used} disagrees with {' and '.join(others)}; {used} was used"

    def _dissenting(self) -> Iterator[str]:
        def outside(moment: Moment, earliest: float, latest: float) -> bool:
            slack = _CLOCK_ERROR + max(moment.rounding, min(self.starts[0].rounding, _READOUT))
            return moment.utc < earliest - slack or moment.utc > latest + slack

        middle, last = (self.start + self.end) / 2, max(self.end, self._stated_end_like_start())
        for moment in self.starts[1:]:
            may_be_later = self.is_stack or not outside(moment, middle, middle)  # many write the middle as MJD-OBS
            if outside(moment, self.start, last if may_be_later and math.isfinite(last) else self.start):
                yield moment.key
        earliest, latest = (self.start, last) if self.is_stack else (middle, (self.start + last) / 2)
        yield from (moment.key for moment in self.middles[:1] if outside(moment, earliest, latest))
        if self._stated_end_like_start() < self.end - _CLOCK_ERROR - (self.ends[0].rounding if self.ends else 0):
            yield self.ends[0].key


def superseded_keys(extension: Header) -> list[str]:
    """An extension that says when it began takes no moment from the primary header."""
    dated = moments(extension, START, GENERAL)
    return [key for moment in (START, MIDDLE, END) for keys in moment for key in keys] if dated else []


# When each plane of a time cube was exposed.

CADENCE_KEYS: Final = ("CADENCE", "KCT", "FRAMETIM", "TIMEDEL", "FPS")


def is_time_axis(header: Header, axis: int) -> bool:
    """Whether the header calls this axis time."""
    return header.text(f"CTYPE{axis}").upper() in {"TIME", "UTC", "MJD", "JD", *AHEAD_OF_TAI_S}


def plane_window(cube: Exposure, axis: int, plane: int, count: int) -> tuple[float, float]:
    """The UTC MJDs of the start and end of one of `count` planes. Without a cadence, they follow without a pause."""
    start, exposure, step = cube.start, cube.length, _cadence_days(cube.header)
    if is_time_axis(cube.header, axis):
        start, step = _along_axis(cube.header, axis, start, step)
    whole = cube.stated_end - start
    if math.isnan(step):
        step = whole / count if exposure > whole / 2 or math.isnan(exposure) else (whole - exposure) / (count - 1)
    if not step > 0:
        step = exposure
    if plane:
        start += plane * step
    return start, start + (exposure if exposure <= step * 1.01 else step)  # a longer exposure is that of the whole cube


def _along_axis(header: Header, axis: int, start: float, step: float) -> tuple[float, float]:
    """The first plane's start and the step, from a time axis's WCS."""
    kind = header.text(f"CTYPE{axis}").upper()
    unit = unit_days(header.text(f"CUNIT{axis}", "TIMEUNIT") or ("d" if kind in ("MJD", "JD") else "s"))
    step = first_known(header.number(f"CD{axis}_{axis}", f"CDELT{axis}") * unit, step)
    first = header.number(f"CRVAL{axis}", default=0) * unit + (1 - header.number(f"CRPIX{axis}", default=1)) * step
    origin = first_known(
        header.number("MJDREFI") + header.number("MJDREFF", default=0),
        header.number("MJDREF") or math.nan,
        *(moment.written for moment in moments(header, Keys(("DATEREF",), (), ("JDREF",)), GENERAL)),
        -JD_OF_MJD_0 if first > JD_OF_MJD_0 else 0 if first > 10_000 else math.nan,
    )
    return first_known(to_utc(origin + first, header.text("TIMESYS")), start + first, start), step


def _cadence_days(header: Header) -> float:
    rate = 1 / (header.number("FPS") or math.nan) / SECONDS_PER_DAY
    return first_known(*(duration_days(header, key) for key in CADENCE_KEYS if key != "FPS"), rate)
