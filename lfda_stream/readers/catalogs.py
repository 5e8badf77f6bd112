"""Finding a frame's catalogue, and placing its objects in the frame's pixel coordinates."""

import math
import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from lfda_stream.core import coordinates
from lfda_stream.core.arrays import Vector
from lfda_stream.core.errors import InputError
from lfda_stream.core.formats import plain_name
from lfda_stream.core.frame import FrameInfo, Objects, make_objects
from lfda_stream.core.text import unreadable
from lfda_stream.instruments import sdss
from lfda_stream.instruments.sdss import is_photoobj_name
from lfda_stream.readers.catalog_columns import Columns, damaged, parse_mapping
from lfda_stream.readers.catalog_formats import is_photoobj, read_columns, read_photoobj

_ENDINGS = (".cat", ".ldac", ".sex", ".cat.fits", "_cat.fits", ".ldac.fits", ".fits.cat", ".fits")
_TEXT_ENDINGS = (".ecsv", ".csv", ".tsv", ".vot", ".xml", ".txt", ".dat")
_MARGIN_PX = 60  # an object this far outside the frame can still reach into it
_MIN_PIXELS_PER_STAR = 100  # no more stars are kept than could ever be masked


@dataclass(frozen=True)
class Placement:
    """The catalogue objects that lie on one frame. If there are none, its sources are detected in its pixels."""

    objects: Objects
    kind: str = "image"  # "photoobj", "stars" or "sextractor"; "image" if there are no objects
    warnings: tuple[str, ...] = ()


def _nothing(*warnings: str) -> Placement:
    """Return the result for a frame without catalogue objects, with these reasons as its warnings."""
    return Placement(make_objects(), warnings=tuple(f"{text}; sources were found in the image" for text in warnings))


def place_objects(info: FrameInfo, catalog: str, columns: str, detector: tuple[int, int]) -> Placement:
    """Find and read a frame's catalogue, and return its objects on the frame.

    `catalog` and `columns` are those of `ReadOptions`. `detector` is the frame's number among the file's detectors,
    from 1, and how many those are.
    """
    path = None if catalog.lower() == "none" else _find(info, Path(catalog) if catalog else None)
    if path is None:
        return _nothing(f"{catalog} has no catalogue for it") if catalog and catalog.lower() != "none" else _nothing()
    try:
        status = path.stat()
    except OSError as error:
        raise _for_frame(info, unreadable(path, error)) from error
    loaded = _load(path, columns, bool(sdss.name_of(info)), (status.st_size, status.st_mtime_ns))
    if isinstance(loaded, InputError):
        raise _for_frame(info, loaded)
    if loaded is None:  # a survey's many empty fields get the same warning, which is then reported once
        return _nothing(
            "its photoObj is empty" if is_photoobj_name(path.name) else f"the catalogue {path.name} is empty"
        )
    if loaded.kind == "stars" and not info.wcs:
        return _nothing(f"it has no WCS by which to place {path.name}")
    objects = loaded.on_frame(info, detector)
    x, y = objects[:, :2].T
    if not np.any((x > -1) & (x < info.width) & (y > -1) & (y < info.height)):
        return _nothing(f"the catalogue {path.name} misses the image altogether")
    warnings = []
    if loaded.unplaced:
        warnings.append(f"{loaded.unplaced} rows of {path.name} have no position and were left out")
    if isinstance(loaded, _Stars) and not loaded.has_magnitudes:
        warnings.append(f"{path.name} gives no magnitudes, so its stars get one size; see --catalog-columns mag=NAME")
    return Placement(objects, loaded.kind, tuple(warnings))


def catalog_names(source: str) -> list[str]:
    """Return the names that an image file's catalogue may have in a folder of catalogues, the likeliest first."""
    return [Path(plain_name(source)).stem + ending for ending in _ENDINGS + _TEXT_ENDINGS]


def _for_frame(info: FrameInfo, error: InputError) -> InputError:
    return InputError(f"{info.source} has an unreadable catalogue. {error}", "unreadable catalogue")


def _find(info: FrameInfo, given: Path | None) -> Path | None:
    """Return the path of a frame's catalogue, or None. `given` is the user's file or folder, if any."""
    name, image = sdss.name_of(info), Path(info.path)
    if given and not given.is_dir():
        another_field = name and is_photoobj_name(given.name) and not given.name.startswith(name.photoobj_name)
        if not another_field:
            return given
        given = given.parent
    if given:
        for path in (given / each for each in catalog_names(info.source)):
            beside = plain_name(path.name) == plain_name(info.source) and given.samefile(image.parent)
            if not beside and os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises for a name that is too long
                return path
    return sdss.find_photoobj(image, name, given) if name else None


class _PhotoObj:
    """An SDSS photoObj catalogue, which gives each object's pixel position in each band."""

    kind, unplaced = "photoobj", 0

    def __init__(self, columns: Columns) -> None:
        self.columns = columns

    def on_frame(self, info: FrameInfo, detector: tuple[int, int]) -> Objects:
        """Return the objects on or near the frame, as its band shows them."""
        return _near_frame(sdss.objects_on(info, self.columns), info)


