"""The conventions of SDSS: file names, the camera and its clock, the photoObj catalogue and the calibration."""

import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core import coordinates, logins, urls
from lfda_stream.core.arrays import Flags, Vector
from lfda_stream.core.coordinates import Site
from lfda_stream.core.errors import InputError
from lfda_stream.core.frame import SECONDS_PER_DAY, UNKNOWN, FrameInfo, Objects, make_objects
from lfda_stream.core.params import MaskParams
from lfda_stream.core.urls import child, file_name, folder_of
from lfda_stream.instruments.dates import to_utc
from lfda_stream.instruments.header import Header

# The conventions of SDSS: file names, the camera's layout and the drift scan's clock.

BANDS: Final = "ugriz"
SCAN_ORDER: Final = "riuzg"  # a star meets each band two fields after the one before
FIELD_ROWS: Final = 1361  # a frame has 128 more, which the next one repeats
FRAME_SHAPE: Final = (1489, 2048)
REFERENCE_PIXEL: Final = (1025, 745)  # CRPIX1 and CRPIX2 of every frame in the archive
PIXEL_ARCSEC: Final = 0.396
EXPOSURE_S: Final = 53.907456
ROW_TIME_S: Final = 0.026322
CAMCOL_ARCSEC: Final = 25.1 * 60  # from one camera column to the next, towards larger x
APERTURE_M: Final = 2.5
OBSTRUCTION_M: Final = 1.17
SITE: Final = Site(32.7803, -105.8203, 2788)  # Apache Point
RERUN: Final = "301"
IN_TREE: Final = re.compile(r"(?P<root>.*/)frames/(?P<rerun>[^/]+)/[^/]+/[^/]+/", re.DOTALL)  # then run and camcol

_ARCHIVE_KEY = "NMGYIVAR"  # a header without it was made elsewhere, with any reference pixel
_FRAME_NAME = re.compile(r"frame-([ugriz])-(\d{6})-([1-6])-(\d{4})\b", re.IGNORECASE)


class SdssName(NamedTuple):
    """What tells SDSS frames apart, in the order in which they are best read."""

    run: int
    camcol: int
    field: int
    band: str

    @property
    def file_name(self) -> str:
        """The frame's name in the archive."""
        return f"frame-{self.band}-{self.run:06}-{self.camcol}-{self.field:04}.fits.bz2"

    @property
    def photoobj_name(self) -> str:
        """The name of its field's catalogue."""
        return f"photoObj-{self.run:06}-{self.camcol}-{self.field:04}.fits"


def parse_name(name: str) -> SdssName | None:
    """The run, camera column, field and band in a frame's file name."""
    match = _FRAME_NAME.match(name)
    return SdssName(int(match[2]), int(match[3]), int(match[4]), match[1].lower()) if match else None


def place_like(name: SdssName, other: str) -> str:
    """Where a frame lies if it is kept as another is: in its tree or else its folder, and packed in the same way."""
    folder, known = folder_of(other), _FRAME_NAME.match(file_name(other))
    if tree := IN_TREE.fullmatch(folder):
        folder = f"{tree['root']}frames/{tree['rerun']}/{name.run}/{name.camcol}/"
    return child(folder, name.file_name.replace(".fits.bz2", known.string[known.end() :]) if known else name.file_name)


def with_facts(info: FrameInfo, header: Header, tabled: Callable[[str], float]) -> FrameInfo:
    """Add what SDSS says in its own way; nothing for another telescope's image.

    `tabled` gives the first value in a column of the file's last table, or NaN.
    """
    name = _identify(info.source, header, tabled)
    if name is None:
        return info
    calibrated = (header.text("BUNIT").lower() or "nanomaggy").startswith("nanomagg") and header.number("BITPIX") < 0
    facts: dict[str, Any] = name._asdict() | {"aperture_m": APERTURE_M, "obstruction_m": OBSTRUCTION_M}
    if calibrated:
        facts |= {"nanomaggies": True, "zero_point": 22.5}
    info = replace(info, **facts)
    return _with_scan_times(info, header) if math.isfinite(header.number("TAI")) else info


def name_of(info: FrameInfo) -> SdssName | None:
    """Which SDSS frame this is, if any."""
    return SdssName(info.run, info.camcol, info.field, info.band) if info.run >= 0 else None


def cut_origin(header: Header) -> tuple[float, float]:
    """The column and row of the whole frame at which a cut-out starts, by how far its reference pixel has moved."""
    x, y = (whole - header.number(f"CRPIX{axis}", default=whole) for axis, whole in enumerate(REFERENCE_PIXEL, start=1))
    return x, y


