"""Files of orbital elements, as CelesTrak and Space-Track give them. Each is known by its content."""

import csv
import datetime
import gzip
import io
import json
import math
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from sgp4.api import WGS72, Satrec

from lfda_stream.core.errors import InputError
from lfda_stream.core.text import decode, unreadable

# One set of mean elements, from two lines or from the fields of an OMM. What is wrong with one is a ValueError.

_MJD_0 = datetime.datetime(1858, 11, 17, tzinfo=datetime.UTC)
_MJD_OF_SGP4_0 = 33281.0
_PER_MINUTE = 2 * math.pi / 1440  # radians, for one turn a day
_ID = r"[ \dA-HJ-NP-Z][ \d]{3}\d"
_DEGREES = r"[ \d]{3}\.\d{4}"
_LINES = (
    re.compile(
        rf"1 {_ID}. .{{8}} \d\d[ \d]{{3}}\.\d{{8}} [ +\-0]\.\d{{8}}( [ +-][ \d]{{5}}[ +-]\d){{2}}( .{{0,7}})?", re.ASCII
    ),
    re.compile(
        rf"2 {_ID} {_DEGREES} {_DEGREES} [ \d]{{7}} {_DEGREES} {_DEGREES} [ \d]{{2}}\.\d{{8}}.{{0,6}}", re.ASCII
    ),
)
_CHECK_WORTH = bytes(code - 48 if 48 <= code <= 57 else code == ord("-") for code in range(256))


class Elements(NamedTuple):
    """In the order and the units in which SGP4 takes them: radians and minutes."""

    norad_id: int
    epoch_mjd: float
    bstar: float
    eccentricity: float
    pericentre: float
    inclination: float
    anomaly: float
    motion: float
    node: float


def propagator(elements: Any) -> Satrec:
    """From `Elements`, or a row of their numbers."""
    _, epoch_mjd, bstar, *orbit = elements
    satellite = Satrec()
    satellite.sgp4init(WGS72, "i", 0, epoch_mjd - _MJD_OF_SGP4_0, bstar, 0.0, 0.0, *orbit)
    return satellite


def from_lines(first: str, second: str) -> Elements:
    """Two-line elements. The library would read any damage as some other orbit, so the columns are checked here."""
    for number, (line, form) in enumerate(zip((first, second), _LINES, strict=True), 1):
        if not (form.fullmatch(line[:69]) and line[:69].isascii()):  # the library counts columns in bytes
            raise ValueError(f"its line {number} does not have the columns of two-line elements")
        if line[68:69].isdigit() and sum(line[:68].encode().translate(_CHECK_WORTH)) % 10 != int(line[68]):
            raise ValueError(f"its line {number} fails its checksum")
    if first[2:7] != second[2:7]:
        raise ValueError("its two lines are of different objects")
    _check_theory(first[62:63])
    read = Satrec.twoline2rv(first[:69].ljust(69, "0"), second[:69].ljust(69, "0"))
    epoch_mjd = read.jdsatepoch - 2400000.5 + read.jdsatepochF
    orbit = read.ecco, read.argpo, read.inclo, read.mo, read.no_kozai, read.nodeo
    return _checked(Elements(read.satnum, epoch_mjd, read.bstar, *orbit))


def from_fields(fields: Mapping[str, Any]) -> Elements:
    """An orbit mean-elements message, whose values may be numbers or text."""

    def number(name: str) -> float:
        try:
            return float(str(fields[name]).replace(",", ".").replace("\u2212", "-"))
        except (KeyError, ValueError):
            raise ValueError(f"its {name} is missing, or no number") from None

    _check_theory(str(fields.get("EPHEMERIS_TYPE", "")).strip())
    if not (number("NORAD_CAT_ID").is_integer() and 0 <= number("NORAD_CAT_ID") < 1e9):
        raise ValueError("its NORAD_CAT_ID is no catalogue number")
    angles = ("ARG_OF_PERICENTER", "INCLINATION", "MEAN_ANOMALY")
    orbit = (
        number("ECCENTRICITY"),
        *(math.radians(number(name)) for name in angles),
        number("MEAN_MOTION") * _PER_MINUTE,
    )
    head = int(number("NORAD_CAT_ID")), _epoch_mjd(str(fields.get("EPOCH", ""))), number("BSTAR")
    return _checked(Elements(*head, *orbit, math.radians(number("RA_OF_ASC_NODE"))))  # type: ignore[call-arg]


def _epoch_mjd(text: str) -> float:
    """A spreadsheet may drop the seconds, and a minute is 450 km."""
    if not re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d", text.strip()):
        raise ValueError(f"its EPOCH, {text[:40]!r}, is not of the form 2021-08-01T21:46:46.439")
    epoch = datetime.datetime.fromisoformat(text.strip())
    return (epoch.replace(tzinfo=epoch.tzinfo or datetime.UTC) - _MJD_0) / datetime.timedelta(days=1)


def _check_theory(ephemeris_type: str) -> None:
    if ephemeris_type in ("4", "6"):
        raise ValueError("its elements are for another theory than SGP4")


def _checked(elements: Elements) -> Elements:
    if not all(map(math.isfinite, elements)):
        raise ValueError("one of its numbers is not finite")
    if not (
        0 <= elements.eccentricity < 1
        and 0 < elements.motion < 20 * _PER_MINUTE
        and 0 <= elements.inclination <= math.pi
    ):
        raise ValueError("it is no orbit about the Earth")
    return elements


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
