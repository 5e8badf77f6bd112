"""Decoding of JPEG, PNG, TIFF and BMP files into grey images, the right way up.

The usual decoders fill the rest of a damaged picture with grey or black, and say nothing. Each format here goes to a
decoder that refuses instead.
"""

import contextlib
import io
import logging
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core import formats
from lfda_stream.core.arrays import Flags
from lfda_stream.core.errors import InputError
from lfda_stream.core.text import excerpt, unreadable
from lfda_stream.readers.fits_stream import MAX_SIDE

MAX_PICTURE_PIXELS: Final = 250_000_000  # a few kB can claim any size, and a decoder takes the memory at once
_MAX_PAGES: Final = 20_000
# libjpeg's warnings that mean lost pixels. Some cameras do pad their data with a few extraneous bytes.
_LOST_PIXELS: Final = re.compile(r"premature|bad (huffman|arithmetic)|instead of RST|\d{3,} extraneous", re.IGNORECASE)
_TIFF_GREY, _TIFF_INVERTED, _TIFF_RGB, _TIFF_PALETTE, _TIFF_YCBCR, _TIFF_JPEG = 1, 0, 2, 3, 6, 7


@dataclass(frozen=True)
class Picture:
    """One image of a file, as a viewer shows it: row 0 is at the top."""

    grey: NDArray[Any]  # the mean of its colours, with no change to its gamma
    transparent: Flags | None  # the pixels that are wholly so, if it has an alpha channel
    tags: dict[str, Any]  # EXIF, by name


def read_pictures(path: str | Path, kind: str, content: Path | None = None) -> Iterator[Picture]:
    """Yield the picture in a file of the format `kind`, or each page of a TIFF. `content` is a copy to read instead."""
    try:
        file = (content or Path(path)).open("rb")
    except OSError as error:
        raise unreadable(path, error) from error
    with file:
        with _refusing_damage(path, kind):
            decoder = {formats.JPEG: _jpeg, formats.PNG: _png, formats.TIFF: _tiff, formats.BMP: _bmp}[kind]
            images = decoder(file, path)
        while True:
            with _refusing_damage(path, kind):
                if (image := next(images, None)) is None:
                    return
                picture = _upright_grey(*image)
                del image
            yield picture


