"""The exception for bad input, the record of a file that failed, and text that is safe to print."""

import errno
import re
from dataclasses import dataclass

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # the numbers of an `OSError` that more room would cure
# Control characters other than tab and line feed, Unicode's line ends, and the marks that reverse writing direction.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


class InputError(ValueError):
    """A mistake in the input that the user can correct, such as a missing file or an unknown parameter.

    It is a `ValueError`. Functions that work through many files do not raise it for one bad file. They go on, and list
    that file in the ``failures`` of the summary that they return.

    Parameters
    ----------
    message : str
        What is wrong, with which file, and what to do about it.
    cause : str, optional
        A few words that all errors of one kind share, such as "missing file", by which a survey's failures are grouped.
        It is kept as the attribute ``cause``.

    Examples
    --------
    >>> import lfda_stream as lfda
    >>> try:
    ...     lfda.Params(dim={"min_flux": -1})
    ... except lfda.InputError as error:
    ...     print(error.cause, "-", error)
    bad parameter - dim.min_flux must be at least 0, not -1.
    """

    def __init__(self, message: str, cause: str = "bad input") -> None:
        super().__init__(message)
        self.cause = cause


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
        """Return the failure of the file at `path`, whose processing raised `error`.

        Anything but an `InputError` or a lack of memory is reported as a bug in lfda-stream.
        """
        if isinstance(error, InputError):
            return cls(path, error.cause, str(error))
        if isinstance(error, MemoryError):
            return cls(path, "out of memory", f"{path} needs more memory than there is. Try fewer workers (-j).")
        message = f"{path} met a fault in lfda-stream ({type(error).__name__}: {error}). Please report it."
        return cls(path, "internal error", message)

    @classmethod
    def from_dead_worker(cls, path: str) -> "Failure":
        """Return the failure of a file whose worker process died both times that it was tried."""
        return cls(path, "worker died", f"{path} ended its worker twice. Is there memory enough? Try fewer (-j).")


def printable(text: str) -> str:
    r"""Return `text` as valid Unicode, which any file format can hold.

    The bytes of a file name that is not UTF-8 are written as escapes, such as ``\xe9``.
    """
    text = re.sub(r"[\ud800-\udc7f\udd00-\udfff]", lambda half: ascii(half[0])[1:-1], text)  # surrogates of no byte
    return text if text.isascii() else text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def displayed(text: object) -> str:
    """Return `text` with its control characters escaped, so that a file's name cannot send commands to a terminal."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], printable(str(text)))
