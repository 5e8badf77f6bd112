"""The role of each image: sky, weights, flags or other.

An HDU's role follows from its name, or else from its pixels. A side file, which lies beside an image and holds its
weights, flags or the like, is recognised by its file name.
"""

import functools
import os
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.errors import InputError
from lfda_stream.core.formats import is_fits_name, plain_name
from lfda_stream.core.text import excerpt
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.known import INSTRUMENTS, Instrument
from lfda_stream.readers.fits_stream import FitsFile, Hdu
from lfda_stream.readers.pixels import Planes, is_image

_SAMPLED_ROWS = 64
_MIN_FILLED_FRACTION = 0.15  # of a label's pixels must be the corner of a 2 x 2 square of that label


# The words in an HDU's name or type that give its role, tried in this order.
_ROLES = {
    "weight": re.compile(r"WHT|WGT|WT|WEIGHTS?|WTMAP|WHTMAP|WEIGHTMAP|IVAR|INVVAR|IVM|CONF|CONFIDENCE"),
    "flags": re.compile(r"DQ|DQMASK|QUAL|QUALITY|MASKS?|MSK|BITMASK|MASKBITS|BPM|BADPIX|BADPIXELS?|FLAGS?|PIXELDQ"),
    "other": re.compile(
        r"ERRS?|ERRORS?|UNC|UNCERT|UNCERTAINTY|SIG|SIGMA|RMS|NOISE|VAR|VARIANCE|STAT|STD|STDEV|STDDEV|STDPIXEL"
        r"|SAMP|NSAMP|TIME|EXPTIME|EXPMAP|NEXP|COV|COVERAGE|CTX|CON|CONTEXT|MAXFRAME|AREA|PSF|KERNEL|GROUPDQ"
        r"|SEG|SEGM|SEGMAP|SEGMENTATION|BKG|BACKGROUND|WCSDVARR|IMARR|WAVELENGTH|THUMBNAIL|PREVIEW"
        r"|EXPWT|ZODI"
    ),
}
_SKY = re.compile(r"SCI|SCIENCE")
_TYPE_KEYS = ("EXTTYPE", "HDUCLAS2", "PRODTYPE")

_LAST_WORD = re.compile(r"(?P<stem>.+)[._-](?P<word>[A-Za-z]+)")
_SKY_ENDING = re.compile(r"[._-](sci|image|img)$", re.IGNORECASE)
# These words of `_ROLES` also end the file names of sky images.
_AMBIGUOUS_WORDS = {"time", "exptime", "con", "area", "stat", "sig", "std", "cov", "qual", "preview", "zodi"}
# These end the file names of maps of the exposure time and of the number of inputs. An HDU named EXP1 may be sky.
_FILE_ROLES = {"exp": "other", "num": "other"}


