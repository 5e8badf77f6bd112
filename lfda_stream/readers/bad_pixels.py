"""The invalid pixels of a frame, found from its overscan, its weights and its data-quality flags."""

import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.arrays import Flags
from lfda_stream.core.errors import InputError
from lfda_stream.core.text import excerpt
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.known import FlagRule, Instrument, flag_rule
from lfda_stream.readers.fits_stream import FitsFile, Hdu
from lfda_stream.readers.hdu_roles import HduRoles, listing_beside
from lfda_stream.readers.pixels import Planes, is_image

_SECTION = re.compile(r"\[ *(\d+) *: *(\d+) *, *(\d+) *: *(\d+) *\]")
_BAD_PIXEL_MAP = re.compile(r"BPM|BADPIX", re.IGNORECASE)  # in a plane so named, the lowest bit marks bad pixels
_MAX_FLAGGED_FRACTION = 0.9  # flags that cover more of an image than this are probably misread
_ALL_BITS = 2**63 - 1


def parse_flags(text: str) -> FlagRule | None:
    """Return the rule for a ``--flags`` value: ``none``, ``all``, or bits such as ``1,4,0x200``; None if empty."""
    text = text.strip().lower()
    if text in ("", "none", "all"):
        return FlagRule(bits=-1 if text == "all" else 0) if text else None
    bits = 0
    for word in re.split(r"\s*[,+|\s]\s*", text.strip(", ")):
        if not re.fullmatch(r"[0-9]{1,18}|0x[0-9a-f]{1,15}", word):
            remedy = "Give none, all, or the values of the bits that mark bad pixels, such as 1,4,512."
            raise InputError(f"--flags cannot take {excerpt(text)}. {remedy}", "bad flags")
        bits |= int(word, 16 if "x" in word else 10)
    return FlagRule(bits=bits)


class QualityPlanes:
    """The weights and data-quality flags of one sky HDU, from its own file or else from a side file.

    `flags` is the user's ``--flags`` value. `warnings` collects the reasons why a plane was not used.
    """

    def __init__(self, roles: HduRoles, sky: Hdu, flags: str) -> None:
        self.roles, self.sky, self.chosen = roles, sky, parse_flags(flags)
        self.warnings: list[str] = []
        self.planes: dict[str, Planes] = {}
        for role in ("weight", "flags"):
            if hdu := roles.companion(sky, role):
                self.planes[role] = Planes(roles.file, hdu, hdu.header.inheriting(roles.file.hdus[0].header))

    def add_side_files(self, instrument: Instrument, opened: "SideFiles") -> None:
        """Take any missing plane from a file beside the image. A mismatched or unreadable one gives a warning."""
        image = Path(self.roles.file.path)
        for role, name in listing_beside(image).side_files(image.name, instrument).items():
            try:
                if role not in self.planes and (planes := self._counterpart(opened.file(image.with_name(name)))):
                    self.planes[role] = planes
            except InputError as error:
                self.warnings.append(f"its file of {role.rstrip('s')}s was not used: {error}".rstrip("."))

    def _counterpart(self, file: FitsFile) -> Planes | None:
        """Return the planes in a side file that correspond to this sky HDU, or None if the file is a trail mask."""
        if "NTRAILS" in file.hdus[0].header.values:
            return None  # a mask of the trails, which `masks` wrote
        skies, others = self.roles.by_role["sky"], [hdu for hdu in file.hdus if is_image(hdu)]
        if self.sky not in skies or len(others) != len(skies) or others[skies.index(self.sky)].axes != self.sky.axes:
            raise InputError("it has another size or number of images.")
        hdu = others[skies.index(self.sky)]
        return Planes(file, hdu, hdu.header.inheriting(file.hdus[0].header))

    def invalid(self, image: NDArray[Any], header: Header, plane: int) -> Flags:
        """Return True for each pixel that is not finite, lies in the overscan, has no weight, or is flagged bad."""
        invalid = np.ones(image.shape, bool)
        exposed = exposed_section(header, (image.shape[0], image.shape[1]))
        invalid[exposed] = ~np.isfinite(image[exposed])
        values = {
            role: each.image(plane % each.count) for role, each in self.planes.items() if each.shape == image.shape
        }
        if "flags" in values:
            invalid |= self._flagged(values["flags"], header)
        if "weight" in values:
            # Pipelines give no weight to what they flag, including trails, so on a flagged pixel the flag decides.
            invalid |= ~(values["weight"] > 0) & (values.get("flags", 0) == 0)
        return invalid

    def _flagged(self, values: NDArray[Any], sky_header: Header) -> Any:
        """Return True for each pixel whose flags mean that it is bad, or a single False if the flags are unusable."""
        planes, name = self.planes["flags"], Path(self.planes["flags"].file.path).name
        own_file = planes.file is self.roles.file
        where = f"HDU {planes.hdu.name or planes.hdu.number}" if own_file else "the file beside it"
        rule = self.chosen or flag_rule(planes.header.inheriting(sky_header), name)
        if rule is None and _BAD_PIXEL_MAP.search(planes.hdu.name if own_file else name):
            rule = FlagRule(bits=1)
        if rule is None:
            if values.any():
                self._warn(
                    f"the flags in {where} are of no known meaning, and were not used; --flags can name the bad ones"
                )
            return False
        bad = _by_rule(np.nan_to_num(values, nan=1) if values.dtype.kind == "f" else values, rule)
        if not self.chosen and np.count_nonzero(bad) > _MAX_FLAGGED_FRACTION * bad.size:
            self._warn(f"{where} flags nearly every pixel and was not used")
            return False
        return bad

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


class SideFiles(contextlib.ExitStack):
    """The open side files of one image file, so that each is opened once for all of its detectors.

    A side file lies beside an image, and holds its weights or flags.
    """

    def __init__(self) -> None:
        super().__init__()
        self._files: dict[Path, FitsFile] = {}

    def file(self, path: Path) -> FitsFile:
        """Return the open file, opening it on first use."""
        if path not in self._files:
            self._files[path] = self.enter_context(FitsFile(path))
        return self._files[path]


def _by_rule(values: NDArray[Any], rule: FlagRule) -> Flags:
    """Return True for each pixel whose flag value is bad under a rule."""
    if rule.bits == -1:
        return values != 0
    flags = values.clip(0, 2**62).astype(np.int64) if values.dtype.kind == "f" else values

    def has(bits: int) -> Flags:
        return flags & np.array(bits & _ALL_BITS).astype(flags.dtype) != 0

    return has(rule.bits) | np.isin(flags, rule.values) | (has(rule.catch_all) & ~has(rule.trail_bits))


def exposed_section(header: Header, shape: tuple[int, int]) -> tuple[slice, slice]:
    """Return the rows and columns of an image that are not overscan, from DATASEC.

    A DATASEC that does not fit the image is left over from before a trim or a cutout, and is ignored.
    """
    if section := _SECTION.fullmatch(header.text("DATASEC")):
        left, right, bottom, top = map(int, section.groups())
        fits = 1 <= left <= right <= shape[1] and 1 <= bottom <= top <= shape[0]
        if fits and (right - left + 1) * (top - bottom + 1) > 0.6 * shape[0] * shape[1]:
            return slice(bottom - 1, top), slice(left - 1, right)
    return slice(None), slice(None)
