"""What any kind of server can answer, and the policy for connections and retries."""

import email.utils
import math
import os
import random
import threading
import time
import zlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final, NamedTuple, TypeVar

from lfda_stream.core import logins
from lfda_stream.core.errors import InputError
from lfda_stream.core.logins import server_of
from lfda_stream.core.version import __version__

# What any kind of server can answer.

ABSENT: Final = "missing file"
REFUSED: Final = "refused by server"


class Version(NamedTuple):
    """What changes with a file's content."""

    size: int  # -1 if it is not told
    tag: str  # its ETag, or else its time of change; empty if neither is told

    @property
    def number(self) -> int:
        """The tag as a store keeps it, in the place of a file's time; 0 without one."""
        return zlib.crc32(self.tag.encode("utf-8", "replace"))


class NoIndex(InputError):
    """An address that gives something, but no list of a folder."""

    def __init__(self, message: str, cause: str = "no index") -> None:
        super().__init__(message, cause)


def absent(url: str) -> InputError:
    """The error for what the server says is not there."""
    return InputError(f"{url} is not on its server (404). Check its spelling.", ABSENT)


def refused(url: str) -> InputError:
    """The error for what the server will not give."""
    return InputError(f"{url} is refused by its server, which may want a login. {logins.REMEDY}", REFUSED)


# How often and how soon a server is asked: few connections, and retries that back off and heed Retry-After.

CONNECTIONS: Final = 6  # as many as a browser opens
USER_AGENT: Final = f"lfda-stream/{__version__}"
TIMEOUT_VARIABLE: Final = "LFDA_STREAM_TIMEOUT"
UNREACHABLE: Final = "server failed"
_TIMEOUT_S = 30.0
_TRIES = 4
_FIRST_PAUSE = 1 / 30  # of the time-out, and twice as long each time
_LONGEST_WAIT_S = 600
_DOWN_AFTER = 2 * CONNECTIONS  # files in a row; a server that is down then gets one try for each

T = TypeVar("T")
_slots = threading.BoundedSemaphore(CONNECTIONS)


class Setback(Exception):
    """A fault that may pass. Its text holds no URL."""

    def __init__(self, fault: str, retry_after: str = "") -> None:
        super().__init__(fault)
        self.wait_s = _seconds_until(retry_after)


@dataclass
class _Server:
    """What all requests to one server share."""

    not_before: float = 0.0
    failed_in_a_row: int = 0


_servers: dict[str, _Server] = defaultdict(_Server)


def timeout_s() -> float:
    """How long a server may stay silent."""
    text = os.environ.get(TIMEOUT_VARIABLE, "").strip()
    try:
        seconds = float(text or _TIMEOUT_S)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise InputError(f"${TIMEOUT_VARIABLE} is '{text}'. Set it to a number of seconds, such as 120.")
    return seconds


def politely(url: str, request: Callable[[], T]) -> T:
    """What a request gives, at one of several tries. If each meets a `Setback`, that is an `InputError`."""
    server = _servers[server_of(url)]
    tries = _TRIES if server.failed_in_a_row < _DOWN_AFTER else 1
    for attempt in range(tries):
        if attempt:
            time.sleep(_FIRST_PAUSE * timeout_s() * 2 ** (attempt - 1) * random.uniform(1, 1.3))
        try:
            with _slots:
                _wait_for(server, url)
                answer = request()
            server.failed_in_a_row = 0
            return answer
        except Setback as setback:
            server.not_before = max(server.not_before, time.monotonic() + setback.wait_s)
            fault = str(setback)
    server.failed_in_a_row += 1
    raise InputError(f"{url} could not be fetched: {fault}. Run the same command again later.", UNREACHABLE)


def _wait_for(server: _Server, url: str) -> None:
    while (wait_s := server.not_before - time.monotonic()) > 0:
        if wait_s > _LONGEST_WAIT_S:
            rest = f"its server asks to be left alone for {wait_s / 60:,.0f} minutes"
            raise InputError(f"{url} was not fetched: {rest}. Run the same command again then.", UNREACHABLE)
        time.sleep(wait_s)


def _seconds_until(retry_after: str) -> float:
    """Retry-After is a number of seconds, or a date."""
    try:
        seconds = float(retry_after)
    except ValueError:
        try:
            seconds = email.utils.parsedate_to_datetime(retry_after).timestamp() - time.time()
        except (ValueError, OverflowError):
            return 0.0
    return seconds if 0 < seconds < math.inf else 0.0
