"""Downloading of remote files, with their catalogues, weights and flags, a little ahead of the workers that read them.

Only the main process talks to servers, so it can limit the connections, and fetch a catalogue once for all of its
frames. A worker is handed an `Order`, and waits until a result file in the order's folder says what has arrived.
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
from lfda_stream.core.formats import FITS, format_of_name, plain_name
from lfda_stream.core.frame import Frame
from lfda_stream.core.params import MaskParams
from lfda_stream.instruments.sdss import ENDINGS, SdssName, archive_root, is_photoobj_name, parse_name, photoobj_folders
from lfda_stream.readers.catalogs import catalog_names
from lfda_stream.readers.fits_frames import NAMED_AS_SIDE_FILE
from lfda_stream.readers.frame_masks import ReadOptions
from lfda_stream.readers.frames import read_frames
from lfda_stream.readers.hdu_roles import Listing
from lfda_stream.readers.remote import fetch
from lfda_stream.readers.remote.servers import ABSENT, CONNECTIONS, REFUSED, IsFile, NoIndex

# Lists a folder by its URL. The set is empty if it has no index, and None stands for a listing that failed.
NamesIn = Callable[[str], set[str] | None]


T = TypeVar("T")
_RESULT_FILE = "note"  # in an order's folder: the pickled `Copy`, or the exception that the download raised
_NOT_LISTED = "its server failed to list its folder, so any files of weights or flags beside it were not used"
_POLL_S = 0.01
_CACHED_FOR = 8  # orders after a catalogue's last use, since the other bands of a field follow at once


def catalog_url(typed: str) -> str:
    """Return the URL that a user gave for a catalogue, without its login, and ending in a slash if it is a folder.

    Raise an `InputError` if the server says that it does not exist.
    """
    url = logins.remember(typed, as_file=True)
    try:
        if not urls.ends_in_slash(url) and ("." in urls.file_name(url) or urls.has_query(url)):
            fetch.version(url)
            return url
        fetch.names_in(url, may_be_file=True)
        return logins.remember(typed).removesuffix("/") + "/"
    except IsFile as answer:
        return urls.with_name(url, answer.name) if urls.ends_in_slash(url) else url
    except InputError as error:
        if error.cause == ABSENT and not urls.ends_in_slash(url):  # a folder without an index may answer 404
            raise InputError(f"The catalogue {error}", "missing catalogue") from None
    return logins.remember(typed)


def is_catalog_file(catalog: str, place: str) -> bool:
    """Return whether the URL `catalog` is the catalogue of the frame at `place`, and not a hint where to look."""
    name, given = parse_name(urls.file_name(place)), urls.file_name(catalog)
    another_field = name and is_photoobj_name(given) and not given.startswith(name.photoobj_name)
    return bool(given) and not another_field


def catalog_urls(place: str, catalog: str, names_in: NamesIn) -> Iterator[str]:
    """Yield the URLs at which a frame's catalogue may lie, in the order in which a disk would be searched."""
    name, folder = parse_name(urls.file_name(place)), ""
    if urls.is_url(catalog):
        folder = catalog if catalog.endswith("/") else urls.folder_of(catalog)
        spellings = catalog_names(urls.file_name(place))
        if folder == urls.folder_of(place):
            spellings = [each for each in spellings if each != plain_name(urls.file_name(place))]
        if (names := names_in(folder)) != set() or not name:
            yield from _listed(folder, spellings, names or None)
    elif catalog == "none" or (catalog and _is_on_disk(Path(catalog), name)):
        return
    if name:
        for each in filter(urls.is_url, photoobj_folders([place], name, folder)):
            yield from _listed(each, [name.photoobj_name + ending for ending in ENDINGS], names_in(each))


def _listed(folder: str, spellings: list[str], names: set[str] | None) -> list[str]:
    """Return the URLs of the `spellings` that a folder lists: the first if it has no index, and all if that failed."""
    return [urls.child(folder, each) for each in spellings if names is None or each in (names or spellings[:1])]


def _is_on_disk(catalog: Path, name: SdssName | None) -> bool:
    """Return whether a local `catalog` serves for this frame, so that no server need be asked."""
    if not name or not (catalog.is_dir() or is_photoobj_name(catalog.name)):
        return True
    folders = photoobj_folders([], name, f"{catalog if catalog.is_dir() else catalog.parent}/")
    return any(os.path.lexists(folder + name.photoobj_name + ending) for folder in folders for ending in ENDINGS)


