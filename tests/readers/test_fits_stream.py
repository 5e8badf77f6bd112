import bz2
import gzip
import io
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from lfda_stream.core.errors import InputError
from lfda_stream.core.formats import is_fits_name
from lfda_stream.readers import fits_stream as fits_reader
from tests.readers.files import SHAPE, TAN, image_cards, noise, raw_header, read, write_hdus, write_image


@pytest.mark.parametrize("name", ["a.fits", "A.FIT", "a.Fts.GZ", "a.fits.bz2", "a.fits.fz", "a.fz"])
def test_fits_names(name):
    assert is_fits_name(name)
    assert not is_fits_name(name + ".txt")


@pytest.mark.parametrize("pack", [bz2.compress, gzip.compress])
def test_compression_is_known_by_content(tmp_path, pack):
    path = write_image(tmp_path / "odd [1] name.fits")
    path.write_bytes(pack(path.read_bytes()))
    [frame] = read(path)
    assert frame.image.tobytes() == noise().tobytes()


def cut(data):
    return data[: len(data) // 2]


def scrambled(data):
    return data[:900] + bytes(50) + data[950:]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: b"", "empty file"),
        (lambda data: b"<!DOCTYPE html><title>404</title>", "HTML page"),
        (lambda data: bz2.compress(b"<html>Forbidden</html>"), "HTML page"),
        (lambda data: b"%PDF" + data, "not FITS"),
        (lambda data: b"\x89PNG" + data, "damaged picture"),
        (cut, "truncated"),
        (lambda data: data[:300], "truncated"),
        (lambda data: cut(bz2.compress(data)), "truncated"),
        (lambda data: gzip.compress(data)[:-4], "truncated"),
        (lambda data: scrambled(bz2.compress(data)), "corrupt bz2"),
        (lambda data: scrambled(gzip.compress(data)), "corrupt gzip"),
        (lambda data: data.replace(b"-32", b"-33", 1), "damaged FITS"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, spoil, cause):
    path = write_image(tmp_path / "bad.fits")
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(InputError, match=r"bad\.fits") as error:
        read(path)
    assert error.value.cause == cause


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read(tmp_path / "gone.fits")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: raw_header(*image_cards(100_000, 100_000)), "too large"),
        (lambda: raw_header(*image_cards(30_000, 30_000)), "truncated"),
        (lambda: gzip.compress(raw_header(*image_cards(30_000, 30_000))), "truncated"),
        (lambda: bz2.compress(raw_header(*image_cards(9, 9))) + 1000 * bz2.compress(bytes(10**7)), "unpacks beyond"),
        (lambda: gzip.compress(b"SIMPLE  = T") + 1000 * gzip.compress(b" " * 10**7), "damaged FITS"),
    ],
)
def test_false_sizes_are_refused_in_little_memory(tmp_path, content, cause):
    path = tmp_path / "huge.fits"
    path.write_bytes(content())
    tracemalloc.start()
    with pytest.raises(InputError) as error:
        read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error.value.cause.startswith(cause)
    assert peak < 20e6


def test_malformed_cards_and_missing_padding_lose_nothing(tmp_path):
    cards = ("OBJECT  = 'M 31", "NOTE    = \xb0\x00 / x", "exptime = 3,0D1", "FILTER  = 'it''s' / a / b", "= = =")
    path = tmp_path / "camera.fit"
    path.write_bytes(raw_header(*image_cards(80, 60), *cards, "MJD-OBS ='59000.5'") + noise().astype(">f4").tobytes())
    [frame] = read(path)
    assert np.array_equal(frame.image, noise())
    assert frame.info.band == "it's"
    assert (frame.info.mjd_end - 59000.5) * 86400 == pytest.approx(30)
    assert frame.info.header.isascii()


def test_trailing_bytes_get_a_warning(tmp_path):
    path = write_image(tmp_path / "a.fits")
    path.write_bytes(path.read_bytes() + b"written by a camera")
    assert "not FITS" in read(path)[0].info.warnings


