"""When each plane of a time cube was exposed."""

import math
from typing import Final

from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.instruments.dates import AHEAD_OF_TAI_S, JD_OF_MJD_0, duration_days, first_known, to_utc, unit_days
from lfda_stream.instruments.exposure_times import Exposure
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.known import GENERAL
from lfda_stream.instruments.moments import Keys, moments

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
