"""Files and listings from any kind of server. Whatever goes wrong there is an `InputError` that names the URL."""

import contextlib
import queue
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from lfda_stream.core import urls
from lfda_stream.core.errors import InputError
from lfda_stream.readers.remote.servers import CONNECTIONS, Version, politely

T = TypeVar("T")
R = TypeVar("R")
_LONGEST_NAME = 255


def download(url: str, folder: Path) -> tuple[Path, Version]:
    """Fetch a file into a folder, under its own name."""
    name = urls.file_name(url)
    if name in ("", ".", "..") or "\0" in name or len(name.encode("utf-8", "replace")) > _LONGEST_NAME:
        raise InputError(f"{url} has no name that a file could have. Download it, and give its path.", "bad URL")
    return folder / name, politely(url, lambda: _client(url).download(url, folder / name))


def version(url: str) -> Version:
    """What the server says of a file now."""
    return politely(url, lambda: _client(url).version(url))


def names_in(folder: str) -> list[str]:
    """The names in a folder, those of folders with a slash at their end."""
    return politely(folder, lambda: _client(folder).names_in(folder))


@contextlib.contextmanager
def on_disk(place: str) -> Iterator[Path]:
    """The file itself, or a copy that lasts as long as the block. An error in the block names the original."""
    if not urls.is_url(place):
        yield Path(place)
        return
    with tempfile.TemporaryDirectory(prefix="lfda-stream-") as folder:
        copy, _ = download(place, Path(folder))
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(str(copy), place), error.cause) from None


def together(ask: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """The answer for each item, over all connections. Unlike an executor's threads, these do not hold up Ctrl-C."""
    answers = [Future[R]() for _ in items]
    waiting = queue.SimpleQueue[tuple[T, Future[R]]]()
    for pair in zip(items, answers, strict=True):
        waiting.put(pair)

    def work() -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                item, answer = waiting.get_nowait()
                settle(answer, ask, item)

    for _ in range(min(CONNECTIONS, len(items))):
        threading.Thread(target=work, daemon=True).start()
    try:
        return [answer.result() for answer in answers]
    finally:
        for answer in answers:
            answer.cancel()


def settle(answer: Future[R], ask: Callable[[T], R], item: T) -> None:
    """Give a future its result or its error, unless it is cancelled."""
    if answer.set_running_or_notify_cancel():
        try:
            answer.set_result(ask(item))
        except Exception as error:
            answer.set_exception(error)


def _client(url: str) -> ModuleType:
    if urls.is_web(url):
        from lfda_stream.readers.remote import web

        return web
    from lfda_stream.readers.remote import buckets

    return buckets
