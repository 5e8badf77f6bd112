"""Files of orbital elements, as CelesTrak and Space-Track give them. Each is known by its content."""

import csv
import gzip
import io
import json
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from lfda_stream.core.errors import InputError
from lfda_stream.core.text import decode, unreadable
from lfda_stream.orbits.records import Elements, from_fields, from_lines

CAUSE = "bad elements"
MAX_BYTES = 300_000_000
_LINE = re.compile(r"[12] [ \dA-Z][ \d]{3}\d.{20}")


class Record(NamedTuple):
    """One object's entry, not yet read."""

    place: str  # in its file
    name: str
    read: Callable[[], Elements]


def records_in(path: Path) -> Iterator[Record]:
    """No record at all if the file is of some other kind."""
    text = decode(_unpacked(path), str(path)).replace("\xa0", " ")
    start = text.lstrip()[:20]
    try:
        if start.startswith("<"):
            yield from _xml_records(text)
        elif re.match(r'\[\s*[{\]]|\{\s*"', start):
            yield from _json_records(text)
        elif header := re.search(r"^.*\bNORAD_CAT_ID\b.*$", text[:5000], re.MULTILINE | re.IGNORECASE):
            yield from _csv_records(text[header.start() :], text.count("\n", 0, header.start()))
        else:
            yield from _line_records(text)
    except (ValueError, RecursionError, csv.Error, ElementTree.ParseError) as error:
        raise InputError(f"{path} is cut short or damaged ({error}). Fetch it again.", CAUSE) from error


def _unpacked(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = (gzip.open(file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(MAX_BYTES + 1)  # noqa: SIM115
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is cut short or damaged ({error}). Fetch it again.", CAUSE) from error
    except OSError as error:
        raise unreadable(path, error) from error
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} holds over 300 MB of text. Split it, by date say, and give the folder.", CAUSE)
    return content


def _line_records(text: str) -> Iterator[Record]:
    name, first, first_number = "", "", 0
    for number, line in enumerate(map(str.strip, io.StringIO(text + "\nend")), 1):
        if not line or line.startswith("#"):
            continue
        is_elements = bool(_LINE.match(line))
        is_second = line.startswith("2 ") and (is_elements or bool(first))
        if first or is_second:
            second = line if is_second else ""
            yield Record(f"line {first_number if first else number}", name, partial(from_lines, first, second))
            name = first = ""
        if is_elements and not is_second:
            first, first_number = line, number
        elif not is_second:
            name = line.removeprefix("0 ")


def _message(place: str, fields: Any) -> Record:
    named = {str(key).strip().upper(): value for key, value in fields.items()} if isinstance(fields, dict) else {}
    return Record(place, str(named.get("OBJECT_NAME") or "").strip(), partial(from_fields, named))


def _csv_records(text: str, lines_before: int) -> Iterator[Record]:
    rows = csv.DictReader(
        io.StringIO(text), delimiter=max(",;\t|", key=text.partition("\n")[0].count), skipinitialspace=True
    )
    for row in rows:
        if any(row.values()):
            yield _message(f"line {lines_before + rows.line_num}", row)


def _json_records(text: str) -> Iterator[Record]:
    document = json.loads(text)
    for number, fields in enumerate(document if isinstance(document, list) else [document], 1):
        yield _message(f"record {number}", fields)


def _xml_records(text: str) -> Iterator[Record]:
    if "<!ENTITY" in text:
        raise ValueError("no OMM defines entities")
    number = 0
    for _, element in ElementTree.iterparse(io.StringIO(text.lstrip())):
        if element.tag.rpartition("}")[2] == "segment":
            number += 1
            yield _message(f"record {number}", {part.tag.rpartition("}")[2]: part.text for part in element.iter()})
            element.clear()
