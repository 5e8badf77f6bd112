"""Which other files of a server the reading of a file needs: its catalogue, its weights and its flags."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from lfda_stream.core import urls
from lfda_stream.core.errors import InputError
from lfda_stream.instruments.sdss import SdssName, parse_name
from lfda_stream.instruments.sdss_photoobj import ENDINGS, is_photoobj_name, photoobj_folders
from lfda_stream.readers.catalogs import catalog_names
from lfda_stream.readers.fits_stream import plain_name
from lfda_stream.remote import fetch, logins
from lfda_stream.remote.answers import ABSENT

NamesIn = Callable[[str], set[str]]  # empty for a folder without an index


def catalog_url(typed: str) -> str:
    """What a user gave as a catalogue, with a slash at its end if it is a folder. One that is not there is refused."""
    url = logins.remember(typed)
    try:
        if "." in urls.file_name(url):
            fetch.version(url)
        elif not url.endswith("/"):
            fetch.names_in(url)
            return f"{url}/"
    except InputError as error:
        if error.cause == ABSENT:
            raise InputError(f"The catalogue {error}", "missing catalogue") from None
    return url


def is_catalog_file(catalog: str, place: str) -> bool:
    """Whether the URL of a catalogue is one file for this frame, rather than a folder to look in."""
    name, given = parse_name(urls.file_name(place)), urls.file_name(catalog)
    another_field = name and is_photoobj_name(given) and not given.startswith(name.photoobj_name)
    return bool(given) and not another_field


def catalog_urls(place: str, catalog: str, names_in: NamesIn) -> Iterator[str]:
    """Where a server may have a frame's catalogue, in the order in which a disk would be searched."""
    name, folder = parse_name(urls.file_name(place)), ""
    if urls.is_url(catalog):
        folder = catalog if catalog.endswith("/") else urls.folder_of(catalog)
        spellings = catalog_names(urls.file_name(place))
        if folder == urls.folder_of(place):
            spellings = [each for each in spellings if each != plain_name(urls.file_name(place))]
        if names_in(folder) or not name:
            yield from _listed(folder, spellings, names_in(folder) or set(spellings))
    elif catalog == "none" or (catalog and _is_on_disk(Path(catalog), name)):
        return
    if name:
        for each in filter(urls.is_url, photoobj_folders([place], name, folder)):
            yield from _listed(each, [name.photoobj_name + ending for ending in ENDINGS], names_in(each))


def _listed(folder: str, spellings: list[str], names: set[str]) -> list[str]:
    """Without an index, only the usual spelling is tried."""
    return [urls.child(folder, each) for each in spellings if each in (names or spellings[:1])]


def _is_on_disk(catalog: Path, name: SdssName | None) -> bool:
    if not name or not (catalog.is_dir() or is_photoobj_name(catalog.name)):
        return True
    folders = photoobj_folders([], name, f"{catalog if catalog.is_dir() else catalog.parent}/")
    return any(os.path.lexists(folder + name.photoobj_name + ending) for folder in folders for ending in ENDINGS)
