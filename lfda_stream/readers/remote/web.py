"""Requests to web servers, without retries. A library's error text is never shown, as it may hold a URL's secrets."""

import contextlib
import email.message
import email.utils
import functools
import io
import re
import urllib.request
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from html.parser import HTMLParser
from pathlib import Path
from typing import Any
from urllib.parse import urljoin, urlsplit

import aiohttp
import fsspec
import fsspec.asyn

from lfda_stream.core import logins, urls
from lfda_stream.core.errors import InputError, printable
from lfda_stream.core.formats import format_of_content
from lfda_stream.readers.remote.limits import TIMEOUT_S, Allowance, Pace, check_download
from lfda_stream.readers.remote.servers import (
    REFUSED,
    UNREACHABLE,
    USER_AGENT,
    IsFile,
    NoIndex,
    TransientError,
    Version,
    absent,
    proxy_variable,
    refused,
    refused_by_proxy,
)

_MAX_INDEX_BYTES = 2**26
_PAGE_START = re.compile(rb"\W*<(!doctype html|html|head|body)", re.IGNORECASE)
_START_BYTES = 80  # enough of a response to tell a page from a file
_TRANSIENT_STATUSES = {408, 425, 429, 500, 502, 503, 504}


@dataclass
class _Request:
    """One HTTP request: its URL, the limit on its redirects, and the headers of its response."""

    url: str
    within: str = ""  # the folder that is being listed
    may_leave: bool = False  # whether a redirect out of that folder is followed
    has_left: bool = False
    headers: Any = field(default_factory=dict)

    def options(self) -> dict[str, Any]:
        """Return the arguments that make aiohttp check this request's redirects and status."""
        return {"trace_request_ctx": self, "raise_for_status": self._check}

    async def _check(self, response: aiohttp.ClientResponse) -> None:
        """Keep the response's headers, and raise the matching error for any status but 200."""
        self.headers, status = response.headers, response.status
        if status != 200:
            response.close()
        if status in (404, 410):
            raise absent(self.url)
        if status in (401, 403):
            raise refused(self.url)
        if status == 407:
            raise refused_by_proxy(self.url, status)
        if status in _TRANSIENT_STATUSES:
            raise TransientError(f"the server answers {status}", response.headers.get("Retry-After", ""))
        if status != 200:
            raise InputError(f"{self.url} could not be fetched: the server answers {status}. Check it.", REFUSED)

    @property
    def version(self) -> Version:
        """The file's size and tag, from the response's headers."""
        size, tag = (
            self.headers.get("Content-Length", ""),
            self.headers.get("ETag") or self.headers.get("Last-Modified"),
        )
        return Version(int(size) if size.isdecimal() else -1, tag or "")

    @property
    def served_name(self) -> str:
        """The file's name from Content-Disposition, without any folders; "" if there is no valid one.

        As RFC 6266 asks, ``filename*`` is preferred. aiohttp's own parser drops the sloppy headers of real servers.
        """
        header = email.message.Message()
        header["Content-Disposition"] = printable(self.headers.get("Content-Disposition", ""))
        values = [value for key, value in header.get_params([], "Content-Disposition") if key.lower() == "filename"]
        best = max(values, key=lambda value: isinstance(value, tuple), default="")
        name = re.split(r"[/\\]", email.utils.collapse_rfc2231_value(best))[-1].strip()
        return name if urls.is_valid_name(name) else ""

    def read(self, check_start: Callable[[bytes], None], write: Callable[[bytes], object]) -> None:
        """Send a GET request. Pass the first bytes of its response to `check_start`, and then all to `write`."""

        async def get() -> None:
            session, pace = await _filesystem().set_session(), Pace()
            async with session.get(self.address(), **self.options()) as response:
                start = b""
                while len(start) < _START_BYTES and (piece := await _next_piece(response, pace)):
                    start += piece
                check_start(start)
                write(start)
                while piece := await _next_piece(response, pace):
                    write(piece)

        with _translated_errors(self):
            fsspec.asyn.sync(_filesystem().loop, get)

    def address(self) -> Any:
        """Return the URL to send, with its secrets."""
        return _filesystem().encode_url(logins.with_secrets(self.url))


async def _next_piece(response: aiohttp.ClientResponse, pace: Pace) -> bytes:
    """Return the bytes of a response that have come since the last call, and none at its end."""
    piece = await response.content.readany()
    if not pace.keeps_up(len(piece)) and piece:
        raise TransientError("the server sends less than 1 kB a second")
    return piece


def download(url: str, target: Path) -> Version:
    """Download a file to `target`, and return its version. An HTML page is refused at its first bytes."""
    request, allowance = _Request(url), Allowance(url, target.parent)

    def check_start(start: bytes) -> None:
        if _PAGE_START.match(start):
            remedy = "It is probably the server's error message: look at it in a browser."
            raise InputError(f"{url} is an HTML page, and not a data file. {remedy}", "HTML page")
        check_download(url, request.version.size)

    def write(piece: bytes) -> None:
        allowance.add(len(piece))
        file.write(piece)

    with target.open("wb") as file:
        request.read(check_start, write)
    return request.version


def version(url: str) -> Version:
    """Return a file's size and tag from a HEAD request. fsspec's `info` would hide the status, and ask twice."""

    async def ask() -> None:
        session = await _filesystem().set_session()
        async with session.head(request.address(), allow_redirects=True, **request.options()):
            pass

    with _translated_errors(request := _Request(url)):
        fsspec.asyn.sync(_filesystem().loop, ask)
    return request.version


