"""The frames of a FITS file: which of its images they are, and what their headers say."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from lfda_stream.core import coordinates
from lfda_stream.core.errors import InputError
from lfda_stream.core.frame import SECONDS_PER_DAY, UNKNOWN, Frame, FrameInfo
from lfda_stream.core.params import MaskParams
from lfda_stream.core.video_block import Pixels
from lfda_stream.instruments import sdss
from lfda_stream.instruments.clocks import time_in_name
from lfda_stream.instruments.dates import first_known
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.known import band_of, instrument_of
from lfda_stream.instruments.times import Exposure, plane_window, superseded_keys
from lfda_stream.instruments.wcs_cards import pixel_grid_keys, wcs_cards
from lfda_stream.readers.bad_pixels import QualityPlanes, SideFiles
from lfda_stream.readers.fits_stream import FitsFile, Hdu
from lfda_stream.readers.fits_tables import read_calibration, tables_in
from lfda_stream.readers.frame_masks import Masker, ReadOptions
from lfda_stream.readers.hdu_roles import HduRoles, Listing, holds_flags, is_named_sky, listing_beside
from lfda_stream.readers.pixels import Planes, is_image
from lfda_stream.readers.video_blocks import BlockLayout, block_layout, is_dummy_wcs

# MAGZPT is not among them: it is for counts a second in some surveys, and for counts in others.
_ZERO_POINT_KEYS = ("MAGZERO", "MAGZP", "PHOTZP", "ZP", "ZEROPT", "ZEROPNT", "ZPTMAG")
_NOT_SKY = "not searched as sky, since {}; --hdu takes any image"
NAMED_AS_SIDE_FILE = _NOT_SKY.format("its name is that of weights, flags or the like")


class Part(NamedTuple):
    """Part `number`, from 0, of a file's HDUs split into `parts`, so that several workers can share a mosaic."""

    number: int
    parts: int

    def of(self, hdus: list[Hdu]) -> list[Hdu]:
        """Return the consecutive HDUs that belong to this part."""
        return hdus[len(hdus) * self.number // self.parts : len(hdus) * (self.number + 1) // self.parts]


WHOLE = Part(0, 1)


def fits_frames(
    path: Path,
    content: Path | None,
    options: ReadOptions,
    params: MaskParams,
    on_skip: Callable[[str], object],
    part: Part,
    calibrated: bool,
) -> Iterator[Frame]:
    """Yield a frame for each sky image in a FITS file. The arguments are those of `read_frames`."""
    with FitsFile(path, content) as file, SideFiles() as side_files:
        roles, layout = HduRoles(file), block_layout(file)
        # A file whose HDUs are named as weights or flags explains itself. Otherwise its own name may say what it is.
        all_look_like_sky = roles.images == roles.by_role["sky"]
        if not options.hdu and all_look_like_sky and _is_side_file(path):
            on_skip(NAMED_AS_SIDE_FILE)
            return
        if layout:
            roles.by_role["sky"] = [layout.hdu]
        if options.flags and not options.hdu and len(roles.by_role["sky"]) > 1:
            roles.sort_by_content()  # --flags implies an HDU of flags, so find it by its pixels if no name tells
        calibration = read_calibration(file) if calibrated else None
        for hdu in part.of(roles.chosen(options.hdu)):
            planes = _planes(file, hdu)
            if layout and hdu is layout.hdu:
                yield _block_frame(layout, planes, options, params)
                continue
            images = [planes.image(0)]  # the frame pops it from this list, so no reference here keeps it in memory
            if options.hdu or is_named_sky(hdu) or not holds_flags(images[0]):
                frames = _frames_of(roles, planes, images, side_files, options, params)
                yield from map(partial(replace, calibration=calibration), frames)
            else:
                on_skip(_NOT_SKY.format(f"HDU {hdu.name or hdu.number} holds flags or labels"))


def _is_side_file(path: Path) -> bool:
    """Return whether a file is named as another's weights or flags. SDSS's folders are too slow to list for this."""
    return (Listing([]) if sdss.parse_name(path.name) else listing_beside(path)).is_side_file(path.name)


def sky_images(path: str) -> int:
    """Return the number of sky HDUs in a file, or 1 if it is compressed, and so slow to scan, or is unreadable."""
    try:
        with Path(path).open("rb") as file:
            if file.read(6) != b"SIMPLE":
                return 1
        with FitsFile(path) as fits:
            return len(HduRoles(fits).by_role["sky"])
    except (OSError, InputError):
        return 1


def holds_images(path: str | Path) -> bool:
    """Return whether a file has any image, of the sky or not."""
    with FitsFile(path) as file:
        return any(map(is_image, file.hdus))


def fits_pixels(path: str | Path, info: FrameInfo) -> Iterator[Pixels]:
    """Yield the pixels at a stored frame's HDU and plane, or nothing if the file no longer has those.

    An image is yielded a second time as release 1.0 read it, since the ids of that release's frames depend on those
    pixels. A block of video is yielded once.
    """
    with FitsFile(path) as file:
        if info.is_block and (layout := block_layout(file)):
            yield Pixels(*layout.read())
        elif not info.is_block and info.hdu < len(file.hdus) and is_image(file.hdus[info.hdu]):
            for as_version_1 in (False, True):
                planes = _planes(file, file.hdus[info.hdu], as_version_1)
                if info.plane < planes.count:
                    yield Pixels(planes.image(info.plane))


def _planes(file: FitsFile, hdu: Hdu, as_version_1: bool = False) -> Planes:
    """Return an HDU's planes, with a header that inherits from the primary one.

    An extension inherits no times if it has its own start, and no WCS if it has its own or the primary is an image.
    """
    primary = file.hdus[0]
    if hdu is primary:
        return Planes(file, hdu, hdu.header, as_version_1=as_version_1)
    has_own_wcs = is_image(primary) or {"CTYPE1", "CRVAL1", "CRPIX1"} <= hdu.header.values.keys()
    excluded = superseded_keys(hdu.header) + (pixel_grid_keys(primary.header) if has_own_wcs else [])
    return Planes(file, hdu, hdu.header.inheriting(primary.header, excluded), as_version_1=as_version_1)


def _frames_of(
    roles: HduRoles,
    planes: Planes,
    read: list[NDArray[Any]],
    side_files: SideFiles,
    options: ReadOptions,
    params: MaskParams,
) -> Iterator[Frame]:
    """Yield a frame for each plane of one HDU, with its bad pixels and its objects masked.

    `read` holds the first plane's pixels, which the caller has read already, and is emptied.
    """
    hdu, instrument = planes.hdu, instrument_of(planes.header, Path(roles.file.path).name)
    exposure = Exposure(planes.header, instrument)
    info = _describe(planes, exposure)
    detectors = roles.by_role["sky"] if hdu in roles.by_role["sky"] else [hdu]
    masker = Masker(info, options, params, (detectors.index(hdu) + 1, len(detectors)))
    quality = QualityPlanes(roles, hdu, options.flags)
    if info.run == UNKNOWN:  # SDSS has no side files, and its folders are slow to list
        quality.add_side_files(instrument, side_files)
    for plane in range(planes.count):
        image = read.pop() if read else planes.image(plane)
        invalid = quality.invalid(image, planes.header, plane)
        of_plane = _of_plane(masker.info, planes, exposure, plane).warned(*quality.warnings)
        yield masker.frame(Pixels(image), invalid, of_plane)


def _block_frame(layout: BlockLayout, planes: Planes, options: ReadOptions, params: MaskParams) -> Frame:
    """Return the one frame of a file of RMS or stvid."""
    name, (maximum, block) = Path(planes.file.path).name, layout.read()
    info = _describe(planes, Exposure(planes.header), with_wcs=not is_dummy_wcs(layout.hdu))
    start = first_known(info.mjd_start, time_in_name(name).mjd)  # both programs name their files in UTC
    end = start + block.duration_s / SECONDS_PER_DAY
    info = replace(info, mjd_start=start, mjd_end=end, top_down=planes.count == 1)  # stvid keeps to FITS's order
    return Masker(info, options, params).frame(Pixels(maximum, block))


def _describe(planes: Planes, exposure: Exposure, *, with_wcs: bool = True) -> FrameInfo:
    """Return the metadata of an HDU: its source, size, band, times, zero point, WCS and warnings."""
    file, header = planes.file, planes.header
    fields: dict[str, Any] = {"mjd_start": exposure.start, "mjd_end": exposure.end, "zero_point": _zero_point(header)}
    warnings = [*file.warnings, *(exposure.warnings() if planes.count == 1 else ())]
    try:
        if with_wcs and (wcs := wcs_cards(header, planes.axes)):
            fields |= {"wcs": wcs, **coordinates.footprint(wcs, planes.shape)}
    except (ValueError, KeyError, MemoryError) as error:  # wcslib reports some bad cards as a lack of memory
        warnings.append(f"its WCS was not used: {str(error).strip().splitlines()[-1].rstrip('.')}")
    path = Path(file.path)
    info = FrameInfo(
        source=path.name,
        path=str(path.absolute()),
        hdu=planes.hdu.number,
        height=planes.shape[0],
        width=planes.shape[1],
        header=header.cards,
        band=band_of(header, exposure.instrument),
        **fields,
    )
    return sdss.with_metadata(info.warned(*warnings), header, partial(_last_table_value, file))


def _last_table_value(file: FitsFile, name: str) -> float:
    """Return the first number in the named column of the file's last table, or NaN."""
    for table in tables_in(file)[-1:]:
        if table.rows and name in table.upper_names:
            [column] = table.read([table.upper_names.index(name)])
            return float(column[0, 0]) if column.dtype.kind == "f" else math.nan
    return math.nan


def _of_plane(info: FrameInfo, planes: Planes, exposure: Exposure, plane: int) -> FrameInfo:
    """Return an HDU's metadata with the number and exposure times of one plane, if it is a time cube."""
    if planes.count == 1:
        return info
    start, end = plane_window(exposure, planes.steps, plane, planes.count)
    return replace(info, plane=plane, mjd_start=start, mjd_end=end)


def _zero_point(header: Header) -> float:
    """Return the magnitude of a source with a flux of 1 in the image's units, or NaN if the header gives none."""
    if header.text("BUNIT").lower().startswith(("nanomagg", "nmgy")):
        return 22.5
    if header.number("FLUXMAG0") > 1:
        return 2.5 * math.log10(header.number("FLUXMAG0"))
    return next((value for key in _ZERO_POINT_KEYS if 0 < (value := header.number(key)) < 50), math.nan)
