"""The summary of a block of video frames, as RMS and stvid write it, and as video files are reduced to."""

from dataclasses import dataclass
from typing import Final, NamedTuple, Self

import numpy as np

from lfda_stream.core.arrays import Image, Vector

MAX_BLOCK_FRAMES: Final = 65_535  # a frame's number is kept in 16 bits, and this one means "none"
LAYERS: Final = {"mean": "float32", "scatter": "float32", "peak_frame": "uint16"}  # a block's planes, and their types


@dataclass(frozen=True, eq=False)
class VideoBlock:
    """What is kept of some seconds of video, beside each pixel's maximum, which is the frame's image.

    Attributes
    ----------
    mean, scatter : ndarray
        Each pixel's mean and standard deviation, in image units. They should leave out the
        brightest values, so that they show the sky without what moved across it.
    peak_frame : ndarray
        For each pixel, the number of the video frame in which it was brightest, from 0.
    frame_times_s : ndarray
        The time of each video frame from the block's start, in rising order. In an RMS file, frame n is at n / FPS.
    """

    mean: Image
    scatter: Image
    peak_frame: Image
    frame_times_s: Vector

    @classmethod
    def of(cls, mean: Image, scatter: Image, peak_frame: Image, frame_times_s: Vector) -> Self:
        """Return a block from planes of any real type. A frame number that is impossible becomes `MAX_BLOCK_FRAMES`."""
        is_possible = (peak_frame >= 0) & (peak_frame < len(frame_times_s))
        numbers = np.where(is_possible, np.nan_to_num(peak_frame), np.uint16(MAX_BLOCK_FRAMES)).astype(np.uint16)
        with np.errstate(over="ignore"):
            return cls(mean.astype(np.float32), scatter.astype(np.float32), numbers, frame_times_s)

    @property
    def interval_s(self) -> float:
        """The usual time from one video frame to the next; 0 if there is only one."""
        return float(np.median(np.diff(self.frame_times_s))) if len(self.frame_times_s) > 1 else 0.0

    @property
    def duration_s(self) -> float:
        """The time from the block's start to the end of its last video frame."""
        return float(self.frame_times_s[-1]) + self.interval_s


class Pixels(NamedTuple):
    """All the pixels of a frame: its image, and the rest of its block if it sums up video."""

    image: Image
    block: VideoBlock | None = None

    def array(self, name: str) -> Image:
        """Return the ``image``, or one of the block's `LAYERS`."""
        return self.image if name == "image" else getattr(self.block, name)

    @property
    def signal(self) -> Image:
        """The image that is searched: a block's maximum less its mean, in which nothing still is left."""
        if self.block is None:
            return self.image
        with np.errstate(invalid="ignore", over="ignore"):
            return self.image.astype(np.float32) - self.block.mean
