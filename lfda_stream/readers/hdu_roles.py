"""Which HDUs are sky, and which say where its pixels are bad."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.arrays import Flags
from lfda_stream.core.errors import InputError
from lfda_stream.instruments.header import Header
from lfda_stream.readers.fits_stream import FitsFile, Hdu
from lfda_stream.readers.pixels import is_image

# Whole words of an HDU's name or type, tried in this order.
_ROLES = {
    "weight": re.compile(r"WHT|WGT|WT|WEIGHTS?|WTMAP|WHTMAP|WEIGHTMAP|IVAR|INVVAR|IVM|CONF|CONFIDENCE"),
    "flags": re.compile(r"DQ|DQMASK|QUAL|QUALITY|MASKS?|MSK|BITMASK|MASKBITS|BPM|BADPIX|BADPIXELS?|FLAGS?|PIXELDQ"),
    "other": re.compile(
        r"ERRS?|ERRORS?|UNC|UNCERT|UNCERTAINTY|SIG|SIGMA|RMS|NOISE|VAR|VARIANCE|STAT|STD|STDEV|STDDEV|STDPIXEL"
        r"|SAMP|NSAMP|TIME|EXPTIME|EXPMAP|NEXP|COV|COVERAGE|CTX|CON|CONTEXT|MAXFRAME|AREA|PSF|KERNEL|GROUPDQ"
        r"|SEG|SEGMAP|SEGMENTATION|BKG|BACKGROUND|WCSDVARR|IMARR|WAVELENGTH|THUMBNAIL|PREVIEW"
    ),
}
_SKY = re.compile(r"SCI|SCIENCE")
_TYPE_KEYS = ("EXTTYPE", "HDUCLAS2", "PRODTYPE")
_SIDE_FILE = re.compile(r"\.(weight|wht|invvar|flag|flags|bpm|rms|unc)\.f(its?|ts)\b", re.IGNORECASE)
_SECTION = re.compile(r"\[ *(\d+) *: *(\d+) *, *(\d+) *: *(\d+) *\]")

# Pipelines also flag what they detected or took for a cosmic ray, which includes trails. HST does so from 512 up.
_BAD_NAMED_BITS = ("MP_BAD", "MP_SAT", "MP_NO_DATA")
_BAD_BITS = {"HST": 511, "JWST": 1}
_MAX_FLAGGED_SHARE = 0.9


def parse_choice(text: str) -> list[range | str]:
    """The numbers, ranges and names in a choice of HDUs such as ``1,3-5,SCI``."""
    choice: list[range | str] = []
    for word in filter(None, (word.strip() for word in text.split(","))):
        if numbers := re.fullmatch(r"(\d+)(?: *- *(\d+))?", word):
            choice.append(range(int(numbers[1]), int(numbers[2] or numbers[1]) + 1))
        else:
            choice.append(word.upper())
        if not choice[-1] or re.fullmatch(r"-\d+", word):
            raise InputError(f"{word!r} names no HDU. Give numbers from 0, ranges or names: 1,3-5,SCI.", "no such HDU")
    return choice


class Roles:
    """The image HDUs of a file, sorted by what they hold."""

    def __init__(self, file: FitsFile) -> None:
        self.file = file
        self.images = [hdu for hdu in file.hdus if is_image(hdu)]
        self.by_role: dict[str, list[Hdu]] = defaultdict(list)
        for hdu in self.images:
            self.by_role[_role(hdu, file.hdus[0].header)].append(hdu)

    def chosen(self, choice: str) -> list[Hdu]:
        """The HDUs that the user chose, or else those of the sky."""
        if not (wanted := parse_choice(choice)):
            side_file = _SIDE_FILE.search(Path(self.file.path).name) and len(self.images) == len(self.by_role["sky"])
            return [] if side_file else self.by_role["sky"]
        hdus = [
            hdu
            for hdu in self.images
            if any(hdu.name == item if isinstance(item, str) else hdu.number in item for item in wanted)
        ]
        if self.images and not hdus:
            there = ", ".join(f"{hdu.number} {hdu.name}".strip() for hdu in self.images)
            message = f"{self.file.path} has no image in HDU {choice}. Choose with --hdu from: {there}."
            raise InputError(message, "no such HDU")
        return hdus

    def companion(self, sky: Hdu, role: str) -> Hdu | None:
        """The plane of weights or flags that belongs to a sky image."""
        skies = [hdu for hdu in self.by_role["sky"] if hdu.axes[:2] == sky.axes[:2]]
        planes = [hdu for hdu in self.by_role[role] if hdu.axes[:2] == sky.axes[:2]]
        if sky not in skies or not planes:
            return None
        if len({_label(hdu) for hdu in skies}) == len(skies):
            named = [hdu for hdu in planes if _label(hdu) == _label(sky)]
            if named and (len(planes) == len(skies) or _label(sky) != ((), 1)):
                return named[0]
        if len(planes) == len(skies):
            return planes[skies.index(sky)]
        end = min((hdu.number for hdu in skies if hdu.number > sky.number), default=len(self.file.hdus))
        return next((hdu for hdu in planes if sky.number < hdu.number < end), None)


def flagged(flags: NDArray[Any], header: Header) -> Flags | None:
    """The pixels that a quality plane calls bad; None if that is nearly all, since it then means something else."""
    if any(key.startswith("MP_") for key in header.values):
        bits = sum(1 << bit for key in _BAD_NAMED_BITS if (bit := header.integer(key)) is not None and 0 <= bit < 63)
    else:
        bits = _BAD_BITS.get(header.text("TELESCOP"), -1)
    bad = flags != 0 if flags.dtype.kind == "f" else (flags & np.array(bits).astype(flags.dtype)) != 0
    return bad if np.count_nonzero(bad) <= _MAX_FLAGGED_SHARE * bad.size else None


def exposed_section(header: Header, shape: tuple[int, int]) -> tuple[slice, slice]:
    """The part of an image that is not overscan. A DATASEC left over from before a trim or a cut does not fit."""
    if section := _SECTION.fullmatch(header.text("DATASEC")):
        left, right, bottom, top = map(int, section.groups())
        fits = 1 <= left <= right <= shape[1] and 1 <= bottom <= top <= shape[0]
        if fits and (right - left + 1) * (top - bottom + 1) > 0.6 * shape[0] * shape[1]:
            return slice(bottom - 1, top), slice(left - 1, right)
    return slice(None), slice(None)


def _words(text: str) -> list[str]:
    return re.findall(r"[A-Z]+|\d+", text.upper())


def _role(hdu: Hdu, primary: Header) -> str:
    for name in (hdu.name, *map(hdu.header.text, _TYPE_KEYS), primary.text("PRODTYPE")):
        for role, pattern in (_ROLES | {"sky": _SKY}).items():
            if any(pattern.fullmatch(word) for word in _words(name)):
                return role
    return "sky"


def _label(hdu: Hdu) -> tuple[tuple[str, ...], float]:
    """What the planes of one detector share: SCI_2 and DQ_2, CCD2 and CCD2.WHT, or an EXTVER."""
    patterns = [*_ROLES.values(), _SKY]
    words = tuple(word for word in _words(hdu.name) if not any(pattern.fullmatch(word) for pattern in patterns))
    return words, hdu.header.number("EXTVER", default=1)
