"""Simulated video from a meteor camera: stars, meteors, satellites, aircraft, cloud and flicker."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from lfda_stream.core.arrays import FWHM_PER_SIGMA, Image, Image8
from lfda_stream.core.errors import InputError
from lfda_stream.image.geometry import Point, near_point

_CODECS = {".mp4": "mp4v", ".mov": "mp4v", ".avi": "MJPG", ".mkv": "FFV1"}  # all in OpenCV's wheels; FFV1 is lossless
_FULL_SCALE = 255
_CLOUD_SCALES_PX = (64, 32, 16)  # the sizes of a cloud's features, each half as strong as the one before
_HALO_WIDTHS, _HALO_FRACTION = 4.0, 0.005  # a lens spreads a halo so many times as wide, at this fraction of the peak
_FLASH_S = 0.08  # how long an aircraft's strobe is lit


@dataclass(frozen=True)
class MovingObject:
    """A point of light that goes steadily from `start` at `start_s` to `end` at `end_s`, and is dark at other times.

    `peak` is the brightness that it gives a pixel on its path, in grey levels. A fireball's may be far above 255.
    """

    start: Point
    end: Point
    start_s: float
    end_s: float
    peak: float = 60.0
    flash_period_s: float = 0.0  # if not 0, it is lit only for a moment in each such period


@dataclass(frozen=True, kw_only=True)
class Video:
    """A video of the night sky, in 8-bit grey. Frame n is exposed for a whole interval, centred on n / `fps`."""

    shape: tuple[int, int] = (240, 320)  # (rows, columns)
    frame_count: int = 256
    fps: float = 25.0
    objects: tuple[MovingObject, ...] = ()
    sky: float = 40.0  # grey levels
    noise: float = 4.0  # grey levels
    fwhm_px: float = 2.5
    stars: int = 40
    star_drift_px_s: Point = (0.0, 0.0)
    cloud: float = 0.0  # the brightness of its thick parts, grey levels
    wind_px_s: Point = (4.0, 1.0)
    contrail: tuple[Point, Point] | None = None  # its ends at the start; it drifts with the wind
    flicker: float = 0.0  # the fraction by which the whole picture's brightness changes from frame to frame
    seed: int = 0

    def frames(self) -> Iterator[tuple[float, Image8]]:
        """Yield the time and the pixels of each frame."""
        rng = np.random.default_rng(self.seed)
        stars, clouds = self._stars(rng), self._clouds(rng)
        for number in range(self.frame_count):
            time_s = number / self.fps
            image = self.sky + _drifted(stars, self.star_drift_px_s, time_s) + _drifted(clouds, self.wind_px_s, time_s)
            for each in self.objects:
                self._draw(image, each, time_s)
            image *= 1 + self.flicker * rng.normal()
            image += self.noise * rng.standard_normal(self.shape, np.float32)
            yield time_s, np.rint(image.clip(0, _FULL_SCALE)).astype(np.uint8)

    def write(self, path: Path) -> Path:
        """Write the video as MP4, MOV, AVI or MKV, according to the suffix of `path`, which is returned."""
        codec = cv2.VideoWriter.fourcc(*_CODECS.get(path.suffix.lower(), "mp4v"))
        writer = cv2.VideoWriter(str(path.absolute()), cv2.CAP_FFMPEG, codec, self.fps, self.shape[::-1])
        if not writer.isOpened():
            raise InputError(f"{path} cannot be written. Give a name that ends in .mp4, in a folder that exists.")
        for _, frame in self.frames():
            writer.write(cv2.cvtColor(frame, cv2.COLOR_GRAY2BGR))
        writer.release()
        return path

    def _stars(self, rng: np.random.Generator) -> Image:
        image = np.zeros(self.shape, np.float32)
        for x, y in rng.uniform(0, self.shape[::-1], (self.stars, 2)):
            _add_gaussian(image, complex(x, y), 3 * self.noise * (1 + rng.pareto(1.0)), self.fwhm_px)
        return image

    def _clouds(self, rng: np.random.Generator) -> Image:
        """Return the light of the clouds and the contrail at the start."""
        field = np.zeros(self.shape, np.float32)
        for scale_px in _CLOUD_SCALES_PX if self.cloud else ():
            cells = rng.standard_normal([size // scale_px + 2 for size in self.shape], np.float32)
            field += scale_px / _CLOUD_SCALES_PX[0] * cv2.resize(cells, self.shape[::-1], interpolation=cv2.INTER_CUBIC)
        image = self.cloud * np.tanh(field.clip(0))
        if self.contrail:
            start, end = ((round(x), round(y)) for x, y in self.contrail)
            line = cv2.line(np.zeros_like(image), start, end, (15 * self.noise,), 3)
            image += cv2.GaussianBlur(line, (0, 0), self.fwhm_px)
        return image

    def _draw(self, image: Image, mover: MovingObject, time_s: float) -> None:
        """Add the streak that an object leaves during the exposure of one frame."""
        velocity = (complex(*mover.end) - complex(*mover.start)) / (mover.end_s - mover.start_s)
        step_px = abs(velocity) / self.fps
        count = math.ceil(2 * step_px) + 1
        peak = mover.peak * math.hypot(1, step_px / self.fwhm_px) / count
        for since_s in time_s - mover.start_s + ((np.arange(count) + 0.5) / count - 0.5) / self.fps:
            is_lit = not mover.flash_period_s or since_s % mover.flash_period_s < _FLASH_S
            if is_lit and 0 <= since_s <= mover.end_s - mover.start_s:
                position = complex(*mover.start) + velocity * since_s
                _add_gaussian(image, position, peak, self.fwhm_px)
                _add_gaussian(image, position, peak * _HALO_FRACTION, self.fwhm_px * _HALO_WIDTHS)


def _add_gaussian(image: Image, centre: complex, peak: float, fwhm_px: float) -> None:
    view, dx, dy = near_point(image, (centre.real, centre.imag), 2 * fwhm_px)
    view += peak * np.exp(-0.5 * (dx**2 + dy**2) * (FWHM_PER_SIGMA / fwhm_px) ** 2)


def _drifted(image: Image, velocity_px_s: Point, time_s: float) -> Image:
    """Return an image as it has drifted by some time. What comes in at the edges is its mirror image."""
    if not any(velocity_px_s) or not image.any():
        return image
    shift = np.array([[1, 0, velocity_px_s[0] * time_s], [0, 1, velocity_px_s[1] * time_s]])
    return cv2.warpAffine(image, shift, image.shape[::-1], borderMode=cv2.BORDER_REFLECT)
