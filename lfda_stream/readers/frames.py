"""Reading of a FITS file's frames, each with its pixels, metadata, mask and catalogue objects."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core import coordinates
from lfda_stream.core.arrays import IMAGE_SOURCE, INVALID, Flags, Mask
from lfda_stream.core.errors import InputError
from lfda_stream.core.frame import UNKNOWN, Frame, FrameInfo, pixel_digest
from lfda_stream.core.params import MaskParams
from lfda_stream.core.urls import is_url
from lfda_stream.instruments import sdss
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.known import band_of, instrument_of
from lfda_stream.instruments.times import Exposure, plane_window, superseded_keys
from lfda_stream.instruments.wcs_cards import pixel_grid_keys, wcs_cards
from lfda_stream.readers.bad_pixels import QualityPlanes, SideFiles, parse_flags
from lfda_stream.readers.catalog_columns import parse_mapping
from lfda_stream.readers.catalogs import place_objects
from lfda_stream.readers.fits_stream import FitsFile, Hdu
from lfda_stream.readers.fits_tables import read_calibration, tables_in
from lfda_stream.readers.hdu_roles import HduRoles, Listing, holds_flags, is_named_sky, listing_beside, parse_choice
from lfda_stream.readers.ignored_pixels import check_ignored, ignored_pixels
from lfda_stream.readers.object_masks import draw_objects
from lfda_stream.readers.pixels import Planes, is_image

# MAGZPT is not among them: it is for counts a second in some surveys, and for counts in others.
_ZERO_POINT_KEYS = ("MAGZERO", "MAGZP", "PHOTZP", "ZP", "ZEROPT", "ZEROPNT", "ZPTMAG")
_NOT_SKY = "not searched as sky, since {}; --hdu takes any image"
NAMED_AS_SIDE_FILE = _NOT_SKY.format("its name is that of weights, flags or the like")
_STRIP_PIXELS = 20_000_000  # the sources of a larger image are found in strips of about this many pixels
_STRIP_OVERLAP_PX = 128
_MAX_IGNORED_FRACTION = 0.7  # a fisheye leaves 0.56 of a wide sensor dark; more suggests an inverted mask


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options for reading files, as the user typed them."""

    catalog: str = ""  # a file, a folder or a URL; "none" for no catalogue; "" for each SDSS frame's photoObj
    columns: str = ""  # names for a catalogue's columns: "ra=RAJ2000,dec=DEJ2000,mag=Gmag"
    hdu: str = ""  # numbers, ranges and names: "1,3-5,SCI"; "" for every image of the sky
    ignore: str = ""  # a FITS mask or a DS9 region file of pixels that are never sky
    flags: str = ""  # "none", "all", or the values of the bad bits; "" for those whose meaning is known

    def check(self) -> None:
        """Raise an `InputError` for an option that would fail with every file."""
        parse_mapping(self.columns)
        parse_choice(self.hdu)
        parse_flags(self.flags)
        if self.ignore:
            check_ignored(self.ignore)
        if self.catalog.lower() not in ("", "none") and not (is_url(self.catalog) or Path(self.catalog).exists()):
            message = f"The catalogue {self.catalog} does not exist. Give a file, a folder or none."
            raise InputError(message, "missing catalogue")


class Part(NamedTuple):
    """Part `number`, from 0, of a file's HDUs split into `parts`, so that several workers can share a mosaic."""

    number: int
    parts: int

    def of(self, hdus: list[Hdu]) -> list[Hdu]:
        """Return the consecutive HDUs that belong to this part."""
        return hdus[len(hdus) * self.number // self.parts : len(hdus) * (self.number + 1) // self.parts]


WHOLE = Part(0, 1)


def read_frames(
    path: str | Path,
    options: ReadOptions = ReadOptions(),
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
    with FitsFile(path, content) as file, SideFiles() as side_files:
        roles = HduRoles(file)
        # A file whose HDUs are named as weights or flags explains itself. Otherwise its own name may say what it is.
        all_look_like_sky = roles.images == roles.by_role["sky"]
        if not options.hdu and all_look_like_sky and _is_side_file(Path(path)):
            on_skip(NAMED_AS_SIDE_FILE)
            return
        if options.flags and not options.hdu and len(roles.by_role["sky"]) > 1:
            roles.sort_by_content()  # --flags implies an HDU of flags, so find it by its pixels if no name tells
        calibration = read_calibration(file) if calibrated else None
        for hdu in part.of(roles.chosen(options.hdu)):
            planes = _planes(file, hdu)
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


def read_image(path: str | Path, hdu: int, plane: int = 0, *, as_version_1: bool = False) -> NDArray[Any]:
    """Return only the pixels of a frame that was read before. For `as_version_1`, see `Planes`."""
    with FitsFile(path) as file:
        if hdu < len(file.hdus) and is_image(file.hdus[hdu]):
            planes = _planes(file, file.hdus[hdu], as_version_1)
            if plane < planes.count:
                return planes.image(plane)
    raise InputError(f"{path} no longer has plane {plane} in HDU {hdu}. Ingest it again.", "changed file")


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
    detector = detectors.index(hdu) + 1, len(detectors)  # "n of m", which picks this HDU's part of a catalogue
    placed = place_objects(info, options.catalog, options.columns, detector)
    has_catalog, is_sdss = placed.kind != "image", info.run != UNKNOWN
    info, ignored = _with_ignored(replace(info, mask_kind=placed.kind).warned(*placed.warnings), options.ignore)
    quality = QualityPlanes(roles, hdu, options.flags)
    if not is_sdss:  # SDSS has no side files, and its folders are slow to list
        quality.add_side_files(instrument, side_files)
    for plane in range(planes.count):
        image = read.pop() if read else planes.image(plane)
        mask = (quality.invalid(image, planes.header, plane) | ignored).view(np.uint8) * np.uint8(INVALID)
        if not has_catalog:
            _add_sources(mask, image)
        draw_objects(mask, placed.objects, info, params)
        of_plane = _of_plane(info, planes, exposure, plane).warned(*quality.warnings)
        yield Frame(replace(of_plane, pixel_digest=pixel_digest(image)), image, mask, placed.objects)


def _with_ignored(info: FrameInfo, path: str) -> tuple[FrameInfo, Flags | bool]:
    """Return the metadata and the pixels that ``--ignore`` marks, with a warning if those are none or most."""
    if not path:
        return info, False
    ignored = ignored_pixels(path, info)
    warning = f"--ignore leaves out {ignored.mean():.0%} of the pixels; it should mark those that are not sky"
    return info if 0 < ignored.mean() < _MAX_IGNORED_FRACTION else info.warned(warning), ignored


def _describe(planes: Planes, exposure: Exposure) -> FrameInfo:
    """Return the metadata of an HDU: its source, size, band, times, zero point, WCS and warnings."""
    file, header = planes.file, planes.header
    fields: dict[str, Any] = {"mjd_start": exposure.start, "mjd_end": exposure.end, "zero_point": _zero_point(header)}
    warnings = [*file.warnings, *(exposure.warnings() if planes.count == 1 else ())]
    try:
        if wcs := wcs_cards(header, planes.axes):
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


def _zero_point(header: Header) -> float:
    """Return the magnitude of a source with a flux of 1 in the image's units, or NaN if the header gives none."""
    if header.text("BUNIT").lower().startswith(("nanomagg", "nmgy")):
        return 22.5
    if header.number("FLUXMAG0") > 1:
        return 2.5 * math.log10(header.number("FLUXMAG0"))
    return next((value for key in _ZERO_POINT_KEYS if 0 < (value := header.number(key)) < 50), math.nan)
