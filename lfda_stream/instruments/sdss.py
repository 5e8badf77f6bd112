"""The conventions of SDSS: file names, the tree, the drift scan's clock and photoObj catalogues."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.errors import InputError
from lfda_stream.core.frame import SECONDS_PER_DAY, UNKNOWN, FrameInfo
from lfda_stream.instruments.exposure_times import to_utc
from lfda_stream.instruments.header import Header
from lfda_stream.readers.fits_stream import FitsFile, Hdu, is_fits_name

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
RERUN: Final = "301"

_ARCHIVE_KEY = "NMGYIVAR"  # a header without it was made elsewhere, with any reference pixel
_FRAME_NAME = re.compile(r"frame-([ugriz])-(\d{6})-([1-6])-(\d{4})\b", re.IGNORECASE)
_PHOTOOBJ_NAME = re.compile(r"photoObj-\d{6}-[1-6]-\d{4}\.fit", re.IGNORECASE)
_FORMAT = re.compile(r"(\d*)([LXBIJKAEDCMPQ]).*")
_NUMBER_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_OTHER_BITS = {"X": 1, "L": 8, "A": 8, "C": 64, "M": 128, "P": 64, "Q": 128}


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


def is_photoobj_name(name: str) -> bool:
    """Whether a file is named like a field's catalogue."""
    return bool(_PHOTOOBJ_NAME.match(name))


def is_photoobj(path: Path) -> bool:
    """Whether a catalogue is a photoObj, by its name or by its columns."""
    if is_photoobj_name(path.name) or not is_fits_name(path.name):
        return is_photoobj_name(path.name)
    with FitsFile(path) as file:
        return any({"ROWC", "COLC", "PETROTH90"} <= {*map(str.upper, hdu.header.values.values())} for hdu in file.hdus)


def with_facts(info: FrameInfo, file: FitsFile, header: Header) -> FrameInfo:
    """Add what SDSS says in its own way; nothing for another telescope's image."""
    name = _identify(file, header)
    if name is None:
        return info
    calibrated = (header.text("BUNIT").lower() or "nanomaggy").startswith("nanomagg") and header.number("BITPIX") < 0
    facts: dict[str, Any] = name._asdict() | {"aperture_m": APERTURE_M, "obstruction_m": OBSTRUCTION_M}
    if calibrated:
        facts |= {"nanomaggies": True, "zero_point": 22.5}
    info = replace(info, **facts)
    return _with_scan_times(info, header) if math.isfinite(header.number("TAI")) else info


def cut_origin(header: Header) -> tuple[float, float]:
    """The column and row of the whole frame at which a cut-out starts, by how far its reference pixel has moved."""
    x, y = (whole - header.number(f"CRPIX{axis}", default=whole) for axis, whole in enumerate(REFERENCE_PIXEL, start=1))
    return x, y


def find_photoobj(frame: Path, name: SdssName, folder: Path | None) -> Path | None:
    """A field's catalogue: in `folder`, beside the frame, in the frame's tree or under $BOSS_PHOTOOBJ."""
    for place in _photoobj_folders(frame, Path(str(name.run), str(name.camcol)), folder):
        for ending in ("", ".gz", ".bz2"):
            if os.path.lexists(path := place / (name.photoobj_name + ending)):
                return path
    return None


def number_columns(file: FitsFile, hdu: Hdu) -> dict[str, NDArray[Any]]:
    """The numeric columns of a binary table, as stored, each with a row's values along its second axis.

    astropy takes twenty times as long over the 139 columns of a photoObj.
    """
    header = hdu.header
    width, height = header.integer("NAXIS1") or 0, header.integer("NAXIS2") or 0
    if not 0 <= width * height <= hdu.size or min(width, height) < 0:
        raise file.damaged(hdu.number, "the table's size is impossible")
    rows = file.read(hdu)[: width * height].reshape(height, width)
    columns, start = {}, 0
    for number in range(1, (header.integer("TFIELDS") or 0) + 1):
        if not (form := _FORMAT.fullmatch(header.text(f"TFORM{number}"))):
            raise file.damaged(hdu.number, f"TFORM{number} is {header.text(f'TFORM{number}') or 'missing'}")
        dtype = _NUMBER_TYPES.get(form[2])
        end = start + -(-int(form[1] or 1) * (8 * np.dtype(dtype).itemsize if dtype else _OTHER_BITS[form[2]]) // 8)
        if dtype and start < end <= width:
            columns[header.text(f"TTYPE{number}").upper()] = rows[:, start:end].view(dtype)
        start = end
    if start != width:
        raise file.damaged(hdu.number, "the columns do not add up to the table's width")
    return columns


def read_photoobj(path: Path) -> dict[str, NDArray[Any]]:
    """The columns that object removal needs; none for an empty field."""
    with FitsFile(path) as file:
        tables = [hdu for hdu in file.hdus if hdu.header.text("XTENSION") == "BINTABLE"]
        if not tables or not tables[0].header.integer("NAXIS2"):
            return {}
        columns = number_columns(file, tables[0])
    per_band = ("COLC", "ROWC", "PSFMAG", "PETROTH90")
    if lacking := [name for name in per_band if name not in columns or columns[name].shape[1] != len(BANDS)]:
        message = f"{path} is not a photoObj: it has no column {lacking[0]} with a value for each band. Get a new copy."
        raise InputError(message, "unreadable catalogue")
    wanted = [name for name in (*per_band, "NOBSERVE", "NDETECT", "RA", "DEC") if name in columns]
    with np.errstate(all="ignore"):
        return {name: np.where(columns[name] > -9000, columns[name], np.nan).astype(float) for name in wanted}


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


def _identify(file: FitsFile, header: Header) -> SdssName | None:
    if name := parse_name(Path(file.path).name):
        return name
    run, camcol, band = header.integer("RUN") or 0, header.integer("CAMCOL") or 0, header.text("FILTER")
    if not (0 < run < 10**6 and 1 <= camcol <= 6 and band in tuple(BANDS)):
        return None
    # A renamed frame. Its FRAME keyword is the field only in r, so the astrometry table is the better witness.
    tables = [hdu for hdu in file.hdus if hdu.header.text("XTENSION") == "BINTABLE" and not hdu.tiled]
    fields = number_columns(file, tables[-1]).get("FIELD") if tables else None
    field = (
        float(fields[0, 0])
        if fields is not None and fields.size
        else header.number("FRAME") - 2 * SCAN_ORDER.index(band)
    )
    return SdssName(run, camcol, int(field) if 0 <= field < 10**4 else UNKNOWN, band)


def _photoobj_folders(frame: Path, branch: Path, folder: Path | None) -> Iterator[Path]:
    if folder:
        yield from (folder, folder / RERUN / branch, folder / branch)
    for place in dict.fromkeys((frame.parent, frame.resolve().parent)):
        yield place
        if len(place.parents) > 3 and place.parents[2].name == "frames":  # ROOT/frames/RERUN/RUN/CAMCOL
            yield place.parents[3] / place.parents[1].name / branch
    if root := os.environ.get("BOSS_PHOTOOBJ"):
        yield from (Path(root, RERUN, branch), Path(root))
