"""Numbers and angles as people type them into a table's cells."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from lfda_stream.core.arrays import Vector

_EMPTY = re.compile(r"[-.?*_]*|nan|null|none|n/?a|#n/a|\\n", re.IGNORECASE)
_DASHES = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}", "-"))
_GROUPED = re.compile(r"[+-]?\d{1,3}(([,.'\s])\d{3})(\2\d{3})*(?!\2)[,.]\d*")
_SEXAGESIMAL = re.compile(r"([+-]?)\s*(\d+)([^\d.]+)(\d+(?:\.\d*)?)(?:[^\d.]+(\d+(?:\.\d*)?))?[^\d.]*")
_DEGREES = {"h": 15.0, "hour": 15.0, "hours": 15.0, "hourangle": 15.0, "hr": 15.0, "arcsec": 1 / 3600}
_DEGREES |= dict.fromkeys(("rad", "radian", "radians"), 180 / math.pi) | {"mas": 1 / 3.6e6}


class BadCell(ValueError):
    """A cell that is neither empty nor a value."""

    def __init__(self, row: int, text: object) -> None:
        super().__init__(row, text)
        self.row, self.text = row, str(text)


def starts_like_a_number(cell: str) -> bool:
    """Tells a row of values from one of titles, units or dashes."""
    return bool(re.match(r"[+-]?\s*[.,]?\d", _tidy(cell)))


def convert(cells: Sequence[Any] | Vector, meaning: str, unit: str) -> Vector:
    """A column as floats, with NaN for empty cells; RA and Dec as degrees."""
    return _degrees(cells, unit, right_ascension=meaning == "ra") if meaning in ("ra", "dec") else _numbers(cells)


def _numbers(cells: Sequence[Any] | Vector) -> Vector:
    try:
        return np.array(cells, float)
    except ValueError:
        return np.array([_number(row, cell) for row, cell in enumerate(cells)], float)


def _degrees(cells: Sequence[Any] | Vector, unit: str, *, right_ascension: bool) -> Vector:
    """A column of decimal or sexagesimal angles. A sexagesimal RA is in hours, unless it shows that it is not."""
    unit = unit.strip(" []()\"'").lower()
    try:
        return np.array(cells, float) * _DEGREES.get(unit, 1)
    except ValueError:
        pass
    angles, in_parts, marked = np.array([_angle(row, cell) for row, cell in enumerate(cells)], float).T
    in_parts = in_parts.astype(bool)
    hours = right_ascension and not marked.any() and not (angles[in_parts] > 24).any()
    return angles * np.where(in_parts, 15 if hours else 1, _DEGREES.get(unit, 1))


def _tidy(cell: str) -> str:
    """Spreadsheets force a cell to stay text with a leading apostrophe, or with ="..."."""
    return cell.strip().lstrip("='\"").rstrip('"').strip().translate(_DASHES)


def _number(row: int, cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        text = _tidy(cell)
    if _EMPTY.fullmatch(text):
        return math.nan
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[2], "")
    try:
        return float(re.sub(r"\s*(°|deg|mag|px)$", "", text).replace(",", ".").replace("D", "E"))
    except ValueError:
        raise BadCell(row, cell) from None


def _angle(row: int, cell: str) -> tuple[float, bool, bool]:
    """The angle; whether it was written in parts; whether the first of them is marked as degrees."""
    try:
        return _number(row, cell), False, False
    except BadCell:
        parts = _SEXAGESIMAL.fullmatch(_tidy(cell).replace(",", "."))
        if not parts or float(parts[4]) > 60 or float(parts[5] or 0) > 60:
            raise
    size = int(parts[2]) + float(parts[4]) / 60 + float(parts[5] or 0) / 3600
    return -size if parts[1] == "-" else size, True, parts[3].strip() in ("d", "°")
