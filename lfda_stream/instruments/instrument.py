"""What one instrument, or its pipeline, does otherwise than the general FITS rules say."""

import re
from dataclasses import dataclass, field

from lfda_stream.core.site import Site
from lfda_stream.instruments.header import Header


@dataclass(frozen=True, kw_only=True)
class FlagRule:
    """The flags that tell of the detector, and that no trail can cause: so never saturation, or a cosmic ray."""

    bits: int = 0
    values: tuple[int, ...] = ()  # where the plane holds codes, and not bits
    catch_all: int = 0  # bits that only say "do not use"; they count unless one of `trail_bits` gives the reason
    trail_bits: int = 0


@dataclass(frozen=True, kw_only=True)
class Instrument:
    """It is known by any one of its `marks`, or by its `file_name`. Every pattern is a regular expression."""

    marks: tuple[dict[str, str], ...] = ()  # keywords, all of which must have such values
    file_name: str = ""
    flags: FlagRule | None = None
    side_files: dict[str, tuple[str, str]] = field(default_factory=dict)  # by role: a part of the name, its stand-in
    band_keys: tuple[str, ...] = ()  # tried before the general ones
    band_suffix: str = ""  # what follows the filter's name
    time_scale: str = ""  # of its keywords, where it writes no TIMESYS
    utc_keys: tuple[str, ...] = ()  # those that are in UTC whatever TIMESYS says
    live_time: bool = False  # its exposure time leaves out pauses, so the stated end counts
    site: Site | None = None  # where its headers give none
    west_keys: tuple[str, ...] = ()  # longitudes that count towards the west
    in_space: bool = False

    def wrote(self, header: Header, file_name: str) -> bool:
        """Whether an HDU is this instrument's."""
        if self.file_name and re.search(self.file_name, file_name):
            return True
        return any(
            all(re.fullmatch(value, header.text(key), re.IGNORECASE) for key, value in mark.items())
            for mark in self.marks
        )
