"""Paths and URLs, as users type them and as a store records them.

A `place` is where a file lies, as text: an absolute path, or a URL without its secrets. Nothing here contacts a server.
"""

import os
import re
import shlex
from pathlib import Path
from urllib.parse import quote, unquote

from lfda_stream.core.errors import InputError

_SCHEME = re.compile(r"[\s\u200b\ufeff]*[A-Za-z][A-Za-z0-9+]{1,15}://")
_SERVED_NAME = re.compile(r"(?<=[#&])name=([^#&]*)$")
_MAX_NAME_BYTES = 255
_PLAIN_IN_PATHS = "!$&'()*+,;=:@"


def is_url(place: str) -> bool:
    """Return whether `place` begins, after any blanks, with a scheme such as ``https://``, readable or not."""
    return bool(_SCHEME.match(place))


def is_web(place: str) -> bool:
    """Return whether `place` is an HTTP or HTTPS URL. Those percent-encode names, unlike paths and S3 URLs."""
    return place.startswith(("http://", "https://"))


def has_query(place: str) -> bool:
    """Return whether `place` is a web URL with a query, or with the fragment that stands for one."""
    return is_web(place) and ("?" in place or "#" in place)


def without_query(place: str) -> str:
    """Return `place` without a web URL's query and fragment."""
    return re.split(r"[?#]", place)[0] if is_web(place) else place


def ends_in_slash(place: str) -> bool:
    """Return whether `place` ends in a slash, apart from any query. Only its server can tell if it is a folder."""
    return without_query(place).endswith("/")


def with_name(url: str, name: str) -> str:
    """Return the place of a file whose web URL ends in a slash, with the name that its server gave it.

    The name follows ``name=`` in the fragment, which is never sent. An empty one marks a file whose name is not known.
    """
    if not _SERVED_NAME.search("#" + url.partition("#")[2]):
        url += "&name=" if "#" in url else "#name="
    return url.rpartition("=")[0] + "=" + quote(name, safe="", errors="surrogateescape")


def file_name(place: str) -> str:
    """Return the name that the file at `place` would have on a disk.

    It is the one from `with_name`, or else that in a query such as ``get?file=a.fits``, or else the path's last part.
    """
    if not is_web(place):
        return place.rpartition("/")[2]
    location, _, fragment = place.partition("#")
    if served := _SERVED_NAME.search(f"#{fragment}"):
        return unescaped(served[1])
    address, _, query = location.partition("?")
    return unescaped(query.rpartition("=")[2] or address).rpartition("/")[2]


def is_valid_name(name: str) -> bool:
    """Return whether a file on a disk could have this name, which must hold no slash."""
    return name not in ("", ".", "..") and "\0" not in name and len(name.encode("utf-8", "replace")) <= _MAX_NAME_BYTES


def folder_of(place: str) -> str:
    """Return the place of the folder that holds a file or folder, with a slash at its end."""
    return without_query(place).removesuffix("/").rpartition("/")[0] + "/"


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
