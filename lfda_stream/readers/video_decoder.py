"""The program that decodes the video on its standard input, and writes grey frames to its standard output.

`video` runs it as a process of its own. FFmpeg conceals damage, and tells of it only on standard error, which a process
cannot read for one library alone. A decoder that crashes then also costs only one file.

The output is a `HEADER`, and then for each frame its `TIME` and its pixels.
"""

import contextlib
import struct
import sys

HEADER = struct.Struct("=dddd")  # height and width, px; the stated number of frames; frames a second
TIME = struct.Struct("=d")  # seconds from the start of the video
_MAX_MEMORY_BYTES = 4 * 2**30  # FFmpeg decodes a frame to learn its size, before we can refuse it
_LUMINANCE_FIRST = (b"I420", b"Y42B", b"444P", b"NV12")  # 8-bit pixel formats whose first plane is the luminance
_RETRIES = 16  # after a frame that fails: if a later one does not, that was not the end


def main() -> None:
    """Decode the video, or exit with the reason why not."""
    import resource

    import cv2

    with contextlib.suppress(ValueError, OSError):  # a lower limit is set already
        resource.setrlimit(resource.RLIMIT_DATA, (_MAX_MEMORY_BYTES, _MAX_MEMORY_BYTES))
    cv2.setNumThreads(1)
    # FFmpeg never sees the file's name, in which it would heed protocols, patterns and the extension.
    video = cv2.VideoCapture("/dev/stdin", cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, 1])
    if not video.isOpened():
        sys.exit("no video that can be decoded")
    output = sys.stdout.buffer
    facts = cv2.CAP_PROP_FRAME_HEIGHT, cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_COUNT, cv2.CAP_PROP_FPS
    height, width, count, rate = map(video.get, facts)
    output.write(HEADER.pack(height, width, count, rate))
    output.flush()
    if int(video.get(cv2.CAP_PROP_CODEC_PIXEL_FORMAT)).to_bytes(4, "little", signed=True) in _LUMINANCE_FIRST:
        video.set(cv2.CAP_PROP_CONVERT_RGB, 0)  # which then gives that plane alone, in a sixth less time
    pixels = None
    while video.grab():
        is_decoded, pixels = video.retrieve(pixels)
        if not is_decoded or pixels.shape[:2] != (height, width):
            sys.exit("a frame is not of the stated size")
        output.write(TIME.pack(video.get(cv2.CAP_PROP_POS_MSEC) / 1000))
        output.write((pixels if pixels.ndim == 2 else cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY)).data)
    if any(video.grab() for _ in range(_RETRIES)):
        sys.exit("a frame cannot be decoded")


if __name__ == "__main__":
    main()