def _with_scan_times(info: FrameInfo, header: Header) -> FrameInfo:
    exposure_s = abs(header.number("EXPTIME", default=EXPOSURE_S))
    row_s = header.number("C_OBS") / 1e6 if 0 < header.number("C_OBS") < 1e6 else ROW_TIME_S
    rows = (first_row, first_row) if (first_row := _first_row(info, header)) is not None else (0, FRAME_SHAPE[0] - 1)
    # TAI is the readout of the whole frame's row 0, which ends its exposure.
    start, end = header.number("TAI") + row_s * np.array(rows) - [exposure_s, 0]
    info = replace(info, mjd_start=to_utc(start / SECONDS_PER_DAY, "TAI"), mjd_end=to_utc(end / SECONDS_PER_DAY, "TAI"))
    if first_row is None:
        return info.warned("its pixels are not the SDSS frame's own, so each row was given the whole frame's time")
    return replace(info, row_time_s=row_s)


def _first_row(info: FrameInfo, header: Header) -> float | None:
    """The row of the whole frame that is this image's row 0; None if it was binned or resampled."""
    if info.shape == FRAME_SHAPE or _ARCHIVE_KEY not in header.values:
        return 0
    x, y = cut_origin(header)
    inside = 0 <= x <= FRAME_SHAPE[1] - info.width and 0 <= y <= FRAME_SHAPE[0] - info.height
    rescaled = abs(info.pixel_scale / PIXEL_ARCSEC - 1) > 0.02
    return y if inside and x % 1 == y % 1 == 0 and not rescaled else None


def _identify(source: str, header: Header, tabled: Callable[[str], float]) -> SdssName | None:
    if name := parse_name(source):
        return name
    run, camcol, band = header.integer("RUN") or 0, header.integer("CAMCOL") or 0, header.text("FILTER")
    if not (0 < run < 10**6 and 1 <= camcol <= 6 and band in tuple(BANDS)):
        return None
    # A renamed frame. Its FRAME keyword is the field only in r, so the astrometry table is the better witness.
    field = tabled("FIELD")
    if math.isnan(field):
        field = header.number("FRAME") - 2 * SCAN_ORDER.index(band)
    return SdssName(run, camcol, int(field) if 0 <= field < 10**4 else UNKNOWN, band)


# Choosing SDSS frames by their files' names.

Choice = int | str | Iterable[int] | Iterable[str] | None
_RUN_FOLDER = re.compile(rf"/{RERUN}/(?P<run>[0-9]{{1,6}})/((?P<camcol>[1-6])/)?$")
_BANDS_AS_DIGITS = str.maketrans(BANDS + "0123456789", "01234" + "?" * 10)


@dataclass(frozen=True)
class Selection:
    """The SDSS frames to take: for some of run, camcol, field and band, the allowed ranges."""

    ranges: dict[str, list[range]] = field(default_factory=dict)

    @classmethod
    def parse(cls, **choices: Choice) -> "Selection":
        """From values such as ``run="94,1000-1100"``, ``band="gri"``, ``camcol=3`` or ``field=range(11, 20)``."""
        return cls({name: _parse_ranges(name, value) for name, value in choices.items() if value is not None})

    def takes(self, file_name: str) -> bool:
        """Whether the file is wanted. Any selection leaves out the files whose names are not those of SDSS."""
        if not self.ranges:
            return True
        if not (name := parse_name(file_name)):
            return False
        numbers = {"run": name.run, "camcol": name.camcol, "field": name.field, "band": BANDS.index(name.band)}
        return self._allows(numbers)

    def may_lie_in(self, folder: str) -> bool:
        """Whether a folder may hold wanted frames, as far as the layout of the archive's tree tells."""
        place = _RUN_FOLDER.search(folder)
        return not place or self._allows({key: int(text) for key, text in place.groupdict().items() if text})

    def _allows(self, numbers: dict[str, int]) -> bool:
        return all(any(numbers[key] in span for span in spans) for key, spans in self.ranges.items() if key in numbers)


