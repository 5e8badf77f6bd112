"""From a FITS file to its frames, each with its facts and its mask."""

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
from lfda_stream.core.frame import Frame, FrameInfo
from lfda_stream.core.params import MaskParams
from lfda_stream.core.urls import is_url
from lfda_stream.instruments import sdss
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.known import band_of, instrument_of
from lfda_stream.instruments.times import Exposure, plane_window, superseded_keys
from lfda_stream.instruments.wcs_cards import placing_keys, wcs_cards
from lfda_stream.readers.bad_pixels import Quality, SideFiles, parse_flags
from lfda_stream.readers.catalog_columns import parse_mapping
from lfda_stream.readers.catalogs import place_objects
from lfda_stream.readers.fits_stream import FitsFile, Hdu
from lfda_stream.readers.fits_tables import read_calibration, tables_in
from lfda_stream.readers.hdu_roles import Listing, Roles, holds_flags, is_named_sky, listing_beside, parse_choice
from lfda_stream.readers.ignored_pixels import check_ignored, ignored_pixels
from lfda_stream.readers.object_masks import draw_objects
from lfda_stream.readers.pixels import Planes, is_image

# MAGZPT is not among them: it is for counts a second in some surveys, and for counts in others.
_ZERO_POINT_KEYS = ("MAGZERO", "MAGZP", "PHOTZP", "ZP", "ZEROPT", "ZEROPNT", "ZPTMAG")
_NOT_SKY = "not searched as sky, since {}; --hdu takes any image"
NAMED_AS_SIDE_FILE = _NOT_SKY.format("its name is that of weights, flags or the like")
_BAND_PIXELS = 20_000_000
_BAND_OVERLAP = 128
_MOST_IGNORED = 0.7  # a fisheye's circle leaves 0.56 of a wide sensor dark; more hints at a mask of the sky


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How files are read, in the user's words."""

    catalog: str = ""  # a file, a folder or a URL; "none" for no catalogue; "" for each SDSS frame's photoObj
    columns: str = ""  # names for a catalogue's columns: "ra=RAJ2000,dec=DEJ2000,mag=Gmag"
    hdu: str = ""  # numbers, ranges and names: "1,3-5,SCI"; "" for every image of the sky
    ignore: str = ""  # a FITS mask or a DS9 region file of pixels that are never sky
    flags: str = ""  # "none", "all", or the values of the bad bits; "" for those whose meaning is known

    def check(self) -> None:
        """Raise an `InputError` for what would fail with every file."""
        parse_mapping(self.columns)
        parse_choice(self.hdu)
        parse_flags(self.flags)
        if self.ignore:
            check_ignored(self.ignore)
        if self.catalog.lower() not in ("", "none") and not (is_url(self.catalog) or Path(self.catalog).exists()):
            message = f"The catalogue {self.catalog} does not exist. Give a file, a folder or none."
            raise InputError(message, "missing catalogue")


