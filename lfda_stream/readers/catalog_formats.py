"""The useful columns of a catalogue in FITS, VOTable, ECSV, IPAC, SExtractor's ASCII, or delimited text."""

import bz2
import gzip
import io
import re
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lfda_stream.core.text import decode, unreadable
from lfda_stream.readers import catalog_cells
from lfda_stream.readers.catalog_columns import Columns, damaged, no_positions, recognise, unit_in_name
from lfda_stream.readers.catalog_text import read_delimited
from lfda_stream.readers.fits_stream import FitsFile

# Keywords after a backslash, headings between bars, and then a row without any.
_IPAC = re.compile(r"(\\.*\n|\n)*(\|.*\n){2,4}[^|\n]*\d[^|\n]*(\n|$)")


def read_columns(path: Path, mapping: dict[str, str]) -> Columns:
    """Columns of floats, named by their meaning; `ra` and `dec` are degrees. The content tells the format."""
    data = _unpacked(path)
    if data.startswith(b"SIMPLE"):
        with FitsFile(path):  # it names damage better than astropy does
            return _from_tables(path, mapping, lambda: _fits_tables(data))
    text = decode(data, str(path))
    if re.match(r"\s*<", text) and "<VOTABLE" in text[:5000]:
        return _from_tables(path, mapping, lambda: _vo_tables(text))
    lines = text.split("\n")
    if re.match(r"\s*# %ECSV", text):
        return _from_tables(path, mapping, lambda: _ascii_tables(lines, "ecsv"))
    if _IPAC.match(text):
        return _from_tables(path, mapping, lambda: _ascii_tables(lines, "ipac"))
    return read_delimited(path, mapping, lines) if text.strip() else {}


def _unpacked(path: Path) -> bytes:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from error
    try:
        return (
            gzip.decompress(data) if data[:2] == b"\x1f\x8b" else bz2.decompress(data) if data[:3] == b"BZh" else data
        )
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise damaged(path, f"it does not unpack ({error})") from error


def _fits_tables(data: bytes) -> list[Any]:
    from astropy.io import fits
    from astropy.table import Table

    with fits.open(io.BytesIO(data)) as hdus:
        return [Table.read(hdu, unit_parse_strict="silent") for hdu in hdus if hasattr(hdu, "columns")]


def _vo_tables(text: str) -> list[Any]:
    from astropy.io import votable

    if re.search(r"<STREAM[^>]*href", text):
        raise ValueError("its rows are in another file")
    document = votable.parse(io.BytesIO(re.sub(r"^\s*<\?xml[^>]*>", "", text).encode()), verify="ignore")
    return [table.to_table(use_names_over_ids=True) for table in document.iter_tables()]


def _ascii_tables(lines: list[str], form: str) -> list[Any]:
    from astropy.io import ascii

    return [ascii.read(lines, format=form)]


def _from_tables(path: Path, mapping: dict[str, str], read: Callable[[], list[Any]]) -> Columns:
    try:
        with warnings.catch_warnings(action="ignore"):
            tables = [_with_plain_positions(table) for table in read()]
    except Exception as error:  # astropy's parsers fail in many ways
        raise damaged(path, str(error).strip().partition("\n")[0]) from error
    parts = [_from_table(path, table, found) for table in tables if (found := recognise(table.colnames, mapping))]
    if not parts:
        raise no_positions(path, tables[-1].colnames if tables else [], mapping)
    if len(parts) > 1:  # SExtractor writes a table for each detector of a mosaic
        parts = [part for part in parts if part.keys() == parts[0].keys()]
        for number, part in enumerate(parts, start=1):
            part["extension"] = np.full(len(next(iter(part.values()))), number)
    return {meaning: np.concatenate([part[meaning] for part in parts]) for meaning in parts[0]}


def _with_plain_positions(table: Any) -> Any:
    """astropy saves a SkyCoord as one column, in any system."""
    for name in [name for name in table.colnames if hasattr(table[name], "transform_to")][:1]:
        icrs = table[name].icrs
        table["ra"], table["dec"] = icrs.ra.deg, icrs.dec.deg
    return table


def _from_table(path: Path, table: Any, found: dict[str, int]) -> Columns:
    columns = {}
    for meaning, place in found.items():
        column = table.columns[place]
        values: Any = np.ma.asarray(column)
        while values.ndim > 1:  # such as MAG_APER, with a value for each aperture
            values = values[:, 0]
        plain = values.astype(float).filled(np.nan) if values.dtype.kind in "iuf" else values.astype(str).filled("")
        try:
            columns[meaning] = catalog_cells.convert(plain, meaning, str(column.unit or unit_in_name(column.name)))
        except catalog_cells.BadCell as bad:
            raise damaged(path, f"row {bad.row + 1} has {bad.text!r} for {column.name}") from None
    return columns
