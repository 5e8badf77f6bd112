"""Video files (MP4, MOV, AVI and MKV), read as blocks of 256 frames in constant memory."""

import contextlib
import fcntl
import math
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from lfda_stream.core.arrays import Image8
from lfda_stream.core.errors import InputError, displayed
from lfda_stream.core.formats import SIGNATURE_BYTES
from lfda_stream.core.text import unreadable
from lfda_stream.core.video_block import VideoBlock
from lfda_stream.readers import video_decoder
from lfda_stream.readers.video_containers import container_of, outline_of
from lfda_stream.readers.video_summary import blocks_of

MAX_VIDEO_PIXELS = 4096 * 4096  # in one frame; reading and searching take about 150 bytes for each
_MISSING_FRAMES = 0.5  # an AVI file that ends earlier than it states, by the time of so many frames, has lost some
_REPAIR = "Get a new copy, or save what is left with `ffmpeg -i VIDEO -c:v ffv1 repaired.mkv`."


def creation_mjd(path: Path, content: Path | None = None) -> float:
    """Return the UTC MJD at which a video's container says that it was created, or NaN if it does not say.

    Most cameras give the start of the recording, to a second. A program that converts a video may give its own time.
    """
    with _opened(path, content) as (file, container):
        return outline_of(file, container).created_mjd


def read_blocks(path: Path, content: Path | None = None) -> Iterator[tuple[Image8, VideoBlock, float]]:
    """Yield the maximum, the summary and the start of each block of a video, in seconds from its first frame.

    Colour becomes luminance, in 8 bits. A file that is cut or corrupt raises `InputError`, after the blocks of the
    frames before the damage. `content` is a copy of the file, to be read in its place.
    """
    return blocks_of(_timed_frames(path, content))


def _timed_frames(path: Path, content: Path | None) -> Iterator[tuple[float, Image8]]:
    """Yield the time of each frame of a video, in seconds from the first, and its grey pixels."""
    with _opened(path, content) as (file, container), _Decoder(path, file, container) as decoder:
        height, width, stated_frames, rate = decoder.header()
        if height * width > MAX_VIDEO_PIXELS:
            claim = f"has frames of {width:.0f} x {height:.0f} px, and the limit is {MAX_VIDEO_PIXELS:,} pixels"
            raise InputError(f"{path} {claim}. Crop it, or scale it down.", "too large")
        clock = _Clock(1 / rate if 0 < rate < math.inf else math.nan)
        while frame := decoder.frame(int(height), int(width)):
            if math.isnan(time_s := clock.time_of(frame[0])):
                raise decoder.damage("its frames have no times")
            yield time_s, frame[1]
        if not decoder.frames:
            raise decoder.damage("it has no frames")
        # Only AVI both states its frames exactly and lets FFmpeg skip lost ones in silence.
        if container == "avi" and clock.last_stamp_s < (stated_frames - 1 - _MISSING_FRAMES) * clock.interval_s:
            raise decoder.damage(f"it should have {stated_frames:.0f} frames")


@contextlib.contextmanager
def _opened(path: Path, content: Path | None) -> Iterator[tuple[BinaryIO, str]]:
    """Open a video, and give the file and its container. Refuse any other file, and one that is cut short."""
    try:
        file = (content or path).open("rb", buffering=0)
    except OSError as error:
        raise unreadable(path, error) from error
    with file:
        if not (container := container_of(file.read(SIGNATURE_BYTES))):
            raise InputError(f"{path} is not an MP4, MOV, AVI or MKV video. Convert it to one of those.", "not a video")
        size, stated = os.fstat(file.fileno()).st_size, outline_of(file, container).stated_bytes
        if size < stated:
            raise InputError(f"{path} is truncated: it has {size:,} of {stated:,} bytes. {_REPAIR}", "truncated")
        file.seek(0)
        yield file, container


class _Clock:
    """Turns the time stamps of a video's frames into times that start at 0 and always rise."""

    def __init__(self, interval_s: float) -> None:
        self.interval_s = interval_s
        self.last_s = self.last_stamp_s = math.nan

    def time_of(self, stamp_s: float) -> float:
        """Return the next frame's time. One whose stamp is absent or does not rise follows at the usual rate."""
        if math.isnan(self.last_s):
            self.last_s, self.last_stamp_s = 0.0, stamp_s
            return 0.0
        step_s = stamp_s - self.last_stamp_s if stamp_s > self.last_stamp_s else self.interval_s
        self.last_s += step_s
        self.last_stamp_s += step_s
        return self.last_s


class _Decoder:
    """The process that decodes one open video, as a context that ends it."""

    def __init__(self, path: Path, file: BinaryIO, container: str) -> None:
        self.path, self.frames = path, 0
        self.log = tempfile.TemporaryFile()  # noqa: SIM115
        settings = {name: value for name, value in os.environ.items() if not name.startswith("OPENCV_")} | {
            # With one container allowed, no content can pass for a playlist or a list of files.
            "OPENCV_FFMPEG_CAPTURE_OPTIONS": f"format_whitelist;{container}|protocol_whitelist;file",
            "OPENCV_FFMPEG_READ_ATTEMPTS": str(2**30),  # or a long stretch of sound would end the video
            "OPENCV_LOG_LEVEL": "SILENT",
            "OPENBLAS_NUM_THREADS": "1",
        }
        command = [sys.executable, "-P", "-W", "ignore", video_decoder.__file__]
        self.process = subprocess.Popen(command, stdin=file, stdout=subprocess.PIPE, stderr=self.log, env=settings)
        self.output: IO[bytes] = self.process.stdout  # type: ignore[assignment]
        with contextlib.suppress(OSError, AttributeError):  # on Linux, a larger pipe saves switching between the two
            fcntl.fcntl(self.output, fcntl.F_SETPIPE_SZ, 2**20)

    def __enter__(self) -> "_Decoder":
        return self

    def __exit__(self, *error: Any) -> None:
        with self.log, self.process:
            self.process.kill()

    def header(self) -> tuple[float, ...]:
        """Return the values of `video_decoder.HEADER`."""
        if not (data := self._read(video_decoder.HEADER.size)):
            raise self.damage("it has no frames")
        return video_decoder.HEADER.unpack(data)

    def frame(self, height: int, width: int) -> tuple[float, Image8] | None:
        """Return the next frame's time stamp and pixels, or None after the last."""
        if not (data := self._read(video_decoder.TIME.size + height * width)):
            return None
        self.frames += 1
        pixels = np.frombuffer(data, np.uint8, offset=video_decoder.TIME.size)
        return video_decoder.TIME.unpack_from(data)[0], pixels.reshape(height, width)

    def damage(self, reason: str) -> InputError:
        """Return the error for a video that cannot be read further."""
        where = f" after {self.frames:,} frames" if self.frames else ""
        return InputError(f"{self.path} is corrupt{where}: {reason}. {_REPAIR}", "corrupt video")

    def _read(self, count: int) -> bytes:
        """Return the next `count` bytes, or none at the end. Raise as soon as the decoder has reported damage."""
        data = self.output.read(count)
        status = self.process.wait() if len(data) < count else 0
        if complaint := os.pread(self.log.fileno(), 300, 0).decode(errors="replace").strip():
            raise self.damage(displayed(re.sub(r"\[.*? @ \w+\] ", "", complaint.splitlines()[0]).rstrip(". ")))
        if status:
            raise self.damage(f"the decoder ended with status {status}")
        return data if len(data) == count else b""
