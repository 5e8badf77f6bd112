"""Parting a typed URL into what may be written down and what may not, and putting the two together for a request.

Any part of a query may be a token, so only the parts that name a FITS file are kept.
"""

import functools
import hashlib
import os
import posixpath
import re
from typing import Final, NamedTuple
from urllib.parse import quote, urlsplit

from lfda_stream.core import urls
from lfda_stream.core.errors import InputError

VARIABLE: Final = "LFDA_STREAM_URLS"
REMEDY: Final = f"A store keeps no password or token: put the login in ~/.netrc, or the whole URL in ${VARIABLE}."
_NAMES_A_FILE = re.compile(r".*=.*\.(fits?|fts|fz)(\.(fz|gz|bz2))*", re.IGNORECASE)
_ONLY_ADMITS = re.compile(r"[^=]*(token|key|sig|secret|pass|pwd|auth|session|expires|policy|x-amz-|x-goog-)", re.I)
_CAUSE = "bad URL"


class Login(NamedTuple):
    """The secrets of a URL."""

    user: str = ""  # with its password
    query: str = ""


_typed: dict[str, Login] = {}  # by the URL, and by its server


def remember(typed: str) -> str:
    """The URL without its secrets, which this process keeps for the requests to its server."""
    url, login = _parted(typed)
    _typed.update(_entries(url, login))
    return url


def public(typed: str) -> str:
    """The URL without its secrets."""
    return _parted(typed)[0]


def any_typed() -> bool:
    """Whether some secret is known to this process alone."""
    return bool(_typed.keys() - _from_environment(os.environ.get(VARIABLE, "")).keys())


def login_for(url: str) -> Login:
    """The secrets that were typed with this URL, or else with another of its server."""
    for known in (_typed, _from_environment(os.environ.get(VARIABLE, ""))):
        if url in known:
            return known[url]
    if urls.is_web(url) and "#" in url:
        raise InputError(f"{url} was given with a query, which is not known here. {REMEDY}", "refused by server")
    return login_for(server_of(url)) if url != server_of(url) else Login()


def with_secrets(url: str) -> str:
    """What a web server is asked for."""
    login = login_for(url)
    scheme, _, rest = url.partition("#")[0].partition("://")
    user, query = f"{login.user}@" if login.user else "", f"?{login.query}" if login.query else ""
    return f"{scheme}://{user}{rest.partition('?')[0] + query if login.query else rest}"


def server_of(url: str) -> str:
    """The scheme and the host, or the bucket."""
    return "/".join(url.split("/")[:3])


@functools.lru_cache(1)
def _from_environment(text: str) -> dict[str, Login]:
    return {key: login for typed in text.split() for key, login in _entries(*_parted(typed)).items()}


def _entries(url: str, login: Login) -> dict[str, Login]:
    if not any(login):
        return {}
    chooses_content = urls.is_web(url) and ("?" in url or "#" in url)
    return {url: login, server_of(url): Login(login.user) if chooses_content else login}


def _parted(typed: str) -> tuple[str, Login]:
    scheme, _, rest = typed.strip().partition("://")
    if scheme.lower() == "s3":
        return _parted_s3(rest)
    if scheme.lower() not in ("http", "https"):
        raise InputError(f"A {scheme}:// URL cannot be read. Give http://, https://, s3:// or a path.", _CAUSE)
    try:
        parts = urlsplit(typed.strip())
        if not parts.hostname or parts.port == 0:
            raise ValueError("no host")
    except ValueError:
        remedy = "Check it, and write a password's / ? # as %2F %3F %23."
        raise InputError(
            f"A URL has no valid host and port; it is not shown, for its secrets. {remedy}", _CAUSE
        ) from None
    user, _, host = parts.netloc.rpartition("@")
    address = f"{parts.scheme}://{host.lower()}{_tidy(parts.path)}"
    query = quote(parts.query, safe="%!$&'()*+,;=:@/?")
    return address + _public_query(address, query), Login(quote(user, safe="%:"), query)


def _parted_s3(rest: str) -> tuple[str, Login]:
    """A secret key may hold slashes, but a bucket's name holds no colon."""
    match = re.fullmatch(r"(?:([^/:@]+:[^@]*)@)?([^/:@]+)(/.*)?", rest, re.DOTALL)
    if not match:
        raise InputError("An s3:// URL has no valid bucket. Write it as s3://bucket/folder/.", _CAUSE)
    return f"s3://{match[2]}{match[3] or '/'}", Login(match[1] or "")


def _tidy(path: str) -> str:
    """One spelling for each place, so that it is known again in a store."""
    steps = [urls.escaped(urls.unescaped(step)).replace("/", "%2F") for step in path.split("/")]
    tidy = posixpath.normpath("/" + "/".join(steps).lstrip("/"))
    return tidy + "/" if steps[-1] in ("", ".", "..") and tidy != "/" else tidy


def _public_query(address: str, query: str) -> str:
    """Where the hidden parts may choose the content, as for a cutout, a digest keeps two such files apart."""
    if address.endswith("/"):
        return ""
    parts = [part for part in query.split("&") if part and not _ONLY_ADMITS.match(part)]
    shown, hidden = [part for part in parts if _NAMES_A_FILE.fullmatch(part)], "&".join(parts)
    digest = f"#{hashlib.blake2b(hidden.encode(), digest_size=5).hexdigest()}" if shown != parts else ""
    return (f"?{'&'.join(shown)}" if shown else "") + digest
