"""Reading of catalogues in plain text: CSV, TSV, columns separated by spaces, and SExtractor's ASCII_HEAD.

Numbers and angles are accepted as people type them, with decimal commas, units or sexagesimal parts.
"""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lfda_stream.core.arrays import Vector
from lfda_stream.core.text import excerpt
from lfda_stream.readers.catalog_columns import Columns, damaged, no_positions, recognise, unit_in_name

_EMPTY = re.compile(r"[-.?*_]*|nan|null|none|n/?a|#n/a|\\n", re.IGNORECASE)
_DASHES = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}", "-"))
_WITH_THOUSANDS = re.compile(r"[+-]?\d{1,3}(([,.'\s])\d{3})(\2\d{3})*(?!\2)[,.]\d*")
_SEXAGESIMAL = re.compile(r"([+-]?)\s*(\d+)([^\d.]+)(\d+(?:\.\d*)?)(?:[^\d.]+(\d+(?:\.\d*)?))?[^\d.]*")
_IN_DEGREES = {"h": 15.0, "hour": 15.0, "hours": 15.0, "hourangle": 15.0, "hr": 15.0, "arcsec": 1 / 3600}
_IN_DEGREES |= dict.fromkeys(("rad", "radian", "radians"), 180 / math.pi) | {"mas": 1 / 3.6e6}


_SEXTRACTOR_COLUMN = re.compile(r"#\s*(\d{1,4})\s+([A-Z]\w*)")
_NO_OBJECT = re.compile(r'#|"?(total|sum|mean|average)"?[\t;,|]', re.IGNORECASE)  # a comment or a row of totals
_DELIMITERS = "\t;,| "
_MAX_TITLE_LINES = 2000
_MAX_VALUE_LENGTH = 100  # characters; no one writes a longer angle, and the patterns above would be slow on it


class BadCell(ValueError):
    """The error for a cell that is neither empty nor a value. It holds the cell's row, from 0, and its text."""

    def __init__(self, row: int, text: object) -> None:
        super().__init__(row, text)
        self.row, self.text = row, str(text)


def starts_like_a_number(cell: str) -> bool:
    """Return whether a cell starts like a number, and so is not a title, a unit or a rule of dashes."""
    return bool(re.match(r"[+-]?\s*[.,]?\d", _tidy(cell)))


def convert(cells: Sequence[Any] | Vector, meaning: str, unit: str) -> Vector:
    """Return a column as floats, with NaN for empty cells, and RA and Dec in degrees. A bad cell raises `BadCell`."""
    return _degrees(cells, unit, right_ascension=meaning == "ra") if meaning in ("ra", "dec") else _numbers(cells)


def _numbers(cells: Sequence[Any] | Vector) -> Vector:
    try:
        return np.array(cells, float)
    except ValueError:
        return np.array([_number(row, cell) for row, cell in enumerate(cells)], float)


def _degrees(cells: Sequence[Any] | Vector, unit: str, *, right_ascension: bool) -> Vector:
    """Return a column of decimal or sexagesimal angles in degrees.

    A sexagesimal RA is taken to be in hours, unless a value exceeds 24 or is marked as degrees.
    """
    unit = unit.strip(" []()\"'").lower()
    try:
        return np.array(cells, float) * _IN_DEGREES.get(unit, 1)
    except ValueError:
        pass
    angles, sexagesimal, marked = np.array([_angle(row, cell) for row, cell in enumerate(cells)], float).T
    sexagesimal = sexagesimal.astype(bool)
    hours = right_ascension and not marked.any() and not (angles[sexagesimal] > 24).any()
    return angles * np.where(sexagesimal, 15 if hours else 1, _IN_DEGREES.get(unit, 1))


def _tidy(cell: str) -> str:
    """Return a cell with plain minus signs, and without the ' or ="..." by which spreadsheets keep it as text."""
    return cell.strip().lstrip("='\"").rstrip('"').strip().translate(_DASHES)


def _number(row: int, cell: str) -> float:
    """Return a cell's number, or NaN if it is empty. Decimal commas, digit grouping and some units are allowed."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        text = _tidy(cell)
    if _EMPTY.fullmatch(text):
        return math.nan
    if len(text) > _MAX_VALUE_LENGTH:
        raise BadCell(row, cell)
    if grouped := _WITH_THOUSANDS.fullmatch(text):
        text = text.replace(grouped[2], "")
    try:
        return float(re.sub(r"\s*(°|deg|mag|px)$", "", text).replace(",", ".").replace("D", "E"))
    except ValueError:
        raise BadCell(row, cell) from None


def _angle(row: int, cell: str) -> tuple[float, bool, bool]:
    """Return a cell's angle in its own unit, whether it is sexagesimal, and whether that is marked as degrees."""
    try:
        return _number(row, cell), False, False
    except BadCell:
        text = _tidy(cell).replace(",", ".")
        parts = _SEXAGESIMAL.fullmatch(text) if len(text) <= _MAX_VALUE_LENGTH else None
        if not parts or float(parts[4]) > 60 or float(parts[5] or 0) > 60:
            raise
    size = int(parts[2]) + float(parts[4]) / 60 + float(parts[5] or 0) / 3600
    return -size if parts[1] == "-" else size, True, parts[3].strip() in ("d", "°")


