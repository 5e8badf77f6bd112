"""The start and end of an exposure, or of each plane of a time cube, from the many ways in which headers give them.

Times are MJDs and durations are in days, with NaN for what is unknown.
"""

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

_SCALE_WORD = re.compile(r"\b(UTC?|TAI|TT|TDB)\b")
_UT_KEY = re.compile(r"^UT|UTC$")

_EXPOSURE_KEYS = ("EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "EXP-TIME", "ITIME", "INTTIME", "EXPOSED")
_TOTAL_KEYS = ("TELAPSE", "TOTALEXP", "LIVETIME")  # a stack's total, with or without its pauses
_COUNT_KEYS = ("STACKCNT", "NCOMBINE", "NINPUTS", "NCOADDS", "SNAPSHOT", "NDRIZIM")
_LIVE = re.compile(r"live|dead.?time|on.source|effective", re.IGNORECASE)
_READOUT_DAYS = 120 / SECONDS_PER_DAY  # an end stated up to this much too late may include the readout
_CLOCK_ERROR_DAYS = 3 / SECONDS_PER_DAY

CADENCE_KEYS: Final = ("CADENCE", "KCT", "FRAMETIM", "TIMEDEL", "FPS")


class Keys(NamedTuple):
    """The keywords that may give one moment of an exposure: as a date, as a time of day, and as an MJD or JD."""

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
UNSPECIFIED: Final = _keys("", "", "MJD JD JULDATE")  # these may mean any moment of the exposure


class Timestamp(NamedTuple):
    """A time as one header keyword gives it."""

    key: str = ""
    written: float = math.nan  # the MJD on its own time scale
    scale: str = ""  # such as UTC or TAI
    rounding: float = 0.0  # the unit of its last digit, in days

    @property
    def utc(self) -> float:
        """The MJD in UTC."""
        return dates.to_utc(self.written, self.scale)


def timestamps(header: Header, keys: Keys, instrument: Instrument) -> list[Timestamp]:
    """Return every timestamp that these keywords give, the most reliable first. A date needs a time of day to count."""
    stated = (stamp for stamp in _written_timestamps(header, keys) if math.isfinite(stamp.utc))
    return [stamp._replace(scale=_scale(header, stamp.key, instrument)) for stamp in stated]


def _written_timestamps(header: Header, keys: Keys) -> Iterator[Timestamp]:
    """Yield timestamps without their time scales: ISO dates, then day numbers, then older forms of date.

    The older forms come last because their century, or their order of day and month, is ambiguous.
    """
    clock_key = next((key for key in keys.clocks if math.isfinite(dates.time_of_day(header, key))), "")
    clock = dates.time_of_day(header, clock_key)
    texts = {key: header.text(key).upper() for key in (*keys.dates, *keys.clocks) if key in header.values}
    iso = [key for key, text in texts.items() if re.match(r"\d{4}\D", text)]
    for key in iso:
        has_clock = math.isfinite(dates.parse_date(texts[key], math.nan))
        yield _dated(header, key if has_clock else clock_key, dates.parse_date(texts[key], clock))
    for key in keys.numbers:
        decimals = re.fullmatch(r"\d+\.(\d*)", header.text(key))
        yield Timestamp(key, dates.day_number(header, key), rounding=10.0 ** -len(decimals[1]) if decimals else 0)
    for key in (key for key in texts if key not in iso):
        yield Timestamp(key, dates.old_date(header, texts[key], clock), rounding=math.inf)


def _dated(header: Header, key: str, mjd: float) -> Timestamp:
    has_seconds = header.text(key).count(":") >= 2
    return Timestamp(key, mjd, rounding=(1 if has_seconds else 60) / SECONDS_PER_DAY)


def _scale(header: Header, key: str, instrument: Instrument) -> str:
    """Return a keyword's time scale. Its own name or comment takes precedence over TIMESYS."""
    if key in instrument.utc_keys or _UT_KEY.search(key):
        return "UTC"
    named = {"UTC" if word == "UT" else word for word in _SCALE_WORD.findall(header.comments.get(key, ""))}
    return named.pop() if len(named) == 1 else header.text("TIMESYS") or instrument.time_scale


class Exposure:
    """The times of an image's exposure, from its header.

    `start` and `end` are UTC MJDs that enclose all of the exposure. `length` is the stated exposure time, and `total`
    is that of all the frames of a stack, both in days. Each is NaN if the header does not give it.
    """

    def __init__(self, header: Header, instrument: Instrument = GENERAL) -> None:
        self.header, self.instrument = header, instrument
        self.starts, self.middles, self.ends = (timestamps(header, keys, instrument) for keys in (START, MIDDLE, END))
        self.middle, self.stated_end = (each[0].utc if each else math.nan for each in (self.middles, self.ends))
        video = header.number("NFRAMES") / (header.number("FPS") or math.nan) / SECONDS_PER_DAY
        self.length = first_known(*(duration_days(header, key) for key in _EXPOSURE_KEYS), abs(video))
        self.total = self._total()
        self.is_stack = any(header.number(key) > 1 for key in _COUNT_KEYS) or self.total > 1.5 * self.length
        self.starts = self._corrected_starts(self.starts)
        self.start = self._start()
        self.end = self._end()

    def _total(self) -> float:
        """Return the total exposure time in days.

        If a capture program counts the frames of a stack and gives no sum, its exposure time is that of one frame.
        """
        totals = [days for key in _TOTAL_KEYS if (days := duration_days(self.header, key)) > 0]
        totals = totals or [self.length * max(self.header.number("STACKCNT", default=1), 1)]
        return max(*totals, self.length)  # `max` ignores a NaN that comes last

    def _corrected_starts(self, starts: list[Timestamp]) -> list[Timestamp]:
        """Return the starts with two pipelines' quirks corrected, the most reliable first.

        Rubin's pipeline sets TIMESYS for the mid-exposure time that it adds, but leaves the camera's start in UTC.
        """
        expected = self.middle - self.total / 2
        starts = [
            start._replace(scale="UTC")
            if abs(start.written - expected) < abs(start.utc - expected) < _READOUT_DAYS
            else start
            for start in starts
        ]
        # In Siril's stacks, DATE-OBS is that of the frame on which the others were aligned.
        return sorted(starts, key=lambda start: start.key != "EXPSTART") if self.is_stack else starts

    def _start(self) -> float:
        """Return the UTC MJD of the start: as stated, or else from the middle, an unspecified time or the end."""
        unnamed = (stamp.utc for stamp in timestamps(self.header, UNSPECIFIED, self.instrument))
        stated = (start.utc for start in self.starts)
        return first_known(*stated, self.middle - self.total / 2, *unnamed, self.stated_end - self.total)

    def _end(self) -> float:
        """Return the UTC MJD of the end: the start plus the exposure time, or a stated end that is clearly later."""
        least, stated = self.start + self.total, self._stated_end_like_start()
        if math.isnan(self.total):
            clock = first_known(*(time_of_day(self.header, key) for key in END.clocks))  # perhaps past midnight
            return stated if stated >= self.start else self.start + (clock - self.start) % 1
        if self.is_stack:
            stated = first_known(stated, 2 * self.middle - self.start)
        return stated if stated > least + (0 if self._has_pauses() else _READOUT_DAYS) else least

    def _stated_end_like_start(self) -> float:
        """Return the UTC MJD of the stated end. If the start proved to be in UTC despite TIMESYS, so is the end."""
        in_utc = self.starts and self.ends and self.starts[0].scale == "UTC"
        return self.ends[0].written if in_utc and self.ends[0].scale == self.header.text("TIMESYS") else self.stated_end

    def _has_pauses(self) -> bool:
        """Return whether the exposure time leaves out pauses, as that of a stack or a live time does."""
        comments = " ".join(self.header.comments.get(key, "") for key in _EXPOSURE_KEYS)
        return (
            self.is_stack or self.instrument.live_time or "DEADC" in self.header.values or bool(_LIVE.search(comments))
        )

    def warnings(self) -> Iterator[str]:
        """Yield what a user should know before trusting these times."""
        if math.isnan(self.start) and "DATE-LOC" in self.header.values:
            yield "its only time, DATE-LOC, is in an unknown zone and was not used"
        if self.is_stack and math.isfinite(self.end) and not (self.ends or self.middles):
            yield "it is a stack whose header gives no end, so its light may come from outside the times given"
        if self.starts and (others := list(self._conflicting_keys())):
            used = self.starts[0].key
            yield f"its time by {used} disagrees with {' and '.join(others)}; {used} was used"

    def _conflicting_keys(self) -> Iterator[str]:
        """Yield the keywords whose times disagree with the adopted ones by more than rounding and clock error."""

        def outside(stamp: Timestamp, earliest: float, latest: float) -> bool:
            slack = _CLOCK_ERROR_DAYS + max(stamp.rounding, min(self.starts[0].rounding, _READOUT_DAYS))
            return stamp.utc < earliest - slack or stamp.utc > latest + slack

        middle, last = (self.start + self.end) / 2, max(self.end, self._stated_end_like_start())
        for stamp in self.starts[1:]:
            may_be_later = self.is_stack or not outside(stamp, middle, middle)  # many write the middle as MJD-OBS
            if outside(stamp, self.start, last if may_be_later and math.isfinite(last) else self.start):
                yield stamp.key
        earliest, latest = (self.start, last) if self.is_stack else (middle, (self.start + last) / 2)
        yield from (stamp.key for stamp in self.middles[:1] if outside(stamp, earliest, latest))
        if self._stated_end_like_start() < self.end - _CLOCK_ERROR_DAYS - (self.ends[0].rounding if self.ends else 0):
            yield self.ends[0].key


def superseded_keys(extension: Header) -> list[str]:
    """Return the keywords that an extension must not inherit: all times, if it gives its own start."""
    dated = timestamps(extension, START, GENERAL)
    return [key for group in (START, MIDDLE, END) for keys in group for key in keys] if dated else []


def is_time_axis(header: Header, axis: int) -> bool:
    """Return whether the CTYPE of this FITS axis says that it is time."""
    return header.text(f"CTYPE{axis}").upper() in {"TIME", "UTC", "MJD", "JD", *AHEAD_OF_TAI_S}


def plane_window(cube: Exposure, axis: int, plane: int, count: int) -> tuple[float, float]:
    """Return the UTC MJDs of the start and end of one of the `count` planes along a cube's FITS `axis`.

    Without a cadence, the planes are spread evenly up to the stated end, or else follow each other without a pause.
    """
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
    """Return the first plane's start as a UTC MJD and the step in days, from the WCS of a time axis.

    `start` and `step` are the values to fall back on.
    """
    kind = header.text(f"CTYPE{axis}").upper()
    unit = unit_days(header.text(f"CUNIT{axis}", "TIMEUNIT") or ("d" if kind in ("MJD", "JD") else "s"))
    step = first_known(header.number(f"CD{axis}_{axis}", f"CDELT{axis}") * unit, step)
    first = header.number(f"CRVAL{axis}", default=0) * unit + (1 - header.number(f"CRPIX{axis}", default=1)) * step
    origin = first_known(
        header.number("MJDREFI") + header.number("MJDREFF", default=0),
        header.number("MJDREF") or math.nan,
        *(stamp.written for stamp in timestamps(header, Keys(("DATEREF",), (), ("JDREF",)), GENERAL)),
        -JD_OF_MJD_0 if first > JD_OF_MJD_0 else 0 if first > 10_000 else math.nan,
    )
    return first_known(to_utc(origin + first, header.text("TIMESYS")), start + first, start), step


def _cadence_days(header: Header) -> float:
    """Return the time from one plane to the next in days, from a cadence or a frame rate, or NaN."""
    rate = 1 / (header.number("FPS") or math.nan) / SECONDS_PER_DAY
    return first_known(*(duration_days(header, key) for key in CADENCE_KEYS if key != "FPS"), rate)
