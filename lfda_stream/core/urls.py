"""Paths and URLs, as users type them and as a store records them.

A `place` is where a file lies, as text: an absolute path, or a URL without its secrets. Nothing here contacts a server.
"""

import os
import re
import shlex
from pathlib import Path
from urllib.parse import quote, unquote

from lfda_stream.core.errors import InputError

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+]{1,15}://")
_PLAIN_IN_PATHS = "!$&'()*+,;=:@"


def is_url(place: str) -> bool:
    """Return whether `place` begins with a scheme such as ``https://``, even one that we cannot read."""
    return bool(_SCHEME.match(place))


def is_web(place: str) -> bool:
    """Return whether `place` is an HTTP or HTTPS URL. Those percent-encode names, unlike paths and S3 URLs."""
    return place.startswith(("http://", "https://"))


def file_name(place: str) -> str:
    """Return the name that the file at `place` would have on a disk.

    If a URL has a query, as in ``get?file=a.fits``, the name is taken from there.
    """
    if not is_web(place):
        return place.rpartition("/")[2]
    address, _, query = place.partition("#")[0].partition("?")
    return unescaped(query.rpartition("=")[2] or address).rpartition("/")[2]


def folder_of(place: str) -> str:
    """Return the place of the folder that holds a file or folder, with a slash at its end."""
    address = re.split(r"[?#]", place)[0] if is_web(place) else place
    return address.removesuffix("/").rpartition("/")[0] + "/"


def child(folder: str, name: str) -> str:
    """Return the place of `name` in `folder`. The folder must end in a slash, as must the name of a subfolder."""
    return folder + (escaped(name) if is_web(folder) else name)


def escaped(path: str) -> str:
    """Return a path, or a part of one, percent-encoded for a URL."""
    return quote(path, safe="/" + _PLAIN_IN_PATHS, errors="surrogateescape")


def unescaped(text: str) -> str:
    """Return `text` with its percent-encoding undone."""
    return unquote(text, errors="surrogateescape")


def user_path(typed: str | os.PathLike[str]) -> Path:
    """Return a typed path with a leading ``~`` expanded. Raises InputError if it is a URL.

    Unlike `Path.expanduser`, this lets a file be named ``~old.fits``.
    """
    if is_url(os.fspath(typed)):
        raise InputError("A URL stands where a path on the disk is needed. Only inputs and --catalog take URLs.")
    return Path(os.path.expanduser(typed))  # noqa: PTH111


def quoted(path: str | os.PathLike[str]) -> str:
    """Return a path quoted as one word of a shell command, for a script or for the user to copy from a message."""
    return shlex.quote(str(user_path(path)))