@dataclass(frozen=True)
class _Heading:
    """The line of a text table that names its columns."""

    line: int  # its index, from 0
    names: list[str]
    delimiter: str
    found: dict[str, int]  # the index of each useful column, by its meaning
    open_ended: bool = False  # SExtractor does not say how many values its last column has

    @property
    def positions(self) -> list[int]:
        """The indices of the two position columns: RA and Dec, or x and y."""
        return [place for meaning, place in self.found.items() if meaning in ("ra", "dec", "x", "y")]

    def is_data_row(self, line: str) -> bool:
        """Return whether a line is a row of values, rather than one of titles, units or notes."""
        row = _split(line, self.delimiter)
        given = [row[place] for place in self.positions if place < len(row)]
        return not line.startswith("#") and any(map(starts_like_a_number, given))


def read_delimited(path: Path, mapping: dict[str, str], lines: list[str]) -> Columns:
    """Return the useful columns in the lines of a text table, as floats by their meaning."""
    heading, first = _find_heading(path, mapping, lines)
    between = (_split(line.lstrip("# "), heading.delimiter) for line in lines[heading.line + 1 : first])
    units = next((row for row in between if len(row) >= len(heading.names) and "".join(row).strip("- ")), None)
    line_numbers = []
    texts: list[list[str]] = [[] for _ in heading.found]
    for number, row in _rows(path, heading, lines, first):
        line_numbers.append(number)
        for text, place in zip(texts, heading.found.values(), strict=True):
            text.append(row[place])
    columns = {}
    for text, (meaning, place) in zip(texts, heading.found.items(), strict=True):
        name = heading.names[place].strip()
        try:
            columns[meaning] = convert(text, meaning, unit_in_name(name) or (units[place] if units else ""))
        except BadCell as bad:
            raise damaged(path, f"line {line_numbers[bad.row]} has {excerpt(bad.text)} for {name}") from None
    return columns


def _split(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, respecting double quotes. A space as the delimiter matches any run of whitespace."""
    if '"' not in line:
        return line.split(delimiter.strip(" ") or None)
    try:
        return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _find_heading(path: Path, mapping: dict[str, str], lines: list[str]) -> tuple[_Heading, int]:
    """Return the heading and the index of the first row of values.

    It is the last heading before that row, since a title further up may mention RA and Dec too.
    """
    heading = None
    declared: dict[int, str] = {}
    for at, line in enumerate(lines[:_MAX_TITLE_LINES]):
        if heading and heading.is_data_row(line):
            return heading, at
        if column := _SEXTRACTOR_COLUMN.match(line):
            declared[int(column[1])] = column[2]
            readings = [([declared.get(place + 1, "") for place in range(max(declared))], " ")]
        else:
            readings = [(_split(line.lstrip("# "), delimiter), delimiter) for delimiter in _DELIMITERS]
        for names, delimiter in readings:
            if found := recognise(names, mapping):
                heading = _Heading(at, names, delimiter, found, open_ended=bool(column))
                break
    if heading is None:
        raise no_positions(path, list(declared.values()) or _likely_names(lines), mapping)
    for number, line in enumerate(lines[heading.line + 1 : _MAX_TITLE_LINES], start=heading.line + 2):
        if (
            not line.startswith("#") and len(re.findall(r"(?<!\d)\d+[.,:]\d+", line)) > 1
        ):  # else the table would seem empty
            raise damaged(path, f"the cells of line {number} do not fit the columns that line {heading.line + 1} names")
    return heading, min(len(lines), _MAX_TITLE_LINES)


def _likely_names(lines: list[str]) -> list[str]:
    """Return the cells of the line that most likely names the columns, for an error message."""
    for delimiter in _DELIMITERS:
        for line in lines[:100]:
            if len(names := _split(line, delimiter)) > 1 and not line.startswith("#"):
                return names
    return []


def _rows(path: Path, heading: _Heading, lines: list[str], first: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and cells of each row of values, skipping comments, notes and repeated headings."""
    width, (one, other) = len(heading.names), heading.positions
    for number, line in enumerate(itertools.islice(lines, first, None), start=first + 1):
        row = _split(line, heading.delimiter)
        regular = len(row) == width and row[other].strip() and row[one] != heading.names[one]
        if _NO_OBJECT.match(line) or not (regular or heading.is_data_row(line)):
            continue
        # A decimal comma, or an empty cell between spaces, shifts the cells into the wrong columns.
        too_few = heading.delimiter == " " and len(row) < width
        if too_few or (not heading.open_ended and "".join(row[width:]).strip()):
            raise damaged(path, f"line {number} has {len(row)} cells for {width} columns")
        row += [""] * (width - len(row))
        if not row[other].strip():  # a row without a position, or a closing note such as "25 stars"
            row[one] = ""
        yield number, row
