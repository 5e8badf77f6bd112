"""Paths and URLs, as users type them and as a store records them. These functions ask no server."""

import os
import re
import shlex
from pathlib import Path
from urllib.parse import quote, unquote

from lfda_stream.core.errors import InputError

# Where a file lies is text: an absolute path, or a URL without its secrets. These functions ask no server.

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+]{1,15}://")
_PLAIN_IN_PATHS = "!$&'()*+,;=:@"


def is_url(place: str) -> bool:
    """Whether it has a scheme, known or not."""
    return bool(_SCHEME.match(place))


def is_web(place: str) -> bool:
    """Whether it is an HTTP URL. Those escape their names, whereas paths and S3 keys hold them as they are."""
    return place.startswith(("http://", "https://"))


def file_name(place: str) -> str:
    """The name that the file would have on a disk. A script that serves it may have that in its query."""
    if not is_web(place):
        return place.rpartition("/")[2]
    address, _, query = place.partition("#")[0].partition("?")
    return unescaped(query.rpartition("=")[2] or address).rpartition("/")[2]


def folder_of(place: str) -> str:
    """What holds a file or a folder, with a slash at its end."""
    address = re.split(r"[?#]", place)[0] if is_web(place) else place
    return address.removesuffix("/").rpartition("/")[0] + "/"


def child(folder: str, name: str) -> str:
    """The place of a file, or of a folder with its slash, in a folder."""
    return folder + (escaped(name) if is_web(folder) else name)


def escaped(path: str) -> str:
    """A part of a path as a URL holds it."""
    return quote(path, safe="/" + _PLAIN_IN_PATHS, errors="surrogateescape")


def unescaped(text: str) -> str:
    """The way back from `escaped`."""
    return unquote(text, errors="surrogateescape")


# Paths as users type them.


def user_path(typed: str | os.PathLike[str]) -> Path:
    """The path with a leading ``~`` expanded. Unlike `Path.expanduser`, this lets a file be named ``~old.fits``."""
    if is_url(os.fspath(typed)):
        raise InputError("A URL stands where a path on the disk is needed. Only inputs and --catalog take URLs.")
    return Path(os.path.expanduser(typed))  # noqa: PTH111


def quoted(path: str | os.PathLike[str]) -> str:
    """The path as one word of a shell command, for a script or for the user to copy from a message."""
    return shlex.quote(str(user_path(path)))