def _parse_ranges(name: str, value: Any) -> list[range]:
    text = ",".join(map(str, value)) if isinstance(value, Iterable) and not isinstance(value, str) else str(value)
    words = re.sub(r"\s*(-|\.\.|:|\N{EN DASH})\s*", "-", text.lower())
    if name == "band":  # "gri" and "g-i" become "1,2,3" and "1-3"
        words = re.sub(r"(?<=[a-z])(?=[a-z])", ",", words).translate(_BANDS_AS_DIGITS)
    matches = [re.fullmatch(r"(\d+)(?:-(\d+))?", word) for word in re.findall(r"[^,;\s]+", words)]
    ranges = [range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0) for match in matches]
    if not ranges or not all(ranges):
        example = "letters of ugriz, such as g,r" if name == "band" else "numbers and rising ranges, such as 1,3-5"
        raise InputError(f"--{name} takes {example}, not '{text}'.")
    return ranges


# SDSS's catalogue of a field: where it lies, where its objects are in each band, and which of them are masked.

BAND_COLUMNS: Final = ("COLC", "ROWC", "PSFMAG", "PETROTH90")  # each with a value for each band
OTHER_COLUMNS: Final = ("NOBSERVE", "NDETECT", "RA", "DEC")
TELLTALE_COLUMNS: Final = {"ROWC", "COLC", "PETROTH90"}
LOWEST_VALUE: Final = -9000  # -9999 stands for none
ENDINGS: Final = ("", ".gz", ".bz2")

_WCS_ERROR_PX = 2  # a frame's WCS leaves out the camera's distortion
# The asinh magnitudes of no light at all, which stand in where an object was not detected.
_ZERO_FLUX_MAG = {"u": 24.63, "g": 25.11, "r": 24.80, "i": 24.36, "z": 22.83}
_PHOTOOBJ_NAME = re.compile(r"photoObj-\d{6}-[1-6]-\d{4}\.fit", re.IGNORECASE)


def is_photoobj_name(name: str) -> bool:
    """Whether a file is named like a field's catalogue."""
    return bool(_PHOTOOBJ_NAME.match(name))


def find_photoobj(frame: Path, name: SdssName, folder: Path | None) -> Path | None:
    """A field's catalogue: in `folder`, beside the frame, in the frame's tree or under $BOSS_PHOTOOBJ."""
    for place in photoobj_folders([str(frame), str(frame.resolve())], name, f"{folder}/" if folder else ""):
        for ending in ENDINGS:
            if os.path.lexists(path := place + name.photoobj_name + ending):
                return Path(path)
    return None


def photoobj_folders(frames: Iterable[str], name: SdssName, folder: str) -> Iterator[str]:
    """The paths or URLs to look in, each with a slash at its end. `frames` are the places of one file."""
    branch = f"{name.run}/{name.camcol}/"
    if folder:
        yield from (folder, f"{folder}{RERUN}/{branch}", folder + branch)
    for beside in dict.fromkeys(map(urls.folder_of, frames)):
        in_tree = [f"{tree['root']}{tree['rerun']}/{branch}"] if (tree := IN_TREE.fullmatch(beside)) else []
        yield from [*in_tree, beside] if urls.is_url(beside) else [beside, *in_tree]  # a server is spared a listing
    if root := archive_root():
        yield from (f"{root}/{RERUN}/{branch}", f"{root}/")


def archive_root() -> str:
    """$BOSS_PHOTOOBJ, which may be a URL."""
    root = os.environ.get("BOSS_PHOTOOBJ", "")
    return (logins.remember(root) if urls.is_url(root) else root).removesuffix("/")


def objects_on(info: FrameInfo, columns: Mapping[str, Vector]) -> Objects:
    """A photoObj's objects as one band's frame shows them."""
    band = BANDS.index(info.band)
    x, y = _positions(info, columns, band)
    counted = {"NOBSERVE", "NDETECT"} <= columns.keys()
    return make_objects(
        x=x,
        y=y,
        mag=columns["PSFMAG"][:, band],
        radius=columns["PETROTH90"][:, band],
        misses=columns["NOBSERVE"][:, 0] - columns["NDETECT"][:, 0] if counted else 0,
        **dict(zip(BANDS, columns["PSFMAG"].T, strict=True)),
    )


def is_masked(objects: Mapping[str, Vector], band: str, params: MaskParams) -> Flags:
    """Whether each object is bright and lasting. A piece of a trail is seen in one band and on one visit only."""
    bright = objects["mag"] < getattr(params, f"cap_{band}")
    mags = [np.nan_to_num(objects[name], nan=nothing) for name, nothing in _ZERO_FLUX_MAG.items()]
    odd_pairs = sum(np.abs(one - other) > params.max_mag_diff for one, other in itertools.combinations(mags, 2))
    return bright & (odd_pairs <= params.max_odd_pairs) & (np.nan_to_num(objects["misses"]) == 0)


