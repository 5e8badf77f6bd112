"""Downloads and listings from any kind of server, with retries. A failure is an `InputError` that names the URL."""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from lfda_stream.core import atomic, logins, urls
from lfda_stream.core.errors import InputError
from lfda_stream.readers.remote.servers import CONNECTIONS, Version, with_retries

T = TypeVar("T")
R = TypeVar("R")


def download(url: str, folder: Path) -> tuple[Path, Version]:
    """Download a file into a folder under its own name, and return its path and its version."""
    name = urls.file_name(url)
    if not urls.is_valid_name(name):
        raise InputError(f"{url} has no name that a file could have. Download it, and give its path.", "bad URL")
    try:
        return folder / name, with_retries(url, lambda: _client(url).download(url, folder / name))
    except Exception:
        (folder / name).unlink(missing_ok=True)  # at once, since other downloads may need the room
        raise


def version(url: str) -> Version:
    """Return the current size and tag of a remote file without downloading it."""
    return with_retries(url, lambda: _client(url).version(url))


def names_in(folder: str, *, may_be_file: bool = False) -> list[str]:
    """Return the names in a remote folder. Those of subfolders end in a slash.

    Raises `IsFile` if a web address gives a file. Only if it `may_be_file` is a redirect out of the folder followed.
    """
    how = {"may_be_file": may_be_file} if urls.is_web(folder) else {}
    return with_retries(folder, lambda: _client(folder).names_in(folder, **how))


@contextlib.contextmanager
def on_disk(place: str) -> Iterator[Path]:
    """Yield a local path for a path or URL. A download is deleted when the ``with`` block ends.

    An `InputError` raised in the block is reworded to name the URL instead of the temporary copy.
    """
    if not urls.is_url(place):
        yield Path(place)
        return
    with atomic.temporary_folder() as folder:
        copy, _ = download(logins.current_form(place), folder)
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(str(copy), place), error.cause) from None


def together(ask: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return ``ask(item)`` for each item, in order, computed in one thread for each allowed connection.

    These are daemon threads, so unlike those of an executor they do not delay Ctrl-C.
    """
    answers = [Future[R]() for _ in items]
    waiting = queue.SimpleQueue[tuple[T, Future[R]]]()
    for pair in zip(items, answers, strict=True):
        waiting.put(pair)

    def work() -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                item, answer = waiting.get_nowait()
                resolve_future(answer, ask, item)

    for _ in range(min(CONNECTIONS, len(items))):
        threading.Thread(target=work, daemon=True).start()
    try:
        return [answer.result() for answer in answers]
    finally:
        for answer in answers:
            answer.cancel()


def resolve_future(answer: Future[R], ask: Callable[[T], R], item: T) -> None:
    """Set a future to the result or the exception of ``ask(item)``, unless it was cancelled."""
    if answer.set_running_or_notify_cancel():
        try:
            answer.set_result(ask(item))
        except Exception as error:
            answer.set_exception(error)


def _client(url: str) -> ModuleType:
    """Return the module that handles a URL's protocol, `web` or `buckets`, importing it only now."""
    if urls.is_web(url):
        from lfda_stream.readers.remote import web

        return web
    from lfda_stream.readers.remote import buckets

    return buckets
