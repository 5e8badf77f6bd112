"""The conventions of SDSS: file names, the camera and its timing, the photoObj catalogue and the calibration."""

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
from lfda_stream.core.text import excerpt
from lfda_stream.core.urls import child, file_name, folder_of
from lfda_stream.instruments.dates import to_utc
from lfda_stream.instruments.header import Header

# The camera, the drift scan and the archive's layout.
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

# The selection of frames by run, camcol, field and band.
Choice = int | str | Iterable[int] | Iterable[str] | None
_RUN_FOLDER = re.compile(rf"/{RERUN}/(?P<run>[0-9]{{1,6}})/((?P<camcol>[1-6])/)?$")
_BANDS_AS_DIGITS = str.maketrans(BANDS + "0123456789", "01234" + "?" * 10)

# The photoObj catalogue.
BAND_COLUMNS: Final = ("COLC", "ROWC", "PSFMAG", "PETROTH90")  # each with a value for each band
OTHER_COLUMNS: Final = ("NOBSERVE", "NDETECT", "RA", "DEC")
IDENTIFYING_COLUMNS: Final = {"ROWC", "COLC", "PETROTH90"}
LOWEST_VALUE: Final = -9000  # -9999 stands for none
ENDINGS: Final = ("", ".gz", ".bz2")  # what may follow .fits in a photoObj's name

_WCS_ERROR_PX = 2  # a frame's WCS leaves out the camera's distortion
# The asinh magnitudes of zero flux, which stand in where an object was not detected.
_ZERO_FLUX_MAG = {"u": 24.63, "g": 25.11, "r": 24.80, "i": 24.36, "z": 22.83}
_PHOTOOBJ_NAME = re.compile(r"photoObj-\d{6}-[1-6]-\d{4}\.fit", re.IGNORECASE)

# The calibration of the camera's counts.
MAX_COUNT: Final = 2**16 - 1
_DROPPED_BITS = 14  # the low bits of each float32 pixel that SDSS rounds away
_STRIP_ROWS = 16  # this many rows at a time stay in the processor's cache
_SMALLEST, _LARGEST = 1e-12, 1e12  # between these, no product overflows or underflows


class SdssName(NamedTuple):
    """The run, camera column, field and band of an SDSS frame. Sorting them gives the best order for reading."""

    run: int
    camcol: int
    field: int
    band: str

    @property
    def file_name(self) -> str:
        """The frame's file name in the archive."""
        return f"frame-{self.band}-{self.run:06}-{self.camcol}-{self.field:04}.fits.bz2"

    @property
    def photoobj_name(self) -> str:
        """The file name of the catalogue of the frame's field."""
        return f"photoObj-{self.run:06}-{self.camcol}-{self.field:04}.fits"


def parse_name(name: str) -> SdssName | None:
    """Return the run, camera column, field and band in a frame's file name, or None if it is not SDSS's."""
    match = _FRAME_NAME.match(name)
    return SdssName(int(match[2]), int(match[3]), int(match[4]), match[1].lower()) if match else None


def place_like(name: SdssName, other: str) -> str:
    """Return the path or URL that a frame would have if it were kept like the frame at `other`.

    That is in the same archive tree, or else the same folder, and with the same compression.
    """
    folder, known = folder_of(other), _FRAME_NAME.match(file_name(other))
    if tree := IN_TREE.fullmatch(folder):
        folder = f"{tree['root']}frames/{tree['rerun']}/{name.run}/{name.camcol}/"
    return child(folder, name.file_name.replace(".fits.bz2", known.string[known.end() :]) if known else name.file_name)


def with_metadata(info: FrameInfo, header: Header, table_value: Callable[[str], float]) -> FrameInfo:
    """Return `info` with SDSS's identifiers, aperture, zero point and scan times; unchanged for another telescope.

    `table_value` returns the first value in a named column of the file's last table, or NaN.
    """
    name = _identify(info.source, header, table_value)
    if name is None:
        return info
    calibrated = (header.text("BUNIT").lower() or "nanomaggy").startswith("nanomagg") and header.number("BITPIX") < 0
    fields: dict[str, Any] = name._asdict() | {"aperture_m": APERTURE_M, "obstruction_m": OBSTRUCTION_M}
    if calibrated:
        fields |= {"nanomaggies": True, "zero_point": 22.5}
    info = replace(info, **fields)
    return _with_scan_times(info, header) if math.isfinite(header.number("TAI")) else info


