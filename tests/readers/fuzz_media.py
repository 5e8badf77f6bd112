"""Mutate small pictures and videos, and read them: ``python -m tests.readers.fuzz_media 2000``.

Anything but frames or an `InputError` ends it with a traceback, and so does a file that takes a minute.
"""

import faulthandler
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from lfda_stream import InputError
from lfda_stream.readers.frames import read_frames
from lfda_stream.simulate import Video


def originals(folder):
    """The content of one file of each kind."""
    colour = np.random.default_rng(0).integers(256, size=(24, 40, 3), dtype=np.uint8)
    exif = Image.Exif()
    exif[274], exif[306], exif.get_ifd(0x8825)[2] = 6, "2024:03:01 20:30:00", (1.0, 2.0, 3.0)
    for name, options in {"a.jpg": {}, "b.jpg": {"progressive": True}, "c.png": {}, "d.tif": {}}.items():
        Image.fromarray(colour).save(folder / name, exif=exif, **options)
    Image.fromarray(colour).quantize(9).save(folder / "e.png")
    tifffile.imwrite(folder / "f.tif", colour.astype("u2"), compression="lzw")
    tifffile.imwrite(folder / "g.tif", colour[..., 0] / np.float32(9), compression="zlib", tile=(16, 16))
    for suffix in (".mp4", ".avi", ".mkv"):
        Video(shape=(32, 48), frame_count=6, stars=2).write(folder / f"video{suffix}")
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(min(len(data), 400) if rng.random() < 0.5 else len(data)))
        changes = [rng.bytes(1), rng.bytes(4), b"\xff\xff\xff\x7f", bytes(4), bytes([data[at] ^ 1 << rng.integers(8)])]
        change = changes[rng.integers(len(changes))]
        data[at : at + len(change) * (rng.random() < 0.9)] = change
    return bytes(data[: rng.integers(len(data))] if rng.random() < 0.15 else data)


def fuzz(count, seed=0):
    """Return how often each outcome came about."""
    outcomes, rng = Counter(), np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        files = list(originals(Path(folder)).items())
        for number in range(count):
            name, data = files[number % len(files)]
            (path := Path(folder, name)).write_bytes(mutated(data, rng))
            faulthandler.dump_traceback_later(60, exit=True)
            try:
                outcomes["read"] += bool(list(read_frames(path)))
            except InputError as error:
                assert name in str(error)
                outcomes[error.cause] += 1
        faulthandler.cancel_dump_traceback_later()
    return outcomes


if __name__ == "__main__":
    print(dict(fuzz(int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0)))
