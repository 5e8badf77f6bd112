"""Which HDUs are sky, and which say where its pixels are bad."""

import re
from collections import defaultdict

from lfda_stream.core.errors import InputError
from lfda_stream.instruments.header import Header
from lfda_stream.readers.fits_stream import FitsFile, Hdu
from lfda_stream.readers.flag_content import holds_flags
from lfda_stream.readers.pixels import Planes, is_image

# Whole words of an HDU's name or type, tried in this order.
_ROLES = {
    "weight": re.compile(r"WHT|WGT|WT|WEIGHTS?|WTMAP|WHTMAP|WEIGHTMAP|IVAR|INVVAR|IVM|CONF|CONFIDENCE"),
    "flags": re.compile(r"DQ|DQMASK|QUAL|QUALITY|MASKS?|MSK|BITMASK|MASKBITS|BPM|BADPIX|BADPIXELS?|FLAGS?|PIXELDQ"),
    "other": re.compile(
        r"ERRS?|ERRORS?|UNC|UNCERT|UNCERTAINTY|SIG|SIGMA|RMS|NOISE|VAR|VARIANCE|STAT|STD|STDEV|STDDEV|STDPIXEL"
        r"|SAMP|NSAMP|TIME|EXPTIME|EXPMAP|NEXP|COV|COVERAGE|CTX|CON|CONTEXT|MAXFRAME|AREA|PSF|KERNEL|GROUPDQ"
        r"|SEG|SEGM|SEGMAP|SEGMENTATION|BKG|BACKGROUND|WCSDVARR|IMARR|WAVELENGTH|THUMBNAIL|PREVIEW"
    ),
}
_SKY = re.compile(r"SCI|SCIENCE")
_TYPE_KEYS = ("EXTTYPE", "HDUCLAS2", "PRODTYPE")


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
            return self.by_role["sky"]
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

    def sort_by_content(self) -> None:
        """Take for flags each image that only its pixels show to be no sky. This reads them all."""
        for hdu in list(self.by_role["sky"]):
            if not is_named_sky(hdu) and holds_flags(Planes(self.file, hdu, hdu.header).image(0)):
                self.by_role["sky"].remove(hdu)
                self.by_role["flags"].append(hdu)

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


def is_named_sky(hdu: Hdu) -> bool:
    """Whether its name says that it is sky, whatever it holds."""
    return any(map(_SKY.fullmatch, _words(hdu.name)))


def role_of_word(word: str) -> str:
    """``weight``, ``flags`` or ``other``; empty for a word that names none of them."""
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(word.upper())), "")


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
