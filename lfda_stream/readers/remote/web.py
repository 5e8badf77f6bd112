"""Requests to web servers, without retries. A library's error text is never shown, as it may hold a URL's secrets."""

import contextlib
import functools
import io
from collections.abc import Iterator
from dataclasses import dataclass, field
from html.parser import HTMLParser
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

import aiohttp
import fsspec
import fsspec.asyn

from lfda_stream.core import logins, urls
from lfda_stream.core.errors import InputError
from lfda_stream.readers.remote.servers import (
    REFUSED,
    UNREACHABLE,
    USER_AGENT,
    NoIndex,
    TransientError,
    Version,
    absent,
    refused,
    timeout_s,
)

_MAX_INDEX_BYTES = 2**26
_TRANSIENT_STATUSES = {408, 425, 429, 500, 502, 503, 504}


@dataclass
class _Request:
    """One HTTP request: its URL, the limit on its redirects, and the headers of its response."""

    url: str
    within: str = ""  # a folder that no redirect may leave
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


def download(url: str, target: Path) -> Version:
    """Download a file to `target`, and return its version."""
    with _translated_errors(request := _Request(url)), target.open("wb") as file:
        _filesystem().get_file(logins.with_secrets(url), file, **request.options())
    return request.version


def version(url: str) -> Version:
    """Return a file's size and tag from a HEAD request. fsspec's `info` would hide the status, and ask twice."""

    async def ask() -> None:
        session, address = await _filesystem().set_session(), _filesystem().encode_url(logins.with_secrets(url))
        async with session.head(address, allow_redirects=True, **request.options()):
            pass

    with _translated_errors(request := _Request(url)):
        fsspec.asyn.sync(_filesystem().loop, ask)
    return request.version


def names_in(folder: str) -> list[str]:
    """Return the sorted names that an HTML index links to directly inside its folder.

    Those of subfolders end in a slash. fsspec's `ls` is not used because it would follow a link to anywhere.
    """
    page, links, base = _IndexPage(folder), _Links(), folder.removesuffix("/") + "/"
    with _translated_errors(request := _Request(folder, within=base)):
        _filesystem().get_file(logins.with_secrets(folder), page, **request.options())
    links.feed(page.getvalue().decode("utf-8", "surrogateescape"))
    below = (_path_within(base, link) for link in links.found)
    return sorted({name for name in below if name and "/" not in name[:-1] and name not in ("./", "../", "/")})


class _IndexPage(io.BytesIO):
    """A buffer for a folder's HTML index, which stops the download if that is a data file or is too large."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self.url = url

    def write(self, data: Any) -> int:
        """Append bytes, or raise `NoIndex` if they cannot belong to an index."""
        if not self.tell() and data.startswith((b"SIMPLE", b"BZh", b"\x1f\x8b")):
            raise NoIndex(f"{self.url} is a file, and not a folder. Leave out its last slash.")
        if self.tell() > _MAX_INDEX_BYTES:
            raise NoIndex(f"{self.url} is over the 64 MB that an index may take. Give its files in an @list.")
        return super().write(data)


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
    """Raise `NoIndex` if a redirect leaves the folder that is being listed."""
    request = context.trace_request_ctx
    target = urljoin(str(redirect.url), redirect.response.headers.get("Location", ""))
    if request.within and not _path_within(request.within, target.partition("?")[0].rstrip("/") + "/index"):
        redirect.response.close()
        raise NoIndex(f"{request.url} redirects out of its folder, which is not followed. Give the new address.")


def _filesystem() -> Any:
    return _cached_filesystem(timeout_s())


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
    try:
        yield
    except aiohttp.ClientSSLError:
        remedy = "Check the address, or give your site's certificates in $SSL_CERT_FILE."
        raise InputError(f"{request.url} has no secure connection that is trusted. {remedy}", UNREACHABLE) from None
    except (aiohttp.TooManyRedirects, aiohttp.InvalidURL, aiohttp.NonHttpUrlClientError):
        raise InputError(f"{request.url} leads to no valid address. Check it in a browser.", UNREACHABLE) from None
    except TimeoutError:
        raise TransientError(f"the server was silent for {timeout_s():g} s") from None
    except aiohttp.ClientConnectorError:
        raise TransientError("there is no connection to its server") from None
    except aiohttp.ClientError:
        raise TransientError("the answer was cut short") from None
