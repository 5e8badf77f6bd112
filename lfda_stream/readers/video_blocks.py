"""FITS files that sum up a block of video: the FF files of RMS, and the cubes of stvid."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfda_stream.core.arrays import Vector
from lfda_stream.core.video_block import MAX_BLOCK_FRAMES, VideoBlock
from lfda_stream.readers.fits_stream import FitsFile, Hdu
from lfda_stream.readers.pixels import Planes, is_image

_RMS_NAMES = ("MAXPIXEL", "AVEPIXEL", "STDPIXEL", "MAXFRAME")
_STVID_PLANES = (2, 0, 1, 3)  # in the same order: maximum, mean, scatter and frame of the maximum
_RMS_FRAMES, _RMS_FPS = 256, 25.0  # RMS's own defaults, for a header that lacks them


@dataclass(frozen=True)
class BlockLayout:
    """Where a FITS file keeps the four planes of a block."""

    file: FitsFile
    places: list[tuple[Hdu, int]]  # the HDU and plane of the maximum, the mean, the scatter and the frame numbers
    frame_times_s: Vector

    @property
    def hdu(self) -> Hdu:
        """The HDU of the maximum, which stands for the block."""
        return self.places[0][0]

    def read(self) -> tuple[NDArray[Any], VideoBlock]:
        """Return the maximum and the rest of the block."""
        planes = {hdu: Planes(self.file, hdu, hdu.header) for hdu, _ in self.places}
        maximum, mean, scatter, peak_frame = (planes[hdu].image(plane) for hdu, plane in self.places)
        return maximum, VideoBlock.of(mean, scatter, peak_frame, self.frame_times_s)


def block_layout(file: FitsFile) -> BlockLayout | None:
    """Return the layout of the block in a file, or None if it is no file of RMS or stvid."""
    return _rms_layout(file) or _stvid_layout(file)


def is_dummy_wcs(hdu: Hdu) -> bool:
    """Return whether a block has the WCS at RA 0, Dec 0 that stvid writes until it has solved the field."""
    return hdu.header.number("CRVAL1") == hdu.header.number("CRVAL2") == 0


def _rms_layout(file: FitsFile) -> BlockLayout | None:
    """Return the layout of an RMS file, whose four planes are named extensions, or None if it is not one."""
    by_name = {hdu.name: hdu for hdu in file.hdus if is_image(hdu) and len(hdu.axes) == 2}
    if not by_name.keys() >= set(_RMS_NAMES) or len({by_name[name].axes for name in _RMS_NAMES}) > 1:
        return None
    header = file.hdus[0].header
    frames = count if 0 < (count := header.integer("NFRAMES") or 0) <= MAX_BLOCK_FRAMES else _RMS_FRAMES
    rate = header.number("FPS") if 1e-6 < header.number("FPS") < 1e6 else _RMS_FPS
    return BlockLayout(file, [(by_name[name], 0) for name in _RMS_NAMES], np.arange(frames) / rate)


def _stvid_layout(file: FitsFile) -> BlockLayout | None:
    """Return the layout of an stvid file, whose four planes are one cube, or None if it is not one."""
    for hdu in file.hdus[:2]:  # fpack moves the cube to the first extension
        frames = hdu.header.integer("NFRAMES") or 0
        is_cube = is_image(hdu) and hdu.axes[2:] == (4,) and Planes(file, hdu, hdu.header).count == 4
        if is_cube and "DT0000" in hdu.header.values and 0 < frames <= MAX_BLOCK_FRAMES:
            times = np.array([hdu.header.number(f"DT{frame:04d}") for frame in range(frames)])
            return BlockLayout(file, [(hdu, plane) for plane in _STVID_PLANES], _rising(times, hdu))
    return None


def _rising(times: Vector, hdu: Hdu) -> Vector:
    """Return the frames' times, with those that are missing or out of order filled in from their neighbours."""
    numbers = np.arange(len(times))
    is_sound = np.isfinite(times) & ~(times <= np.fmax.accumulate(np.r_[-math.inf, times[:-1]]))
    if is_sound.sum() < 2:
        return numbers * hdu.header.number("EXPTIME", default=0.0) / len(times)
    even = np.polyval(np.polyfit(numbers[is_sound], times[is_sound], 1), numbers)
    return np.where(is_sound, times, even + np.interp(numbers, numbers[is_sound], (times - even)[is_sound]))