@contextlib.contextmanager
def _refusing_damage(path: str | Path, kind: str) -> Iterator[None]:
    """Turn any error of a decoder into an `InputError`, and keep its remarks from the terminal."""
    for library in ("tifffile", "imagecodecs", "PIL"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each decoder fails in many ways
        message = f"{path} is a {kind.upper()} that is cut short or corrupt: {excerpt(str(error))}. Get a new copy."
        raise InputError(message, "damaged picture") from error


def _check_size(path: str | Path, width: int, height: int) -> None:
    if width * height > MAX_PICTURE_PIXELS or max(width, height) > MAX_SIDE:
        limit = f"{MAX_PICTURE_PIXELS:,} pixels, and {MAX_SIDE:,} on a side"
        message = f"{path} claims {width:,} x {height:,} px, and a picture may have {limit}. Convert it to FITS."
        raise InputError(message, "too large")


def _upright_grey(pixels: NDArray[Any], tags: dict[str, Any]) -> Picture:
    """Return a picture from its stored pixels: grey or RGB along the last axis, each with or without alpha."""
    pixels = np.atleast_3d(pixels.view(np.uint8) if pixels.dtype == bool else pixels)
    if pixels.dtype.kind not in "iuf" or not pixels.size:
        raise ValueError("it has no pixels that are real numbers")
    pixels = _upright(pixels.astype(np.float32) if pixels.dtype == np.float16 else pixels, tags.get("Orientation"))
    colours, alpha = np.split(pixels, [1 if pixels.shape[2] < 3 else 3], axis=2)
    grey = colours[..., 0]
    if not all(np.array_equal(grey, colours[..., other]) for other in range(1, colours.shape[2])):
        grey = grey.astype(np.result_type(grey, np.float32))
        for other in (1, 2):
            grey += colours[..., other]
        grey /= 3
    return Picture(np.ascontiguousarray(grey), alpha[..., 0] == 0 if alpha.size else None, tags)


def _upright(pixels: NDArray[Any], orientation: Any) -> NDArray[Any]:
    """Return the pixels mirrored and rotated as EXIF's orientation, from 1 to 8, tells a viewer to."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _named_tags(read_exif: Any) -> dict[str, Any]:
    """Return the tags of the Pillow `Exif` that `read_exif` gives, by name. Damage to them costs only those tags."""
    from PIL import ExifTags

    tags: dict[str, Any] = {}
    with contextlib.suppress(Exception):
        exif = read_exif()
        tags |= {ExifTags.TAGS.get(key, ""): value for key, value in exif.items()}
        tags |= {ExifTags.TAGS.get(key, ""): value for key, value in exif.get_ifd(ExifTags.IFD.Exif).items()}
        tags |= {ExifTags.GPSTAGS.get(key, ""): value for key, value in exif.get_ifd(ExifTags.IFD.GPSInfo).items()}
    return tags


_Decoded = Iterator[tuple[NDArray[Any], dict[str, Any]]]  # each image's stored pixels, and its tags


def _jpeg(file: io.BufferedReader, path: str | Path) -> _Decoded:
    """Yield the pixels and the EXIF tags of a JPEG. One that has lost pixels is refused, not filled in."""
    import simplejpeg
    from PIL.JpegImagePlugin import JpegImageFile

    header = JpegImageFile(file)
    _check_size(path, *header.size)
    tags = _named_tags(header.getexif)
    file.seek(0)
    try:
        pixels = simplejpeg.decode_jpeg(file.read(), "GRAY" if header.mode == "L" else "RGB", strict=True)
    except ValueError as error:
        if _LOST_PIXELS.search(str(error)):
            raise
        pixels = np.asarray(header.convert("RGB"))  # Pillow takes harmless oddities, and still refuses a cut file
    yield pixels, tags


def _png(file: io.BufferedReader, path: str | Path) -> _Decoded:
    """Yield the pixels and the EXIF tags of a PNG, once its checksums are seen to hold."""
    import imagecodecs  # Pillow would cut 16-bit colour to 8 bits
    from PIL.PngImagePlugin import PngImageFile

    header = PngImageFile(file)
    _check_size(path, *header.size)
    header.verify()
    file.seek(0)
    data = file.read()
    has_exif = b"eXIf" in data or "Raw profile type exif" in header.info  # to look, Pillow decodes the whole picture
    yield imagecodecs.png_decode(data), _named_tags(PngImageFile(io.BytesIO(data)).getexif) if has_exif else {}


def _bmp(file: io.BufferedReader, path: str | Path) -> _Decoded:
    """Yield the pixels of a BMP, which has no tags."""
    from PIL.BmpImagePlugin import BmpImageFile

    picture = BmpImageFile(file)
    _check_size(path, *picture.size)
    yield np.asarray(picture.convert("RGB")), {}


def _tiff(file: io.BufferedReader, path: str | Path) -> _Decoded:
    """Yield the pixels and the EXIF tags of the pages of a TIFF."""
    import tifffile
    from PIL import Image

    def read_exif() -> Any:
        file.seek(0)
        (exif := Image.Exif()).load_from_fp(file)
        return exif

    tags = _named_tags(read_exif)
    file.seek(0)
    with tifffile.TiffFile(file, name="picture.tif", _multifile=False) as tiff:
        pages = [page.aspage() for _, page in zip(range(_MAX_PAGES + 1), tiff.pages, strict=False)]
        if not 0 < len(pages) <= _MAX_PAGES or _has_lost_pages(tiff):
            raise ValueError(f"its list of pages is empty, broken, or over {_MAX_PAGES:,} long")
        if pages[0].is_dng or pages[0].is_reduced:
            raise InputError(f"{path} is {formats.CONVERSIONS[formats.RAW]}.", "not FITS")
        for page in pages:
            if not (page.is_reduced or page.is_mask):
                yield _tiff_page(page, path, tiff.filehandle.size), tags
                tags = {name: tags.get(name) for name in ("Orientation", "Make", "Model")}  # its time is the first's


def _has_lost_pages(tiff: Any) -> bool:
    """Return whether the last page that was found points to another, which a cut has taken."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    return any(tiff.filehandle.read(tiff.tiff.offsetsize))


def _tiff_page(page: Any, path: str | Path, file_bytes: int) -> NDArray[Any]:
    """Return a TIFF page's pixels, as `_upright_grey` takes them."""
    _check_size(path, page.imagewidth, page.imagelength)
    _check_size(path, page.tilewidth, page.tilelength)
    is_rgb = page.photometric == _TIFF_RGB or (page.photometric, page.compression) == (_TIFF_YCBCR, _TIFF_JPEG)
    is_known = is_rgb or page.photometric in (_TIFF_GREY, _TIFF_INVERTED, _TIFF_PALETTE)
    if not is_known or page.samplesperpixel > 4 or page.imagedepth > 1:
        raise InputError(f"{path} is a TIFF of neither grey nor RGB pixels. Convert it to one of those.", "not FITS")
    ends = [
        start + size if start and size else math.inf
        for start, size in zip(page.dataoffsets, page.databytecounts, strict=True)
    ]
    if len(ends) < math.prod(page.chunked) or max(ends) > file_bytes:  # tifffile would fill those parts with zeros
        raise ValueError("some of its pixels are missing")
    pixels = page.asarray(maxworkers=1, squeeze=False)[:, 0].transpose(1, 2, 0, 3)
    pixels = pixels.reshape(*pixels.shape[:2], -1)
    if page.photometric == _TIFF_PALETTE:
        return page.colormap.T[pixels[..., 0].astype(int)]
    if page.photometric == _TIFF_INVERTED and pixels.dtype.kind in "bu":
        return (2**page.bitspersample - 1 - pixels[..., 0]).astype(pixels.dtype)
    has_alpha = any(page.extrasamples)  # an extra sample of the kind 0 is not transparency
    return pixels if has_alpha else pixels[..., : 3 if pixels.shape[2] >= 3 else 1]
