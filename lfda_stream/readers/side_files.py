"""Files of weights, flags and the like that lie beside their image."""

import functools
import os
import re
from collections.abc import Iterable
from pathlib import Path

from lfda_stream.instruments.instrument import Instrument
from lfda_stream.instruments.known import INSTRUMENTS
from lfda_stream.readers.fits_stream import is_fits_name, plain_name
from lfda_stream.readers.hdu_roles import role_of_word

_LAST_WORD = re.compile(r"(?P<stem>.+)[._-](?P<word>[A-Za-z]+)")
_SKY_ENDING = re.compile(r"[._-](sci|image|img)$", re.IGNORECASE)
_ALSO_OF_SKY = {"time", "exptime", "con", "area", "stat", "sig", "std", "cov", "qual", "preview"}  # in a file's name


class Listing:
    """The FITS files of a folder, by their names without extensions."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = {_stem(name): name for name in sorted(names) if is_fits_name(name)}
        self._images: set[str] = set()
        self._by_owner: dict[str, dict[str, str]] = {}
        for stem, name in self._names.items():
            if named := _role_and_owner(stem):
                self._by_owner.setdefault(named[1], {})[named[0]] = name
            else:
                self._images.add(_SKY_ENDING.sub("", stem))

    def is_side_file(self, name: str) -> bool:
        """Whether a name ends in such a word: after a dot, or else beside the image that it would belong to."""
        stem = _stem(name)
        if named := _role_and_owner(stem):
            return (stem.rpartition(".")[2].isalpha() and "." in stem) or named[1] in self._images
        return any(
            stand_in in name and instrument.file_name and re.search(instrument.file_name, name)
            for instrument in INSTRUMENTS
            for _, stand_in in instrument.side_files.values()
        )

    def side_files(self, name: str, instrument: Instrument) -> dict[str, str]:
        """The file of weights and that of flags that belong to an image, as far as they are there."""
        names = dict(self._by_owner.get(_SKY_ENDING.sub("", _stem(name)), {}))
        for role, (part, stand_in) in instrument.side_files.items():
            wanted, replaced = re.subn(part, stand_in, plain_name(name))
            if replaced and _stem(wanted) in self._names:
                names[role] = self._names[_stem(wanted)]
        return {role: names[role] for role in ("weight", "flags") if role in names}

    def possible_side_files(self, name: str) -> set[str]:
        """The same before the image's header, and so its instrument, is known."""
        return {other for instrument in INSTRUMENTS for other in self.side_files(name, instrument).values()}


def listing_beside(path: Path) -> Listing:
    """That of a file's folder."""
    return _listing_at(path.parent, path.parent.stat().st_mtime_ns)


@functools.lru_cache(2)
def _listing_at(folder: Path, version: int) -> Listing:
    return Listing(os.listdir(folder) if os.access(folder, os.R_OK) else [])  # noqa: PTH208 (one may be allowed only in)


@functools.lru_cache(2**14)  # a folder that is watched is listed again for each new file
def _stem(name: str) -> str:
    return re.sub(r"\.f(its?|ts)$", "", plain_name(name), flags=re.IGNORECASE)


@functools.lru_cache(2**14)
def _role_and_owner(stem: str) -> tuple[str, str] | None:
    match = _LAST_WORD.fullmatch(stem)
    if match and match["word"].lower() not in _ALSO_OF_SKY and (role := role_of_word(match["word"])):
        return role, _SKY_ENDING.sub("", match["stem"])
    return None
