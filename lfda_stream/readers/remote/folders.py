"""Recursive listing of the folders on a server."""

import fnmatch
from collections.abc import Iterator
from dataclasses import dataclass, field

from lfda_stream.core import urls
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.instruments.sdss import RERUN, Selection
from lfda_stream.readers.fits_stream import is_fits_name
from lfda_stream.readers.remote import fetch
from lfda_stream.readers.remote.servers import NoIndex

_MAX_DEPTH = 30


@dataclass(frozen=True)
class _Folder:
    """A remote folder that the walk has reached."""

    url: str
    above: tuple[int, ...] = ()  # a hash of each ancestor's listing, by which loops are recognised


@dataclass
class Walk:
    """A search for the files that URLs name. It descends into subfolders, and never leaves the given folder."""

    selection: Selection
    failures: list[Failure] = field(default_factory=list)
    pruned: int = 0  # folders that the selection rules out
    stores: int = 0  # Zarr stores, which are not entered

    def files(self, url: str) -> Iterator[tuple[str, bool]]:
        """Yield the URL of each file at or below `url`, and whether the user named that file explicitly."""
        name = urls.file_name(url)
        if "*" in name:
            yield from ((file, False) for file in self._matching(url))
        elif (
            is_fits_name(name)
            or (urls.is_web(url) and ("?" in url or "#" in url))
            or (isinstance(names := _names_or_error(url), NoIndex) and name)
        ):
            yield url, True
        else:
            yield from ((file, False) for file in self._below([_Folder(url.removesuffix("/") + "/")], [names]))

    def _matching(self, pattern: str) -> Iterator[str]:
        """Yield the files that match a URL with a wildcard in its last part, and those in matching folders."""
        folder = urls.folder_of(pattern)
        if isinstance(names := _names_or_error(folder), InputError):
            self.failures.append(Failure.from_error(pattern, names))
        elif matches := fnmatch.filter(names, urls.file_name(pattern)):
            yield from self._below([_Folder(folder)], [matches])
        else:
            self.failures.append(Failure(pattern, "missing file", f"'{pattern}' matches no file. Check its spelling."))

    def _below(self, folders: list[_Folder], listings: list[list[str] | InputError]) -> Iterator[str]:
        """Yield the files in and below folders whose listings are given, listing each further level in parallel."""
        while folders:
            deeper = []
            for folder, listing in zip(folders, listings, strict=True):
                names = self._checked(folder, listing)
                yield from (urls.child(folder.url, name) for name in names if not name.endswith("/"))
                deeper += self._subfolders(folder, names)
            folders, listings = deeper, fetch.together(_names_or_error, [folder.url for folder in deeper])

    def _checked(self, folder: _Folder, names: list[str] | InputError) -> list[str]:
        """Return a folder's names, or none if it is a store, a loop or a failed listing, which is then recorded."""
        if isinstance(names, InputError):
            self.failures.append(Failure.from_error(folder.url, names))
        elif "zarr.json" in names:
            self.stores += 1
        elif not (names or folder.above):
            self._fail(folder, "lists nothing. It may be an error page: look at it in a browser")
        elif folder.above.count(hash(tuple(names))) > 1 or len(folder.above) > _MAX_DEPTH:
            self._fail(folder, "seems to lead in a circle, and was not followed. Give it as an input if it does not")
        else:
            return names
        return []

    def _subfolders(self, folder: _Folder, names: list[str]) -> list[_Folder]:
        """Return the subfolders to enter: all but SDSS's catalogue tree and those that the selection rules out."""
        every = [urls.child(folder.url, name) for name in names if name.endswith("/")]
        wanted = [url for url in every if self.selection.may_lie_in(url)]
        self.pruned += len(every) - len(wanted)
        catalogues = urls.child(folder.url, f"{RERUN}/") if "frames/" in names else ""  # SDSS's tree of photoObjs
        return [_Folder(url, (*folder.above, hash(tuple(names)))) for url in wanted if url != catalogues]

    def _fail(self, folder: _Folder, fault: str) -> None:
        self.failures.append(Failure(folder.url, "no index", f"{folder.url} {fault}."))


def _names_or_error(url: str) -> list[str] | InputError:
    """Return the names in a remote folder, or the error that listing it raised."""
    try:
        return fetch.names_in(url)
    except InputError as error:
        return error