class Part(NamedTuple):
    """One of so many stretches of a file's HDUs, so that several workers can share a mosaic."""

    number: int
    parts: int

    def of(self, hdus: list[Hdu]) -> list[Hdu]:
        """Its share."""
        return hdus[len(hdus) * self.number // self.parts : len(hdus) * (self.number + 1) // self.parts]


WHOLE = Part(0, 1)


def read_frames(
    path: str | Path,
    options: ReadOptions = ReadOptions(),
    params: MaskParams = MaskParams(),  # noqa: B008
    passed_over: Callable[[str], object] = str,
    *,
    part: Part = WHOLE,
    calibrated: bool = False,
) -> Iterator[Frame]:
    """Each image of the sky in a file, one at a time; none if it holds only tables, weights or the like.

    `passed_over` is told of what is left out, unless the name of its own HDU says that it is no sky.
    With `calibrated`, an SDSS frame comes with its `calibration`.
    """
    with FitsFile(path) as file, SideFiles() as side_files:
        roles = Roles(file)
        names_no_roles = roles.images == roles.by_role["sky"]
        if not options.hdu and names_no_roles and _is_side_file(Path(path)):
            passed_over(NAMED_AS_SIDE_FILE)
            return
        if options.flags and not options.hdu and len(roles.by_role["sky"]) > 1:
            roles.sort_by_content()  # the user's bits also hold for a plane that has no usual name
        calibration = read_calibration(file) if calibrated else None
        for hdu in part.of(roles.chosen(options.hdu)):
            planes = _planes(file, hdu)
            images = [planes.image(0)]  # a list, from which the frame takes it: no second name may keep it in memory
            if options.hdu or is_named_sky(hdu) or not holds_flags(images[0]):
                frames = _frames_of(roles, planes, images, side_files, options, params)
                yield from map(partial(replace, calibration=calibration), frames)
            else:
                passed_over(_NOT_SKY.format(f"HDU {hdu.name or hdu.number} holds flags or labels"))


def _is_side_file(path: Path) -> bool:
    """A folder of SDSS frames is long to list."""
    return (Listing([]) if sdss.parse_name(path.name) else listing_beside(path)).is_side_file(path.name)


def sky_images(path: str) -> int:
    """How many a file has, if that is quickly told: 1 for one that is packed, or cannot be read."""
    try:
        with Path(path).open("rb") as file:
            if file.read(6) != b"SIMPLE":
                return 1
        with FitsFile(path) as fits:
            return len(Roles(fits).by_role["sky"])
    except (OSError, InputError):
        return 1


def holds_images(path: str | Path) -> bool:
    """Whether a file has any image, of the sky or not."""
    with FitsFile(path) as file:
        return any(map(is_image, file.hdus))


def read_image(path: str | Path, hdu: int, plane: int = 0, *, as_version_1: bool = False) -> NDArray[Any]:
    """The pixels alone of a frame that was read before."""
    with FitsFile(path) as file:
        if hdu < len(file.hdus) and is_image(file.hdus[hdu]):
            planes = _planes(file, file.hdus[hdu], as_version_1)
            if plane < planes.count:
                return planes.image(plane)
    raise InputError(f"{path} no longer has plane {plane} in HDU {hdu}. Ingest it again.", "changed file")


def _planes(file: FitsFile, hdu: Hdu, as_version_1: bool = False) -> Planes:
    primary = file.hdus[0]
    if hdu is primary:
        return Planes(file, hdu, hdu.header, as_version_1=as_version_1)
    own_place = is_image(primary) or {"CTYPE1", "CRVAL1", "CRPIX1"} <= hdu.header.values.keys()
    but = superseded_keys(hdu.header) + (placing_keys(primary.header) if own_place else [])
    return Planes(file, hdu, hdu.header.inheriting(primary.header, but), as_version_1=as_version_1)


def _frames_of(
    roles: Roles,
    planes: Planes,
    read: list[NDArray[Any]],
    side_files: SideFiles,
    options: ReadOptions,
    params: MaskParams,
) -> Iterator[Frame]:
    hdu, instrument = planes.hdu, instrument_of(planes.header, Path(roles.file.path).name)
    exposure = Exposure(planes.header, instrument)
    info = _describe(planes, exposure)
    detectors = roles.by_role["sky"] if hdu in roles.by_role["sky"] else [hdu]
    placed = place_objects(info, options.catalog, options.columns, (detectors.index(hdu) + 1, len(detectors)))
    info, ignored = _with_ignored(replace(info, mask_kind=placed.kind).warned(*placed.warnings), options.ignore)
    quality = Quality(roles, hdu, options.flags)
    if info.run < 0:  # SDSS has none, and its folders are long to list
        quality.add_side_files(instrument, side_files)
    for plane in range(planes.count):
        image = read.pop() if read else planes.image(plane)
        mask = (quality.invalid(image, planes.header, plane) | ignored).view(np.uint8) * np.uint8(INVALID)
        if placed.kind == "image":
            _add_sources(mask, image)
        draw_objects(mask, placed.objects, info, params)
        yield Frame(_of_plane(info, planes, exposure, plane).warned(*quality.doubts), image, mask, placed.objects)


def _with_ignored(info: FrameInfo, path: str) -> tuple[FrameInfo, Flags | bool]:
    if not path:
        return info, False
    ignored = ignored_pixels(path, info)
    doubt = f"--ignore leaves out {ignored.mean():.0%} of the pixels; it should mark those that are not sky"
    return info if 0 < ignored.mean() < _MOST_IGNORED else info.warned(doubt), ignored


def _describe(planes: Planes, exposure: Exposure) -> FrameInfo:
    file, header = planes.file, planes.header
    facts: dict[str, Any] = {"mjd_start": exposure.start, "mjd_end": exposure.end, "zero_point": _zero_point(header)}
    doubts = [*file.warnings, *(exposure.doubts() if planes.count == 1 else ())]
    try:
        if wcs := wcs_cards(header, planes.axes):
            facts |= {"wcs": wcs, **coordinates.footprint(wcs, planes.shape)}
    except (ValueError, KeyError, MemoryError) as error:  # wcslib reports some bad cards as a lack of memory
        doubts.append(f"its WCS was not used: {str(error).strip().splitlines()[-1].rstrip('.')}")
    path = Path(file.path)
    info = FrameInfo(
        source=path.name,
        path=str(path.absolute()),
        hdu=planes.hdu.number,
        height=planes.shape[0],
        width=planes.shape[1],
        header=header.cards,
        band=band_of(header, exposure.instrument),
        **facts,
    )
    return sdss.with_facts(info.warned(*doubts), header, partial(_in_last_table, file))


def _in_last_table(file: FitsFile, name: str) -> float:
    for table in tables_in(file)[-1:]:
        if table.rows and name in table.upper_names:
            [column] = table.read([table.upper_names.index(name)])
            return float(column[0, 0]) if column.dtype.kind == "f" else math.nan
    return math.nan


def _of_plane(info: FrameInfo, planes: Planes, exposure: Exposure, plane: int) -> FrameInfo:
    if planes.count == 1:
        return info
    start, end = plane_window(exposure, planes.steps, plane, planes.count)
    return replace(info, plane=plane, mjd_start=start, mjd_end=end)


def _add_sources(mask: Mask, image: NDArray[Any]) -> None:
    from lfda_stream.image.masking import source_mask

    # Finding sources takes twice an image's memory again, so a very large one goes in overlapping bands of rows.
    rows = max(_BAND_PIXELS // image.shape[1], 4 * _BAND_OVERLAP)
    for first in range(0, len(image), rows):
        band = slice(max(first - _BAND_OVERLAP, 0), first + rows + _BAND_OVERLAP)
        invalid = mask[band] >= INVALID
        sources = source_mask(image[band], invalid if invalid.any() else None)[first - band.start :][:rows]
        mask[first : first + rows] |= sources.view(np.uint8) * np.uint8(IMAGE_SOURCE)


def _zero_point(header: Header) -> float:
    if header.text("BUNIT").lower().startswith(("nanomagg", "nmgy")):
        return 22.5
    if header.number("FLUXMAG0") > 1:
        return 2.5 * math.log10(header.number("FLUXMAG0"))
    return next((value for key in _ZERO_POINT_KEYS if 0 < (value := header.number(key)) < 50), math.nan)