class _Stars:
    """A catalogue of stars by RA and Dec, indexed for cone searches. `unplaced` counts its rows without a position."""

    kind = "stars"

    def __init__(self, columns: Columns) -> None:
        from scipy.spatial import KDTree

        placed = np.isfinite(columns["ra"]) & np.isfinite(columns["dec"])
        self.unplaced = np.count_nonzero(~placed)
        mag = columns["mag"][placed] if "mag" in columns else np.full(placed.sum(), np.nan)
        self.mag = np.where(np.abs(mag) < 50, mag, np.nan)  # 99 and -9999 stand for none
        self.has_magnitudes = bool(np.isfinite(self.mag).any())
        self.tree = KDTree(coordinates.to_vectors(columns["ra"][placed], columns["dec"][placed]), balanced_tree=False)

    def on_frame(self, info: FrameInfo, detector: tuple[int, int]) -> Objects:
        """Return the stars on or near the frame, placed by its WCS, the brightest first."""
        radius = math.radians(info.radius_deg + _MARGIN_PX * info.pixel_scale / 3600)
        near = np.array(
            self.tree.query_ball_point(coordinates.to_vectors(info.ra, info.dec), radius, return_sorted=True), int
        )
        x, y = coordinates.vectors_to_pixel(info.wcs, self.tree.data[near])
        order = np.argsort(self.mag[near], kind="stable")
        objects = _near_frame(make_objects(x=x[order], y=y[order], mag=self.mag[near][order]), info)
        return objects[: 1000 + info.width * info.height // _MIN_PIXELS_PER_STAR]


class _SExtractor:
    """A catalogue in pixels from 1, as SExtractor writes. `unplaced` counts its rows without a position."""

    kind = "sextractor"

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.unplaced = np.count_nonzero(~(np.isfinite(columns["x"]) & np.isfinite(columns["y"])))

    def on_frame(self, info: FrameInfo, detector: tuple[int, int]) -> Objects:
        """Return one detector's objects, with positions from 0 and the best available radius, in pixels."""
        here = self._rows_of(*detector)
        absent = np.full(here.sum(), np.nan)
        x, y, mag, radius, major, minor, elongation, petrosian, half_light = (
            self.columns[name][here] if name in self.columns else absent
            for name in ("x", "y", "mag", "radius", "major", "minor", "elongation", "petrosian", "half_light")
        )
        with np.errstate(all="ignore"):
            # SExtractor gives Petrosian and Kron radii in units of A_IMAGE. An object is visible out to about three.
            for guess in (petrosian * major, 3 * major, 2 * half_light):
                radius = np.where(radius > 0, radius, guess)
            elongation = np.where(np.isnan(elongation), major / minor, elongation)
        return _near_frame(make_objects(x=x - 1, y=y - 1, mag=mag, radius=radius, elongation=elongation), info)

    def _rows_of(self, place: int, count: int) -> Vector:
        """Return True for the rows of detector number `place` of `count`.

        Detectors are told apart by EXT_NUMBER, by their table, or by NUMBER, which restarts at 1 for each.
        """
        everything = np.ones(len(self.columns["x"]), bool)
        if count == 1:
            return everything
        if "extension" in self.columns:
            parts = np.unique(self.columns["extension"], return_inverse=True)[1] + 1
            return (parts if parts.max() == count else self.columns["extension"]) == place
        parts = np.cumsum(self.columns.get("number", everything) == 1)
        return parts == place if parts[-1] == count else everything


def _near_frame(objects: Objects, info: FrameInfo) -> Objects:
    """Return the objects that lie on the frame or within `_MARGIN_PX` of its edge."""
    size = np.array([info.width, info.height])
    return objects[(np.abs(objects[:, :2] - size / 2) < size / 2 + _MARGIN_PX).all(axis=1)]


@lru_cache(maxsize=2)
def _load(
    path: Path, mapping: str, for_sdss: bool, version: tuple[int, int]
) -> _PhotoObj | _Stars | _SExtractor | InputError | None:
    """Return the catalogue in a file, or None if it is empty.

    An error is returned and not raised, so that it is cached too. `version` is only part of the cache key.
    """
    try:
        if for_sdss and is_photoobj(path):
            columns = read_photoobj(path)
            return _PhotoObj(columns) if columns else None
        columns = read_columns(path, parse_mapping(mapping))
        if not any(len(column) for column in columns.values()):
            return None
        if "ra" not in columns:
            return _SExtractor(columns)
        if len(wrong := np.flatnonzero((np.abs(columns["dec"]) > 90) | (np.abs(columns["ra"]) > 360))):
            place = f"RA {columns['ra'][wrong[0]]:g}, Dec {columns['dec'][wrong[0]]:g}"
            raise damaged(path, f"row {wrong[0] + 1} has {place}, which are not degrees, or are swapped")
        return _Stars(columns)
    except InputError as error:
        return error
