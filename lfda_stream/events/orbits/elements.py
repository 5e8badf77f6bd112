"""Reading files of orbital elements, as CelesTrak and Space-Track give them.

There are two formats: two-line elements (TLE), and orbit mean-elements messages (OMM) as CSV, JSON, XML or KVN,
which has a ``KEYWORD = value`` on each line. A file's format is recognised by its content. `records_in` splits a file
into records, and raises an InputError if the whole file is bad. Parsing a bad record raises a ValueError, so that the
other records can still be used.
"""

import contextlib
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
from typing import Any, Final, NamedTuple
from xml.etree import ElementTree

from sgp4.api import WGS72, Satrec

from lfda_stream.core.errors import InputError
from lfda_stream.core.text import decode, excerpt, unreadable

BAD_ELEMENTS: Final = "bad elements"  # the `cause` of a failure
JD_OF_MJD_0: Final = 2400000.5
_MJD_0 = datetime.datetime(1858, 11, 17, tzinfo=datetime.UTC)
_MJD_OF_SGP4_0 = 33281.0  # SGP4 counts epochs in days from 31 December 1949
_REV_PER_DAY = 2 * math.pi / 1440  # one revolution a day, in radians a minute
_MAX_MOTION = 20 * _REV_PER_DAY  # an orbit that grazes the Earth makes about 17 revolutions a day
_MAX_BSTAR = 1e9  # in 1 / Earth radii: the most that a TLE can hold
_EPOCHS_MJD = (35839, 124593)  # from 1957, the year of the first satellite, to 2200
_MAX_BYTES = 300_000_000  # of a file's text, all of which is held in memory

_TLE_START = re.compile(r"[12] [ \dA-Z][ \d]{3}\d.{20}")  # enough to tell a line of elements, even damaged, from a name
_ID = r"[ \dA-HJ-NP-Z][ \d]{3}\d"  # a catalogue number, which may begin with a letter (Alpha-5)
_DEGREES = r"[ \d]{3}\.\d{4}"
# A signed fraction and a power of ten: "-11606-4" is -0.11606e-4. A power of two digits takes one more column.
_EXPONENTIAL = r"(?:[ +-][ \d]{5}[ +-]\d|[ +\-\d]\d{4}-\d\d)"
_TLE_FORMS = (
    rf"1 {_ID}. .{{8}} \d\d[ \d]{{3}}\.\d{{8}} [ +\-0]\.\d{{8}}( {_EXPONENTIAL}){{2}}( .{{0,7}})?",
    rf"2 {_ID} {_DEGREES} {_DEGREES} [ \d]{{7}} {_DEGREES} {_DEGREES} [ \d]{{2}}\.\d{{8}}.{{0,6}}",
)
_CHECKSUM_VALUES = bytes(code - 48 if 48 <= code <= 57 else code == ord("-") for code in range(256))
"""What each byte adds to a line's checksum: a digit its value, a minus sign 1, and anything else 0."""

_KVN_START = re.compile(r"^[ \t]*(CCSDS_OMM_VERS|MEAN_MOTION)[ \t]*=", re.MULTILINE | re.IGNORECASE)
_OMM_UNITS = {"MEAN_MOTION": "rev/day", "BSTAR": "1/er"}  # the angles are in "deg"
# What an OMM may say of itself if SGP4 is to give the right positions from it.
_OMM_METADATA = {
    "CENTER_NAME": ("EARTH",),
    "REF_FRAME": ("TEME", "TEME OF DATE"),
    "TIME_SYSTEM": ("UTC",),
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SGP", "SDP4", "SGP4/SDP4", "TLE"),
}


class Elements(NamedTuple):
    """One set of mean elements, in the order and the units in which SGP4 takes them."""

    norad_id: int  # the object's number in the catalogue
    epoch_mjd: float  # UTC
    bstar: float  # the drag term, in 1 / Earth radii
    eccentricity: float
    pericentre: float  # the argument of perigee, radians
    inclination: float  # radians
    anomaly: float  # the mean anomaly, radians
    motion: float  # the mean motion, radians a minute
    node: float  # the right ascension of the ascending node, radians


