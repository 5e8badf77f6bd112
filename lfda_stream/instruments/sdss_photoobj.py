"""SDSS's catalogue of a field: where it lies, where its objects are in each band, and which of them are masked."""

import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Final

import numpy as np

from lfda_stream.core import coordinates, urls
from lfda_stream.core.arrays import Flags, Vector
from lfda_stream.core.frame import FrameInfo, Objects, make_objects
from lfda_stream.core.params.mask_params import MaskParams
from lfda_stream.instruments.sdss import BANDS, FRAME_SHAPE, IN_TREE, RERUN, SdssName
from lfda_stream.remote import logins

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
