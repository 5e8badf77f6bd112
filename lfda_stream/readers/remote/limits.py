"""The limits that keep a server from filling the disk or holding a command for ever. The user may change each."""

import math
import os
import time
from pathlib import Path
from shutil import disk_usage
from typing import Final, NamedTuple

from lfda_stream.core.errors import InputError


class Limit(NamedTuple):
    """A positive number that an environment variable may override."""

    variable: str
    default: float
    unit: str

    def value(self) -> float:
        """Return the number that holds now. Raises InputError if the variable is not a positive number."""
        text = os.environ.get(self.variable, "").strip()
        try:
            number = float(text or self.default)
        except ValueError:
            number = math.nan
        if not 0 < number < math.inf:
            raise InputError(f"${self.variable} is '{text}'. Set it to a number of {self.unit}, such as 120.")
        return number

    def __str__(self) -> str:
        return f"the limit of {self.value():,.10g} {self.unit}"


TIMEOUT_S: Final = Limit("LFDA_STREAM_TIMEOUT", 30, "seconds")  # how long a server may stay silent
DOWNLOAD_GB: Final = Limit("LFDA_STREAM_MAX_GB", 5, "GB")  # room for a gigapixel image of 32-bit floats
# For one input. All of SDSS is under five million frames, in under ten thousand folders.
FOLDERS: Final = Limit("LFDA_STREAM_MAX_FOLDERS", 20_000, "folders")
FILES: Final = Limit("LFDA_STREAM_MAX_FILES", 10_000_000, "files")

TOO_LARGE: Final = "too large"  # a value of `InputError.cause`
_SLOWEST_BYTES_PER_S = 1000  # at this rate, one SDSS frame would take an hour
_GROWTH_BETWEEN_CHECKS = 1.1  # asking a network disk for its free space is slow


def check_download(url: str, size: int) -> None:
    """Raise an `InputError` if `size` bytes are over the limit on one download."""
    if size > DOWNLOAD_GB.value() * 1e9:
        remedy = f"If it really is so large, raise ${DOWNLOAD_GB.variable}."
        raise InputError(f"{url} is over {DOWNLOAD_GB} for one download. {remedy}", TOO_LARGE)


class Allowance:
    """The bytes of one download into `folder`, counted against the limit and against the free space there."""

    def __init__(self, url: str, folder: Path) -> None:
        self._url, self._folder = url, folder
        self._size = self._checked_size = 0

    def add(self, size: int) -> None:
        """Count `size` more bytes, or raise an `InputError` if there is no room for them.

        A download must leave as much free as it takes, so any number of them at once cannot fill the disk.
        """
        self._size += size
        check_download(self._url, self._size)
        if self._size > self._checked_size * _GROWTH_BETWEEN_CHECKS:
            self._checked_size = self._size
            if self._size > disk_usage(self._folder).free:
                message = f"{self._url} would take over half of the disk's free space. Make room, and run this again."
                raise InputError(message, TOO_LARGE)


class Pace:
    """The average rate of one response, which tells a slow server from one that only trickles."""

    def __init__(self) -> None:
        self._deadline = math.inf  # in seconds of `time.monotonic`

    def keeps_up(self, size: int) -> bool:
        """Count `size` more bytes, and return whether the response is less than one timeout behind the slowest rate."""
        if self._deadline == math.inf:
            self._deadline = time.monotonic() + TIMEOUT_S.value()
        self._deadline += size / _SLOWEST_BYTES_PER_S
        return time.monotonic() < self._deadline
