"""The pixels that ``--ignore`` marks as never being sky, from a mask (FITS or a picture) or a DS9 region file."""

import contextlib
import functools
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lfda_stream.core import formats
from lfda_stream.core.arrays import Flags
from lfda_stream.core.errors import InputError
from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.text import excerpt, read_text, unreadable
from lfda_stream.readers.fits_stream import FitsFile
from lfda_stream.readers.pictures import read_pictures
from lfda_stream.readers.pixels import Planes, is_image

CAUSE = "bad --ignore file"
MAX_REGION_BYTES = 2_000_000
_INVERTED = -1  # in place of an HDU's number, for a picture whose white part is the sky
_WHITE_IS_SKY = "the mask of --ignore is white in the middle, so its black part was ignored, as RMS does"
_MIN_WHITE_MIDDLE = 0.75  # the fraction of a mask's middle that must be white for that
_SHAPES = ("circle", "ellipse", "box", "polygon", "annulus")
_NUMBER = re.compile(r"([-+]?(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?)[ipd]?")  # its unit may be pixels or degrees
_MAX_NUMBER = 1e12  # far beyond any frame, yet small enough for the geometry not to overflow
_DECIMALS = 9  # of a pixel; a size that rounds to 0 has no area
_REGION = re.compile(rf"(?P<sign>[-+!]?)\s*(?P<shape>{'|'.join(_SHAPES)})\s*\(?(?P<numbers>[^()]*)\)?")
_SKY_SYSTEMS = re.compile(r"fk[45]|icrs|j2000|b1950|galactic|ecliptic|wcs[a-z]?")
_NOT_A_REGION = re.compile(r"(global|text|image|physical)\b.*|")


def check_ignored(path: str) -> None:
    """Raise an `InputError` if the file would fail with every frame."""
    _read(path, _mtime_ns(path))


def ignored_pixels(path: str, info: FrameInfo) -> tuple[Flags, list[str]]:
    """Return True for each pixel of a frame that is to be ignored, and any warnings.

    A file of several masks has one for each HDU.
    """
    content = _read(path, version := _mtime_ns(path))
    is_inverted = isinstance(content, dict) and _INVERTED in content
    return _ignored(path, version, info.shape, info.hdu), [_WHITE_IS_SKY] if is_inverted else []


def _mtime_ns(path: str) -> int:
    try:
        return Path(path).stat().st_mtime_ns
    except OSError as error:
        raise unreadable(path, error) from error


@functools.lru_cache(1)
def _ignored(path: str, mtime_ns: int, shape: tuple[int, int], hdu: int) -> Flags:
    """Return the mask for a frame of this shape and HDU number. `mtime_ns` is only part of the cache key."""
    content = _read(path, mtime_ns)
    if isinstance(content, list):
        return _covered(content, shape)
    mask = content.get(hdu) if len(content) > 1 else next(iter(content.values()))
    if mask is None:
        raise InputError(f"{path} has several masks, and none in HDU {hdu}. Give each frame's HDU one.", CAUSE)
    if mask.shape != shape:
        sizes = f"is {mask.shape[1]} x {mask.shape[0]} px, and the frame {shape[1]} x {shape[0]}"
        raise InputError(f"The mask {path} {sizes}. Ingest each camera's frames with its own --ignore.", CAUSE)
    return mask


