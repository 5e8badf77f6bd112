"""Keep the passwords and tokens in URLs out of stores and messages.

A URL as the user typed it is split into a public URL, which may be written down, and a `Login`, which stays in memory.
The two are joined again for each request. Any part of a query may be a token, so the public URL keeps only the parts
that name an image file.
"""

import functools
import hashlib
import os
import posixpath
import re
from collections.abc import Iterable, Iterator
from typing import Final, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from lfda_stream.core import formats, urls
from lfda_stream.core.errors import InputError

VARIABLE: Final = "LFDA_STREAM_URLS"
REMEDY: Final = f"A store keeps no password or token: put the login in ~/.netrc, or the whole URL in ${VARIABLE}."
_NAMES_A_FILE = re.compile(f".*=.*{formats.ENDING}", re.IGNORECASE)
_SEMICOLON = re.compile(r";(?=[^;=]*=)")  # older servers part a query at these as they do at "&"
# Nothing is lost by hiding too much, so a part is hidden if its name merely holds one of these words.
_MAY_BE_SECRET = re.compile(r"[^=]*(token|key|sig|secret|pass|pwd|auth|session|expires|policy|x-amz-|x-goog-)", re.I)
# A part that is taken for a credential no longer tells files apart, so here the whole name must fit.
_IS_CREDENTIAL = re.compile(
    r"""(x-amz-|x-goog-).*
    | [^=]*(token|secret|pass(word|wd|phrase|code)|pwd|signature|session[-_]?id)=.*
    | [^=]*(api|access|auth|app|secret|private|subscription)[-_]?key([-_]?id)?=.*
    | (auth|authorization|expires|key-pair-id|user[-_]?pass)=.*
    | pass=.{4,}  # a shorter one is a survey's pass, or a band
    | (key|sig|session|policy)=.{16,}  # a shorter one is an id
    """,
    re.IGNORECASE | re.VERBOSE,
)
_LONG_TOKEN = re.compile(r"[^=]*(token|key)=.{16,}", re.IGNORECASE)  # too long to be guessed from its digest
_TYPED_LOGIN = re.compile(
    r"""(?: \w:/+ | ^\s*(?=[^/:\s]+:[^/]+@[^/]+/) )  # a scheme, or a login and a host that lack one
    ( [^/:]*:(?!\d+/).*@ | [^/]*@ )  # a password may hold slashes, but a port is no password
    """,
    re.DOTALL | re.VERBOSE,
)
_TYPED_QUERY = re.compile(r"https?:/[^?]*\?(.+)", re.IGNORECASE | re.DOTALL)
_CAUSE = "bad URL"


class Login(NamedTuple):
    """The secrets of a URL."""

    user: str = ""  # "name:password", or S3's "key:secret"
    query: str = ""  # the whole query, since any part of it may be a token


_typed: dict[str, Login] = {}  # what `remember` was given, by public URL and by server


def remember(typed: str, *, as_file: bool = False) -> str:
    """Return the public form of a typed URL, and keep its secrets in this process for requests to its server.

    A URL that ends in a slash is taken for a folder, and its query for a token that all files below it need. With
    `as_file`, that query is the URL's own, as any file's is.
    """
    url, login = _split_secrets(typed, as_file=as_file)
    _typed.update(_logins_by_url(url, login))
    return url


def public(typed: str) -> str:
    """Return a typed URL without its secrets, in one standard spelling."""
    return _split_secrets(typed)[0]


def hide_secrets(message: str, typed: Iterable[str]) -> str:
    """Return a message without the logins and queries of some typed words, which may be URLs, even mistyped ones."""
    for word in typed:
        login, query = _TYPED_LOGIN.search(word), _TYPED_QUERY.search(word)
        secrets = {login[1]: "***@"} if login else {}
        if query and _public_query("", query[1]) != f"?{query[1]}":
            secrets = {f"?{query[1]}": "?***"} | secrets
        for secret, stars in secrets.items():
            for spelling in (secret, repr(secret)[1:-1], repr(f'"{secret}')[2:-1]):  # in either kind of quotes
                message = re.sub(re.escape(spelling), stars, message, flags=re.IGNORECASE)
    return message


def current_form(stored: str) -> str:
    """Return today's public form of a URL that release 2 stored, if the environment has it as it was typed."""
    return _current_forms(os.environ.get(VARIABLE, "")).get(stored, stored)


def any_typed() -> bool:
    """Return whether this process knows a secret that is not in the environment, and that other processes so lack."""
    return bool(_typed.keys() - _from_environment(os.environ.get(VARIABLE, "")).keys())


def login_for(url: str) -> Login:
    """Return the secrets that were given with this public URL, or else with a folder above it or with its server.

    They come from `remember` or from the environment variable. Raises InputError if the URL stands for a hidden query
    that this process was not given.
    """
    is_slash_file = urls.ends_in_slash(url) and urls.has_query(url)
    if login := _known_login(urls.with_name(url, "") if is_slash_file else url):
        return login
    if urls.is_web(url) and url.partition("#")[2].partition("name=")[0]:
        raise InputError(f"{url} was given with a query, which is not known here. {REMEDY}", "refused by server")
    if login := next(filter(None, map(_known_login, _folders_above(url))), None):
        return login
    login = _known_login(server_of(url)) or Login()
    return Login(login.user) if is_slash_file else login  # another such file's query may have passed for a token


def with_secrets(url: str) -> str:
    """Return the URL to request from a web server: the public `url` with its login and query put back."""
    login = login_for(url)
    scheme, _, rest = url.partition("#")[0].partition("://")
    if login.query:
        rest = f"{rest.partition('?')[0]}?{login.query}"
    # aiohttp sends a login in Latin-1, so each byte of its UTF-8 is spelled as the character of that number.
    user = ":".join(quote(unquote(part, "latin-1"), safe="") for part in login.user.split(":", 1))
    return f"{scheme}://{user}@{rest}" if user else f"{scheme}://{rest}"


