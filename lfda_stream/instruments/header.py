"""FITS headers, read leniently: a malformed card never hides the others."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Final, Self

CARD: Final = 80

_PRINTABLE = bytes(code if 32 <= code < 127 else ord(" " if code < 32 else "?") for code in range(256))
_CARD = re.compile(
    r"""(?:HIERARCH\ +(?P<long>[^=]+?)|(?P<key>[\w-]{1,8}))\ *=\ *
        (?:'(?P<quoted>(?:[^']|'')*)'
          |(?P<bare>\d+/\d+/\d+|[^/]*))   # a date without quotes holds slashes that start no comment
        [^/]*/?(?P<comment>.*)""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Header:
    """The cards of one HDU. Values stay text until they are asked for, since files quote numbers and forget quotes."""

    cards: str = ""
    values: dict[str, str] = field(default_factory=dict)
    comments: dict[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, raw: bytes) -> Self:
        """Read the cards that stand before END. Of a repeated keyword, the first that has a value counts."""
        header = cls(raw.translate(_PRINTABLE).decode("ascii"))
        for at in range(0, len(raw), CARD):
            if card := _CARD.match(header.cards, at, at + CARD):
                key = (card["key"] or card["long"]).upper()
                value = card["bare"].strip(" '\"") if card["quoted"] is None else card["quoted"].replace("''", "'")
                if value.strip() and key not in header.values:
                    header.values[key], header.comments[key] = value.rstrip(), card["comment"].strip()
        return header

    def inheriting(self, primary: "Header", but: Collection[str] = ()) -> "Header":
        """This extension's header, with what only the primary header says, but for some keywords."""

        def passes(key: str) -> bool:
            return key not in self.values and key not in but and not _STRUCTURE.fullmatch(key)

        cards = "".join(card for card in primary.split() if passes(card[:8].strip()))
        inherited = {key: value for key, value in primary.values.items() if passes(key)}
        return Header(self.cards + cards, inherited | self.values, primary.comments | self.comments)

    def split(self) -> list[str]:
        """The cards one by one."""
        return [self.cards[at : at + CARD] for at in range(0, len(self.cards), CARD)]

    def text(self, *keys: str) -> str:
        """The value of the first of these keywords that has one, or ""."""
        return next((self.values[key].strip() for key in keys if key in self.values), "")

    def number(self, *keys: str, default: float = math.nan) -> float:
        """The first of these keywords' values that is a finite number."""
        for key in keys:
            try:
                value = float(self.values[key].upper().replace("D", "E").replace(",", "."))
            except (KeyError, ValueError):
                continue
            if math.isfinite(value):
                return value
        return default

    def integer(self, key: str) -> int | None:
        """A keyword's value, exactly, if it is a whole number."""
        if re.fullmatch(r"[+-]?\d+", self.text(key)):
            return int(self.text(key))
        return int(self.number(key)) if self.number(key).is_integer() else None


# These describe the primary HDU itself, so no extension inherits them.
_STRUCTURE = re.compile(r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|EXTNAME|EXTVER|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|")


def format_card(key: str, value: str | float) -> str:
    """One card. Text loses its apostrophes, and what does not fit."""
    if isinstance(value, str):
        quoted = value.replace("'", "")[:68]
        return f"{key:8}= '{quoted:8}'".ljust(CARD)
    return f"{key:8}= {repr(value).upper():>20}".ljust(CARD)