def name_of(info: FrameInfo) -> SdssName | None:
    """Return the SDSS identifiers of a frame, or None if it is from another telescope."""
    return SdssName(info.run, info.camcol, info.field, info.band) if info.run >= 0 else None


def cut_origin(header: Header) -> tuple[float, float]:
    """Return the column and row of the whole frame at which a cutout starts, from the shift of its reference pixel."""
    x, y = (whole - header.number(f"CRPIX{axis}", default=whole) for axis, whole in enumerate(REFERENCE_PIXEL, start=1))
    return x, y


def _with_scan_times(info: FrameInfo, header: Header) -> FrameInfo:
    """Return `info` with the drift scan's times: the exposure of row 0, and the delay from row to row.

    A binned or resampled image gets the times of the whole frame instead, and a warning.
    """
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
    """Return the row of the whole frame that is this image's row 0, or None if it was binned or resampled."""
    if info.shape == FRAME_SHAPE or _ARCHIVE_KEY not in header.values:
        return 0
    x, y = cut_origin(header)
    inside = 0 <= x <= FRAME_SHAPE[1] - info.width and 0 <= y <= FRAME_SHAPE[0] - info.height
    rescaled = abs(info.pixel_scale / PIXEL_ARCSEC - 1) > 0.02
    return y if inside and x % 1 == y % 1 == 0 and not rescaled else None


def _identify(source: str, header: Header, table_value: Callable[[str], float]) -> SdssName | None:
    """Return a frame's SDSS identifiers from its file name, or else from its header; None if it is not SDSS's."""
    if name := parse_name(source):
        return name
    run, camcol, band = header.integer("RUN") or 0, header.integer("CAMCOL") or 0, header.text("FILTER")
    if not (0 < run < 10**6 and 1 <= camcol <= 6 and band in tuple(BANDS)):
        return None
    # A renamed frame. Its FRAME keyword is the field only in r, so the astrometry table is more reliable.
    field = table_value("FIELD")
    if math.isnan(field):
        field = header.number("FRAME") - 2 * SCAN_ORDER.index(band)
    return SdssName(run, camcol, int(field) if 0 <= field < 10**4 else UNKNOWN, band)


@dataclass(frozen=True)
class Selection:
    """A choice of SDSS frames: the allowed ranges for any of run, camcol, field and band."""

    ranges: dict[str, list[range]] = field(default_factory=dict)

    @classmethod
    def parse(cls, **choices: Choice) -> "Selection":
        """Return the selection for values such as ``run="94,1000-1100"``, ``band="gri"`` or ``field=range(11, 20)``."""
        return cls({name: _parse_ranges(name, value) for name, value in choices.items() if value is not None})

    def takes(self, file_name: str) -> bool:
        """Return whether a file is selected. Unless the selection is empty, it must have an SDSS frame's name."""
        if not self.ranges:
            return True
        if not (name := parse_name(file_name)):
            return False
        numbers = {"run": name.run, "camcol": name.camcol, "field": name.field, "band": BANDS.index(name.band)}
        return self._allows(numbers)

    def may_lie_in(self, folder: str) -> bool:
        """Return whether a folder may hold selected frames, judging by the run and camcol in its path."""
        place = _RUN_FOLDER.search(folder)
        return not place or self._allows({key: int(text) for key, text in place.groupdict().items() if text})

    def _allows(self, numbers: dict[str, int]) -> bool:
        return all(any(numbers[key] in span for span in spans) for key, spans in self.ranges.items() if key in numbers)