def propagator(elements: Any) -> Satrec:
    """Return the SGP4 propagator of some `Elements`, or of a sequence of their numbers."""
    _, epoch_mjd, bstar, *orbit = elements
    satellite = Satrec()
    satellite.sgp4init(WGS72, "i", 0, epoch_mjd - _MJD_OF_SGP4_0, bstar, 0.0, 0.0, *orbit)
    return satellite


def parse_tle(first: str, second: str) -> Elements:
    """Return the elements in the two lines of a TLE, or raise a ValueError that says what is wrong with them.

    The sgp4 library would read a damaged line as some other orbit, so the columns are checked here. A line has 69 of
    them. The last is its checksum, which may be missing.
    """
    for number, (line, form) in enumerate(zip((first, second), _TLE_FORMS, strict=True), 1):
        if not (re.fullmatch(form, line[:69], re.ASCII) and line[:69].isascii()):  # the library counts in bytes
            raise ValueError(f"its line {number} does not have the columns of two-line elements")
        if line[68:69].isdigit() and sum(line[:68].encode().translate(_CHECKSUM_VALUES)) % 10 != int(line[68]):
            raise ValueError(f"its line {number} fails its checksum")
    if first[2:7] != second[2:7]:
        raise ValueError("its two lines are of different objects")
    _check_ephemeris_type(first[62:63])
    without_drag = f"{first[:44]} 00000-0  00000-0{first[61:69]}"  # the library takes 87000-10 for 0.87
    read = Satrec.twoline2rv(without_drag.ljust(69, "0"), second[:69].ljust(69, "0"))
    epoch_mjd = read.jdsatepoch - JD_OF_MJD_0 + read.jdsatepochF
    orbit = read.ecco, read.argpo, read.inclo, read.mo, read.no_kozai, read.nodeo
    return _checked(Elements(read.satnum, epoch_mjd, _exponential(first[53:61]), *orbit))


def _exponential(field: str) -> float:
    """Return the number in eight columns of a TLE that match `_EXPONENTIAL`."""
    fraction, power = (field[:5], field[5:]) if field[5] == "-" else (field[:6], field[6:])
    sign, digits = ("", fraction) if fraction[0].isdigit() else (fraction[0], fraction[1:])
    return float(f"{sign}0.{digits.replace(' ', '0')}e{power.strip()}")


def parse_omm(fields: Mapping[str, Any]) -> Elements:
    """Return the elements in the fields of an OMM, or raise a ValueError that says what is wrong with them.

    The keys are in capitals.
    """
    number = partial(_omm_number, fields)
    for name, allowed in _OMM_METADATA.items():
        if (value := str(fields.get(name) or "").strip()) and value.upper() not in allowed:
            raise ValueError(f"its {name} is {excerpt(value)}, and only {allowed[0]} can be used")
    _check_ephemeris_type(str(fields.get("EPHEMERIS_TYPE", "")).strip())
    if not ((norad_id := number("NORAD_CAT_ID")).is_integer() and 0 <= norad_id < 1e9):
        raise ValueError("its NORAD_CAT_ID is no catalogue number")
    angles = (math.radians(number(name)) for name in ("ARG_OF_PERICENTER", "INCLINATION", "MEAN_ANOMALY"))
    orbit = number("ECCENTRICITY"), *angles, number("MEAN_MOTION") * _REV_PER_DAY
    head = int(norad_id), _epoch_mjd(str(fields.get("EPOCH", ""))), number("BSTAR")
    return _checked(Elements(*head, *orbit, math.radians(number("RA_OF_ASC_NODE"))))  # type: ignore[call-arg]


