"""Which instrument wrote an HDU, and what follows for its band and its flags. A new instrument is listed here."""

import re
from typing import Final

from lfda_stream.instruments import decam, hst, jwst, odd_sites, palomar, panstarrs, rubin, tess
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.instrument import FlagRule, Instrument

# The more particular come first.
INSTRUMENTS: Final = (
    hst.WFPC2,
    hst.NICMOS,
    hst.HST,
    jwst.JWST,
    decam.DES,
    decam.COMMUNITY_PIPELINE,
    palomar.ZTF,
    palomar.PTF,
    panstarrs.PAN_STARRS,
    tess.TESS,
    odd_sites.MICRO_OBSERVATORY,
    odd_sites.SCHMIDT_PLATES,
    odd_sites.NEOSSAT,
)
GENERAL: Final = Instrument()

_BAND_KEYS = ("FILTER", "FILTER1", "FILTER2", "FILTER01", "FILTER02", "FILTNAM", "FILTNAME", "BAND")
_NO_FILTER = re.compile(r"(CLEAR|OPEN|EMPTY|NONE|NOTPRESENT|AIR)\w*|N/A|[\d ]+", re.IGNORECASE)


def instrument_of(header: Header, file_name: str = "") -> Instrument:
    """`GENERAL` if it is none that is known."""
    return next((instrument for instrument in INSTRUMENTS if instrument.wrote(header, file_name)), GENERAL)


def band_of(header: Header, instrument: Instrument) -> str:
    """The filter's short name. Of several wheels, one that is open or gives only a number comes last."""
    names = [name for key in (*instrument.band_keys, *_BAND_KEYS) if (name := header.text(key))]
    name = min(names, key=lambda name: bool(_NO_FILTER.fullmatch(name)), default="")
    return re.sub(f"(?:{instrument.band_suffix})$", "", name)


def flag_rule(header: Header, file_name: str) -> FlagRule | None:
    """What a plane of flags means, by its own header; None if that is not known."""
    return rubin.named_flags(header) or instrument_of(header, file_name).flags
