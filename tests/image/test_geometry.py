import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from lfda_stream.image.geometry import Segment
from lfda_stream.image.strip import extract_strip

coordinates = st.floats(-500, 500)
points = st.builds(complex, coordinates, coordinates)


@given(points, points, st.floats(-30, 30), coordinates, coordinates)
def test_local_coordinates_are_the_inverse_of_a_point(start, end, bow, along, across):
    assume(abs(end - start) > 10)
    line = Segment(start, end, bow)
    assert line.local(line.point(along, across)) == pytest.approx(complex(along, across), abs=1e-6)


def test_an_arc_is_recovered_from_its_points():
    arc = Segment(10 + 20j, 410 + 320j, 12)
    fitted = Segment.through(arc.sampled(30), bowed=True)
    assert fitted.distance_to(arc.sampled(7)).max() < 0.01


def test_a_line_is_clipped_to_the_image():
    assert Segment(-50 + 10j, 500 + 10j).clipped((100, 200)) == Segment(10j, 199 + 10j)
    assert Segment(-50 - 10j, 500 - 10j).clipped((100, 200)) is None


def test_a_strip_holds_each_nearby_pixel_once():
    image = np.zeros((100, 200), np.float32)
    image[50, 60:140] = 3
    cells = {"reach_px": 15, "along_px": 4, "across_px": 1}
    strip = extract_strip(image, np.ones_like(image), 1, Segment(20 + 42j, 180 + 58j), **cells)
    assert strip.flux.sum() == pytest.approx(image.sum())
