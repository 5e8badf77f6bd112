"""What web servers and S3 buckets have in common: file versions, errors, and the retry policy.

The policy allows few connections at once, backs off exponentially, and obeys the Retry-After header.
"""

import email.utils
import math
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
from lfda_stream.readers.remote.limits import TIMEOUT_S

# Values of `InputError.cause`, by which callers tell failed requests apart.
ABSENT: Final = "missing file"
REFUSED: Final = "refused by server"
UNREACHABLE: Final = "server failed"


CONNECTIONS: Final = 6  # as many as a browser opens
USER_AGENT: Final = f"lfda-stream/{__version__}"
_TRIES = 4
_FIRST_BACKOFF = 1 / 30  # the first pause as a fraction of the timeout; it doubles with each retry
_LONGEST_WAIT_S = 600
_DOWN_AFTER = 2 * CONNECTIONS  # after this many failed requests in a row, each further one gets a single try

T = TypeVar("T")
_connection_slots = threading.BoundedSemaphore(CONNECTIONS)


class Version(NamedTuple):
    """The size and tag of a remote file, which change when its content does."""

    size: int  # in bytes; -1 if the server does not say
    tag: str  # the ETag, or else the modification time; empty if the server gives neither

    @property
    def number(self) -> int:
        """The CRC-32 of the tag, which a store keeps in place of a modification time; 0 if there is no tag."""
        return zlib.crc32(self.tag.encode("utf-8", "replace"))


class NoIndex(InputError):
    """The error for a URL that answers, but not with the listing of a folder."""

    def __init__(self, message: str, cause: str = "no index") -> None:
        super().__init__(message, cause)


class IsFile(NoIndex):
    """The error for a web address that was asked for a listing and gave a file, whose `name` is then known."""

    def __init__(self, url: str, name: str) -> None:
        super().__init__(f"{url} is a file, and not a folder.")
        self.name = name


def absent(url: str) -> InputError:
    """Return the error for a file that the server does not have."""
    return InputError(f"{url} is not on its server (404). Check its spelling.", ABSENT)


def refused(url: str, remedy: str = logins.REMEDY) -> InputError:
    """Return the error for a file to which the server denies access."""
    return InputError(f"{url} is refused by its server, which may want a login. {remedy}", REFUSED)


def proxy_variable(url: str) -> str:
    """Return the name of the environment variable that gives a URL's proxy, for a message."""
    return "$http_proxy" if url.startswith("http:") else "$https_proxy"


def refused_by_proxy(url: str, status: int) -> InputError:
    """Return the error for a request that the proxy turned down with an HTTP `status`."""
    fault = f"wants a login (407). Set {proxy_variable(url)} to http://USER:PASSWORD@HOST:PORT"
    if status != 407:
        fault = f"answers {status}. Check {proxy_variable(url)}, or name the server in $no_proxy"
    return InputError(f"{url} was not fetched: the proxy {fault}.", UNREACHABLE)


class TransientError(Exception):
    """A failed request that may succeed if it is retried.

    `wait_s` is the pause that the server asked for, in seconds. The message holds no URL, which might hold secrets.
    """

    def __init__(self, fault: str, retry_after: str = "") -> None:
        super().__init__(fault)
        self.wait_s = _seconds_until(retry_after)


@dataclass
class _Server:
    """The retry state that all requests to one server share."""

    not_before: float = 0.0  # the earliest time for the next request, in seconds of `time.monotonic`
    failed_in_a_row: int = 0


_servers: dict[str, _Server] = defaultdict(_Server)


def with_retries(url: str, request: Callable[[], T]) -> T:
    """Return the result of `request`, retrying it after each `TransientError`.

    Raise an `InputError` that names `url` if every try fails.
    """
    server = _servers[server_of(url)]
    tries = _TRIES if server.failed_in_a_row < _DOWN_AFTER else 1
    for attempt in range(tries):
        if attempt:
            time.sleep(_FIRST_BACKOFF * TIMEOUT_S.value() * 2 ** (attempt - 1) * random.uniform(1, 1.3))
        try:
            with _connection_slots:
                _wait_for(server, url)
                answer = request()
            server.failed_in_a_row = 0
            return answer
        except TransientError as error:
            server.not_before = max(server.not_before, time.monotonic() + error.wait_s)
            fault = str(error)
    server.failed_in_a_row += 1
    raise InputError(f"{url} could not be fetched: {fault}. Run the same command again later.", UNREACHABLE)


def _wait_for(server: _Server, url: str) -> None:
    """Sleep for as long as the server has asked, or raise an `InputError` if that is too long."""
    while (wait_s := server.not_before - time.monotonic()) > 0:
        if wait_s > _LONGEST_WAIT_S:
            rest = f"its server asks to be left alone for {wait_s / 60:,.0f} minutes"
            raise InputError(f"{url} was not fetched: {rest}. Run the same command again then.", UNREACHABLE)
        time.sleep(wait_s)


def _seconds_until(retry_after: str) -> float:
    """Return the wait in seconds that a Retry-After header gives as a number or a date; 0 if it is invalid."""
    try:
        seconds = float(retry_after)
    except ValueError:
        try:
            seconds = email.utils.parsedate_to_datetime(retry_after).timestamp() - time.time()
        except (ValueError, OverflowError):
            return 0.0
    return seconds if 0 < seconds < math.inf else 0.0
