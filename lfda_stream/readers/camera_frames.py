"""The frames of pictures and of video files."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from lfda_stream.core import formats
from lfda_stream.core.frame import SECONDS_PER_DAY, Frame, FrameInfo
from lfda_stream.core.params import MaskParams
from lfda_stream.core.video_block import Pixels
from lfda_stream.instruments.clocks import UNKNOWN_ZONE, ClockTime, time_in_name
from lfda_stream.instruments.exif import picture_facts
from lfda_stream.readers.frame_masks import Masker, ReadOptions
from lfda_stream.readers.pictures import read_pictures

_CONTAINER_TIME = "its time is that at which the file says it was made, which may not be the start of the recording"


def picture_frames(
    path: Path, content: Path | None, kind: str, options: ReadOptions, params: MaskParams
) -> Iterator[Frame]:
    """Yield the frame of a picture. Each page of a TIFF is one `plane`, and only the first has a time."""
    for page, picture in enumerate(read_pictures(path, kind, content)):
        facts = picture_facts(picture.tags, "" if page else path.name)
        info = replace(_describe(path, picture.grey.shape, page), header=facts.header.cards)
        # A picture that does not state its exposure still has a time.
        info = _timed(info, facts.time, 0.0 if math.isnan(facts.exposure_s) else facts.exposure_s, options)
        yield Masker(info, options, params).frame(Pixels(picture.grey), picture.transparent)


def video_frames(path: Path, content: Path | None, options: ReadOptions, params: MaskParams) -> Iterator[Frame]:
    """Yield a frame for each block of a video, as one `plane`. Its time comes from its name, or its container."""
    from lfda_stream.readers import video

    created = ClockTime(video.creation_mjd(path, content), 0.0)
    named = time_in_name(path.name).with_zone_from(created.mjd)
    time = named if math.isfinite(named.mjd) else created
    warnings = [_CONTAINER_TIME] if time is created and math.isfinite(created.mjd) else []
    for number, (maximum, block, start_s) in enumerate(video.read_blocks(path, content)):
        info = replace(_describe(path, maximum.shape, number), start_in_file_s=start_s).warned(*warnings)
        info = _timed(info, time._replace(mjd=time.mjd + start_s / SECONDS_PER_DAY), block.duration_s, options)
        yield Masker(info, options, params).frame(Pixels(maximum, block))


def camera_pixels(path: Path, kind: str, info: FrameInfo) -> Iterator[Pixels]:
    """Yield only the pixels of one frame of a picture or a video, if the file still has that `plane`."""
    if kind == formats.VIDEO:
        from lfda_stream.readers import video

        every = (Pixels(maximum, block) for maximum, block, _ in video.read_blocks(path))
    else:
        every = (Pixels(picture.grey) for picture in read_pictures(path, kind))
    return itertools.islice(every, info.plane, info.plane + 1)


def _describe(path: Path, shape: tuple[int, ...], plane: int) -> FrameInfo:
    height, width = shape
    return FrameInfo(
        source=path.name, path=str(path.absolute()), plane=plane, height=height, width=width, top_down=True
    )


def _timed(info: FrameInfo, start: ClockTime, exposure_s: float, options: ReadOptions) -> FrameInfo:
    """Return the metadata with its times, or with a warning if the time zone is unknown."""
    utc = start.utc(options.utc_offset)
    info = replace(info, mjd_start=utc, mjd_end=utc + exposure_s / SECONDS_PER_DAY, mjd_local=start.mjd)
    return info.warned(UNKNOWN_ZONE) if math.isfinite(start.mjd) and math.isnan(utc) else info
