"""Recognition of a catalogue's columns by their names.

Each useful column has a *meaning*, such as ``ra``, ``x`` or ``mag``, under which the other modules know it.
"""

import re
from collections.abc import Sequence

from lfda_stream.core.arrays import Vector
from lfda_stream.core.errors import InputError

Columns = dict[str, Vector]

# The usual names for each meaning, the best first, in lower case and without punctuation.
_NAMES = {
    "x": "ximage xwinimage xpsfimage xpeakimage x xpix xpixel",
    "y": "yimage ywinimage ypsfimage ypeakimage y ypix ypixel",
    "ra": "ra raicrs raj2000 ra2000 radeg radegrees rightascension alphaj2000 alphawinj2000 alphasky xworld alpha"
    " ramean rahms rah rahours",
    "dec": "dec deicrs decicrs dej2000 decj2000 dec2000 de2000 de decl decdeg dedeg decdegrees declination deltaj2000"
    " deltawinj2000 deltasky yworld delta decmean decdms dedms",
    "mag": "mag magnitude photgmeanmag gmag fmag vmag rmag magauto magbest magpetro magaper psfmag magv magr magg"
    " amag vtmag rmeanpsfmag jmag jm bmag imag kmag v g r",
    "radius": "radius",
    "major": "aimage awinimage",
    "minor": "bimage bwinimage",
    "elongation": "elongation",
    "petrosian": "petroradius kronradius",
    "half_light": "fluxradius",
    "extension": "extnumber",
    "number": "number",
}
_MAPPABLE = ("ra", "dec", "mag", "x", "y", "radius")
_SKY = ("ra", "dec", "mag")
_BRACKETS = re.compile(r"[\[(]([^\[\]()]*)[\])]")


def parse_mapping(text: str) -> dict[str, str]:
    """Return the user's column name for each meaning, from text such as ``ra=RAJ2000,dec=DEJ2000``."""
    mapping = {}
    for pair in filter(str.strip, text.split(",")):
        meaning, _, name = (part.strip() for part in pair.partition("="))
        if meaning.lower() not in _MAPPABLE or not name:
            message = f"{pair!r} does not map a column. Write MEANING=NAME, with one of {', '.join(_MAPPABLE)}."
            raise InputError(message, "bad column mapping")
        mapping[meaning.lower()] = name
    return mapping


def recognise(names: Sequence[str], mapping: dict[str, str]) -> dict[str, int]:
    """Return the index in `names` of each useful column, by its meaning.

    The result is empty unless the columns give positions and include every name in the user's `mapping`.
    """
    exact = [name.strip() for name in names]
    normal = [_normalised(name) for name in names]
    found = {}
    for meaning, usual in _NAMES.items():
        if meaning in mapping:
            name = mapping[meaning]
            if name not in exact and _normalised(name) not in normal:
                return {}
            found[meaning] = exact.index(name) if name in exact else normal.index(_normalised(name))
        elif places := [normal.index(name) for name in usual.split() if name in normal]:
            found[meaning] = places[0]
    on_sky, in_pixels = {"ra", "dec"} <= found.keys(), {"x", "y"} <= found.keys()
    # A bare x and y beside RA and Dec may be anything; SExtractor's own are surely pixels.
    if in_pixels and (not on_sky or "x" in mapping or ("ra" not in mapping and "image" in normal[found["x"]])):
        return {meaning: place for meaning, place in found.items() if meaning not in ("ra", "dec")}
    return {meaning: found[meaning] for meaning in _SKY if meaning in found} if on_sky else {}


def unit_in_name(name: str) -> str:
    """Return the unit in a column name such as ``RA (hours)``, or "" if there is none."""
    if brackets := _BRACKETS.search(name):
        return brackets[1]
    return "h" if _normalised(name) in ("rah", "rahours") else ""


def no_positions(path: object, names: Sequence[str], mapping: dict[str, str]) -> InputError:
    """Return the error for a table in which no position columns are recognised."""
    wanted = (
        f"all of {', '.join(mapping.values())} with a position" if mapping else "RA and Dec, or X_IMAGE and Y_IMAGE"
    )
    there = ", ".join(name.strip()[:40] for name in names[:30]) or "none"
    return InputError(
        f"The catalogue {path} does not have {wanted}. Its columns are: {there}. "
        "Name them with --catalog-columns, as in ra=NAME,dec=NAME,mag=NAME.",
        "unreadable catalogue",
    )


def damaged(path: object, fault: str) -> InputError:
    """Return the error for a catalogue that cannot be read."""
    message = f"The catalogue {path} cannot be read: {fault}. Correct it, or get a new copy."
    return InputError(message, "unreadable catalogue")


def _normalised(name: str) -> str:
    """Return a column name in lower case, without punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", _BRACKETS.sub("", name).lower())
