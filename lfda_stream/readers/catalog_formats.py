"""Reading of a catalogue's useful columns from FITS, VOTable, ECSV, IPAC, SExtractor's ASCII or delimited text."""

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

from lfda_stream.core.arrays import Vector
from lfda_stream.core.errors import InputError
from lfda_stream.core.formats import is_fits_name
from lfda_stream.core.text import decode, excerpt, unreadable
from lfda_stream.instruments import sdss
from lfda_stream.readers import catalog_text
from lfda_stream.readers.catalog_columns import Columns, damaged, no_positions, recognise, unit_in_name
from lfda_stream.readers.catalog_text import read_delimited
from lfda_stream.readers.fits_stream import FitsFile
from lfda_stream.readers.fits_tables import FitsTable, tables_in

_FITS_START = b"SIMPLE"
_ASTROPY_OBJECTS = "--BEGIN-ASTROPY-SERIALIZED-COLUMNS--"  # in the header of a table that holds a SkyCoord
# An IPAC table starts with keywords after backslashes, then headings between bars, then a row without bars.
_IPAC = re.compile(r"(\\.*\n|\n)*(\|.*\n){2,4}[^|\n\d]*\d[^|\n]*(\n|$)")


def read_columns(path: Path, mapping: dict[str, str]) -> Columns:
    """Return a catalogue's useful columns as floats, by their meaning, with ``ra`` and ``dec`` in degrees.

    The format is recognised from the content. `mapping` gives the user's own column name for some meanings.
    """
    if _decompressed(path, len(_FITS_START)) == _FITS_START:
        return _fits_columns(path, mapping)
    text = decode(_decompressed(path), str(path))
    if re.match(r"\s*<", text) and "<VOTABLE" in text[:5000]:
        return _from_tables(path, mapping, lambda: _vo_tables(text))
    lines = text.split("\n")
    if re.match(r"\s*# %ECSV", text):
        return _from_tables(path, mapping, lambda: _ascii_tables(lines, "ecsv"))
    if _IPAC.match(text):
        return _from_tables(path, mapping, lambda: _ascii_tables(lines, "ipac"))
    return read_delimited(path, mapping, lines) if text.strip() else {}


def is_photoobj(path: Path) -> bool:
    """Return whether a catalogue is an SDSS photoObj, judging by its name or its columns."""
    if sdss.is_photoobj_name(path.name):
        return True
    if not is_fits_name(path.name):
        return False
    with FitsFile(path) as file:
        return any(sdss.IDENTIFYING_COLUMNS.issubset(table.upper_names) for table in tables_in(file))


def read_photoobj(path: Path) -> Columns:
    """Return the photoObj columns that object removal needs, under SDSS's names; none for an empty field."""
    with FitsFile(path) as file:
        table = next(iter(tables_in(file)), None)
        if table is None or not table.rows:
            return {}
        names = [name for name in sdss.BAND_COLUMNS + sdss.OTHER_COLUMNS if name in table.upper_names]
        read = zip(names, table.read(map(table.upper_names.index, names)), strict=True)
    columns = {name: values for name, values in read if values.dtype.kind == "f"}
    for name in sdss.BAND_COLUMNS:
        if name not in columns or columns[name].shape[1] != len(sdss.BANDS):
            message = f"{path} is not a photoObj: it has no column {name} with a value for each band. Get a new copy."
            raise InputError(message, "unreadable catalogue")
    return {name: np.where(values > sdss.LOWEST_VALUE, values, np.nan) for name, values in columns.items()}


def _decompressed(path: Path, size: int = -1) -> bytes:
    """Return the content of a plain, gzip or bz2 file, or only its first `size` bytes."""
    try:
        with path.open("rb") as file:
            magic = file.peek(3)
            if magic.startswith(b"\x1f\x8b"):
                return gzip.GzipFile(fileobj=file).read(size)
            return (bz2.BZ2File(file) if magic.startswith(b"BZh") else file).read(size)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        if isinstance(error, OSError) and error.errno:
            raise unreadable(path, error) from error
        raise damaged(path, f"it does not unpack ({error})") from error