def _parse_ranges(name: str, value: Any) -> list[range]:
    """Return the ranges of numbers in the value of one option. Bands are numbered from 0 in the order ugriz."""
    text = ",".join(map(str, value)) if isinstance(value, Iterable) and not isinstance(value, str) else str(value)
    words = re.sub(r" ?(-|\.\.|:|\N{EN DASH}) ?", "-", " ".join(text.lower().split()))
    if name == "band":  # "gri" and "g-i" become "1,2,3" and "1-3"
        words = re.sub(r"(?<=[a-z])(?=[a-z])", ",", words).translate(_BANDS_AS_DIGITS)
    matches = [re.fullmatch(r"(\d{1,18})(?:-(\d{1,18}))?", word) for word in re.findall(r"[^,;\s]+", words)]
    ranges = [range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0) for match in matches]
    if not ranges or not all(ranges):
        example = "letters of ugriz, such as g,r" if name == "band" else "numbers and rising ranges, such as 1,3-5"
        raise InputError(f"--{name} takes {example}, not {excerpt(text)}.")
    return ranges


def is_photoobj_name(name: str) -> bool:
    """Return whether a file name is that of a photoObj, SDSS's catalogue of one field."""
    return bool(_PHOTOOBJ_NAME.match(name))


def find_photoobj(frame: Path, name: SdssName, folder: Path | None) -> Path | None:
    """Return the path of a field's catalogue, or None.

    It is looked for in `folder`, beside the frame, in the frame's archive tree, and under $BOSS_PHOTOOBJ.
    """
    for place in photoobj_folders([str(frame), str(frame.resolve())], name, f"{folder}/" if folder else ""):
        for ending in ENDINGS:
            if os.path.lexists(path := place + name.photoobj_name + ending):
                return Path(path)
    return None


def photoobj_folders(frames: Iterable[str], name: SdssName, folder: str) -> Iterator[str]:
    """Yield the paths or URLs of the folders that may hold a field's catalogue, each ending in a slash.

    `frames` are the paths or URLs of one frame's file, and `folder` is the user's own choice, or "".
    """
    branch = f"{name.run}/{name.camcol}/"
    if folder:
        yield from (folder, f"{folder}{RERUN}/{branch}", folder + branch)
    for beside in dict.fromkeys(map(urls.folder_of, frames)):
        in_tree = [f"{tree['root']}{tree['rerun']}/{branch}"] if (tree := IN_TREE.fullmatch(beside)) else []
        yield from [*in_tree, beside] if urls.is_url(beside) else [beside, *in_tree]  # this saves a remote listing
    if root := archive_root():
        yield from (f"{root}/{RERUN}/{branch}", f"{root}/")


def archive_root() -> str:
    """Return the root of the photoObj tree from $BOSS_PHOTOOBJ, as a path or URL; "" if it is not set."""
    root = os.environ.get("BOSS_PHOTOOBJ", "")
    return (logins.remember(root) if urls.is_url(root) else root).removesuffix("/")


def objects_on(info: FrameInfo, columns: Mapping[str, Vector]) -> Objects:
    """Return a photoObj's objects in the frame's band, with positions in pixels and radii in arcseconds."""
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
    """Return True for each object that should be masked: one that is bright, and seen in all bands and visits.

    A piece of a trail appears in only one band and on one visit, and so stays unmasked.
    """
    bright = objects["mag"] < getattr(params, f"cap_{band}")
    mags = [np.nan_to_num(objects[name], nan=nothing) for name, nothing in _ZERO_FLUX_MAG.items()]
    odd_pairs = sum(np.abs(one - other) > params.max_mag_diff for one, other in itertools.combinations(mags, 2))
    return bright & (odd_pairs <= params.max_odd_pairs) & (np.nan_to_num(objects["misses"]) == 0)


