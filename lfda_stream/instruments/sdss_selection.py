"""Choosing SDSS frames by their files' names."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from lfda_stream.core.errors import InputError
from lfda_stream.instruments.sdss import BANDS, RERUN, parse_name

Choice = int | str | Iterable[int] | Iterable[str] | None
_RUN_FOLDER = re.compile(rf"/{RERUN}/(?P<run>[0-9]{{1,6}})/((?P<camcol>[1-6])/)?$")
_BANDS_AS_DIGITS = str.maketrans(BANDS + "0123456789", "01234" + "?" * 10)


@dataclass(frozen=True)
class Selection:
    """The SDSS frames to take: for some of run, camcol, field and band, the allowed ranges."""

    ranges: dict[str, list[range]] = field(default_factory=dict)

    @classmethod
    def parse(cls, **choices: Choice) -> "Selection":
        """From values such as ``run="94,1000-1100"``, ``band="gri"``, ``camcol=3`` or ``field=range(11, 20)``."""
        return cls({name: _parse_ranges(name, value) for name, value in choices.items() if value is not None})

    def takes(self, file_name: str) -> bool:
        """Whether the file is wanted. Any selection leaves out the files whose names are not those of SDSS."""
        if not self.ranges:
            return True
        if not (name := parse_name(file_name)):
            return False
        numbers = {"run": name.run, "camcol": name.camcol, "field": name.field, "band": BANDS.index(name.band)}
        return self._allows(numbers)

    def may_lie_in(self, folder: str) -> bool:
        """Whether a folder may hold wanted frames, as far as the layout of the archive's tree tells."""
        place = _RUN_FOLDER.search(folder)
        return not place or self._allows({key: int(text) for key, text in place.groupdict().items() if text})

    def _allows(self, numbers: dict[str, int]) -> bool:
        return all(any(numbers[key] in span for span in spans) for key, spans in self.ranges.items() if key in numbers)


def _parse_ranges(name: str, value: Any) -> list[range]:
    text = ",".join(map(str, value)) if isinstance(value, Iterable) and not isinstance(value, str) else str(value)
    words = re.sub(r"\s*(-|\.\.|:|\N{EN DASH})\s*", "-", text.lower())
    if name == "band":  # "gri" and "g-i" become "1,2,3" and "1-3"
        words = re.sub(r"(?<=[a-z])(?=[a-z])", ",", words).translate(_BANDS_AS_DIGITS)
    matches = [re.fullmatch(r"(\d+)(?:-(\d+))?", word) for word in re.findall(r"[^,;\s]+", words)]
    ranges = [range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0) for match in matches]
    if not ranges or not all(ranges):
        example = "letters of ugriz, such as g,r" if name == "band" else "numbers and rising ranges, such as 1,3-5"
        raise InputError(f"--{name} takes {example}, not '{text}'.")
    return ranges
