"""Telling the FITS files that lfda-stream wrote, and so may replace, from those of the user."""

import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Final

from lfda_stream.core.errors import InputError
from lfda_stream.readers.fits_stream import FitsFile
from lfda_stream.readers.fits_tables import tables_in

# A file's checksum stands in this card. A user's tools may copy the card, but it will not fit their file.
CHECKSUM_CARD: Final = ("LFDASEAL", "00000000", "CRC-32 as lfda-stream wrote this file")
_CHECKSUM: Final = re.compile(rb"LFDASEAL= '([0-9a-f]{8})'")
_HEAD_BYTES: Final = 2880
_FITS_STARTS: Final = (b"SIMPLE", b"BZh", b"\x1f\x8b")

# Release 1.0 wrote no checksum. Its masks are known by their cards, and its tables by their columns.
_FIRST_MASK_CARDS: Final = {"SOURCE", "FRAMEID", "SRCHDU", "SRCPLANE", "NTRAILS"}
_FIRST_TRAILS: Final = (
    "trail_id frame_id source hdu run camcol field band x1 y1 x2 y2 ra1 dec1 ra2 dec2 mjd_start mjd_end length_px "
    "fwhm_px snr flux mag_per_arcsec found_by flags event_id kind distance_km distance_err_km distance_min_km "
    "fit_chi2 blink_period_px plane rejected_by"
)
_FIRST_TABLES: Final = {
    _FIRST_TRAILS,
    f"{_FIRST_TRAILS} verdict",
    "frame_id source hdu run camcol field band plane outcome reason trails mjd_start mjd_end ra dec noise seeing_px "
    "seeing_arcsec height width unmasked_px unmasked_deg2 mask_kind flags path",
    "source run camcol field band event_ids",
    "fwhm_px length_px peak mag_per_arcsec injected recovered share low high",
}


def with_checksum(content: bytes) -> bytes:
    """Return a FITS file that has `CHECKSUM_CARD` in its first block, with the checksum filled in."""
    return _set_checksum(content, f"{zlib.crc32(content):08x}")


def refuse_to_replace_user_files(paths: Iterable[Path], *, also: str = "") -> None:
    """Raise an `InputError` if any of these files is FITS that lfda-stream did not write.

    `also` says, for the message, what else --overwrite would do.
    """
    if foreign := [path for path in paths if _is_user_fits(path)]:
        others = f" (nor did it {len(foreign) - 1:,} more there)" if len(foreign) > 1 else ""
        remedy = f"Give -o another name, or add --overwrite to replace it{f', which {also}' if also else ''}."
        message = f"{foreign[0]} would be lost: lfda-stream did not write it as it is{others}. {remedy}"
        raise InputError(message, "would replace a file")


def _is_user_fits(path: Path) -> bool:
    """Return whether a path is a FITS file that lfda-stream did not write, or that has been changed since."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head or not (path.suffix.lower() == ".fits" or head.startswith(_FITS_STARTS)):
        return False
    if checksum := _CHECKSUM.search(head):
        return f"{zlib.crc32(_set_checksum(path.read_bytes(), CHECKSUM_CARD[1])):08x}" != checksum[1].decode()
    return not _is_of_first_release(path)


def _set_checksum(content: bytes, checksum: str) -> bytes:
    return _CHECKSUM.sub(f"LFDASEAL= '{checksum}'".encode(), content, count=1)


def _is_of_first_release(path: Path) -> bool:
    """Return whether a FITS file is a mask or a table as release 1.0 wrote them."""
    try:
        with FitsFile(path) as file:
            primary, tables = file.hdus[0], tables_in(file)
    except InputError:
        return False
    if CHECKSUM_CARD[0] in primary.header.values:
        return False
    if len(file.hdus) == 1:
        return primary.bitpix == 8 and primary.header.values.keys() >= _FIRST_MASK_CARDS
    return len(file.hdus) == 2 and not primary.size and any(" ".join(table.names) in _FIRST_TABLES for table in tables)
