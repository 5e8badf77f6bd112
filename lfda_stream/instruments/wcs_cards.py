"""Extraction of the celestial WCS from a header, as clean cards for two axes."""

import math
import re
from collections.abc import Sequence

from lfda_stream.instruments.header import Header, format_card

_LONGITUDE = re.compile(r"(RA--|GLON|ELON)-")
_AXIS_KEY = re.compile(r"(CRVAL|CRPIX|CDELT|CROTA)(\d)|(CD|PC)(?:(\d)_(\d)|00(\d)00(\d))|(PV)(\d)_(\d\d?)")
_SIP_KEY = re.compile(r"[AB]P?_(ORDER|\d\d?_\d\d?)")
_PLATE_KEY = re.compile(r"AMD[XY]\d+|PPO\d|PLTRA[HMS]|PLTDEC[DMS]|[XY]PIXELSZ|CNPIX[12]")  # of the Digitized Sky Survey
_SYSTEMS = ("ICRS", "FK5", "FK4", "FK4-NO-E", "GAPPT")
_MAX_SIP_ORDER = 20

Cards = dict[str, str | float]


def wcs_cards(header: Header, axes: Sequence[int]) -> str:
    """Return the WCS of the image's two FITS `axes` as a string of cards, or "" if it has none.

    Raise `ValueError` if the WCS is incomplete or inconsistent.
    """
    types = [header.text(f"CTYPE{axis}").upper() for axis in axes]
    plate = _numbers(header, _PLATE_KEY) if {"AMDX1", "PLTRAH", "PPO3"} <= header.values.keys() else {}
    if plate:
        cards: Cards = plate | {"PLTDECSN": header.text("PLTDECSN")}
    elif any(_LONGITUDE.match(name) for name in types):
        if types[0][4:] != types[1][4:]:
            raise ValueError(f"{types[0]} and {types[1] or 'no CTYPE'} do not go together")
        cards = {"CTYPE1": types[0], "CTYPE2": types[1]} | _linear(header, axes)
        if types[0].endswith("-TAN-SIP"):  # PTF, for one, also gives the same distortion as PV cards
            cards = {key: value for key, value in cards.items() if not key.startswith("PV")}
        cards |= _distortion(header, cards)
    else:
        return ""
    return "".join(format_card(key, value) for key, value in (cards | _system(header)).items())


def pixel_grid_keys(header: Header) -> list[str]:
    """Return the header's keywords that hold only for its own pixel grid: its WCS and DATASEC."""
    patterns = (_AXIS_KEY, _SIP_KEY, _PLATE_KEY, re.compile(r"CTYPE\d|CUNIT\d|DATASEC"))
    return [key for key in header.values if any(pattern.fullmatch(key) for pattern in patterns)]


def _linear(header: Header, axes: Sequence[int]) -> Cards:
    """Return the reference point, the matrix and the projection parameters, with `axes` renumbered as 1 and 2.

    Where a header gives the matrix in several forms, PC takes precedence over CD, and CD over CDELT and CROTA.
    """
    new = {str(axis): str(number) for number, axis in enumerate(axes, start=1)}
    cards: Cards = {}
    for key in header.values:
        if not (match := _AXIS_KEY.fullmatch(key)):
            continue
        stem, *indices = filter(None, match.groups())
        renumbered = [new.get(indices[0]), indices[1]] if stem == "PV" else [new.get(index) for index in indices]
        if None not in renumbered:
            if math.isnan(header.number(key)):
                raise ValueError(f"{key} is not a number")
            cards[stem + "_".join(map(str, renumbered))] = header.number(key)
    if missing := [key for key in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2") if key not in cards]:
        raise ValueError(f"{missing[0]} is missing")
    if any(re.match(r"PC\d", key) for key in cards):
        cards = {key: value for key, value in cards.items() if not re.match(r"CD\d|CROTA", key)}
    elif any(re.match(r"CD\d", key) for key in cards):
        cards = {key: value for key, value in cards.items() if not key.startswith(("CDELT", "CROTA"))}
        cards |= {f"CD{i}_{j}": cards.get(f"CD{i}_{j}", 0.0) for i in "12" for j in "12"}
        if float(cards["CD1_1"]) * float(cards["CD2_2"]) == float(cards["CD1_2"]) * float(cards["CD2_1"]):
            raise ValueError("its CD matrix is singular")
    elif not {"CDELT1", "CDELT2"} <= cards.keys():
        raise ValueError("it gives no pixel size")
    for old, number in new.items():
        if (unit := header.text(f"CUNIT{old}").lower()) in ("arcsec", "arcmin", "rad", "mas"):
            cards[f"CUNIT{number}"] = unit
    return cards | _numbers(header, re.compile("LONPOLE|LATPOLE"))


def _distortion(header: Header, cards: Cards) -> Cards:
    """Return the cards that a SIP, TPV, TNX or ZPX distortion needs beyond the linear `cards`."""
    first, second = str(cards["CTYPE1"]), str(cards["CTYPE2"])
    if first.endswith("-SIP"):  # without this suffix, SIP coefficients are left over from before a resampling
        sip = _numbers(header, _SIP_KEY)
        orders = {key: int(value) for key, value in sip.items() if key.endswith("ORDER")}
        if not all(0 <= order <= _MAX_SIP_ORDER for order in orders.values()):
            raise ValueError("its SIP order is impossible")
        return sip | orders
    if first.endswith("-TAN") and "PV2_1" in cards:  # SCAMP wrote TPV before it had that name
        return {"CTYPE1": first[:5] + "TPV", "CTYPE2": second[:5] + "TPV"}
    if first.endswith(("-TNX", "-ZPX")):
        return {key: value.ljust(68) for key, value in header.values.items() if re.fullmatch(r"WAT\d_\d{3}", key)}
    return {}


def _system(header: Header) -> Cards:
    """Return RADESYS and, where it matters, EQUINOX. A missing system follows from the equinox, as FITS prescribes."""
    year = re.fullmatch(r"[JB] ?(\d{4}\.?\d*)", header.text("EQUINOX", "EPOCH"))
    equinox = float(year[1]) if year else header.number("EQUINOX", "EPOCH")
    written = 1800 < equinox < 2200
    system = header.text("RADESYS", "RADECSYS").upper()
    if system not in _SYSTEMS:
        system = "ICRS" if not written else "FK4" if equinox < 1984 else "FK5"
    return {"RADESYS": system} | ({"EQUINOX": equinox} if written and system != "ICRS" else {})


def _numbers(header: Header, pattern: re.Pattern[str]) -> Cards:
    return {key: header.number(key, default=0) for key in header.values if pattern.fullmatch(key)}
