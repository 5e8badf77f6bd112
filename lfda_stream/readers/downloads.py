"""Fetching files a little ahead of the workers that read them.

Only the main process talks to servers, so it alone counts the connections, and fetches a catalogue once for all of
its frames. A worker is handed a folder, and waits until a note in it says what has arrived.
"""

import contextlib
import itertools
import os
import pickle
import queue
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeVar

from lfda_stream.core import atomic, logins, urls
from lfda_stream.core.errors import InputError
from lfda_stream.core.frame import Frame
from lfda_stream.core.params import MaskParams
from lfda_stream.instruments.sdss import ENDINGS, SdssName, archive_root, is_photoobj_name, parse_name, photoobj_folders
from lfda_stream.readers.catalogs import catalog_names
from lfda_stream.readers.fits_stream import plain_name
from lfda_stream.readers.frames import NAMED_AS_SIDE_FILE, ReadOptions, read_frames
from lfda_stream.readers.hdu_roles import Listing
from lfda_stream.readers.remote import fetch
from lfda_stream.readers.remote.servers import ABSENT, CONNECTIONS, REFUSED, NoIndex

# Which other files of a server the reading of a file needs: its catalogue, its weights and its flags.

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


T = TypeVar("T")
_NOTE = "note"
_POLL_S = 0.01
_KEPT_FOR = 8  # files after its last use, since the other bands of a field follow at once


def prepare_to_read() -> None:
    """Load now what the first file would have to wait for."""
    from lfda_stream.readers.bz2_stream import load_kernels

    load_kernels()


@dataclass(frozen=True)
class Copy:
    """A file as a worker reads it: the file itself, or its download."""

    place: str
    file: Path | None  # None for weights or the like, which were not fetched on their own account
    options: ReadOptions
    version: int | None = None  # the server's, in place of a time of change
    originals: dict[str, str] = field(default_factory=dict)  # the URL of each download

    def frames(self, params: MaskParams, passed_over: Callable[[str], object] = str, **how: Any) -> Iterator[Frame]:
        """As `read_frames`, with no word of the downloads."""
        if self.file is None:
            passed_over(NAMED_AS_SIDE_FILE)
            return
        try:
            for frame in read_frames(self.file, self.options, params, passed_over, **how):
                yield replace(
                    frame, info=replace(frame.info, path=self.place, warnings=self._told(frame.info.warnings))
                )
                del frame  # before the next one is read
        except InputError as error:
            raise InputError(self._told(str(error)), error.cause) from error

    def _told(self, text: str) -> str:
        for download, url in self.originals.items():
            text = text.replace(download, url)
        return text


@dataclass(frozen=True)
class Order:
    """A file that is to be read, and the folder that its downloads go to if it needs any."""

    place: str
    options: ReadOptions
    folder: Path | None = None

    def arrived(self) -> Copy:
        """Wait for the downloads, and raise what they met."""
        if self.folder is None:
            return Copy(self.place, Path(self.place), self.options)
        if self.place.endswith(".bz2") and not (self.folder / _NOTE).exists():
            prepare_to_read()  # while there is nothing else to do
        while not (self.folder / _NOTE).exists():
            if not self.folder.exists():
                raise OSError(f"the download of {self.place} could not be written")
            time.sleep(_POLL_S)
        note = pickle.loads((self.folder / _NOTE).read_bytes())
        if isinstance(note, Exception):
            raise note
        return note