def holds_flags(image: NDArray[Any]) -> bool:
    """Return whether the pixels are those of a mask, a flag plane or a segmentation map, rather than of the sky.

    Such an image holds integers, most of them the same, and lacks the gradation of real flux. A blank frame counts as
    sky, and so does one that counts single photons, or whose sky is clipped to black.
    """
    sample = image[:: 1 + len(image) // _SAMPLED_ROWS].ravel()
    sample = sample[np.isfinite(sample)]
    median = np.sort(sample)[sample.size // 2] if sample.size else np.nan
    if not (sample.size and np.mean(sample == median) > 0.5 and median % 1 == 0):
        return False
    marked = (image != median) & np.isfinite(image)
    values, counts = np.unique(image[marked], return_counts=True)
    if not values.size or (values % 1).any() or np.abs(values.astype(float)).max() >= 2**62:
        return False
    return values.size == 1 or _fills_patches(image, marked, values, counts) or _is_bits(values, counts, int(median))


def _fills_patches(image: NDArray[Any], marked: NDArray[Any], values: NDArray[Any], counts: NDArray[Any]) -> bool:
    """Return whether most of the `values` fill flat patches, as the labels of a segmentation map do."""
    corner = image[:-1, :-1]
    square = marked[:-1, :-1] & (corner == image[1:, :-1]) & (corner == image[:-1, 1:]) & (corner == image[1:, 1:])
    squares = np.bincount(np.searchsorted(values, corner[square]), minlength=values.size)
    return bool(np.mean(squares > _MIN_FILLED_FRACTION * counts) > 0.5)


def _is_bits(values: NDArray[Any], counts: NDArray[Any], median: int) -> bool:
    """Return whether pixel values, which occur `counts` times each, look like bit flags on a background of 0.

    Flags have a bit or two set. So do low photon counts, but those go 1, 2, 3, with each rarer than the last.
    """
    numbers = np.abs(values.astype(np.int64))
    steps = numbers // np.gcd.reduce(numbers)
    climbs = steps[:3].tolist() == [1, 2, 3] and counts[0] > counts[1] > counts[2]
    return median == 0 and not climbs and bool(counts[np.bitwise_count(numbers) <= 2].sum() > 0.9 * counts.sum())


def parse_choice(text: str) -> list[range | str]:
    """Return the ranges of numbers and the upper-case names in an ``--hdu`` value such as ``1,3-5,SCI``."""
    choice: list[range | str] = []
    for word in filter(None, (word.strip() for word in text.split(","))):
        if numbers := re.fullmatch(r"(\d{1,9})(?: *- *(\d{1,9}))?", word):
            choice.append(range(int(numbers[1]), int(numbers[2] or numbers[1]) + 1))
        else:
            choice.append(word.upper())
        if not choice[-1] or re.fullmatch(r"-\d+|.{69,}", word):  # a header card holds no longer name
            remedy = "Give --hdu numbers from 0, ranges or names: 1,3-5,SCI."
            raise InputError(f"{excerpt(word)} names no HDU. {remedy}", "no such HDU")
    return choice


class HduRoles:
    """The image HDUs of a file, grouped in `by_role` as ``sky``, ``weight``, ``flags`` or ``other``."""

    def __init__(self, file: FitsFile) -> None:
        self.file = file
        self.images = [hdu for hdu in file.hdus if is_image(hdu)]
        self.by_role: dict[str, list[Hdu]] = defaultdict(list)
        for hdu in self.images:
            self.by_role[_role(hdu, file.hdus[0].header)].append(hdu)

    def chosen(self, choice: str) -> list[Hdu]:
        """Return the HDUs that an ``--hdu`` value selects, or the sky images if it is empty."""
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
        """Reclassify as flags each supposed sky image whose pixels look like flags. This reads them all."""
        for hdu in list(self.by_role["sky"]):
            if not is_named_sky(hdu) and holds_flags(Planes(self.file, hdu, hdu.header).image(0)):
                self.by_role["sky"].remove(hdu)
                self.by_role["flags"].append(hdu)

    def companion(self, sky: Hdu, role: str) -> Hdu | None:
        """Return the HDU of weights or flags, as `role` says, that belongs to a sky image, or None.

        Among those of the same size, it is matched by name or EXTVER, else by order, else by following the sky image.
        """
        skies = [hdu for hdu in self.by_role["sky"] if hdu.axes[:2] == sky.axes[:2]]
        planes = [hdu for hdu in self.by_role[role] if hdu.axes[:2] == sky.axes[:2]]
        if sky not in skies or not planes:
            return None
        if len({_detector_key(hdu) for hdu in skies}) == len(skies):
            named = [hdu for hdu in planes if _detector_key(hdu) == _detector_key(sky)]
            if named and (len(planes) == len(skies) or _detector_key(sky) != ((), 1)):
                return named[0]
        if len(planes) == len(skies):
            return planes[skies.index(sky)]
        end = min((hdu.number for hdu in skies if hdu.number > sky.number), default=len(self.file.hdus))
        return next((hdu for hdu in planes if sky.number < hdu.number < end), None)


def is_named_sky(hdu: Hdu) -> bool:
    """Return whether an HDU's name says that it is a science image, whatever its pixels look like."""
    return any(map(_SKY.fullmatch, _words(hdu.name)))


def role_of_word(word: str) -> str:
    """Return the role that a word names: ``weight``, ``flags`` or ``other``; "" if it names none."""
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(word.upper())), "")