def prepare_to_read() -> None:
    """Load the compiled bz2 decoder now, so that the first file need not wait for it."""
    from lfda_stream.readers.bz2_stream import load_kernels

    load_kernels()


@dataclass(frozen=True)
class Copy:
    """An input file that is ready for a worker to read: the local file itself, or its download."""

    place: str  # its original path or URL
    file: Path | None  # None for a file of weights or flags, which is downloaded only with its image
    options: ReadOptions
    version: int | None = None  # `Version.number`, which stands in for a modification time
    originals: dict[str, str] = field(default_factory=dict)  # the URL of each download, by its local path
    warning: str = ""  # for each of its frames
    content: Path | None = None  # as in its `Order`

    def frames(self, params: MaskParams, on_skip: Callable[[str], object] = str, **how: Any) -> Iterator[Frame]:
        """Yield the frames as `read_frames` does, with the original URLs in their paths, warnings and errors."""
        if self.file is None:
            on_skip(NAMED_AS_SIDE_FILE)
            return
        try:
            for frame in read_frames(self.file, self.options, params, on_skip, content=self.content, **how):
                warnings = "\n".join(filter(None, [self._with_urls(frame.info.warnings), self.warning]))
                yield replace(frame, info=replace(frame.info, path=self.place, warnings=warnings))
                del frame  # frees its memory before the next one is read
        except InputError as error:
            raise InputError(self._with_urls(str(error)), error.cause) from error

    def _with_urls(self, text: str) -> str:
        """Return a message with the path of each download replaced by its URL."""
        for download, url in self.originals.items():
            text = text.replace(download, url)
        return text


@dataclass(frozen=True)
class Order:
    """A request to read one file, with the folder for its downloads if it needs any."""

    place: str  # its original path or URL
    options: ReadOptions
    folder: Path | None = None
    content: Path | None = None  # a safe copy of a local file, to be read in its place

    def arrived(self) -> Copy:
        """Wait for the downloads and return the readable file, or raise the error that downloading met."""
        if self.folder is None:
            return Copy(self.place, Path(self.place), self.options, content=self.content)
        if self.place.endswith(".bz2") and not (self.folder / _RESULT_FILE).exists():
            prepare_to_read()  # while there is nothing else to do
        while not (self.folder / _RESULT_FILE).exists():
            if not self.folder.exists():
                raise OSError(f"the download of {self.place} could not be written")
            time.sleep(_POLL_S)
        result = pickle.loads((self.folder / _RESULT_FILE).read_bytes())
        if isinstance(result, Exception):
            raise result
        return replace(result, content=self.content)


