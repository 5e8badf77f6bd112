"""From a FITS file to its frames, each with its facts and its mask."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core import coordinates
from lfda_stream.core.arrays import IMAGE_SOURCE, INVALID, Mask
from lfda_stream.core.errors import InputError
from lfda_stream.core.frame import Frame, FrameInfo
from lfda_stream.core.params.mask_params import MaskParams
from lfda_stream.instruments import exposure_times, sdss
from lfda_stream.instruments.header import Header
from lfda_stream.instruments.wcs_cards import placing_keys, wcs_cards
from lfda_stream.readers.catalog_columns import parse_mapping
from lfda_stream.readers.catalogs import place_objects
from lfda_stream.readers.fits_stream import FitsFile, Hdu
from lfda_stream.readers.fits_tables import tables_in
from lfda_stream.readers.hdu_roles import Roles, exposed_section, flagged, parse_choice
from lfda_stream.readers.ignored_pixels import check_ignored, ignored_pixels
from lfda_stream.readers.object_masks import draw_objects
from lfda_stream.readers.pixels import Planes, is_image

# MAGZPT is not among them: it is for counts a second in some surveys, and for counts in others.
_ZERO_POINT_KEYS = ("MAGZERO", "MAGZP", "PHOTZP", "ZP", "ZEROPT", "ZEROPNT", "ZPTMAG")
_BAND_PIXELS = 20_000_000
_BAND_OVERLAP = 128
_MOST_IGNORED = 0.7  # a fisheye's circle leaves 0.56 of a wide sensor dark; more hints at a mask of the sky


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How files are read, in the user's words."""

    catalog: str = ""  # a file or a folder; "none" for no catalogue; "" to look for each SDSS frame's photoObj
    columns: str = ""  # names for a catalogue's columns: "ra=RAJ2000,dec=DEJ2000,mag=Gmag"
    hdu: str = ""  # numbers, ranges and names: "1,3-5,SCI"; "" for every image of the sky
    ignore: str = ""  # a FITS mask or a DS9 region file of pixels that are never sky

    def check(self) -> None:
        """Raise an `InputError` for what would fail with every file."""
        parse_mapping(self.columns)
        parse_choice(self.hdu)
        if self.ignore:
            check_ignored(self.ignore)
        if self.catalog.lower() not in ("", "none") and not Path(self.catalog).exists():
            message = f"The catalogue {self.catalog} does not exist. Give a file, a folder or none."
            raise InputError(message, "missing catalogue")


def read_frames(
    path: str | Path,
    options: ReadOptions = ReadOptions(),
    params: MaskParams = MaskParams(),  # noqa: B008
) -> Iterator[Frame]:
    """Each image of the sky in a file, one at a time; none if it holds only tables, weights or the like."""
    with FitsFile(path) as file:
        roles = Roles(file)
        for hdu in roles.chosen(options.hdu):
            yield from _frames_of(roles, hdu, options, params)


def holds_images(path: str | Path) -> bool:
    """Whether a file has any image, of the sky or not."""
    with FitsFile(path) as file:
        return any(map(is_image, file.hdus))


def read_image(path: str | Path, hdu: int, plane: int = 0) -> NDArray[Any]:
    """The pixels alone of a frame that was read before."""
    with FitsFile(path) as file:
        if hdu < len(file.hdus) and is_image(file.hdus[hdu]):
            planes = _planes(file, file.hdus[hdu])
            if plane < planes.count:
                return planes.image(plane)
    raise InputError(f"{path} no longer has plane {plane} in HDU {hdu}. Ingest it again.", "changed file")


def _planes(file: FitsFile, hdu: Hdu) -> Planes:
    primary = file.hdus[0]
    if hdu is primary:
        return Planes(file, hdu, hdu.header)
    own_place = is_image(primary) or {"CTYPE1", "CRVAL1", "CRPIX1"} <= hdu.header.values.keys()
    but = exposure_times.superseded_keys(hdu.header) + (placing_keys(primary.header) if own_place else [])
    return Planes(file, hdu, hdu.header.inheriting(primary.header, but))


