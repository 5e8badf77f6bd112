"""Text with very long runs of one character, or with numbers that overflow, in each of the readers.

Nothing is timed. The runs are so long that a reader whose work grows with their square would take hours.
"""

import pytest

from lfda_stream import InputError, Params
from lfda_stream.core.text import decode
from lfda_stream.instruments.sdss import Selection
from lfda_stream.readers.catalog_formats import read_columns
from lfda_stream.readers.ignored_pixels import check_ignored
from lfda_stream.readers.inputs import Inputs
from tests.commands import lfda
from tests.readers.files import TAN, read, write_image

LONG = 1_000_000
READERS = {
    "regions": lambda path: check_ignored(str(path)),
    "catalogue": lambda path: read_columns(path, {}),
    "parameters": Params.from_toml,
    "list": lambda path: Inputs([f"@{path}"], Selection()),
}


def test_a_run_of_carriage_returns():
    assert decode(b"a\r\r\nb" + b"\r" * LONG, "a.txt") == "a\nb" + "\n" * LONG


@pytest.mark.parametrize(
    ("reader", "form", "part", "repeats"),
    [
        ("regions", "circle(1,1,{}x)", "9", LONG),
        ("regions", "circle(1,1,{})", "9", 400),
        ("regions", "circle(1,1,{})", "1e400", 1),
        ("regions", "box(5,5,3,3,{})", "1e400", 1),
        ("regions", "ellipse(5,5,{},3,10)", "1e300", 1),
        ("regions", "ellipse(5,5,{},3,10)", "1e-320", 1),
        ("catalogue", "{}", "(", LONG),
        ("catalogue", "a{}b", " ", LONG),
        ("catalogue", "ra,dec\n1,2{}x", " ", LONG),
        ("catalogue", "ra,dec\n1,2:3{}x4.5.6", " ", LONG),
        ("catalogue", "ra,dec\n1,{}:1:1", "9", 400),
        ("catalogue", "ra,dec\n1,{}:1:1", "9", LONG),
        ("catalogue", "ra,dec\na,b,c{} 1.5 2.5", "9", LONG),
        ("catalogue", "|a|b|\n|d|d|\n{}|", "9", LONG),
        ("catalogue", "<VOTABLE>{}", "<STREAM", LONG),
        ("parameters", "[dim]\nmin_flux = {}", "9", LONG),
        ("parameters", "[dim]\nmin_flux = {}", "[\n", 5000),
        ("parameters", "{}a = 1", "a.", LONG),
        ("list", "{}", "[", LONG),
    ],
)
def test_the_error_is_short_and_names_the_file(tmp_path, reader, form, part, repeats):
    path = tmp_path / "extreme.txt"
    path.write_text(form.format(part * repeats))
    with pytest.raises(InputError, match=r"extreme\.txt") as caught:
        READERS[reader](path)
    assert len(str(caught.value)) < 1000


@pytest.mark.parametrize("text", ["ra,dec,mag\n150,-0.5,{0}\n150,-0.5,-{0}", "x,y,radius\n5,5,{0}\n{0},5,5"])
@pytest.mark.parametrize("number", ["1e300", "1e400"])
def test_an_object_of_absurd_size_does_not_mask_the_frame(tmp_path, text, number):
    (tmp_path / "a.csv").write_text(text.format(number))
    [frame] = read(write_image(tmp_path / "a.fits", **TAN), catalog=tmp_path / "a.csv")
    assert 0 < (frame.mask > 0).mean() < 0.5


@pytest.mark.parametrize("option", ["--hdu", "--run", "--flags"])
def test_an_option_with_thousands_of_digits(tmp_path, option):
    image = write_image(tmp_path / "a.fits")
    result = lfda("ingest", image, "-o", tmp_path / "store", option, "9" * 5000, status=None)
    assert result.exit_code
    assert option in result.output
    assert len(result.output) < 1000