def _omm_number(fields: Mapping[str, Any], name: str) -> float:
    """Return a field's number. As text, it may have a decimal comma, a typeset minus sign, or its unit in brackets."""
    value, _, unit = str(fields.get(name)).partition("[")
    if unit and unit.strip("] ").lower() != (standard := _OMM_UNITS.get(name, "deg")):
        raise ValueError(f"its {name} is in {excerpt(unit.strip('] '))}, and not in {standard}")
    try:
        return float(value.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        raise ValueError(f"its {name} is missing, or no number") from None


def _epoch_mjd(text: str) -> float:
    """Return the MJD of an ISO date or day of the year with a time, which is in UTC unless it says otherwise.

    It must have its seconds. A spreadsheet may drop them, and a low satellite moves 450 km in a minute.
    """
    if match := re.fullmatch(r"(\d{4})-(\d\d-\d\d|\d{3})[T ](\d\d:\d\d:\d\d.*)", text.strip(), re.IGNORECASE):
        year, day, clock = match.groups()
        with contextlib.suppress(ValueError):
            epoch = datetime.datetime.combine(_date(year, day), datetime.time.fromisoformat(clock.upper()))
            return (epoch.replace(tzinfo=epoch.tzinfo or datetime.UTC) - _MJD_0) / datetime.timedelta(days=1)
    raise ValueError(f"its EPOCH, {excerpt(text)}, is no time of the form 2021-08-01T21:46:46.439")


def _date(year: str, day: str) -> datetime.date:
    """Return the date of a month and day such as ``02-25``, or of a day of the year such as ``056``."""
    if "-" in day:
        return datetime.date.fromisoformat(f"{year}-{day}")
    date = datetime.date.fromordinal(datetime.date(int(year), 1, 1).toordinal() + int(day) - 1)
    if date.year != int(year):
        raise ValueError(f"{year} has no day {day}")
    return date


def _check_ephemeris_type(ephemeris_type: str) -> None:
    """Raise a ValueError for the types of elements that look like SGP4's, but would give wrong positions with it."""
    if ephemeris_type in ("4", "6"):
        raise ValueError("its elements are for another theory than SGP4")


def _checked(elements: Elements) -> Elements:
    """Return the elements if they can be an orbit about the Earth, and else raise a ValueError."""
    if not all(map(math.isfinite, elements)):
        raise ValueError("one of its numbers is not finite")
    if not _EPOCHS_MJD[0] <= elements.epoch_mjd < _EPOCHS_MJD[1]:
        raise ValueError("its epoch is not between 1957 and 2200")
    angles = elements.pericentre, elements.anomaly, elements.node
    if abs(elements.bstar) > _MAX_BSTAR or max(map(abs, angles)) > math.radians(1000):  # a TLE has three digits
        raise ValueError("its drag term or one of its angles is far too large")
    is_orbit = 0 <= elements.eccentricity < 1 and 0 < elements.motion < _MAX_MOTION
    if not (is_orbit and 0 <= elements.inclination <= math.pi):
        raise ValueError("it is no orbit about the Earth")
    return elements


class Record(NamedTuple):
    """One entry of a file of elements, which has not been parsed yet."""

    place: str  # where it is in its file, such as "line 4", for messages
    name: str  # the object's; empty if the file gives none
    parse: Callable[[], Elements]  # raises a ValueError if the entry is bad


def records_in(path: Path) -> Iterator[Record]:
    """Yield the records of a file of elements in any format. A text file of some other kind yields none."""
    try:
        text = decode(_decompressed_bytes(path), str(path)).replace("\xa0", " ")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise _damaged(path, error) from error
    except OSError as error:
        raise unreadable(path, error) from error
    start = text.lstrip()[:20]
    try:
        if start.startswith("<"):
            yield from _xml_records(text)
        elif re.match(r'\[\s*[{\]]|\{\s*"', start):
            yield from _json_records(text)
        elif _KVN_START.search(text[:5000]):
            yield from _kvn_records(text)
        elif header := re.search(r"^.*\bNORAD_CAT_ID\b.*$", text[:5000], re.MULTILINE | re.IGNORECASE):
            yield from _csv_records(text[header.start() :], text.count("\n", 0, header.start()))
        else:
            yield from _tle_records(text)
    except (ValueError, RecursionError, csv.Error, ElementTree.ParseError) as error:
        raise _damaged(path, error) from error


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is cut short or damaged ({error}). Fetch it again.", BAD_ELEMENTS)


def _decompressed_bytes(path: Path) -> bytes:
    """Return the content of a plain or gzipped file, or raise an InputError if it is too large."""
    with path.open("rb") as file:
        content = (gzip.open(file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(_MAX_BYTES + 1)  # noqa: SIM115
    if len(content) > _MAX_BYTES:
        raise InputError(f"{path} holds over 300 MB of text. Split it, by date say, and give the folder.", BAD_ELEMENTS)
    return content


def _tle_records(text: str) -> Iterator[Record]:
    """Yield the records of two-line elements, each of which may follow a line with its name.

    A first or second line without its partner is a record too, so that it is reported as bad. A word is appended to
    the text to flush out a first line at its very end.
    """
    name, first, first_number = "", "", 0
    for number, line in enumerate(map(str.strip, io.StringIO(text + "\nend")), 1):
        if not line or line.startswith("#"):
            continue
        is_elements = bool(_TLE_START.match(line))
        is_second = line.startswith("2 ") and (is_elements or bool(first))
        if first or is_second:
            second = line if is_second else ""
            yield Record(f"line {first_number if first else number}", name, partial(parse_tle, first, second))
            name = first = ""
        if is_elements and not is_second:
            first, first_number = line, number
        elif not is_second:
            name = line.removeprefix("0 ")  # Space-Track numbers the name's line too


def _omm_record(place: str, fields: Any) -> Record:
    """Return the record of one OMM. Anything but a dict of fields becomes a record that fails to parse."""
    named = {str(key).strip().upper(): value for key, value in fields.items()} if isinstance(fields, dict) else {}
    return Record(place, str(named.get("OBJECT_NAME") or "").strip(), partial(parse_omm, named))


def _csv_records(text: str, lines_before: int) -> Iterator[Record]:
    """Yield a record for each row of a table that starts with its header, whose commonest delimiter is used."""
    delimiter = max(",;\t|", key=text.partition("\n")[0].count)
    rows = csv.DictReader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in rows:
        if any(row.values()):
            yield _omm_record(f"line {lines_before + rows.line_num}", row)


def _kvn_records(text: str) -> Iterator[Record]:
    """Yield a record for each message in KVN. One begins at its version, or else where a keyword comes again."""
    fields: dict[str, str] = {}
    first_number = 0
    for number, line in enumerate(io.StringIO(text), 1):
        key, equals, value = (part.strip() for part in line.partition("="))
        key = key.upper()
        if not (equals and key.isidentifier()) or key == "COMMENT":
            continue
        if fields and (key in fields or key == "CCSDS_OMM_VERS"):
            yield _omm_record(f"line {first_number}", fields)
            fields = {}
        if not fields:
            first_number = number
        fields[key] = value
    yield _omm_record(f"line {first_number}", fields)


def _json_records(text: str) -> Iterator[Record]:
    """Yield the records of a JSON list of OMMs, or of a single one."""
    document = json.loads(text)
    for number, fields in enumerate(document if isinstance(document, list) else [document], 1):
        yield _omm_record(f"record {number}", fields)


def _xml_records(text: str) -> Iterator[Record]:
    """Yield a record for each ``segment``, in any namespace. Entities are refused, as they can expand without end."""
    if "<!ENTITY" in text:
        raise ValueError("no OMM defines entities")
    number = 0
    for _, element in ElementTree.iterparse(io.StringIO(text.lstrip())):
        if element.tag.rpartition("}")[2] == "segment":
            number += 1
            yield _omm_record(f"record {number}", {part.tag.rpartition("}")[2]: part.text for part in element.iter()})
            element.clear()
