import bz2
import io
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfda_stream import InputError
from lfda_stream.readers.bz2_stream import Bz2Stream, blocks
from lfda_stream.readers.frames import read_frames
from lfda_stream.simulate import Sky, write_frame
from tests.commands import flip_a_bit, run

RNG = np.random.default_rng(0)
SKEWED = RNG.geometric(0.05, 1_000_000).astype(np.uint8).tobytes()


def unaided(packed):
    """Without libbz2 to fall back on."""
    return b"".join(map(bytes, blocks(io.BytesIO(packed))))


@pytest.mark.parametrize("level", range(1, 10))
def test_every_level(level):
    assert unaided(bz2.compress(SKEWED, level)) == SKEWED


@pytest.mark.parametrize(
    "data",
    [b"", b"a", b"aaaa", bytes(50_000_000), b"ab" * 100_000, bytes(range(256)) * 1024, RNG.bytes(5_500_000)],
    ids=["empty", "one byte", "a run of four", "the longest runs", "periodic", "a long period", "beyond one window"],
)
def test_odd_content(data):
    assert unaided(bz2.compress(data)) == data


@given(st.lists(st.lists(st.tuples(st.binary(max_size=5), st.integers(0, 600)), max_size=6), min_size=1, max_size=4))
def test_joined_streams_of_runs_and_repeats(streams):
    parts = [b"".join(piece * times for piece, times in stream) for stream in streams]
    assert unaided(b"".join(map(bz2.compress, parts))) == b"".join(parts)


@given(st.lists(st.tuples(st.integers(0, 310_000), st.integers(0, 150_000)), max_size=4), st.booleans())
def test_it_seeks_and_reads_as_the_library_does(steps, with_junk):
    packed = bz2.compress(SKEWED[:300_000], 1) + (b"junk" if with_junk else b"")
    ours, theirs = Bz2Stream(io.BytesIO(packed)), bz2.BZ2File(io.BytesIO(packed))
    for place, size in steps:
        assert (ours.seek(place), ours.read(size), ours.tell()) == (
            theirs.seek(place),
            theirs.read(size),
            theirs.tell(),
        )


def test_a_last_stream_that_ends_badly_gives_nothing_as_in_the_library():
    packed = bz2.compress(b"first") + bz2.compress(b"second")[:-3] + b"bad"
    assert Bz2Stream(io.BytesIO(packed)).read() == bz2.decompress(packed) == b"first"


def test_mutations_with_bounds_checks_on(request):
    done = run([sys.executable, request.path.with_name("fuzz_bz2.py"), 3000])
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("3000 mutations gave what libbz2 gives")


def test_a_large_frame_and_its_damage(tmp_path):
    image = Sky((700, 700), seed=1).image
    path = write_frame(tmp_path, image)
    packed = path.read_bytes()
    assert len(packed) > 2**20
    assert (next(read_frames(path)).image == image).all()
    flip_a_bit(path, 0.7)
    with pytest.raises(InputError, match="corrupt bz2 stream"):
        next(read_frames(path))
    path.write_bytes(packed[:-5000])
    with pytest.raises(InputError, match="in the middle of its bz2 stream"):
        next(read_frames(path))


def test_real_frames(real_data):
    for path in sorted((real_data / "sdss").glob("*.bz2"))[::20]:
        assert unaided(path.read_bytes()) == bz2.decompress(path.read_bytes())
