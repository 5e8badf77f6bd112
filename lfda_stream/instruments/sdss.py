"""The conventions of SDSS: file names, the camera's layout and the drift scan's clock."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Final, NamedTuple

import numpy as np

from lfda_stream.core.frame import SECONDS_PER_DAY, UNKNOWN, FrameInfo
from lfda_stream.core.site import Site
from lfda_stream.core.urls import child, file_name, folder_of
from lfda_stream.instruments.dates import to_utc
from lfda_stream.instruments.header import Header

BANDS: Final = "ugriz"
SCAN_ORDER: Final = "riuzg"  # a star meets each band two fields after the one before
FIELD_ROWS: Final = 1361  # a frame has 128 more, which the next one repeats
FRAME_SHAPE: Final = (1489, 2048)
REFERENCE_PIXEL: Final = (1025, 745)  # CRPIX1 and CRPIX2 of every frame in the archive
PIXEL_ARCSEC: Final = 0.396
EXPOSURE_S: Final = 53.907456
ROW_TIME_S: Final = 0.026322
CAMCOL_ARCSEC: Final = 25.1 * 60  # from one camera column to the next, towards larger x
APERTURE_M: Final = 2.5
OBSTRUCTION_M: Final = 1.17
SITE: Final = Site(32.7803, -105.8203, 2788)  # Apache Point
RERUN: Final = "301"
IN_TREE: Final = re.compile(r"(?P<root>.*/)frames/(?P<rerun>[^/]+)/[^/]+/[^/]+/", re.DOTALL)  # then run and camcol

_ARCHIVE_KEY = "NMGYIVAR"  # a header without it was made elsewhere, with any reference pixel
_FRAME_NAME = re.compile(r"frame-([ugriz])-(\d{6})-([1-6])-(\d{4})\b", re.IGNORECASE)


class SdssName(NamedTuple):
    """What tells SDSS frames apart, in the order in which they are best read."""

    run: int
    camcol: int
    field: int
    band: str

    @property
    def file_name(self) -> str:
        """The frame's name in the archive."""
        return f"frame-{self.band}-{self.run:06}-{self.camcol}-{self.field:04}.fits.bz2"

    @property
    def photoobj_name(self) -> str:
        """The name of its field's catalogue."""
        return f"photoObj-{self.run:06}-{self.camcol}-{self.field:04}.fits"


def parse_name(name: str) -> SdssName | None:
    """The run, camera column, field and band in a frame's file name."""
    match = _FRAME_NAME.match(name)
    return SdssName(int(match[2]), int(match[3]), int(match[4]), match[1].lower()) if match else None


def place_like(name: SdssName, other: str) -> str:
    """Where a frame lies if it is kept as another is: in its tree or else its folder, and packed in the same way."""
    folder, known = folder_of(other), _FRAME_NAME.match(file_name(other))
    if tree := IN_TREE.fullmatch(folder):
        folder = f"{tree['root']}frames/{tree['rerun']}/{name.run}/{name.camcol}/"
    return child(folder, name.file_name.replace(".fits.bz2", known.string[known.end() :]) if known else name.file_name)


def with_facts(info: FrameInfo, header: Header, tabled: Callable[[str], float]) -> FrameInfo:
    """Add what SDSS says in its own way; nothing for another telescope's image.

    `tabled` gives the first value in a column of the file's last table, or NaN.
    """
    name = _identify(info.source, header, tabled)
    if name is None:
        return info
    calibrated = (header.text("BUNIT").lower() or "nanomaggy").startswith("nanomagg") and header.number("BITPIX") < 0
    facts: dict[str, Any] = name._asdict() | {"aperture_m": APERTURE_M, "obstruction_m": OBSTRUCTION_M}
    if calibrated:
        facts |= {"nanomaggies": True, "zero_point": 22.5}
    info = replace(info, **facts)
    return _with_scan_times(info, header) if math.isfinite(header.number("TAI")) else info


def name_of(info: FrameInfo) -> SdssName | None:
    """Which SDSS frame this is, if any."""
    return SdssName(info.run, info.camcol, info.field, info.band) if info.run >= 0 else None


def cut_origin(header: Header) -> tuple[float, float]:
    """The column and row of the whole frame at which a cut-out starts, by how far its reference pixel has moved."""
    x, y = (whole - header.number(f"CRPIX{axis}", default=whole) for axis, whole in enumerate(REFERENCE_PIXEL, start=1))
    return x, y


def _with_scan_times(info: FrameInfo, header: Header) -> FrameInfo:
    exposure_s = abs(header.number("EXPTIME", default=EXPOSURE_S))
    row_s = header.number("C_OBS") / 1e6 if 0 < header.number("C_OBS") < 1e6 else ROW_TIME_S
    rows = (first_row, first_row) if (first_row := _first_row(info, header)) is not None else (0, FRAME_SHAPE[0] - 1)
    # TAI is the readout of the whole frame's row 0, which ends its exposure.
    start, end = header.number("TAI") + row_s * np.array(rows) - [exposure_s, 0]
    info = replace(info, mjd_start=to_utc(start / SECONDS_PER_DAY, "TAI"), mjd_end=to_utc(end / SECONDS_PER_DAY, "TAI"))
    if first_row is None:
        return info.warned("its pixels are not the SDSS frame's own, so each row was given the whole frame's time")
    return replace(info, row_time_s=row_s)


def _first_row(info: FrameInfo, header: Header) -> float | None:
    """The row of the whole frame that is this image's row 0; None if it was binned or resampled."""
    if info.shape == FRAME_SHAPE or _ARCHIVE_KEY not in header.values:
        return 0
    x, y = cut_origin(header)
    inside = 0 <= x <= FRAME_SHAPE[1] - info.width and 0 <= y <= FRAME_SHAPE[0] - info.height
    rescaled = abs(info.pixel_scale / PIXEL_ARCSEC - 1) > 0.02
    return y if inside and x % 1 == y % 1 == 0 and not rescaled else None


def _identify(source: str, header: Header, tabled: Callable[[str], float]) -> SdssName | None:
    if name := parse_name(source):
        return name
    run, camcol, band = header.integer("RUN") or 0, header.integer("CAMCOL") or 0, header.text("FILTER")
    if not (0 < run < 10**6 and 1 <= camcol <= 6 and band in tuple(BANDS)):
        return None
    # A renamed frame. Its FRAME keyword is the field only in r, so the astrometry table is the better witness.
    field = tabled("FIELD")
    if math.isnan(field):
        field = header.number("FRAME") - 2 * SCAN_ORDER.index(band)
    return SdssName(run, camcol, int(field) if 0 <= field < 10**4 else UNKNOWN, band)