def _words(text: str) -> list[str]:
    return re.findall(r"[A-Z]+|\d+", text.upper())


def _role(hdu: Hdu, primary: Header) -> str:
    """Return the role that an HDU's name or type keywords give it, or ``sky`` if they give none."""
    for name in (hdu.name, *map(hdu.header.text, _TYPE_KEYS), primary.text("PRODTYPE")):
        for role, pattern in (_ROLES | {"sky": _SKY}).items():
            if any(pattern.fullmatch(word) for word in _words(name)):
                return role
    return "sky"


def _detector_key(hdu: Hdu) -> tuple[tuple[str, ...], float]:
    """Return what the planes of one detector share: their name without its role, and their EXTVER.

    It is the same for SCI_2 and DQ_2, and for CCD2 and CCD2.WHT.
    """
    patterns = [*_ROLES.values(), _SKY]
    words = tuple(word for word in _words(hdu.name) if not any(pattern.fullmatch(word) for pattern in patterns))
    return words, hdu.header.number("EXTVER", default=1)


class Listing:
    """The names of the FITS files in a folder, indexed so as to match images with their side files."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = {_stem(name): name for name in sorted(names) if is_fits_name(name)}
        self._images = {_SKY_ENDING.sub("", stem) for stem in self._names}
        self._by_owner: dict[str, dict[str, str]] = {}
        for stem, name in self._names.items():
            if named := _role_and_owner(stem):
                self._by_owner.setdefault(named[1], {})[named[0]] = name

    def is_side_file(self, name: str) -> bool:
        """Return whether a name is that of a file of weights, flags or the like.

        ``x.weight.fits`` always is, and ``x_weight.fits`` is if the image ``x.fits`` is there too. Some instruments
        have patterns of their own.
        """
        stem = _stem(name)
        if named := _role_and_owner(stem):
            return (stem.rpartition(".")[2].isalpha() and "." in stem) or named[1] in self._images
        return any(
            replacement in name and instrument.file_name and re.search(instrument.file_name, name)
            for instrument in INSTRUMENTS
            for _, replacement in instrument.side_files.values()
        )

    def side_files(self, name: str, instrument: Instrument) -> dict[str, str]:
        """Return the names of an image's files of weights and flags, by role, as far as they exist."""
        names = dict(self._by_owner.get(_SKY_ENDING.sub("", _stem(name)), {}))
        for role, (part, replacement) in instrument.side_files.items():
            wanted, replaced = re.subn(part, replacement, plain_name(name))
            if replaced and _stem(wanted) in self._names:
                names[role] = self._names[_stem(wanted)]
        return {role: names[role] for role in ("weight", "flags") if role in names}

    def possible_side_files(self, name: str) -> set[str]:
        """Return an image's side files under any instrument's naming, for use before its header is read."""
        return {other for instrument in INSTRUMENTS for other in self.side_files(name, instrument).values()}


def listing_beside(path: Path) -> Listing:
    """Return the listing of a file's folder, which is cached until the folder changes."""
    try:
        return _listing_at(path.parent, path.parent.stat().st_mtime_ns)
    except OSError:  # it may be unlistable, or be gone while a safe copy of the file is read
        return Listing([])


@functools.lru_cache(2)
def _listing_at(folder: Path, version: int) -> Listing:
    return Listing(os.listdir(folder))  # noqa: PTH208 (only the names are needed)


@functools.lru_cache(2**14)  # a folder that is watched is listed again for each new file
def _stem(name: str) -> str:
    return re.sub(r"\.f(its?|ts)$", "", plain_name(name), flags=re.IGNORECASE)


@functools.lru_cache(2**14)
def _role_and_owner(stem: str) -> tuple[str, str] | None:
    """Return the role and the image's stem for a side file's stem such as ``x_weight``; None for any other."""
    match = _LAST_WORD.fullmatch(stem)
    if not match or (word := match["word"].lower()) in _AMBIGUOUS_WORDS:
        return None
    role = _FILE_ROLES.get(word) or role_of_word(word)
    return (role, _SKY_ENDING.sub("", match["stem"])) if role else None
