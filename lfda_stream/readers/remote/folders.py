"""Telling the files on a server from its folders, and the recursive listing of those."""

import fnmatch
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from lfda_stream.core import logins, urls
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.formats import format_of_name, is_fits_name
from lfda_stream.core.workers import Progress
from lfda_stream.instruments.sdss import RERUN, Selection
from lfda_stream.readers.remote import fetch, limits
from lfda_stream.readers.remote.servers import CONNECTIONS, IsFile, NoIndex

_MAX_DEPTH = 30  # levels below an input; SDSS's frames lie 8 below the root of their server
_BATCH = 8 * CONNECTIONS  # listings that are asked for together, and so are in memory at once
_Answer = list[str] | InputError  # the names in a folder, or why there are none


def is_plainly_a_file(url: str) -> bool:
    """Return whether a public URL is known to be a file without asking its server."""
    name = urls.file_name(url)
    return "*" not in name and not urls.ends_in_slash(url) and (bool(format_of_name(name)) or urls.has_query(url))


@dataclass(frozen=True)
class _Folder:
    """A remote folder that the walk has reached."""

    url: str
    above: tuple[int, ...] = ()  # a hash of each ancestor's listing, by which loops are recognised


@dataclass
class Walk:
    """A search for the files that URLs name. It descends into subfolders, and never leaves the given folder."""

    selection: Selection
    progress: Progress
    failures: list[Failure] = field(default_factory=list)
    pruned: int = 0  # folders that the selection rules out
    stores: int = 0  # Zarr stores, which are not entered
    _asked: int = 0  # the listings that have been asked for
    _waiting: int = 0  # the inputs whose turn has not come

    def files(self, typed: Sequence[str]) -> Iterator[Iterator[tuple[str, bool]]]:
        """Yield for each typed URL the files at or below it, each with whether it is to be read whatever its name."""
        for start in range(0, len(typed), _BATCH):
            batch = typed[start : start + _BATCH]
            self._waiting = len(typed) - start - len(batch)
            public = [logins.remember(each, as_file=True) for each in batch]
            for each, url, answer in zip(batch, public, self._list(public, given=True), strict=True):
                yield self._files_of_input(each, url, answer)
        if self._asked > 1:
            self.progress("Listing folders", self._asked, self._asked)

    def _files_of_input(self, typed: str, url: str, answer: _Answer) -> Iterator[tuple[str, bool]]:
        """Yield the files of one input, given its public URL and what its server answered."""
        if "*" in urls.file_name(url):
            yield from self._matching(url, answer)
        elif isinstance(answer, IsFile) and urls.ends_in_slash(url):
            yield urls.with_name(url, answer.name), True
        elif isinstance(answer, NoIndex) and not urls.ends_in_slash(url):
            yield url, True
        elif isinstance(answer, InputError):
            address = urls.without_query(url)
            self.failures.append(Failure(address, answer.cause, str(answer).replace(url, address)))
        else:
            yield from self._below(logins.remember(typed).removesuffix("/") + "/", answer)

    def _matching(self, pattern: str, names: _Answer) -> Iterator[tuple[str, bool]]:
        """Yield the files that match a URL with a wildcard in its last part, and those in matching folders."""
        if isinstance(names, InputError):
            self.failures.append(Failure.from_error(pattern, names))
        elif matches := fnmatch.filter(names, urls.file_name(pattern)):
            yield from self._below(urls.folder_of(pattern), matches)
        else:
            self.failures.append(Failure(pattern, "missing file", f"'{pattern}' matches no file. Check its spelling."))

    def _below(self, top: str, listing: _Answer) -> Iterator[tuple[str, bool]]:
        """Yield the files in and below a folder whose listing is given, level by level, until a limit is reached."""
        waiting, files = deque[_Folder](), 0
        for folders, (folder, answer) in enumerate(self._listings(_Folder(top), listing, waiting), start=1):
            if isinstance(answer, IsFile):
                yield urls.with_name(folder.url, answer.name), is_fits_name(answer.name) or "." not in answer.name
            names = self._checked(folder, answer)
            found = [urls.child(folder.url, name) for name in names if not name.endswith("/")]
            yield from ((url, False) for url in found)
            files += len(found)
            waiting += self._subfolders(folder, names)
            for limit, number in ((limits.FOLDERS, folders + len(waiting)), (limits.FILES, files)):
                if waiting and number > limit.value():
                    remedy = f"Give smaller folders, or raise ${limit.variable}"
                    self._fail(_Folder(top), f"is over {limit}, and was listed only in part. {remedy}")
                    return

    def _listings(self, top: _Folder, listing: _Answer, waiting: deque[_Folder]) -> Iterator[tuple[_Folder, _Answer]]:
        """Yield `top` and then each folder of `waiting`, to which the caller adds, with its listing."""
        yield top, listing
        while waiting:
            batch = [waiting[number] for number in range(min(_BATCH, len(waiting)))]
            for answer in self._list([folder.url for folder in batch], left=len(waiting)):
                yield waiting.popleft(), answer

    def _list(self, folders: list[str], *, left: int = 0, given: bool = False) -> list[_Answer]:
        """Return the listings of some folders, and report progress. `left` folders are known to wait, with these."""
        if self._asked:
            self.progress("Listing folders", self._asked, self._asked + max(left, len(folders)) + self._waiting)
        self._asked += len(folders)
        return fetch.together(partial(_names_or_error, given=given), folders)

    def _checked(self, folder: _Folder, names: _Answer) -> list[str]:
        """Return a folder's names, or none if it is a file, a store, a loop or a failure, which is then recorded."""
        if isinstance(names, InputError):
            if not isinstance(names, IsFile):
                self.failures.append(Failure.from_error(folder.url, names))
        elif "zarr.json" in names:
            self.stores += 1
        elif not (names or folder.above):
            self._fail(folder, "lists nothing. It may be an error page: look at it in a browser")
        elif folder.above.count(hash(tuple(names))) > 1:
            self._fail(folder, "seems to lead in a circle, and was not followed. Give it as an input if it does not")
        elif len(folder.above) > _MAX_DEPTH:
            self._fail(folder, f"is over {_MAX_DEPTH} levels deep, and was not followed. Give it as an input to go on")
        else:
            return names
        return []

    def _subfolders(self, folder: _Folder, names: list[str]) -> list[_Folder]:
        """Return the subfolders to enter: all but SDSS's catalogue tree and those that the selection rules out."""
        every = [urls.child(folder.url, name) for name in names if name.endswith("/")]
        wanted = [url for url in every if self.selection.may_lie_in(url)]
        self.pruned += len(every) - len(wanted)
        catalogues = urls.child(folder.url, f"{RERUN}/") if "frames/" in names else ""  # SDSS's tree of photoObjs
        above = (*folder.above, hash(tuple(names)))
        return [_Folder(url, above) for url in wanted if url != catalogues]

    def _fail(self, folder: _Folder, fault: str) -> None:
        self.failures.append(Failure(folder.url, "no index", f"{folder.url} {fault}."))


def _names_or_error(url: str, *, given: bool) -> _Answer:
    """Return the names in a remote folder, or the error that listing it raised. `given` means that it is an input."""
    try:
        if given and "*" in urls.file_name(url):
            return fetch.names_in(urls.folder_of(url))
        return fetch.names_in(url, may_be_file=given)
    except InputError as error:
        return error
