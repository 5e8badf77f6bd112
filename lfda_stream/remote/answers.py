"""What any kind of server can answer."""

import zlib
from typing import Final, NamedTuple

from lfda_stream.core.errors import InputError
from lfda_stream.remote import logins

ABSENT: Final = "missing file"
REFUSED: Final = "refused by server"


class Version(NamedTuple):
    """What changes with a file's content."""

    size: int  # -1 if it is not told
    tag: str  # its ETag, or else its time of change; empty if neither is told

    @property
    def number(self) -> int:
        """The tag as a store keeps it, in the place of a file's time; 0 without one."""
        return zlib.crc32(self.tag.encode("utf-8", "replace"))


class NoIndex(InputError):
    """An address that gives something, but no list of a folder."""

    def __init__(self, message: str, cause: str = "no index") -> None:
        super().__init__(message, cause)


def absent(url: str) -> InputError:
    """The error for what the server says is not there."""
    return InputError(f"{url} is not on its server (404). Check its spelling.", ABSENT)


def refused(url: str) -> InputError:
    """The error for what the server will not give."""
    return InputError(f"{url} is refused by its server, which may want a login. {logins.REMEDY}", REFUSED)
