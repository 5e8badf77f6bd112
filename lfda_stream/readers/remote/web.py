"""One request to a web server at a time. No error's own text is passed on, since it may hold the URL's secrets."""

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
    Setback,
    Version,
    absent,
    refused,
    timeout_s,
)

_MAX_INDEX_BYTES = 2**26
_MAY_PASS = {408, 425, 429, 500, 502, 503, 504}


@dataclass
class _Exchange:
    """What a request may do, and the headers of its answer."""

    url: str
    stays_within: str = ""  # a folder that no redirect may leave
    headers: Any = field(default_factory=dict)

    def options(self) -> dict[str, Any]:
        return {"trace_request_ctx": self, "raise_for_status": self._check}

    async def _check(self, response: aiohttp.ClientResponse) -> None:
        self.headers, status = response.headers, response.status
        if status != 200:
            response.close()
        if status in (404, 410):
            raise absent(self.url)
        if status in (401, 403):
            raise refused(self.url)
        if status in _MAY_PASS:
            raise Setback(f"the server answers {status}", response.headers.get("Retry-After", ""))
        if status != 200:
            raise InputError(f"{self.url} could not be fetched: the server answers {status}. Check it.", REFUSED)

    @property
    def version(self) -> Version:
        size, tag = (
            self.headers.get("Content-Length", ""),
            self.headers.get("ETag") or self.headers.get("Last-Modified"),
        )
        return Version(int(size) if size.isdecimal() else -1, tag or "")


def download(url: str, target: Path) -> Version:
    """Write a file to the disk."""
    with _explained(exchange := _Exchange(url)), target.open("wb") as file:
        _system().get_file(logins.with_secrets(url), file, **exchange.options())
    return exchange.version


def version(url: str) -> Version:
    """What the server says of a file, without sending it. fsspec's `info` would hide the status, and ask twice."""

    async def ask() -> None:
        session, address = await _system().set_session(), _system().encode_url(logins.with_secrets(url))
        async with session.head(address, allow_redirects=True, **exchange.options()):
            pass

    with _explained(exchange := _Exchange(url)):
        fsspec.asyn.sync(_system().loop, ask)
    return exchange.version


def names_in(folder: str) -> list[str]:
    """What an HTML index links to directly below its own folder. fsspec's `ls` would follow a link anywhere."""
    page, links, base = _Page(folder), _Links(), folder.removesuffix("/") + "/"
    with _explained(exchange := _Exchange(folder, stays_within=base)):
        _system().get_file(logins.with_secrets(folder), page, **exchange.options())
    links.feed(page.getvalue().decode("utf-8", "surrogateescape"))
    below = (_below(base, link) for link in links.found)
    return sorted({name for name in below if name and "/" not in name[:-1] and name not in ("./", "../", "/")})


class _Page(io.BytesIO):
    """Takes an index, and stops anything else at its first bytes."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self.url = url

    def write(self, data: Any) -> int:
        if not self.tell() and data.startswith((b"SIMPLE", b"BZh", b"\x1f\x8b")):
            raise NoIndex(f"{self.url} is a file, and not a folder. Leave out its last slash.")
        if self.tell() > _MAX_INDEX_BYTES:
            raise NoIndex(f"{self.url} is over the 64 MB that an index may take. Give its files in an @list.")
        return super().write(data)


class _Links(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.found += [value for name, value in attrs if tag == "a" and name == "href" and value]


def _below(folder: str, link: str) -> str:
    """The way from a folder down to where a link leads; empty if that is not within it."""
    try:
        target = logins.public(urljoin(folder, link.strip()).partition("#")[0].partition("?")[0])
    except ValueError:
        return ""
    inside, rest = folder.partition("://")[2], target.partition("://")[2]
    return urls.unescaped(rest.removeprefix(inside)) if urls.is_web(target) and rest.startswith(inside) else ""


async def _check_redirect(session: Any, context: Any, redirect: aiohttp.TraceRequestRedirectParams) -> None:
    exchange = context.trace_request_ctx
    target = urljoin(str(redirect.url), redirect.response.headers.get("Location", ""))
    if exchange.stays_within and not _below(exchange.stays_within, target.partition("?")[0].rstrip("/") + "/index"):
        redirect.response.close()
        raise NoIndex(f"{exchange.url} redirects out of its folder, which is not followed. Give the new address.")


def _system() -> Any:
    return _system_with(timeout_s())


@functools.cache
def _system_with(silence_s: float) -> Any:
    redirects = aiohttp.TraceConfig()
    redirects.on_request_redirect.append(_check_redirect)
    headers = {"User-Agent": USER_AGENT, "Accept-Encoding": "identity"}
    timeout = aiohttp.ClientTimeout(sock_connect=silence_s, sock_read=silence_s)
    session = {"headers": headers, "timeout": timeout, "trust_env": True, "trace_configs": [redirects]}
    return fsspec.filesystem("http", encoded=True, client_kwargs=session, skip_instance_cache=True)


@contextlib.contextmanager
def _explained(exchange: _Exchange) -> Iterator[None]:
    try:
        yield
    except aiohttp.ClientSSLError:
        remedy = "Check the address, or give your site's certificates in $SSL_CERT_FILE."
        raise InputError(f"{exchange.url} has no secure connection that is trusted. {remedy}", UNREACHABLE) from None
    except (aiohttp.TooManyRedirects, aiohttp.InvalidURL, aiohttp.NonHttpUrlClientError):
        raise InputError(f"{exchange.url} leads to no valid address. Check it in a browser.", UNREACHABLE) from None
    except TimeoutError:
        raise Setback(f"the server was silent for {timeout_s():g} s") from None
    except aiohttp.ClientConnectorError:
        raise Setback("there is no connection to its server") from None
    except aiohttp.ClientError:
        raise Setback("the answer was cut short") from None