def _fits_columns(path: Path, mapping: dict[str, str]) -> Columns:
    """Return the useful columns of all the tables in a FITS file that give positions."""
    with FitsFile(path) as file:
        tables = tables_in(file)
        if any(_ASTROPY_OBJECTS in table.header.cards for table in tables):
            return _from_tables(path, mapping, lambda: [_astropy_table(table) for table in tables])
        parts = [_from_fits(path, table, found) for table in tables if (found := recognise(table.names, mapping))]
    if not parts:
        raise no_positions(path, tables[-1].names if tables else [], mapping)
    return _joined(parts)


def _from_fits(path: Path, table: FitsTable, found: dict[str, int]) -> Columns:
    """Return the columns of a FITS table whose indices `found` gives, by their meaning."""
    columns = {}
    for (meaning, place), cells in zip(found.items(), table.read(found.values()), strict=True):
        first = cells[:, 0]  # MAG_APER, for one, has a value for each aperture
        columns[meaning] = _converted(path, first, meaning, table.names[place], table.unit(place))
    return columns


def _astropy_table(table: FitsTable) -> Any:
    from astropy.table import Table

    return Table.read(io.BytesIO(table.copy()), format="fits", unit_parse_strict="silent")


def _vo_tables(text: str) -> list[Any]:
    """Return the astropy tables of a VOTable document. One whose rows are in another file is refused."""
    from astropy.io import votable

    if re.search(r"<STREAM[^<>]*href", text):
        raise ValueError("its rows are in another file")
    document = votable.parse(io.BytesIO(re.sub(r"^\s*<\?xml[^>]*>", "", text).encode()), verify="ignore")
    return [table.to_table(use_names_over_ids=True) for table in document.iter_tables()]


def _ascii_tables(lines: list[str], form: str) -> list[Any]:
    from astropy.io import ascii

    return [ascii.read(lines, format=form)]


def _from_tables(path: Path, mapping: dict[str, str], read: Callable[[], list[Any]]) -> Columns:
    """Return the useful columns of the astropy tables that `read` returns, and turn its errors into ours."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tables = [_with_plain_positions(table) for table in read()]
    except Exception as error:  # astropy's parsers fail in many ways
        raise damaged(path, str(error).strip().partition("\n")[0][:300]) from error
    parts = [_from_table(path, table, found) for table in tables if (found := recognise(table.colnames, mapping))]
    if not parts:
        raise no_positions(path, tables[-1].colnames if tables else [], mapping)
    return _joined(parts)


def _joined(parts: list[Columns]) -> Columns:
    """Return the columns of several tables joined, with each row's table number from 1 as ``extension``.

    SExtractor writes one table for each detector of a mosaic. A single table gets no such column.
    """
    if len(parts) > 1:
        parts = [part for part in parts if part.keys() == parts[0].keys()]
        for number, part in enumerate(parts, start=1):
            part["extension"] = np.full(len(next(iter(part.values()))), number)
    return {meaning: np.concatenate([part[meaning] for part in parts]) for meaning in parts[0]}


def _with_plain_positions(table: Any) -> Any:
    """Return the table with ICRS ``ra`` and ``dec`` in degrees added, if it has a SkyCoord column."""
    for name in [name for name in table.colnames if hasattr(table[name], "transform_to")][:1]:
        icrs = table[name].icrs
        table["ra"], table["dec"] = icrs.ra.deg, icrs.dec.deg
    return table


def _from_table(path: Path, table: Any, found: dict[str, int]) -> Columns:
    """Return the columns of an astropy table whose indices `found` gives, by their meaning."""
    columns = {}
    for meaning, place in found.items():
        column = table.columns[place]
        values: Any = np.ma.asarray(column)
        while values.ndim > 1:  # such as MAG_APER, with a value for each aperture
            values = values[:, 0]
        plain = values.astype(float).filled(np.nan) if values.dtype.kind in "iuf" else values.astype(str).filled("")
        columns[meaning] = _converted(path, plain, meaning, column.name, str(column.unit or ""))
    return columns


def _converted(path: Path, cells: Vector, meaning: str, name: str, unit: str) -> Vector:
    """Return a column as floats, or raise an `InputError` that names its first bad row."""
    try:
        return catalog_text.convert(cells, meaning, unit or unit_in_name(name))
    except catalog_text.BadCell as bad:
        raise damaged(path, f"row {bad.row + 1} has {excerpt(bad.text)} for {name}") from None
