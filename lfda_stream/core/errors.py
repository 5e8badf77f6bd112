"""Errors that a user's input can cause, and the record of a file that failed while the others went on."""

import re
from dataclasses import dataclass

# The one exception that a user's input can cause.


class InputError(ValueError):
    """Something that the user can mend. The message names the file, the cause and the remedy.

    `cause` is a few words that many such errors share, so that a survey's failures can be grouped.
    """

    def __init__(self, message: str, cause: str = "bad input") -> None:
        super().__init__(message)
        self.cause = cause


# The record of something that went wrong with one file or frame, while the others went on.


# Controls but for tab and line feed; Unicode's line ends; and the marks that turn the direction of writing.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


@dataclass(frozen=True)
class Failure:
    """A file or frame that could not be processed.

    Attributes
    ----------
    path : str
        The input file.
    cause : str
        A few words, shared by all failures of one kind.
    message : str
        What is wrong, and what to do about it.
    """

    path: str
    cause: str
    message: str

    @classmethod
    def from_error(cls, path: str, error: Exception) -> "Failure":
        """The failure that `error` means for the file at `path`."""
        if isinstance(error, InputError):
            return cls(path, error.cause, str(error))
        if isinstance(error, MemoryError):
            return cls(path, "out of memory", f"{path} needs more memory than there is. Try fewer workers (-j).")
        message = f"{path} met a fault in lfda-stream ({type(error).__name__}: {error}). Please report it."
        return cls(path, "internal error", message)

    @classmethod
    def from_dead_worker(cls, path: str) -> "Failure":
        """The failure of a file whose worker died each time that it was tried."""
        return cls(path, "worker died", f"{path} ended its worker twice. Is there memory enough? Try fewer (-j).")


def printable(text: str) -> str:
    r"""`text` with the bytes of a file name that is not UTF-8 written as ``\xe9``, so that any format can hold it."""
    return text if text.isascii() else text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def displayed(text: object) -> str:
    """Text that a terminal shows and does not obey, whatever a file was named."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], printable(str(text)))