def _positions(info: FrameInfo, columns: Mapping[str, Vector], band: int) -> Vector:
    """The band's own pixels, unless the image was cut or resampled so that its WCS puts the objects elsewhere."""
    own = np.array([columns[name][:, band] for name in ("COLC", "ROWC")]) - 0.5  # the first centre is at 0.5
    if info.shape == FRAME_SHAPE or not {"RA", "DEC"} <= columns.keys():
        return own
    by_wcs = np.array(coordinates.sky_to_pixel(info.wcs, columns["RA"][:, 0], columns["DEC"][:, 0]))
    moved_px = np.hypot(*(by_wcs - own))
    # An object that would move by more than the frame's diagonal has no true RA and Dec.
    moved = (moved_px > _WCS_ERROR_PX) & (moved_px < math.hypot(*FRAME_SHAPE))
    return by_wcs if moved.mean() > 0.5 else own


# How SDSS made a frame's pixels from the camera's counts: (count - sky) x calibration, rounded to 10 bits.
#
# Stores depend on `pixels` giving the same bits for ever and on every processor. So it takes one rounded IEEE operation
# at a time, in a fixed order.

MAX_COUNT: Final = 2**16 - 1
_DROPPED_BITS = 14
_BAND_ROWS = 16  # so many at a time stay in the processor's cache
_SMALLEST, _LARGEST = 1e-12, 1e12  # between these, no product overflows or comes near to nothing


@dataclass(frozen=True, eq=False)
class Calibration:
    """The arrays of a frame's HDUs 1 and 2, as float32."""

    per_count: NDArray[Any]  # nanomaggies, for each column
    sky: NDArray[Any]  # counts, on a coarse grid
    sky_x: NDArray[Any]  # where each column lies in that grid
    sky_y: NDArray[Any]

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether it is of an image of this shape, and all of its numbers are ordinary."""
        shapes = (self.per_count.shape, self.sky_x.shape, self.sky_y.shape) == (shape[1:], shape[1:], shape[:1])
        moderate = all((np.abs(each) < _LARGEST).all() for each in vars(self).values())
        return (
            shapes and self.sky.ndim == 2 and min(self.sky.shape) > 1 and moderate and self.per_count.min() > _SMALLEST
        )

    def counts(self, image: NDArray[Any]) -> NDArray[np.uint16]:
        """The nearest whole counts."""
        counts = np.empty(image.shape, np.uint16)
        with np.errstate(all="ignore"):
            for rows, sky in self._sky_bands():
                sky += image[rows] / self.per_count
                counts[rows] = np.fmin(np.fmax(np.rint(sky), 0), MAX_COUNT)
        return counts

    def pixels(self, counts: NDArray[Any]) -> NDArray[np.uint32]:
        """The bits of the float32 pixels that these counts give."""
        pixels, per_count = np.empty(counts.shape, np.float32), self.per_count.astype(np.float64)
        bits = pixels.view(np.uint32)
        for rows, sky in self._sky_bands():
            np.subtract(counts[rows], sky, out=sky)
            sky *= per_count
            pixels[rows] = sky
            bits[rows] += np.uint32(1 << (_DROPPED_BITS - 1))
            bits[rows] &= np.uint32(2**32 - 2**_DROPPED_BITS)
        return bits

    def _sky_bands(self) -> Iterator[tuple[slice, NDArray[np.float64]]]:
        """The sky of each pixel, interpolated first along the rows and then between them."""
        sky = self.sky.astype(np.float64)
        (left, across), (upper, down) = _between(self.sky_x, sky.shape[1]), _between(self.sky_y, sky.shape[0])
        wide = np.ascontiguousarray(sky[:, left] + (sky[:, left + 1] - sky[:, left]) * across)
        rises = wide[1:] - wide[:-1]
        for start in range(0, upper.size, _BAND_ROWS):
            rows = slice(start, start + _BAND_ROWS)
            band = rises[upper[rows]]
            band *= down[rows, None]
            band += wide[upper[rows]]
            yield rows, band


def _between(places: NDArray[Any], size: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """For each place, the grid line before it and the share of the way to the next. Beyond the grid it is level."""
    inside = places.astype(np.float64).clip(0, size - 1)
    before = np.minimum(inside.astype(np.int64), size - 2)
    return before, inside - before
