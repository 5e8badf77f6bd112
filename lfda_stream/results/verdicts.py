"""Reading the verdicts, real or false, that a user gave to trails in the report and exported."""

import csv
import re
from pathlib import Path

from lfda_stream.core.errors import InputError
from lfda_stream.core.text import read_text

CAUSE = "bad verdicts"
# Spreadsheets take "false" for a truth value, and save it in the language of their user.
_FALSE = ("false", "falsch", "faux", "falso", "onwaar", "no", "0")
_SPELLINGS = dict.fromkeys(("real", "true", "yes", "1"), "real") | dict.fromkeys(_FALSE, "false")


def read_verdicts(path: str | Path) -> dict[str, str]:
    """Map each marked `trail_id` to ``real`` or ``false``, also after the file has been through a spreadsheet."""
    lines = read_text(path).split("\n")
    start, delimiter, names = _find_header(lines, path)
    verdicts: dict[str, str] = {}
    reader = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            where = f"{path}, line {start + 1 + reader.line_num}"
            row = dict(zip(names, map(_clean, cells), strict=False))
            trail_id, word = row.get("trail_id", ""), row.get("verdict", "").lower()
            if not word or trail_id.startswith("#") or _column_name(trail_id) == "trail_id":
                continue  # unmarked, a comment, or the header of a second export pasted below the first
            if word not in _SPELLINGS or not trail_id:
                raise InputError(
                    f"{where}: '{trail_id}' is marked '{word}'. Give a trail_id, and real or false.", CAUSE
                )
            if verdicts.setdefault(trail_id, _SPELLINGS[word]) != _SPELLINGS[word]:
                raise InputError(f"{where}: {trail_id} is marked both real and false. Remove one line.", CAUSE)
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: {error}. Export the marks from the report again.", CAUSE) from None
    return verdicts


def _find_header(lines: list[str], path: str | Path) -> tuple[int, str, list[str]]:
    """Return the number of the line that names the columns, its delimiter, and the names."""
    for number, line in enumerate(lines):
        for delimiter in ",;\t| ":
            names = [_column_name(cell) for cell in re.split(" +" if delimiter == " " else re.escape(delimiter), line)]
            if {"trail_id", "verdict"} <= set(names):
                return number, delimiter, names
    raise InputError(f"{path} has no columns trail_id and verdict. Give the CSV file that the report exports.", CAUSE)


def _column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", _clean(cell).lstrip("# ").lower())


def _clean(cell: str) -> str:
    """Return a cell without spaces, quotes, or the apostrophe that keeps a spreadsheet from running it."""
    return cell.strip().strip("\"'\u200b").strip()