@functools.lru_cache(1)
def _read(path: str, mtime_ns: int) -> dict[int, Flags] | list[Any]:
    """Return a file's masks by HDU number, or a DS9 file's regions. `mtime_ns` is only part of the cache key."""
    try:
        with Path(path).open("rb") as file:
            start = file.read(MAX_REGION_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from error
    if (kind := formats.format_of_content(start)) == formats.FITS:
        return _read_masks(path)
    if kind in formats.PICTURES:
        return _read_picture_mask(path, kind)
    if len(start) > MAX_REGION_BYTES:
        raise InputError(f"{path} is no mask, and over the 2 MB that regions may take. Give a FITS or PNG mask.", CAUSE)
    return _read_regions(path)


def _read_masks(path: str) -> dict[int, Flags]:
    """Return each image of a FITS file by its HDU number, as True where it is not 0."""
    with FitsFile(path) as file:
        masks = {hdu.number: Planes(file, hdu, hdu.header).image(0) != 0 for hdu in file.hdus if is_image(hdu)}
    if not masks:
        raise InputError(f"{path} holds no image. Give a mask that is 0 on the sky, or a DS9 region file.", CAUSE)
    return masks


def _read_picture_mask(path: str, kind: str) -> dict[int, Flags]:
    """Return the pixels that a picture marks: the opaque ones if some are not, and otherwise the white ones.

    The masks of meteor cameras are the other way round. They are known by their middle, which is surely sky.
    """
    picture = next(read_pictures(path, kind))
    if picture.transparent is not None and picture.transparent.any():
        return {0: ~picture.transparent}
    white = picture.grey > picture.grey.max() / 2
    middle = white[tuple(slice(side // 4, side - side // 4) for side in white.shape)]
    return {_INVERTED: ~white} if middle.mean() > _MIN_WHITE_MIDDLE and not white.all() else {0: white}


def _read_regions(path: str) -> list[Any]:
    """Return the regions of a DS9 file, each paired with whether it is excluded.

    The `regions` library skips what it cannot read, so it is given one region at a time.
    """
    regions = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        commands, _, properties = " ".join(line.lower().replace("\u2212", "-").split()).partition("#")
        for command in map(str.strip, commands.split(";")):
            if not _NOT_A_REGION.fullmatch(command):
                regions.append(_region(command, "include=0" in properties, f"{path}, line {number}"))
    if not regions:
        raise InputError(f"{path} holds no region. Save some from DS9 in image coordinates, or give a mask.", CAUSE)
    return regions


def _region(command: str, excluded: bool, where: str) -> Any:
    """Return the region of one DS9 command, and whether it is excluded. `where` names the line in an error."""
    from regions import Regions

    if _SKY_SYSTEMS.fullmatch(command):
        message = "these regions lie on the sky, which moves over the pixels. Save them in image coordinates."
        raise InputError(f"{where}: {message}", CAUSE)
    match = _REGION.fullmatch(command)
    if match and (numbers := _numbers(match["shape"], match["numbers"])):
        if match["shape"] in ("box", "ellipse") and len(numbers) == 4:
            numbers.append(0)
        text = f"image;{match['shape']}({','.join(f'{number:.{_DECIMALS}f}' for number in numbers)})"
        with warnings.catch_warnings(action="error"), contextlib.suppress(ValueError, TypeError, Warning):
            [region] = Regions.parse(text, format="ds9")
            return region, excluded or match["sign"] in ("-", "!")
    remedy = f"Give a {', '.join(_SHAPES[:-1])} or {_SHAPES[-1]} in pixels, such as circle(512,512,40.5)."
    raise InputError(f"{where}: {excerpt(command)} is no region with an area. {remedy}", CAUSE)


def _numbers(shape: str, text: str) -> list[float]:
    """Return the numbers in a region's brackets, or none if they are not those that its shape takes."""
    counts = {"circle": [3], "annulus": [4], "box": [4, 5], "ellipse": [4, 5], "polygon": range(6, 10**6, 2)}
    matches = map(_NUMBER.fullmatch, text.replace(",", " ").split())
    numbers = [float(match[1]) if match else np.nan for match in matches]
    return numbers if len(numbers) in counts[shape] and all(abs(number) <= _MAX_NUMBER for number in numbers) else []


def _covered(regions: list[Any], shape: tuple[int, int]) -> Flags:
    """Return True for each pixel inside the regions, less the excluded ones.

    If the first region is an excluded one, everything outside it is covered.
    """
    from regions import PixCoord

    covered = np.full(shape, regions[0][1])
    for region, excluded in regions:
        box, _ = region.bounding_box.get_overlap_slices(shape)
        if box:
            y, x = np.mgrid[box]
            covered[box][region.contains(PixCoord(x, y))] = not excluded
    return covered
