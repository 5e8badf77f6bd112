"""The options for reading files, and the mask that they give each frame, whatever the format of its file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.arrays import IMAGE_SOURCE, INVALID, Flags, Mask
from lfda_stream.core.errors import InputError
from lfda_stream.core.frame import Frame, FrameInfo, pixel_digest
from lfda_stream.core.params import MaskParams
from lfda_stream.core.urls import is_url
from lfda_stream.core.video_block import Pixels
from lfda_stream.instruments.clocks import parse_utc_offset
from lfda_stream.readers.bad_pixels import parse_flags
from lfda_stream.readers.catalog_columns import parse_mapping
from lfda_stream.readers.catalogs import place_objects
from lfda_stream.readers.hdu_roles import parse_choice
from lfda_stream.readers.ignored_pixels import check_ignored, ignored_pixels
from lfda_stream.readers.object_masks import draw_objects

_STRIP_PIXELS = 20_000_000  # the sources of a larger image are found in strips of about this many pixels
_STRIP_OVERLAP_PX = 128
_MAX_IGNORED_FRACTION = 0.7  # a fisheye leaves 0.56 of a wide sensor dark; more suggests an inverted mask


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options for reading files, as the user typed them."""

    catalog: str = ""  # a file, a folder or a URL; "none" for no catalogue; "" for each SDSS frame's photoObj
    columns: str = ""  # names for a catalogue's columns: "ra=RAJ2000,dec=DEJ2000,mag=Gmag"
    hdu: str = ""  # numbers, ranges and names: "1,3-5,SCI"; "" for every image of the sky
    ignore: str = ""  # a mask or a DS9 region file of pixels that are never sky
    flags: str = ""  # "none", "all", or the values of the bad bits; "" for those whose meaning is known
    utc_offset: str = ""  # the hours by which the clock of a picture or a video is ahead of UTC, if it does not say

    def check(self) -> None:
        """Raise an `InputError` for an option that would fail with every file."""
        parse_mapping(self.columns)
        parse_choice(self.hdu)
        parse_flags(self.flags)
        parse_utc_offset(self.utc_offset)
        if self.ignore:
            check_ignored(self.ignore)
        if self.catalog.lower() not in ("", "none") and not (is_url(self.catalog) or Path(self.catalog).exists()):
            message = f"The catalogue {self.catalog} does not exist. Give a file, a folder or none."
            raise InputError(message, "missing catalogue")


class Masker:
    """The maker of the masks of one HDU's or picture's frames, which share their catalogue and their ``--ignore``."""

    def __init__(
        self, info: FrameInfo, options: ReadOptions, params: MaskParams, detector: tuple[int, int] = (1, 1)
    ) -> None:
        """`detector` is "n of m" among its file's images, which picks their part of a catalogue."""
        self._params, self._placed = params, place_objects(info, options.catalog, options.columns, detector)
        info = replace(info, mask_kind=self._placed.kind).warned(*self._placed.warnings)
        self.info, self._ignored = _with_ignored(info, options.ignore)

    def frame(self, pixels: Pixels, invalid: Flags | None = None, info: FrameInfo | None = None) -> Frame:
        """Return a frame with its `invalid` pixels and its objects masked. `info` replaces the shared metadata."""
        image, block = pixels
        info = replace(info or self.info, pixel_digest=pixel_digest(image), is_block=block is not None)
        invalid = ~np.isfinite(image) if invalid is None else invalid
        mask = (invalid | self._ignored).view(np.uint8) * np.uint8(INVALID)
        if self._placed.kind == "image":  # there is no catalogue
            _add_sources(mask, pixels.signal)
        draw_objects(mask, self._placed.objects, info, self._params)
        return Frame(info, image, mask, self._placed.objects, block=block)


def _with_ignored(info: FrameInfo, path: str) -> tuple[FrameInfo, Flags | bool]:
    """Return the metadata and the pixels that ``--ignore`` marks, with a warning if those are none or most."""
    if not path:
        return info, False
    ignored, remarks = ignored_pixels(path, info)
    info = info.warned(*remarks)
    warning = f"--ignore leaves out {ignored.mean():.0%} of the pixels; it should mark those that are not sky"
    return info if 0 < ignored.mean() < _MAX_IGNORED_FRACTION else info.warned(warning), ignored


def _add_sources(mask: Mask, image: NDArray[Any]) -> None:
    """Set the `IMAGE_SOURCE` bit of the mask on the sources that are detected in the image."""
    from lfda_stream.image.masking import source_mask

    # Finding sources takes twice an image's memory again, so a very large one goes in overlapping strips of rows.
    rows = max(_STRIP_PIXELS // image.shape[1], 4 * _STRIP_OVERLAP_PX)
    for first in range(0, len(image), rows):
        strip = slice(max(first - _STRIP_OVERLAP_PX, 0), first + rows + _STRIP_OVERLAP_PX)
        invalid = mask[strip] >= INVALID
        sources = source_mask(image[strip], invalid if invalid.any() else None)[first - strip.start :][:rows]
        mask[first : first + rows] |= sources.view(np.uint8) * np.uint8(IMAGE_SOURCE)
