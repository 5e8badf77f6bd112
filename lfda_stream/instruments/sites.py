"""The observing site of a frame: as a user types it, as its header gives it, or as is known for its instrument."""

import math
import re
from collections.abc import Sequence

from lfda_stream.core.coordinates import Site
from lfda_stream.core.errors import InputError
from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.text import excerpt
from lfda_stream.instruments import sdss
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.known import Instrument, instrument_of

# Pairs of keywords for latitude and longitude, tried in this order.
_ANGLE_KEYS = (
    ("OBSGEO-B", "OBSGEO-L"),
    ("LAT-OBS", "LONG-OBS"),
    ("SITELAT", "SITELONG"),
    ("SITELAT", "SITELON"),
    ("OBSLAT", "OBSLONG"),
    ("OBS-LAT", "OBS-LONG"),
    ("GPS_LAT", "GPS_LONG"),
    ("LATITUDE", "LONGITUD"),
    ("ESO TEL GEOLAT", "ESO TEL GEOLON"),
    ("ESO TEL LAT", "ESO TEL LON"),
)
_WEST_KEYS = ("ESO TEL LON",)  # longitudes that are positive towards the west
# How a comment names a direction and a sign, as in "negative to the west" or "+E". A dash between words is no sign.
_DIRECTION = re.compile(r"\b(?:(?P<west>west(?:wards?)?|w)|east(?:wards?)?|e)\b(?!\.\w|/ )")
_SIGN = re.compile(r"(?P<minus>\bneg|\bminus|-ve\b|< ?0|^ ?-|(?<!\w)-(?=[ew]| ?=)|- ?$)|\bpos(?!ition)|\bplus|\+|> ?0")
# ALTITUDE and ELEVATIO are not among them: they are as often the angle at which the telescope points.
_HEIGHT_KEYS = (
    "OBSGEO-H",
    "ALT-OBS",
    "ELEV-OBS",
    "SITEELEV",
    "SITEALT",
    "OBSALT",
    "OBS-ELEV",
    "GPS_ALT",
    "HEIGHT",
    "ESO TEL GEOELEV",
)
_HEIGHTS_M = (-500, 9000)  # the range of heights on land
_UNKNOWN_HEIGHT_KM = 1.0  # the uncertainty of a site whose height is not given
_KM_PER_DEGREE = 111.0
_PART = r"(\d+(?:\.\d*)?|\.\d+)"
_ANGLE = re.compile(rf"([NSEW]?) ?([+-]?){_PART}(?:[ :D°]+{_PART})?(?:[ :M']+{_PART})?(?::\d+)?[ \"°']*([NSEW]?)")


def parse_site(site: str | Sequence[float]) -> Site:
    """Return the site for ``LAT,LON,HEIGHT_M`` or those numbers, in degrees north, degrees east and metres."""
    words = site.split(",") if isinstance(site, str) else [str(number) for number in site]
    if len(words) in (2, 3):
        height = words[2].strip().removesuffix("m").replace("\u2212", "-") if words[2:] else ""
        height_m = Header(values={"": height}).number("")
        if (not height or _HEIGHTS_M[0] < height_m < _HEIGHTS_M[1]) and (
            parsed := _site(*words[:2], height_m=height_m)
        ):
            return parsed
    remedy = "Give degrees north, degrees east and metres, with decimal points: 32.7803,-105.8203,2788."
    raise InputError(f"The site {excerpt(str(site))} is no place on the Earth. {remedy}")


def site_of(info: FrameInfo) -> Site | None:
    """Return a frame's observing site, or None if it is unknown or in space. `info` must include its header."""
    if info.run >= 0:
        return sdss.SITE
    header = Header.parse(info.header.encode())
    instrument = instrument_of(header, info.source)
    return None if instrument.in_space else _geocentric(header) or _geodetic(header, instrument) or instrument.site


def _geocentric(header: Header) -> Site | None:
    """Return the site that OBSGEO-X, -Y and -Z give in metres, or None unless that is on the Earth's surface."""
    import erfa

    place = [header.number(f"OBSGEO-{axis}") for axis in "XYZ"]
    if not 6.3e6 < math.hypot(*place) < 6.4e6:
        return None
    longitude, latitude, height_m = erfa.gc2gd(erfa.WGS84, place)
    return Site(math.degrees(latitude), math.degrees(longitude), float(height_m))


def _geodetic(header: Header, instrument: Instrument) -> Site | None:
    """Return the site from the first usable pair of latitude and longitude keywords, or None."""
    heights = (value for value in map(header.number, _HEIGHT_KEYS) if _HEIGHTS_M[0] < value < _HEIGHTS_M[1])
    height_m = next(heights, header.number("ELEVATIO") if "COSPAR" in header.values else math.nan)  # stvid's
    for north, east in _ANGLE_KEYS:
        site = _site(header.text(north), header.text(east), height_m=height_m)
        if site and (site.latitude or site.longitude):  # capture programs write 0, 0 until a site is set
            is_west = 0 < site.longitude < 180 if instrument.western else _counts_west(header, east, instrument)
            return site._replace(longitude=-site.longitude) if is_west else site
    return None


def _counts_west(header: Header, key: str, instrument: Instrument) -> bool:
    """Return whether a keyword's longitude is positive towards the west. An E or a W in its value overrules that."""
    if re.search(r"^[EW]|[EW]$", header.text(key).upper()):
        return False
    return key in (*_WEST_KEYS, *instrument.west_keys) or _says_west(header.comments[key].lower())


def _says_west(comment: str) -> bool:
    """Return whether a comment makes west positive, as "degrees west" and "east negative" do."""
    for clause in (*re.split(r"[,;()\[\]]", comment), comment):
        is_west = [bool(direction["west"]) for direction in _DIRECTION.finditer(clause)]
        is_minus = [bool(sign["minus"]) for sign in _SIGN.finditer(clause)]
        if is_west and is_minus:  # if the first and the last pair disagree, the usual convention holds
            return is_west[0] != is_minus[0] and is_west[-1] != is_minus[-1]
    return {bool(direction["west"]) for direction in _DIRECTION.finditer(comment)} == {True}


def _site(north: str, east: str, *, height_m: float) -> Site | None:
    """Return the site for a written latitude and longitude, or None if they are out of range.

    Its uncertainty follows from the latitude's number of digits, and from whether the height is known.
    """
    (latitude, rounding), (longitude, _) = _degrees(north), _degrees(east)
    if not (abs(latitude) <= 90 and abs(longitude) <= 360):
        return None
    error_km = math.hypot(0.05, 0.3 * _KM_PER_DEGREE * min(rounding, 0.1), _UNKNOWN_HEIGHT_KM * math.isnan(height_m))
    return Site(latitude, longitude, 0.0 if math.isnan(height_m) else height_m, error_km)


def _degrees(text: str) -> tuple[float, float]:
    """Return a decimal or sexagesimal angle and the unit of its last digit, in degrees. An unreadable angle is NaN."""
    text = " ".join(text.upper().replace("\u2212", "-").split())
    if not (match := _ANGLE.fullmatch(text)):
        return Header(values={"": text}).number(""), 0.0  # perhaps a number with an exponent
    before, sign, *parts, after = match.groups()
    given = [part for part in parts if part]
    size = sum(float(part) / 60**place for place, part in enumerate(given))
    rounding = 10.0 ** -len(given[-1].partition(".")[2]) / 60 ** (len(given) - 1)
    return -size if sign == "-" or {before, after} & {"S", "W"} else size, rounding