def _frames_of(roles: Roles, hdu: Hdu, options: ReadOptions, params: MaskParams) -> Iterator[Frame]:
    planes = _planes(roles.file, hdu)
    info = _describe(planes)
    detectors = roles.by_role["sky"] if hdu in roles.by_role["sky"] else [hdu]
    placed = place_objects(info, options.catalog, options.columns, (detectors.index(hdu) + 1, len(detectors)))
    info = replace(info, mask_kind=placed.kind).warned(*placed.warnings)
    quality = {
        role: _planes(roles.file, other) for role in ("weight", "flags") if (other := roles.companion(hdu, role))
    }
    ignored = ignored_pixels(options.ignore, info) if options.ignore else None
    if ignored is not None and not 0 < ignored.mean() < _MOST_IGNORED:
        info = info.warned(
            f"--ignore leaves out {ignored.mean():.0%} of the pixels; it should mark those that are not sky"
        )
    for plane in range(planes.count):
        image = planes.image(plane)
        mask, doubts = _pixel_mask(image, planes.header, quality, plane)
        if ignored is not None:
            mask[ignored] = INVALID
        if placed.kind == "image":
            _add_sources(mask, image)
        draw_objects(mask, placed.objects, info, params)
        yield Frame(_of_plane(info, planes, plane).warned(*doubts), image, mask, placed.objects)


def _describe(planes: Planes) -> FrameInfo:
    file, header = planes.file, planes.header
    start, end = exposure_times.exposure_window(header)
    facts = {"band": _band(header), "mjd_start": start, "mjd_end": end, "zero_point": _zero_point(header)}
    doubts = list(file.warnings)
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
        **facts,  # type: ignore[arg-type]
    )
    return sdss.with_facts(info.warned(*doubts), header, partial(_in_last_table, file))


def _in_last_table(file: FitsFile, name: str) -> float:
    for table in tables_in(file)[-1:]:
        if table.rows and name in table.upper_names:
            [column] = table.read([table.upper_names.index(name)])
            return float(column[0, 0]) if column.dtype.kind == "f" else math.nan
    return math.nan


def _of_plane(info: FrameInfo, planes: Planes, plane: int) -> FrameInfo:
    if planes.count == 1:
        return info
    start, end = exposure_times.plane_window(planes.header, planes.steps, plane, planes.count)
    return replace(info, plane=plane, mjd_start=start, mjd_end=end)


def _add_sources(mask: Mask, image: NDArray[Any]) -> None:
    from lfda_stream.scene.source_mask import source_mask

    # Finding sources takes twice an image's memory again, so a very large one goes in overlapping bands of rows.
    rows = max(_BAND_PIXELS // image.shape[1], 4 * _BAND_OVERLAP)
    for first in range(0, len(image), rows):
        band = slice(max(first - _BAND_OVERLAP, 0), first + rows + _BAND_OVERLAP)
        invalid = mask[band] >= INVALID
        sources = source_mask(image[band], invalid if invalid.any() else None)[first - band.start :][:rows]
        mask[first : first + rows] |= sources.view(np.uint8) * np.uint8(IMAGE_SOURCE)


def _pixel_mask(image: NDArray[Any], header: Header, quality: dict[str, Planes], plane: int) -> tuple[Mask, list[str]]:
    """The pixels that are not numbers, lie in the overscan, have no weight or are flagged; and what was doubtful."""
    invalid = np.ones(image.shape, bool)
    exposed = exposed_section(header, (image.shape[0], image.shape[1]))
    invalid[exposed] = ~np.isfinite(image[exposed])
    doubts = []
    for role, planes in quality.items():
        if planes.shape != image.shape:
            continue
        values = planes.image(plane % planes.count)
        bad = flagged(values, planes.header) if role == "flags" else ~(values > 0)
        if bad is None:
            doubts.append(f"HDU {planes.hdu.number} flags nearly every pixel and was not used")
        else:
            invalid |= bad
    return invalid.view(np.uint8) * np.uint8(INVALID), doubts


def _band(header: Header) -> str:
    """The filter's short name: DECam, for one, writes "g DECam SDSS c0001 4720.0 1520.0"."""
    name = header.text("FILTER", "FILTER1", "FILTER01", "FILTNAM", "FILTNAME", "BAND")
    return name.split()[0] if re.match(r"\w+ DECam ", name) else name


def _zero_point(header: Header) -> float:
    if header.text("BUNIT").lower().startswith(("nanomagg", "nmgy")):
        return 22.5
    if header.number("FLUXMAG0") > 1:
        return 2.5 * math.log10(header.number("FLUXMAG0"))
    return next((value for key in _ZERO_POINT_KEYS if 0 < (value := header.number(key)) < 50), math.nan)
