import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lfda_stream.image.geometry import tiles
from lfda_stream.search import radon


@given(height=st.integers(40, 300), start=st.integers(0, 299), end=st.integers(0, 299))
def test_strongest_peak_lies_on_the_line_with_its_matched_snr(height, start, end):
    end = int(np.clip(end, start - height + 1, start + height - 1))
    y = np.arange(height)
    offsets = np.arange(300) - np.interp(y, [0, height - 1], [start, end])[:, None]
    rows = np.rint(3 * radon.UNIT * np.exp(-(offsets**2) / 8)).astype(np.int16)
    peaks = radon.steep_lines(rows, threshold=5, shortest=32)
    snr, x1, y1, x2, y2 = peaks[np.argmax(peaks[:, 0])]
    assert np.abs(np.interp([y1, y2], [0, height - 1], [start, end]) - [x1, x2]).max() < 2
    assert 0.65 < snr / (3 * np.sqrt(height)) <= 1.02


def test_the_largest_sum_does_not_overflow():
    rows = np.full((radon.MAX_ROWS, 40), radon.LIMIT, np.int16)
    assert radon.whole_lines(rows)[0].max() >= radon.LIMIT / radon.UNIT * np.sqrt(radon.MAX_ROWS)


@given(shape=st.tuples(st.integers(1, 900), st.integers(1, 900)))
def test_tiles_hold_every_square_as_small_as_their_overlap(shape):
    covered = np.zeros(shape, bool)
    for rows, columns in tiles(shape, side=200, overlap=20):
        assert rows.stop - rows.start <= 200 >= columns.stop - columns.start
        covered[
            tuple(
                slice(cut.start, cut.stop - 19 * (cut.stop < n)) for cut, n in zip((rows, columns), shape, strict=True)
            )
        ] = True
    assert covered.all()
