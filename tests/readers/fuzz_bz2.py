"""Set the bz2 decoder against libbz2 on seeded mutations, with bounds checks on.

python tests/readers/fuzz_bz2.py 100000
"""

import bz2
import contextlib
import io
import os
import sys
import tempfile

import numpy as np


def samples(rng):
    yield b""
    yield b"a"
    yield b"abcd" * 3000
    yield bytes(20_000) + b"x" * 4 + b"y" * 259
    yield rng.bytes(3000)
    yield rng.geometric(0.02, 6000).astype(np.uint8).tobytes()
    yield (rng.normal(size=2500).astype(">f4").view(">u4") & 0xFFFFC000).astype(">u4").tobytes()
    yield np.repeat(rng.integers(4, size=600), rng.geometric(0.2, 600)).astype(np.uint8).tobytes()


def mutated(packed, rng):
    """Half of the changes fall among the first bytes, where the counts and the tables are."""
    data = bytearray(packed)
    for _ in range(rng.geometric(0.6)):
        at, size = int(rng.integers(min(len(data), rng.choice([120, 10**9])) + 1)), int(rng.geometric(0.3))
        kind = rng.choice(["flip", "set", "fill", "drop", "add", "cut"], p=[0.5, 0.15, 0.1, 0.1, 0.1, 0.05])
        if kind == "flip" and at < len(data):
            data[at] ^= 1 << rng.integers(8)
        elif kind in ("set", "add"):
            data[at : at + (size if kind == "set" else 0)] = rng.bytes(size)
        elif kind == "fill":
            data[at : at + 8 * size] = bytes([rng.choice([0, 255])]) * 8 * size
        else:
            del data[at : at + size if kind == "drop" else None]
    return bytes(data)


def outcome(stream):
    try:
        return stream.read()
    except (OSError, EOFError) as error:
        return type(error), str(error)


def fuzz(count):
    from lfda_stream.readers.bz2_stream import BlockRejected, Bz2Stream, blocks

    rng = np.random.default_rng(0)
    packed = [bz2.compress(sample, 1) for sample in samples(rng)]
    packed.append(packed[2] + packed[0] + packed[5])
    accepted = 0
    for number in range(count):
        data = mutated(packed[number % len(packed)], rng)
        assert outcome(Bz2Stream(io.BytesIO(data))) == outcome(bz2.BZ2File(io.BytesIO(data))), number
        with contextlib.suppress(BlockRejected):
            accepted += b"".join(map(bytes, blocks(io.BytesIO(data)))) == bz2.decompress(data)
    print(f"{count} mutations gave what libbz2 gives; {accepted} of them were still sound, and needed no help")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:  # apart from the unchecked kernels
        os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=cache)
        fuzz(int(sys.argv[1]))