class Downloads:
    """A context in which orders are fetched in turn. Each must be `done`, in that turn, to make room for more."""

    def __init__(self, scratch: Callable[[], contextlib.AbstractContextManager[Any]], workers: int) -> None:
        self._scratch, self._cleanup, self._folder = scratch, contextlib.ExitStack(), Path()
        self._numbers = itertools.count()
        self._waiting = queue.SimpleQueue[Order | None]()
        self._room = threading.Semaphore(2 * workers + CONNECTIONS)
        self._lock, self._closed = threading.Lock(), False
        self._shared: dict[str, Future[Any]] = {}  # catalogues and listings, by their URL
        self._last_use: dict[str, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed = True
        for _ in range(CONNECTIONS):
            self._waiting.put(None)
            self._room.release()
        self._cleanup.close()

    def order(self, place: str, options: ReadOptions) -> Order:
        """Put a file in the queue, if it or its catalogue may be on a server."""
        if not any(map(urls.is_url, (place, options.catalog, archive_root()))):
            return Order(place, options)
        number = next(self._numbers)
        if not number:
            self._folder = Path(self._cleanup.enter_context(self._scratch()))
            self._folder.chmod(0o700)
            for _ in range(CONNECTIONS):
                threading.Thread(target=self._work, daemon=True).start()
        order = Order(place, options, self._folder / str(number))
        (self._folder / str(number)).mkdir()
        self._waiting.put(order)
        return order

    def done(self, order: Order) -> None:
        """Remove what only this order needed."""
        if order.folder is None:
            return
        shutil.rmtree(order.folder, ignore_errors=True)
        with self._lock:
            for url in [url for url, last in self._last_use.items() if last <= int(order.folder.name) - _KEPT_FOR]:
                del self._last_use[url]
                if not (answer := self._shared.pop(url)).exception() and isinstance(answer.result(), Path):
                    shutil.rmtree(answer.result().parent, ignore_errors=True)
        self._room.release()

    def _work(self) -> None:
        while self._room.acquire() and (order := self._waiting.get()) and order.folder and not self._closed:
            answer = Future[Copy]()
            fetch.settle(answer, self._fetch, order)
            try:
                atomic.write_bytes(order.folder / _NOTE, pickle.dumps(answer.exception() or answer.result()))
            except OSError:
                shutil.rmtree(order.folder, ignore_errors=True)

    def _fetch(self, order: Order) -> Copy:
        place, name = order.place, urls.file_name(order.place)
        assert order.folder
        (folder := order.folder / "files").mkdir()
        beside = self._beside(order)
        if not order.options.hdu and urls.is_url(place) and beside.is_side_file(name):
            return Copy(place, None, order.options)
        file, version = fetch.download(place, folder) if urls.is_url(place) else (Path(place), None)
        originals = {str(file): place}
        for url in (urls.child(urls.folder_of(place), other) for other in beside.possible_side_files(name)):
            originals[str(fetch.download(url, folder)[0])] = url
        options = order.options
        if catalog := self._catalog(order):
            originals[str(catalog[1])], options = catalog[0], replace(options, catalog=str(catalog[1]))
        return Copy(place, file, options, version.number if version else None, originals)

    def _beside(self, order: Order) -> Listing:
        """SDSS has no side files, and those on a disk need no fetching."""
        if not urls.is_url(order.place) or parse_name(urls.file_name(order.place)):
            return Listing([])
        folder = urls.folder_of(order.place)
        try:
            return self._once(f"listing {folder}", order, lambda _: Listing(self._names_in(folder, order)))
        except InputError as error:
            raise InputError(f"{order.place} may have weights or flags beside it, but {error}", error.cause) from error

    def _catalog(self, order: Order) -> tuple[str, Path] | None:
        """Only a server's word that it has none counts as none. A folder without one becomes an empty folder."""
        given = order.options.catalog
        try:
            if urls.is_url(given) and is_catalog_file(given, order.place):
                return given, self._once(given, order, self._download_apart)
            for url in catalog_urls(order.place, given, lambda folder: self._names_in(folder, order)):
                if found := self._once(url, order, self._download_if_there):
                    return url, found
        except InputError as error:
            remedy = "With --catalog none it needs no catalogue."
            message = f"{urls.file_name(order.place)} has a catalogue that was not reached. {error} {remedy}"
            raise InputError(message, "unreachable catalogue") from error
        assert order.folder
        (empty := order.folder / "catalogues").mkdir()
        return (given, empty) if urls.is_url(given) else None

    def _names_in(self, folder: str, order: Order) -> set[str]:
        return self._once(folder, order, _names_if_listed)

    def _download_apart(self, url: str) -> Path:
        (folder := atomic.scratch_path(self._folder, "catalogue")).mkdir()
        return fetch.download(url, folder)[0]

    def _download_if_there(self, url: str) -> Path | None:
        try:
            return self._download_apart(url)
        except InputError as error:
            if error.cause != ABSENT:
                raise
            return None

    def _once(self, url: str, order: Order, ask: Callable[[str], T]) -> T:
        """The first order that needs something asks for it, and the others wait for that answer."""
        assert order.folder
        with self._lock:
            is_first = url not in self._shared
            answer = self._shared.setdefault(url, Future())
            if not (answer.done() and answer.exception()):  # a failure is soon forgotten, and so tried again
                self._last_use[url] = max(self._last_use.get(url, 0), int(order.folder.name))
        if is_first:
            fetch.settle(answer, ask, url)
        return answer.result()


def _names_if_listed(folder: str) -> set[str]:
    try:
        return set(fetch.names_in(folder))
    except InputError as error:
        if isinstance(error, NoIndex) or error.cause in (ABSENT, REFUSED):
            return set()
        raise
