"""FITS headers, parsed leniently so that a malformed card never hides the others."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Final, Self

CARD: Final = 80  # characters in a header card

_PRINTABLE = bytes(code if 32 <= code < 127 else ord(" " if code < 32 else "?") for code in range(256))
_CARD = re.compile(
    r"""(?:HIERARCH\ +(?P<long>[^=]+?)|(?P<key>[\w-]{1,8}))\ *=\ *
        (?:'(?P<quoted>(?:[^']|'')*)'
          |(?P<bare>\d+/\d+/\d+|[^/]*))   # a date without quotes holds slashes that start no comment
        [^/]*/?(?P<comment>.*)""",
    re.VERBOSE,
)


# These describe the primary HDU itself, so no extension inherits them.
_STRUCTURE = re.compile(r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|EXTNAME|EXTVER|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|")


@dataclass(frozen=True)
class Header:
    """The header of one HDU: its cards as one string, and their values and comments by keyword.

    Values stay text until they are asked for, since real files put quotes around numbers and omit them around text.
    """

    cards: str = ""
    values: dict[str, str] = field(default_factory=dict)
    comments: dict[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, raw: bytes) -> Self:
        """Return the header for the bytes before END. For a repeated keyword, the first card with a value counts."""
        header = cls(raw.translate(_PRINTABLE).decode("ascii"))
        for at in range(0, len(raw), CARD):
            if card := _CARD.match(header.cards, at, at + CARD):
                key = (card["key"] or card["long"]).upper()
                value = card["bare"].strip(" '\"") if card["quoted"] is None else card["quoted"].replace("''", "'")
                if value.strip() and key not in header.values:
                    header.values[key], header.comments[key] = value.rstrip(), card["comment"].strip()
        return header

    def inheriting(self, primary: "Header", excluding: Collection[str] = ()) -> "Header":
        """Return this extension's header, completed with the primary header's keywords other than `excluding`."""

        def inherits(key: str) -> bool:
            return key not in self.values and key not in excluding and not _STRUCTURE.fullmatch(key)

        cards = "".join(card for card in primary.split() if inherits(card[:8].strip()))
        inherited = {key: value for key, value in primary.values.items() if inherits(key)}
        return Header(self.cards + cards, inherited | self.values, primary.comments | self.comments)

    def split(self) -> list[str]:
        """Return the cards as a list of 80-character strings."""
        return [self.cards[at : at + CARD] for at in range(0, len(self.cards), CARD)]

    def text(self, *keys: str) -> str:
        """Return the value of the first of these keywords that has one, or ""."""
        return next((self.values[key].strip() for key in keys if key in self.values), "")

    def number(self, *keys: str, default: float = math.nan) -> float:
        """Return the first of these keywords' values that is a finite number, or `default`."""
        for key in keys:
            try:
                value = float(self.values[key].upper().replace("D", "E").replace(",", "."))
            except (KeyError, ValueError):
                continue
            if math.isfinite(value):
                return value
        return default

    def integer(self, key: str) -> int | None:
        """Return a keyword's value as an exact integer, or None if it is not one."""
        if re.fullmatch(r"[+-]?\d+", self.text(key)):
            return int(self.text(key))
        return int(self.number(key)) if self.number(key).is_integer() else None


def format_card(key: str, value: str | float) -> str:
    """Return an 80-character card. A text value loses its apostrophes, and is cut to fit."""
    if isinstance(value, str):
        quoted = value.replace("'", "")[:68]
        return f"{key:8}= '{quoted:8}'".ljust(CARD)
    return f"{key:8}= {repr(value).upper():>20}".ljust(CARD)
