"""Reading of FITS tables through fitsio, and of the calibration that follows an SDSS frame's image.

cfitsio gives a meaning to brackets, plus signs and URLs in a file's name, decompresses without limit, and trusts a
header. So it never sees a user's file: `FitsFile` checks that, and cfitsio gets an unnamed temporary copy of one table.
"""

import contextlib
import re
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.errors import InputError
from lfda_stream.instruments.header import format_card
from lfda_stream.instruments.sdss import Calibration
from lfda_stream.readers.fits_stream import FitsFile, Hdu, single_extension_file

MAX_COLUMNS: Final = 999  # the FITS standard's limit
_FORMATS = {
    "BINTABLE": re.compile(r"\d{0,9}([LXBIJKAEDCM]|[PQ][LXBIJKAEDCM](\(\d{0,9}\))?)"),
    "TABLE": re.compile(r"[AI]\d{1,4}|[FED]\d{1,4}\.\d\d?"),
}


_SKY_COLUMNS = ["ALLSKY", "XINTERP", "YINTERP"]  # of the sky table in an SDSS frame's file


def tables_in(file: FitsFile) -> list["FitsTable"]:
    """Return the file's binary and ASCII tables in order, without its tile-compressed images."""
    return [FitsTable(file, hdu) for hdu in file.hdus if hdu.header.text("XTENSION") in _FORMATS and not hdu.tiled]


class FitsTable:
    """One binary or ASCII table. Its data are not touched until `read` is called."""

    def __init__(self, file: FitsFile, hdu: Hdu) -> None:
        self.file, self.hdu, self.header = file, hdu, hdu.header
        self.rows = self.header.integer("NAXIS2") or 0
        count = self.header.integer("TFIELDS") or 0
        if not 0 <= count <= MAX_COLUMNS:
            raise file.damaged(hdu.number, f"TFIELDS is {count:,}, and a table has 0 to {MAX_COLUMNS} columns")
        self.names = [self.header.text(f"TTYPE{place + 1}") for place in range(count)]
        self.upper_names = [name.upper() for name in self.names]

    def unit(self, place: int) -> str:
        """Return the unit (TUNITn) of the column with this index in `names`."""
        return self.header.text(f"TUNIT{place + 1}")

    def read(self, places: Iterable[int]) -> list[NDArray[Any]]:
        """Return the columns with these indices, each of shape (rows, values in a cell).

        Numbers are floats, with NaN for null. Anything else becomes text.
        """
        places = list(places)
        if not (self.rows and places):
            return [np.empty((0, 1)) for _ in places]
        with self._opened() as table:
            stored = table.read(columns=[f"C{place}" for place in set(places)])
        return [self._physical_values(stored[f"C{place}"].reshape(self.rows, -1), place) for place in places]

    def copy(self) -> bytes:
        """Return the bytes of a FITS file that holds only this table, with its whole header."""
        return b"".join(single_extension_file(self.header.split(), self.file.read(self.hdu).data))

    def _physical_values(self, values: NDArray[Any], place: int) -> NDArray[Any]:
        """Return a column as floats with TNULL, TSCAL and TZERO applied, or as text if it is not numeric."""
        if not values.size:
            raise self.file.damaged(self.hdu.number, f"the column {self.names[place]} is empty")
        if values.dtype.kind not in "iuf":
            return values.astype(str)
        null, scale, zero = (f"{key}{place + 1}" for key in ("TNULL", "TSCAL", "TZERO"))
        with np.errstate(all="ignore"):
            numbers = values.astype(float)
            if values.dtype.kind != "f":
                numbers[values == self.header.number(null)] = np.nan
            return numbers * self.header.number(scale, default=1) + self.header.number(zero, default=0)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        """Yield fitsio's table for a temporary copy of this one, whose columns are named C0, C1 and so on."""
        import fitsio

        with tempfile.TemporaryFile() as copy:
            copy.writelines(single_extension_file(list(self._layout_cards()), self.file.read(self.hdu).data))
            copy.seek(0)
            try:
                with fitsio.FITS(f"/dev/fd/{copy.fileno()}") as opened:
                    if len(opened) < 2:  # cfitsio refused the layout, and only the widths were not checked before
                        raise ValueError("the columns do not add up to the table's width")
                    yield opened[1]
            except (OSError, ValueError, KeyError, TypeError) as error:
                raise self.file.damaged(self.hdu.number, str(error).partition("\n")[0]) from error

    def _layout_cards(self) -> Iterator[str]:
        """Yield new cards for the table's layout alone, so that no malformed card or unusual name reaches cfitsio."""
        kind, width = self.header.text("XTENSION"), self.header.integer("NAXIS1") or 0
        if not 0 < width * self.rows <= self.hdu.size or width < 0:
            raise self.file.damaged(self.hdu.number, "the table's size is impossible")
        cards: dict[str, Any] = {"XTENSION": kind, "BITPIX": 8, "NAXIS": 2, "NAXIS1": width, "NAXIS2": self.rows}
        cards |= {"PCOUNT": self.hdu.size - width * self.rows, "GCOUNT": 1, "TFIELDS": len(self.names)}
        if "THEAP" in self.header.values:
            cards["THEAP"] = self.header.integer("THEAP") or 0
        for number in range(1, len(self.names) + 1):
            written = self.header.text(f"TFORM{number}")
            if not (form := _FORMATS[kind].match(written)):
                raise self.file.damaged(self.hdu.number, f"TFORM{number} is {written or 'missing'}")
            cards |= {f"TTYPE{number}": f"C{number - 1}", f"TFORM{number}": form[0]}
            if kind == "TABLE":
                cards[f"TBCOL{number}"] = self.header.integer(f"TBCOL{number}") or 0
        return (format_card(key, value) for key, value in cards.items())


def read_calibration(file: FitsFile) -> Calibration | None:
    """Return the calibration vector and sky grid of an SDSS frame's file, or None if the file has another layout."""
    if len(file.hdus) < 3 or file.hdus[1].bitpix != -32 or len(file.hdus[1].axes) != 1:
        return None
    try:
        table = next(
            (table for table in tables_in(file) if table.upper_names == _SKY_COLUMNS and table.rows == 1), None
        )
        if table is None:
            return None
        with np.errstate(all="ignore"):
            sky, sky_x, sky_y = (column[0].astype(np.float32) for column in table.read(range(len(_SKY_COLUMNS))))
        per_count = file.read(file.hdus[1]).view(">f4").astype(np.float32)
        sky_width = int(table.header.text("TDIM1").strip("()").partition(",")[0])
        return Calibration(per_count, sky.reshape(-1, sky_width), sky_x, sky_y)
    except (InputError, ValueError):  # the frame can still be stored, only less compactly
        return None