def server_of(url: str) -> str:
    """Return a URL's scheme with its host or bucket, such as ``https://data.sdss.org``."""
    return "/".join(url.split("/")[:3])


def _known_login(key: str) -> Login | None:
    """Return the secrets that were typed with exactly this URL or server, or else those from the environment."""
    return _typed.get(key) or _from_environment(os.environ.get(VARIABLE, "")).get(key)


def _folders_above(url: str) -> Iterator[str]:
    """Yield the URLs of the folders above a file or folder, the nearest first."""
    while (url := urls.folder_of(url)).count("/") >= 3:
        yield url


@functools.lru_cache(1)
def _from_environment(text: str) -> dict[str, Login]:
    """Return the logins of the whitespace-separated URLs in `text`, each of which may be a file or a folder."""
    forms = (_split_secrets(typed, as_file=as_file) for typed in text.split() for as_file in (True, False))
    return {key: login for form in forms for key, login in _logins_by_url(*form).items()}


@functools.lru_cache(1)
def _current_forms(text: str) -> dict[str, str]:
    """Return the public form of each URL in `text`, by that form and by the one that release 2 gave it."""
    forms = dict(map(_split_secrets, text.split()))
    former = {urls.without_query(url) + _public_query_of_release_2(login.query): url for url, login in forms.items()}
    return former | {url: url for url in forms}


def _logins_by_url(url: str, login: Login) -> dict[str, Login]:
    """Return `login` under two keys, its URL and its server, or nothing if it is empty.

    A query that selects one file's content is not passed on to the server's other files.
    """
    if not any(login):
        return {}
    if not urls.has_query(url):
        return {url: login, server_of(url): login}
    return {url: login} | ({server_of(url): Login(login.user)} if login.user else {})


def _split_secrets(typed: str, *, as_file: bool = False) -> tuple[str, Login]:
    """Return the public form of a typed URL, and its secrets. Raises InputError if the URL is not valid."""
    typed = re.sub(r"^\W+", "", typed).rstrip()
    scheme, _, rest = typed.partition("://")
    if scheme.lower() == "s3":
        return _split_s3_secrets(rest)
    if scheme.lower() not in ("http", "https"):
        problem = f"A {scheme}:// URL cannot be read." if rest else "A URL has no scheme."
        raise InputError(f"{problem} Give http://, https://, s3:// or a path.", _CAUSE)
    try:
        parts = urlsplit(typed)
        if not parts.hostname or parts.port == 0:
            raise ValueError("no host")
    except ValueError:
        problem = "A URL has no valid host and port; it is not shown, for its secrets."
        raise InputError(f"{problem} Check it, and write a password's / ? # as %2F %3F %23.", _CAUSE) from None
    user, _, host = parts.netloc.rpartition("@")
    address = f"{parts.scheme}://{host.lower()}{_normalised_path(parts.path)}"
    query = quote(parts.query, safe="%!$&'()*+,;=:@/?", errors="surrogateescape")
    login = Login(quote(user, safe="%:", errors="surrogateescape"), query)
    if not address.endswith("/"):
        return address + _public_query(address, query), login
    return urls.with_name(address + _public_query(address, query), "") if as_file and query else address, login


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
    """Return what a file's public URL shows in place of `query`: the parts that name an image, and perhaps a digest.

    Other parts may select the content, as a cutout's centre does. A digest of them, after ``#``, keeps such files
    apart. Credentials are left out of it, so that they may be renewed, unless nothing else says which file is meant.
    """
    parts = query.split("&")
    selecting = [kept for part in parts if (kept := ";".join(filter(_may_select, _SEMICOLON.split(part))))]
    if not selecting and not re.search(f"{formats.ENDING}$|[*]", address, re.IGNORECASE):
        selecting = list(filter(_LONG_TOKEN.fullmatch, parts))
    return _query_and_digest(list(filter(None, map(_shown, parts))), selecting)


def _may_select(part: str) -> bool:
    """Return whether a part of a query may say which file or which pixels are wanted."""
    return bool(_NAMES_A_FILE.fullmatch(part)) or not _IS_CREDENTIAL.fullmatch(part)


def _shown(part: str) -> str:
    """Return as much of a part of a query as names an image file and can hold no secret; "" if it names none."""
    last = _SEMICOLON.split(part)[-1]
    if not _NAMES_A_FILE.fullmatch(last) or _MAY_BE_SECRET.match(part) or _MAY_BE_SECRET.match(last):
        return ""
    name, _, value = last.partition("=")
    if re.search("=|//.*@", text := urls.unescaped(value)):  # another URL, with a query or a login of its own
        return f"{name}={urls.escaped(re.split('[=/]', text)[-1])}"
    return last


def _public_query_of_release_2(query: str) -> str:
    """Return what `_public_query` gave in release 2, which took every part that may be secret for a credential."""
    parts = [part for part in query.split("&") if part and not _MAY_BE_SECRET.match(part)]
    return _query_and_digest(list(filter(_NAMES_A_FILE.fullmatch, parts)), parts)


def _query_and_digest(shown: list[str], selecting: list[str]) -> str:
    """Return a query of the `shown` parts, followed by a digest of the `selecting` ones unless they are the same."""
    query = f"?{'&'.join(shown)}" if shown else ""
    digest = hashlib.blake2b("&".join(selecting).encode(), digest_size=5).hexdigest()
    return query if shown == selecting else f"{query}#{digest}"
