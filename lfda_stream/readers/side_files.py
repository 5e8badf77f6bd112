"""Files of weights, flags and the like that lie beside their image."""

import functools
import os
import re
from pathlib import Path

from lfda_stream.instruments.instrument import Instrument
from lfda_stream.instruments.known import INSTRUMENTS
from lfda_stream.readers.fits_stream import is_fits_name, plain_name
from lfda_stream.readers.hdu_roles import role_of_word

_LAST_WORD = re.compile(r"(?P<stem>.+)[._-](?P<word>[A-Za-z]+)")
_SKY_ENDING = re.compile(r"[._-](sci|image|img)$", re.IGNORECASE)
_ALSO_OF_SKY = {"time", "exptime", "con", "area", "stat", "sig", "std", "cov", "qual", "preview"}  # in a file's name


def is_side_file(path: Path) -> bool:
    """Whether its name ends in such a word: after a dot, or else beside the image that it would belong to."""
    stem = _stem(path.name)
    if named := _role_and_owner(stem):
        return (stem.rpartition(".")[2].isalpha() and "." in stem) or named[1] in _listing(path.parent).images
    return any(
        stand_in in path.name and instrument.file_name and re.search(instrument.file_name, path.name)
        for instrument in INSTRUMENTS
        for _, stand_in in instrument.side_files.values()
    )


def side_files(path: Path, instrument: Instrument) -> dict[str, Path]:
    """The file of weights and that of flags that belong to an image, as far as they are there."""
    listing, stem = _listing(path.parent), _stem(path.name)
    names = dict(listing.by_owner.get(_SKY_ENDING.sub("", stem), {}))
    for role, (part, stand_in) in instrument.side_files.items():
        wanted, replaced = re.subn(part, stand_in, plain_name(path.name))
        if replaced and _stem(wanted) in listing.names:
            names[role] = listing.names[_stem(wanted)]
    return {role: path.parent / names[role] for role in ("weight", "flags") if role in names}


class _Listing:
    """The FITS files of a folder, by their names without extensions."""

    def __init__(self, folder: Path) -> None:
        names = os.listdir(folder) if os.access(folder, os.R_OK) else []  # noqa: PTH208 (one may be allowed only in)
        self.names = {_stem(name): name for name in sorted(names) if is_fits_name(name)}
        self.images: set[str] = set()
        self.by_owner: dict[str, dict[str, str]] = {}
        for stem, name in self.names.items():
            if named := _role_and_owner(stem):
                self.by_owner.setdefault(named[1], {})[named[0]] = name
            else:
                self.images.add(_SKY_ENDING.sub("", stem))


def _listing(folder: Path) -> _Listing:
    return _listing_at(folder, folder.stat().st_mtime_ns)


@functools.lru_cache(2)
def _listing_at(folder: Path, version: int) -> _Listing:
    return _Listing(folder)


def _stem(name: str) -> str:
    return re.sub(r"\.f(its?|ts)$", "", plain_name(name), flags=re.IGNORECASE)


def _role_and_owner(stem: str) -> tuple[str, str] | None:
    match = _LAST_WORD.fullmatch(stem)
    if match and match["word"].lower() not in _ALSO_OF_SKY and (role := role_of_word(match["word"])):
        return role, _SKY_ENDING.sub("", match["stem"])
    return None