class Downloads:
    """A queue that downloads orders in background threads, as a context manager.

    `scratch` makes the temporary folder. Only a few orders for each of the `workers` are on disk at once, so the caller
    must pass each to `done`, in the order of the queue, to make room for more.
    """

    def __init__(self, scratch: Callable[[], contextlib.AbstractContextManager[Any]], workers: int) -> None:
        self._scratch, self._cleanup, self._folder = scratch, contextlib.ExitStack(), Path()
        self._numbers = itertools.count()
        self._waiting = queue.SimpleQueue[Order | None]()
        self._free_slots = threading.Semaphore(2 * workers + CONNECTIONS)
        self._lock, self._closed = threading.Lock(), False
        self._shared: dict[str, Future[Any]] = {}  # catalogues and listings, by their URL
        self._last_use: dict[str, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed = True
        for _ in range(CONNECTIONS):
            self._waiting.put(None)
            self._free_slots.release()
        self._cleanup.close()

    def order(self, place: str, options: ReadOptions) -> Order:
        """Return the order for a file, and queue its download if it or its catalogue may be on a server."""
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
        """Delete an order's downloads and the catalogues that have expired, and let the next order start."""
        if order.folder is None:
            return
        shutil.rmtree(order.folder, ignore_errors=True)
        with self._lock:
            for url in [url for url, last in self._last_use.items() if last <= int(order.folder.name) - _CACHED_FOR]:
                del self._last_use[url]
                if not (answer := self._shared.pop(url)).exception() and isinstance(answer.result(), Path):
                    shutil.rmtree(answer.result().parent, ignore_errors=True)
        self._free_slots.release()

    def _work(self) -> None:
        """Download queued orders until the queue closes, and write the result of each into its folder."""
        while self._free_slots.acquire() and (order := self._waiting.get()) and order.folder and not self._closed:
            answer = Future[Copy]()
            fetch.resolve_future(answer, self._fetch, order)
            try:
                atomic.write_bytes(order.folder / _RESULT_FILE, pickle.dumps(answer.exception() or answer.result()))
            except OSError:
                shutil.rmtree(order.folder, ignore_errors=True)

    def _fetch(self, order: Order) -> Copy:
        """Download an order's image, its files of weights and flags, and its catalogue."""
        place, name = order.place, urls.file_name(order.place)
        assert order.folder
        (folder := order.folder / "files").mkdir()
        try:
            listing, warning = self._folder_listing(order), ""
        except InputError:
            listing, warning = Listing([]), _NOT_LISTED
        if not order.options.hdu and urls.is_url(place) and listing.is_side_file(name):
            return Copy(place, None, order.options)
        file, version = fetch.download(place, folder) if urls.is_url(place) else (Path(place), None)
        originals = {str(file): place}
        for url in (urls.child(urls.folder_of(place), other) for other in listing.possible_side_files(name)):
            originals[str(fetch.download(url, folder)[0])] = url
        options = order.options
        if catalog := self._catalog(order):
            originals[str(catalog[1])], options = catalog[0], replace(options, catalog=str(catalog[1]))
        return Copy(place, file, options, version.number if version else None, originals, warning)

    def _folder_listing(self, order: Order) -> Listing:
        """Return the listing of a remote file's folder, in which to look for its weights and flags.

        It is empty for a local file, whose side files need no download, for an SDSS frame or a picture, which has
        none, and for an address that ends in a slash, which has no folder.
        """
        place = order.place
        name = urls.file_name(place)
        is_not_fits = format_of_name(name) not in ("", FITS)
        if not urls.is_url(place) or urls.ends_in_slash(place) or parse_name(name) or is_not_fits:
            return Listing([])
        folder = urls.folder_of(place)
        return self._once(f"listing {folder}", order, lambda _: Listing(self._once(folder, order, _names_if_listed)))

    def _catalog(self, order: Order) -> tuple[str, Path] | None:
        """Download a frame's catalogue, and return its URL and local path; None if none is to come from a server.

        If the user's remote folder has none for this frame, the path is that of an empty folder. A server that cannot
        be reached is an error, and never counts as having no catalogue.
        """
        given = order.options.catalog
        try:
            if urls.is_url(given) and is_catalog_file(given, order.place):
                return given, self._once(given, order, self._download_catalog)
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

    def _names_in(self, folder: str, order: Order) -> set[str] | None:
        """Return a folder's names, as `NamesIn` does."""
        try:
            return self._once(folder, order, _names_if_listed)
        except InputError:
            return None

    def _download_catalog(self, url: str) -> Path:
        (folder := atomic.scratch_path(self._folder, "catalogue")).mkdir()
        return fetch.download(url, folder)[0]

    def _download_if_there(self, url: str) -> Path | None:
        """Return the path of a downloaded catalogue, or None if the server does not have it."""
        try:
            return self._download_catalog(url)
        except InputError as error:
            if error.cause != ABSENT:
                raise
            return None

    def _once(self, url: str, order: Order, ask: Callable[[str], T]) -> T:
        """Return ``ask(url)`` from the cache. The first order that needs it asks, and the others wait for that."""
        assert order.folder
        with self._lock:
            is_first = url not in self._shared
            answer = self._shared.setdefault(url, Future())
            if not (answer.done() and answer.exception()):  # a failure soon expires, and is then tried again
                self._last_use[url] = max(self._last_use.get(url, 0), int(order.folder.name))
        if is_first:
            fetch.resolve_future(answer, ask, url)
        return answer.result()


def _names_if_listed(folder: str) -> set[str]:
    """Return the names in a remote folder, or none if it is absent, forbidden or without an index."""
    try:
        return set(fetch.names_in(folder))
    except InputError as error:
        if isinstance(error, NoIndex) or error.cause in (ABSENT, REFUSED):
            return set()
        raise