def test_a_compressed_mosaic_beyond_the_memory_budget_is_unpacked_again(tmp_path, monkeypatch):
    monkeypatch.setattr(fits_reader, "MAX_CACHED_BYTES", 20_000)
    weights = [np.where(np.arange(80) == n, 0, np.ones(SHAPE)) for n in range(4)]
    hdus = [fits.ImageHDU(noise(seed=n), name="SCI") for n in range(4)] + [
        fits.ImageHDU(w, name="WHT") for w in weights
    ]
    path = write_hdus(tmp_path / "mosaic.fits.gz", *hdus)
    frames = read(path)
    assert [frame.image.tobytes() for frame in frames] == [noise(seed=n).tobytes() for n in range(4)]
    assert [np.flatnonzero(frame.mask[0] & 4).tolist() for frame in frames] == [[0], [1], [2], [3]]


@pytest.mark.parametrize("key", ["TFIELDS", "ZTILE1", "ZNAXIS2", "THEAP"])
def test_impossible_tiles_are_refused_before_they_are_unpacked(tmp_path, key):
    path = write_hdus(tmp_path / "a.fits.fz", fits.CompImageHDU(noise(), fits.Header({"OBJECT": "M 31"})))
    content = path.read_bytes()
    at = content.index(b"OBJECT  =" if key == "THEAP" else f"{key:8}=".encode())
    path.write_bytes(
        content[:at] + f"{key:8}= {0 if key == 'ZTILE1' else 99999}".ljust(80).encode() + content[at + 80 :]
    )
    with pytest.raises(InputError, match="tiles do not unpack"):
        read(path)


@pytest.fixture(scope="module")
def sound_files():
    cards = TAN | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-6}
    cards |= {"DATE-OBS": "2020-01-02T03:04:05", "EXPTIME": 5.0, "TIMESYS": "TAI", "DATASEC": "[2:20,1:16]"}
    header, counts = fits.Header(cards), noise((16, 20)).astype(np.uint16)
    sdss = fits.Header(TAN | {"RUN": 94, "CAMCOL": 1, "FILTER": "r", "TAI": 4.4e9, "C_OBS": 26322, "FRAME": 12})
    cube = fits.Header(TAN | {"CTYPE3": "TIME", "CDELT3": 2.0, "CRVAL3": 0.0, "MJDREF": 59000.0, "BLANK": 100})
    table = fits.BinTableHDU.from_columns([fits.Column("FIELD", "J", array=[12])])
    layouts = [
        [fits.PrimaryHDU(counts, header), fits.ImageHDU(counts // 105, name="DQ")],
        [fits.PrimaryHDU(noise((16, 20)), sdss), table],
        [fits.PrimaryHDU(noise((2, 16, 20)).astype(np.int16), cube)],
        *(
            [fits.PrimaryHDU(), fits.CompImageHDU(counts, header, compression_type=codec)]
            for codec in ("RICE_1", "GZIP_2", "HCOMPRESS_1")
        ),
    ]
    files = [io.BytesIO() for _ in layouts]
    for file, hdus in zip(files, layouts, strict=True):
        fits.HDUList(hdus).writeto(file)
    return [file.getvalue() for file in files]


ODD_VALUES = [
    "0",
    "-1",
    "1",
    "3",
    "7",
    "999",
    "2147483648",
    "1E308",
    "1E-320",
    "NaN",
    "''",
    "'x",
    "T",
    "9" * 30,
    "-0.5",
]


@settings(max_examples=300)
@given(data=st.data())
def test_damage_gives_a_frame_or_a_clear_error(tmp_path_factory, sound_files, data):
    content = bytearray(data.draw(st.sampled_from(sound_files)))
    cards = [at for at in range(0, len(content), 80) if content[at + 8 : at + 10] == b"= "]
    for at, value in data.draw(st.lists(st.tuples(st.sampled_from(cards), st.sampled_from(ODD_VALUES)), max_size=3)):
        content[at + 10 : at + 80] = value.rjust(20).ljust(70).encode()
    for at, byte in data.draw(st.lists(st.tuples(st.integers(0, len(content) - 1), st.integers(0, 255)), max_size=5)):
        content[at] = byte
    packed = data.draw(st.sampled_from([bytes, bz2.compress, gzip.compress]))(content)
    path = tmp_path_factory.getbasetemp() / "damaged.fits"
    path.write_bytes(packed[: data.draw(st.none() | st.none() | st.integers(0, len(packed)))])
    try:
        frames = read(path)
    except InputError as error:
        assert "damaged.fits" in str(error)
    else:
        assert all(frame.image.shape == frame.mask.shape == frame.info.shape for frame in frames)
