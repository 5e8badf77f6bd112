"""Read text files in whichever encoding and line ends an editor or a spreadsheet saved them."""

import codecs
import re
from pathlib import Path

from lfda_stream.core.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_EXCERPT_LENGTH = 60  # characters of a user's text that a message repeats


def read_text(path: str | Path, *, keep_bytes: bool = False, max_line: int | None = None) -> str:
    """Return the text of a file, decoded as by `decode`. Raises InputError if it cannot be read or is not text.

    A line of over `max_line` characters is an error too. That protects parsers which are slow on long lines.
    """
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise unreadable(path, error) from error
    text = decode(data, str(path), keep_bytes=keep_bytes)
    if max_line and (long := re.search(rf"^.{{{max_line + 1}}}", text, re.MULTILINE)):
        number = text.count("\n", 0, long.start()) + 1
        raise InputError(f"{path}, line {number} has over {max_line:,} characters. Give one entry to a line.")
    return text


def excerpt(text: str) -> str:
    """Return a user's text in quotes for a message, cut short if it is long."""
    return repr(text[:_EXCERPT_LENGTH]) + "..." * (len(text) > _EXCERPT_LENGTH)


def unreadable(path: str | Path, error: OSError) -> InputError:
    """Return the `InputError` that tells the user why the operating system could not read `path`."""
    cause = "missing file" if isinstance(error, FileNotFoundError) else "unreadable file"
    return InputError(f"{path} cannot be read: {error.strerror or error}. Check its path and permissions.", cause)


def decode(data: bytes, name: str, *, keep_bytes: bool = False) -> str:
    """Return `data` as text, without byte-order marks and with a line feed at each line's end.

    Data that is not UTF-8, UTF-16 or UTF-32 is read as Windows-1252. With `keep_bytes`, its bytes are kept instead, as
    Python keeps them in file names. `name` is what an error calls the file.
    """
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{name} is damaged {encoding.upper()} text. Save it again.", "not text") from error
        data = data.removeprefix(codecs.BOM_UTF8)
        text = data.decode("utf-8", "surrogateescape") if keep_bytes else data.decode("cp1252", "replace")
    text = text.rstrip("\x00\x1a")  # padding, and DOS's end-of-file mark
    if "\x00" in text:
        raise InputError(f"{name} is not a text file. Save it as plain text.", "not text")
    # A run of carriage returns is matched whole and once. Before a line feed, it is part of that line's end.
    return re.sub(r"\r(?<!\r\r)\r*+\n", "\n", text.replace("\ufeff", "")).replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    """Return the name of the UTF-16 or UTF-32 encoding that `data` is in, or None if it is in neither."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[:400:2], data[1:400:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None
