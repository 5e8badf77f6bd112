"""Writing rows as CSV, ECSV, FITS or DS9 regions."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final, TextIO

import numpy as np

from lfda_stream.core import atomic
from lfda_stream.core.errors import InputError, displayed
from lfda_stream.core.frame import UNKNOWN
from lfda_stream.results.own_files import CHECKSUM_CARD, REGIONS_HEADING, with_checksum
from lfda_stream.results.table_columns import Column, Row

if TYPE_CHECKING:
    from astropy.table import Table

_FORMULA: Final = re.compile(r"\s*[=+@-]|[\t\r]")
_BLANKS: Final = {str: "", int: UNKNOWN, float: np.nan}


def check_target(path: Path, *, regions: bool = True) -> None:
    """Raise an `InputError` if a table could not be written at `path`. `regions` allows a ``.reg`` file."""
    known = [suffix for suffix in _WRITERS if regions or suffix != ".reg"]
    if path.suffix.lower() not in known:
        raise InputError(f"The extension of {path} picks the table's format. End it in one of: {', '.join(known)}.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file for the table.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic.staging(path.parent, "probe"):
            atomic.sweep(path.parent)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another folder.") from error


def write_table(path: Path, columns: list[Column], rows: Iterable[Row]) -> None:
    """Write the format that the extension names. An interrupted write leaves the old file."""
    with atomic.replacing(path.resolve()) as scratch:
        _WRITERS[path.suffix.lower()](scratch, columns, rows)


def write_csv(file: TextIO, columns: list[Column], rows: Iterable[Row]) -> None:
    """Stream rows as CSV."""
    file.write(csv_heading(columns))
    file.writelines(csv_line(columns, row) for row in rows)


def csv_heading(columns: list[Column]) -> str:
    """Return the first line of a CSV."""
    return _csv_text(column.name for column in columns)


def csv_line(columns: list[Column], row: Row) -> str:
    """Return a row as a line of CSV. Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    return _csv_text(_csv_cell(row[column.name], column) for column in columns)


def _csv_text(cells: Iterable[str]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def to_astropy(columns: list[Column], rows: Iterable[Row]) -> "Table":
    """Return the rows as a table with units, and with unknown values masked."""
    from astropy.table import MaskedColumn, Table

    cells = [tuple(row[column.name] for column in columns) for row in rows]
    table = Table()
    for place, column in enumerate(columns):
        blank, values = _BLANKS[column.kind], [row[place] for row in cells]
        table[column.name] = MaskedColumn(
            np.array([blank if value is None else value for value in values], column.kind),
            mask=[value is None for value in values],
            unit=column.unit or None,
            fill_value=blank,
            format=column.format or None,
        )
    return table


def _csv_cell(value: Any, column: Column) -> str:
    if isinstance(value, str):
        value = displayed(value)  # it may go to a terminal, and readers take some of these marks for a line's end
        return f"'{value}" if _FORMULA.match(value) else value
    return "" if value is None else format(value, column.format)


def _write_csv_file(path: Path, columns: list[Column], rows: Iterable[Row]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        write_csv(file, columns, rows)


def _write_ecsv(path: Path, columns: list[Column], rows: Iterable[Row]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        to_astropy(columns, _with_text(rows, _on_one_line)).write(file, format="ascii.ecsv")


def _on_one_line(text: str) -> str:
    return displayed(text).replace("\n", "\\n")


def _in_ascii(text: str) -> str:
    """Return text in printable ASCII, which is all that FITS allows, with escapes for the rest."""
    return re.sub(r"[^ -~]", lambda match: ascii(match[0])[1:-1], text)


def _with_text(rows: Iterable[Row], change: Callable[[str], str]) -> Iterable[Row]:
    return ({name: change(value) if isinstance(value, str) else value for name, value in row.items()} for row in rows)


def _write_fits(path: Path, columns: list[Column], rows: Iterable[Row]) -> None:
    """Write the rows as a FITS binary table, with the checksum that marks the file as ours."""
    from astropy.io import fits

    table = to_astropy(columns, _with_text(rows, _in_ascii))
    for column in table.itercols():
        column.format = None  # FITS has no words for some of them
    content = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(header=fits.Header([CHECKSUM_CARD])), fits.table_to_hdu(table)]).writeto(content)
    path.write_bytes(with_checksum(content.getvalue()))


def _write_regions(path: Path, _: list[Column], rows: Iterable[Row]) -> None:
    """Write the trails as DS9 lines: on the sky, or in pixels counted from 1 where there is no WCS.

    The lines follow each row's ``course``, so an arc is several lines with one tag.
    """
    with path.open("w", encoding="ascii") as file:
        file.write(REGIONS_HEADING)
        current = ""
        for row in rows:
            if np.isfinite(row["course"]).all():
                system, points = "icrs", [f"{ra:.7f},{dec:.7f}" for _, _, ra, dec in row["course"]]
            else:
                system, points = "image", [f"{x + 1:.2f},{y + 1:.2f}" for x, y, _, _ in row["course"]]
            if system != current:
                file.write(f"{system}\n")
                current = system
            color = "red" if row["rejected_by"] else "green"
            for place, (start, end) in enumerate(itertools.pairwise(points)):
                label = f"text={{{row['trail_id']}}} " if place == (len(points) - 1) // 2 else ""
                file.write(f"line({start},{end}) # line=0 0 color={color} {label}tag={{{row['frame_id']}}}\n")


_WRITERS: Final[dict[str, Callable[[Path, list[Column], Iterable[Row]], None]]] = {
    ".csv": _write_csv_file,
    ".ecsv": _write_ecsv,
    ".fits": _write_fits,
    ".reg": _write_regions,
}
