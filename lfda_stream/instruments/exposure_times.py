"""When an image was exposed, from the many ways in which headers say it."""

import math
import re
from collections.abc import Iterator

from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.instruments.dates import duration_days, first_known, time_of_day
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.instrument import Instrument
from lfda_stream.instruments.known import GENERAL
from lfda_stream.instruments.moments import END, MIDDLE, START, UNNAMED, Moment, moments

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
