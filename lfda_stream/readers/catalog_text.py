"""Catalogues in plain text: CSV, TSV, columns apart by spaces, and SExtractor's ASCII_HEAD."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from lfda_stream.readers import catalog_cells
from lfda_stream.readers.catalog_columns import Columns, damaged, no_positions, recognise, unit_in_name

_SEXTRACTOR_COLUMN = re.compile(r"#\s*(\d{1,4})\s+([A-Z]\w*)")
_NO_OBJECT = re.compile(r'#|"?(total|sum|mean|average)"?[\t;,|]', re.IGNORECASE)  # a comment, or a sum
_DELIMITERS = "\t;,| "
_MAX_TITLE_LINES = 2000


@dataclass(frozen=True)
class _Heading:
    """The line that names the columns."""

    line: int
    names: list[str]
    delimiter: str
    found: dict[str, int]
    open_ended: bool = False  # SExtractor does not say how many values its last column has

    @property
    def positions(self) -> list[int]:
        return [place for meaning, place in self.found.items() if meaning in ("ra", "dec", "x", "y")]

    def heads(self, line: str) -> bool:
        """Whether a line is a row of values, not one of titles, units or notes."""
        row = _split(line, self.delimiter)
        given = [row[place] for place in self.positions if place < len(row)]
        return not line.startswith("#") and any(map(catalog_cells.starts_like_a_number, given))


def read_delimited(path: Path, mapping: dict[str, str], lines: list[str]) -> Columns:
    """The useful columns in the lines of a text file."""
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
            columns[meaning] = catalog_cells.convert(
                text, meaning, unit_in_name(name) or (units[place] if units else "")
            )
        except catalog_cells.BadCell as bad:
            raise damaged(path, f"line {line_numbers[bad.row]} has {bad.text!r} for {name}") from None
    return columns


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(delimiter.strip(" ") or None)
    try:
        return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _find_heading(path: Path, mapping: dict[str, str], lines: list[str]) -> tuple[_Heading, int]:
    """The last heading before the first row of values, and that row's index. A title may mention RA and Dec too."""
    heading = None
    declared: dict[int, str] = {}
    for at, line in enumerate(lines[:_MAX_TITLE_LINES]):
        if heading and heading.heads(line):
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
        if not line.startswith("#") and len(re.findall(r"\d+[.,:]\d+", line)) > 1:  # or it would pass for empty
            raise damaged(path, f"the cells of line {number} do not fit the columns that line {heading.line + 1} names")
    return heading, min(len(lines), _MAX_TITLE_LINES)


def _likely_names(lines: list[str]) -> list[str]:
    for delimiter in _DELIMITERS:
        for line in lines[:100]:
            if len(names := _split(line, delimiter)) > 1 and not line.startswith("#"):
                return names
    return []


def _rows(path: Path, heading: _Heading, lines: list[str], first: int) -> Iterator[tuple[int, list[str]]]:
    """The rows of values with their line numbers, without comments, notes and repeated headings."""
    width, (one, other) = len(heading.names), heading.positions
    for number, line in enumerate(itertools.islice(lines, first, None), start=first + 1):
        row = _split(line, heading.delimiter)
        regular = len(row) == width and row[other].strip() and row[one] != heading.names[one]
        if _NO_OBJECT.match(line) or not (regular or heading.heads(line)):
            continue
        # Cells that have slipped, through a decimal comma or an empty cell between spaces, must not pass for values.
        too_few = heading.delimiter == " " and len(row) < width
        if too_few or (not heading.open_ended and "".join(row[width:]).strip()):
            raise damaged(path, f"line {number} has {len(row)} cells for {width} columns")
        row += [""] * (width - len(row))
        if not row[other].strip():  # a row without a position, or a closing note such as "25 stars"
            row[one] = ""
        yield number, row