def _positions(info: FrameInfo, columns: Mapping[str, Vector], band: int) -> Vector:
    """Return the objects' x and y in pixels from 0, as an array of two rows.

    They are the catalogue's own for this band, unless a cut or resampled image's WCS puts most objects elsewhere.
    """
    own = np.array([columns[name][:, band] for name in ("COLC", "ROWC")]) - 0.5  # the first centre is at 0.5
    if info.shape == FRAME_SHAPE or not {"RA", "DEC"} <= columns.keys():
        return own
    by_wcs = np.array(coordinates.sky_to_pixel(info.wcs, columns["RA"][:, 0], columns["DEC"][:, 0]))
    moved_px = np.hypot(*(by_wcs - own))
    # An object that would move by more than the frame's diagonal has no true RA and Dec.
    moved = (moved_px > _WCS_ERROR_PX) & (moved_px < math.hypot(*FRAME_SHAPE))
    return by_wcs if moved.mean() > 0.5 else own


# at a time, in a fixed order.


@dataclass(frozen=True, eq=False)
class Calibration:
    """The float32 arrays of a frame's HDUs 1 and 2, by which SDSS made its pixels from the camera's counts.

    A pixel is (count - sky) x `per_count`, rounded to 10 significant bits.
    """

    per_count: NDArray[Any]  # nanomaggies per count, for each column
    sky: NDArray[Any]  # counts, on a coarse grid
    sky_x: NDArray[Any]  # where each column lies in that grid
    sky_y: NDArray[Any]  # where each row lies in that grid

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Return whether this calibration suits an image of this shape, and has no extreme or non-finite values."""
        shapes = (self.per_count.shape, self.sky_x.shape, self.sky_y.shape) == (shape[1:], shape[1:], shape[:1])
        moderate = all((np.abs(each) < _LARGEST).all() for each in vars(self).values())
        return (
            shapes and self.sky.ndim == 2 and min(self.sky.shape) > 1 and moderate and self.per_count.min() > _SMALLEST
        )

    def counts(self, image: NDArray[Any]) -> NDArray[np.uint16]:
        """Return the integer camera counts that come nearest to an image in nanomaggies."""
        counts = np.empty(image.shape, np.uint16)
        with np.errstate(all="ignore"):
            for rows, sky in self._sky_strips():
                sky += image[rows] / self.per_count
                counts[rows] = np.fmin(np.fmax(np.rint(sky), 0), MAX_COUNT)
        return counts

    def pixels(self, counts: NDArray[Any]) -> NDArray[np.uint32]:
        """Return the bit patterns of the float32 pixels that these counts give.

        Stores depend on this giving the same bits in every release and on every processor. So it takes one rounded IEEE
        operation at a time, in a fixed order.
        """
        pixels, per_count = np.empty(counts.shape, np.float32), self.per_count.astype(np.float64)
        bits = pixels.view(np.uint32)
        for rows, sky in self._sky_strips():
            np.subtract(counts[rows], sky, out=sky)
            sky *= per_count
            pixels[rows] = sky
            bits[rows] += np.uint32(1 << (_DROPPED_BITS - 1))
            bits[rows] &= np.uint32(2**32 - 2**_DROPPED_BITS)
        return bits

    def _sky_strips(self) -> Iterator[tuple[slice, NDArray[np.float64]]]:
        """Yield each strip of rows with its sky in counts, interpolated first along the rows and then between them."""
        sky = self.sky.astype(np.float64)
        (left, across), (upper, down) = _locate(self.sky_x, sky.shape[1]), _locate(self.sky_y, sky.shape[0])
        wide = np.ascontiguousarray(sky[:, left] + (sky[:, left + 1] - sky[:, left]) * across)
        rises = wide[1:] - wide[:-1]
        for start in range(0, upper.size, _STRIP_ROWS):
            rows = slice(start, start + _STRIP_ROWS)
            strip = rises[upper[rows]]
            strip *= down[rows, None]
            strip += wide[upper[rows]]
            yield rows, strip


def _locate(places: NDArray[Any], size: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return for each position the index of the grid line before it, and the fraction of the way to the next.

    Positions beyond the grid are clipped to its edge.
    """
    inside = places.astype(np.float64).clip(0, size - 1)
    before = np.minimum(inside.astype(np.int64), size - 2)
    return before, inside - before
