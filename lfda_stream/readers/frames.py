"""Reading of a file's frames, each with its pixels, metadata, mask and catalogue objects, whatever its format."""

from collections.abc import Callable, Iterator
from pathlib import Path

from lfda_stream.core import formats
from lfda_stream.core.errors import InputError
from lfda_stream.core.frame import Frame, FrameInfo
from lfda_stream.core.params import MaskParams
from lfda_stream.core.video_block import Pixels
from lfda_stream.readers.camera_frames import camera_pixels, picture_frames, video_frames
from lfda_stream.readers.fits_frames import WHOLE, Part, fits_frames, fits_pixels
from lfda_stream.readers.frame_masks import ReadOptions


def read_frames(
    path: str | Path,
    options: ReadOptions = ReadOptions(),  # noqa: B008
    params: MaskParams = MaskParams(),  # noqa: B008
    on_skip: Callable[[str], object] = str,
    *,
    part: Part = WHOLE,
    calibrated: bool = False,
    content: Path | None = None,
) -> Iterator[Frame]:
    """Yield a frame for each sky image in a file; none if it holds only tables, weights or the like.

    `on_skip` is called with the reason for each skipped file or image, unless the HDU's own name says that it is not
    sky. Its default, `str`, ignores them. With `calibrated`, an SDSS frame comes with its `calibration`. `content` is a
    copy of the file, to be read in its place.
    """
    kind = format_of(path, content)
    if kind == formats.VIDEO:
        return video_frames(Path(path), content, options, params)
    if kind in formats.PICTURES:
        return picture_frames(Path(path), content, kind, options, params)
    return fits_frames(Path(path), content, options, params, on_skip, part, calibrated)


def read_pixels_again(path: str | Path, info: FrameInfo) -> Iterator[Pixels]:
    """Yield the pixels that a file now has in the place of a frame that was read before, or raise an `InputError`.

    A FITS file gives them a second time, as release 1.0 read them, since the ids of that release depend on it.
    """
    kind = format_of(path)
    readings = fits_pixels(path, info) if kind == formats.FITS else camera_pixels(Path(path), kind, info)
    if (first := next(readings, None)) is None:
        message = f"{path} no longer has plane {info.plane} in HDU {info.hdu}. Ingest it again."
        raise InputError(message, "changed file")
    yield first
    yield from readings


def format_of(path: str | Path, content: Path | None = None) -> str:
    """Return a file's format by its first bytes, or raise an `InputError` that says what to convert it to.

    A file of no known format counts as FITS, whose reader says what it seems to be.
    """
    try:
        with (content or Path(path)).open("rb") as file:
            kind = formats.format_of_content(file.read(formats.SIGNATURE_BYTES)) or formats.FITS
    except OSError:
        return formats.FITS
    if kind == formats.TIFF and formats.format_of_name(Path(path).name) == formats.RAW:
        kind = formats.RAW  # most raw files are TIFFs, whose first image is a preview
    if kind in formats.CONVERSIONS:
        raise InputError(f"{path} is {formats.CONVERSIONS[kind]}.", "not FITS")
    return kind