def names_in(folder: str, *, may_be_file: bool = False) -> list[str]:
    """Return the sorted names that an HTML index links to directly inside its folder.

    Those of subfolders end in a slash. fsspec's `ls` is not used because it would follow a link to anywhere.
    """
    links, base = _Links(), urls.without_query(folder).removesuffix("/") + "/"
    links.feed(_index_page(_Request(folder, within=base, may_leave=may_be_file)).decode("utf-8", "surrogateescape"))
    below = (_path_within(base, link) for link in links.found)
    return sorted({name for name in below if name and "/" not in name[:-1] and name not in ("./", "../", "/")})


def _index_page(request: _Request) -> bytes:
    """Return a folder's HTML index. Raise `NoIndex` as soon as the response cannot be one."""
    page = io.BytesIO()

    def check_start(start: bytes) -> None:
        if format_of_content(start) or (request.served_name and not _PAGE_START.match(start)):
            own_name = urls.file_name(request.url.partition("#")[0]) or urls.file_name(request.within[:-1])
            raise IsFile(request.url, request.served_name or own_name)
        if request.has_left:
            raise _redirected_away(request)

    def write(piece: bytes) -> None:
        if page.tell() > _MAX_INDEX_BYTES:
            raise NoIndex(f"{request.url} is over the 64 MB that an index may take. Give its files in an @list.")
        page.write(piece)

    request.read(check_start, write)
    return page.getvalue()


class _Links(HTMLParser):
    """An HTML parser that collects the targets of a page's links in `found`."""

    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        """Record the ``href`` of an ``<a>`` tag."""
        self.found += [value for name, value in attrs if tag == "a" and name == "href" and value]


def _path_within(folder: str, link: str) -> str:
    """Return the path of a link's target relative to a folder, or "" if it lies outside that folder."""
    try:
        target = logins.public(urljoin(folder, link.strip()).partition("#")[0].partition("?")[0])
    except ValueError:
        return ""
    inside, rest = folder.partition("://")[2], target.partition("://")[2]
    return urls.unescaped(rest.removeprefix(inside)) if urls.is_web(target) and rest.startswith(inside) else ""


async def _check_redirect(session: Any, context: Any, redirect: aiohttp.TraceRequestRedirectParams) -> None:
    """Raise `NoIndex` if a redirect leaves the folder that is being listed, unless it may lead to a file."""
    request = context.trace_request_ctx
    target = urljoin(str(redirect.url), redirect.response.headers.get("Location", ""))
    if request.within and not _path_within(request.within, target.partition("?")[0].rstrip("/") + "/index"):
        request.has_left = True
        if not request.may_leave:
            redirect.response.close()
            raise _redirected_away(request)


def _redirected_away(request: _Request) -> NoIndex:
    return NoIndex(f"{request.url} redirects out of its folder, which is not followed. Give the new address.")


def _check_proxy(url: str) -> None:
    """Raise an `InputError` if the environment gives a URL a proxy that aiohttp cannot use."""
    scheme, host = url.partition(":")[0], urlsplit(url).hostname or ""
    if (proxy := urllib.request.getproxies().get(scheme)) and not urllib.request.proxy_bypass(host):
        with contextlib.suppress(ValueError):
            parts = urlsplit(proxy)
            if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
                return
        fault = f"{proxy_variable(url)} is not the address of an HTTP proxy. Write it as http://HOST:PORT."
        raise InputError(f"{url} was not fetched: {fault}", UNREACHABLE)


def _filesystem() -> Any:
    return _cached_filesystem(TIMEOUT_S.value())


@functools.cache
def _cached_filesystem(silence_s: float) -> Any:
    """Return the HTTP file system whose requests time out after `silence_s` seconds without data."""
    redirects = aiohttp.TraceConfig()
    redirects.on_request_redirect.append(_check_redirect)
    headers = {"User-Agent": USER_AGENT, "Accept-Encoding": "identity"}
    timeout = aiohttp.ClientTimeout(sock_connect=silence_s, sock_read=silence_s)
    session = {"headers": headers, "timeout": timeout, "trust_env": True, "trace_configs": [redirects]}
    return fsspec.filesystem("http", encoded=True, client_kwargs=session, skip_instance_cache=True)


@contextlib.contextmanager
def _translated_errors(request: _Request) -> Iterator[None]:
    """Turn aiohttp's errors into a `TransientError` where a retry may help, and otherwise an `InputError`."""
    _check_proxy(request.url)
    try:
        yield
    except InputError:
        raise
    except aiohttp.ClientHttpProxyError as error:
        if error.status in _TRANSIENT_STATUSES:
            raise TransientError(f"the proxy answers {error.status}") from None
        raise refused_by_proxy(request.url, error.status) from None
    except aiohttp.ClientProxyConnectionError:
        raise TransientError(f"there is no connection to the proxy in {proxy_variable(request.url)}") from None
    except aiohttp.ClientSSLError:
        remedy = "Check the address, or give your site's certificates in $SSL_CERT_FILE."
        raise InputError(f"{request.url} has no secure connection that is trusted. {remedy}", UNREACHABLE) from None
    except (aiohttp.TooManyRedirects, aiohttp.InvalidURL, aiohttp.NonHttpUrlClientError):
        raise InputError(f"{request.url} leads to no valid address. Check it in a browser.", UNREACHABLE) from None
    except TimeoutError:
        raise TransientError(f"the server was silent for {TIMEOUT_S.value():g} s") from None
    except aiohttp.ClientConnectorError:
        raise TransientError("there is no connection to its server") from None
    except aiohttp.ClientError:
        raise TransientError("the answer was cut short") from None
    except ValueError:  # aiohttp could not build the request
        login = f"A password that is not Latin-1 must be in the URL, as typed or in ${logins.VARIABLE}."
        remedy = f"Check its host, its login and the proxy. {login}"
        raise InputError(f"{request.url} could not be requested. {remedy}", "bad URL") from None
