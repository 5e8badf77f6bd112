"""Keep the passwords and tokens in URLs out of stores and messages.

A URL as the user typed it is split into a public URL, which may be written down, and a `Login`, which stays in memory.
The two are joined again for each request. Any part of a query may be a token, so the public URL keeps only the parts
that name a FITS file.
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
_IS_CREDENTIAL = re.compile(r"[^=]*(token|key|sig|secret|pass|pwd|auth|session|expires|policy|x-amz-|x-goog-)", re.I)
_CAUSE = "bad URL"


class Login(NamedTuple):
    """The secrets of a URL."""

    user: str = ""  # "name:password", or S3's "key:secret"
    query: str = ""  # the whole query, since any part of it may be a token


_typed: dict[str, Login] = {}  # what `remember` was given, by public URL and by server


def remember(typed: str) -> str:
    """Return the public form of a typed URL, and keep its secrets in this process for requests to its server."""
    url, login = _split_secrets(typed)
    _typed.update(_logins_by_url(url, login))
    return url


def public(typed: str) -> str:
    """Return a typed URL without its secrets, in one standard spelling."""
    return _split_secrets(typed)[0]


def any_typed() -> bool:
    """Return whether this process knows a secret that is not in the environment, and that other processes so lack."""
    return bool(_typed.keys() - _from_environment(os.environ.get(VARIABLE, "")).keys())


def login_for(url: str) -> Login:
    """Return the secrets that were given with this public URL, or else with another URL of its server.

    They come from `remember` or from the environment variable. Raises InputError if the URL stands for a hidden query
    that this process was not given.
    """
    for known in (_typed, _from_environment(os.environ.get(VARIABLE, ""))):
        if url in known:
            return known[url]
    if urls.is_web(url) and "#" in url:
        raise InputError(f"{url} was given with a query, which is not known here. {REMEDY}", "refused by server")
    return login_for(server_of(url)) if url != server_of(url) else Login()


def with_secrets(url: str) -> str:
    """Return the URL to request from a web server: the public `url` with its login and query put back."""
    login = login_for(url)
    scheme, _, rest = url.partition("#")[0].partition("://")
    if login.query:
        rest = f"{rest.partition('?')[0]}?{login.query}"
    return f"{scheme}://{login.user}@{rest}" if login.user else f"{scheme}://{rest}"


def server_of(url: str) -> str:
    """Return a URL's scheme with its host or bucket, such as ``https://data.sdss.org``."""
    return "/".join(url.split("/")[:3])


@functools.lru_cache(1)
def _from_environment(text: str) -> dict[str, Login]:
    """Return the logins of the whitespace-separated URLs in `text`, by public URL and by server."""
    return {key: login for typed in text.split() for key, login in _logins_by_url(*_split_secrets(typed)).items()}


def _logins_by_url(url: str, login: Login) -> dict[str, Login]:
    """Return `login` under two keys, its URL and its server, or nothing if it is empty.

    A query that selects one file's content is not passed on to the server's other files.
    """
    if not any(login):
        return {}
    chooses_content = urls.is_web(url) and ("?" in url or "#" in url)
    return {url: login, server_of(url): Login(login.user) if chooses_content else login}


def _split_secrets(typed: str) -> tuple[str, Login]:
    """Return the public form of a typed URL, and its secrets. Raises InputError if the URL is not valid."""
    scheme, _, rest = typed.strip().partition("://")
    if scheme.lower() == "s3":
        return _split_s3_secrets(rest)
    if scheme.lower() not in ("http", "https"):
        raise InputError(f"A {scheme}:// URL cannot be read. Give http://, https://, s3:// or a path.", _CAUSE)
    try:
        parts = urlsplit(typed.strip())
        if not parts.hostname or parts.port == 0:
            raise ValueError("no host")
    except ValueError:
        problem = "A URL has no valid host and port; it is not shown, for its secrets."
        raise InputError(f"{problem} Check it, and write a password's / ? # as %2F %3F %23.", _CAUSE) from None
    user, _, host = parts.netloc.rpartition("@")
    address = f"{parts.scheme}://{host.lower()}{_normalised_path(parts.path)}"
    query = quote(parts.query, safe="%!$&'()*+,;=:@/?")
    return address + _public_query(address, query), Login(quote(user, safe="%:"), query)


def _split_s3_secrets(rest: str) -> tuple[str, Login]:
    """Return the public form and the secrets of an S3 URL, given the part after ``s3://``.

    `urlsplit` cannot do this, because a secret key may hold slashes. The colon tells a login from a bucket's name.
    """
    match = re.fullmatch(r"(?:([^/:@]+:[^@]*)@)?([^/:@]+)(/.*)?", rest, re.DOTALL)
    if not match:
        raise InputError("An s3:// URL has no valid bucket. Write it as s3://bucket/folder/.", _CAUSE)
    return f"s3://{match[2]}{match[3] or '/'}", Login(match[1] or "")


def _normalised_path(path: str) -> str:
    """Return a URL's path in one standard spelling, so that a store recognises a file however it was typed."""
    steps = [urls.escaped(urls.unescaped(step)).replace("/", "%2F") for step in path.split("/")]
    tidy = posixpath.normpath("/" + "/".join(steps).lstrip("/"))
    return tidy + "/" if steps[-1] in ("", ".", "..") and tidy != "/" else tidy


def _public_query(address: str, query: str) -> str:
    """Return what the public URL shows in place of `query`: the parts that name a FITS file, and perhaps a digest.

    Other parts may select the content, as a cutout's centre does. A digest of them, after ``#``, keeps such files
    apart. Parts that look like credentials are left out of the digest, and a folder's URL shows no query at all.
    """
    if address.endswith("/"):
        return ""
    parts = [part for part in query.split("&") if part and not _IS_CREDENTIAL.match(part)]
    shown = [part for part in parts if _NAMES_A_FILE.fullmatch(part)]
    public_query = f"?{'&'.join(shown)}" if shown else ""
    digest = hashlib.blake2b("&".join(parts).encode(), digest_size=5).hexdigest()
    return public_query if shown == parts else f"{public_query}#{digest}"
