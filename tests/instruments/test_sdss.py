import math
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import Cutout2D
from astropy.table import Table, vstack
from astropy.time import Time
from astropy.wcs import WCS

from lfda_stream import detect_store, ingest_files, trail_table
from lfda_stream.core.arrays import CATALOG_OBJECT, INVALID
from lfda_stream.core.errors import InputError
from lfda_stream.core.params import EventParams, MaskParams
from lfda_stream.events.detection import Detection
from lfda_stream.events.prediction import sdss_frames_crossed
from lfda_stream.readers.frames import read_frames
from lfda_stream.readers.object_masks import rebuild_mask
from lfda_stream.search.trail import Trail
from lfda_stream.simulate import Place, Scan, Sky, add_trail, write_frame, write_photoobj
from tests.readers.files import read, write_hdus

PLACE, SCAN = Place("g", 2, 12), Scan(run=94)
PHOTOOBJ = "photoObj-000094-2-0012.fits"


@pytest.fixture
def frame_path(tmp_path):
    return write_frame(tmp_path, Sky((200, 300)), PLACE, scan=SCAN)


def write_object(folder, **changes):
    """A photoObj with one object, whose centre in g is the pixel (100, 80)."""
    row = {"COLC": [7, 100.5, 7, 7, 7], "ROWC": [7, 80.5, 7, 7, 7], "PSFMAG": [18] * 5, "PETROTH90": [2] * 5}
    row |= {"NOBSERVE": 2, "NDETECT": 2} | changes
    folder.mkdir(parents=True, exist_ok=True)
    Table({name: np.array([value], np.float32) for name, value in row.items()}).write(folder / PHOTOOBJ)
    return folder / PHOTOOBJ


def masked_box(mask):
    y, x = np.nonzero(mask & CATALOG_OBJECT)
    return (x.min(), x.max(), y.min(), y.max()) if len(x) else None


def square(half):
    return 100 - half, 100 + half, 80 - half, 80 + half


def test_facts_of_a_frame_also_when_renamed(frame_path):
    for path in (frame_path, shutil.copy(frame_path, frame_path.with_name("mine.fits"))):
        [frame] = read(path)
        info = frame.info
        assert (info.run, info.camcol, info.field, info.band, info.nanomaggies) == (94, 2, 12, "g", True)
        ends = SCAN.tai(PLACE) + np.array([100 * 0.026322 - 53.907456, 150 * 0.026322])
        assert info.window(150, 100) == pytest.approx(Time(ends / 86400, format="mjd", scale="tai").utc.mjd, abs=1e-9)


@pytest.mark.parametrize(
    ("changes", "box"),
    [
        ({}, square(15)),
        ({"PETROTH90": [-9999] * 5}, square(10)),
        ({"PETROTH90": [25] * 5}, square(10)),
        ({"PSFMAG": [22.1] * 5}, square(15)),
        ({"PSFMAG": [22.3] * 5}, None),
        ({"PSFMAG": [18, -9999, 18, 18, 18]}, None),
        ({"PSFMAG": [-9999, 19, 19, 19, 19]}, None),
        ({"PSFMAG": [-9999, 20, 20, 20, 20]}, square(15)),
        ({"PSFMAG": [-9999, 17.7, -9999, -9999, -9999]}, None),
        ({"PSFMAG": [-9999, 17.9, -9999, -9999, -9999]}, square(15)),
        ({"NDETECT": 1}, None),
        ({"COLC": [2.5] * 5}, (0, 17, 65, 95)),
    ],
)
def test_the_papers_object_removal(frame_path, changes, box):
    write_object(frame_path.parent, **changes)
    [frame] = read(frame_path)
    assert frame.info.mask_kind == "photoobj"
    assert masked_box(frame.mask) == box


def test_a_rebuilt_mask_equals_one_made_at_ingest(frame_path):
    write_object(frame_path.parent, PSFMAG=[23] * 5)
    params = MaskParams(cap_g=24, margin_px=2)
    [frame], [afresh] = read(frame_path), read_frames(frame_path, params=params)
    frame.mask[0, 0] = afresh.mask[0, 0] = INVALID
    assert masked_box(afresh.mask) == square(7)
    assert np.array_equal(rebuild_mask(frame, params), afresh.mask)
    assert np.array_equal(rebuild_mask(afresh, MaskParams()), frame.mask)


def test_where_a_photoobj_is_found(tmp_path, monkeypatch):
    monkeypatch.delenv("BOSS_PHOTOOBJ", raising=False)
    (tmp_path / "tree/frames/301/94/2").mkdir(parents=True)
    path = write_frame(tmp_path / "tree/frames/301/94/2", Sky((200, 300)), PLACE, scan=SCAN)
    elsewhere = write_object(tmp_path / "boss/301/94/2")

    def kind(**options):
        return read(path, **options)[0].info.mask_kind

    assert kind() == "image"
    assert kind(catalog=tmp_path / "boss") == kind(catalog=elsewhere.parent) == kind(catalog=elsewhere) == "photoobj"
    assert kind(catalog=shutil.copy(elsewhere, tmp_path / "renamed.fits")) == "photoobj"
    assert kind(catalog=shutil.copy(elsewhere, tmp_path / "photoObj-000094-2-0013.fits")) == "image"
    with monkeypatch.context() as patch:
        patch.setenv("BOSS_PHOTOOBJ", str(tmp_path / "boss"))
        assert kind() == "photoobj"
    write_object(tmp_path / "tree/301/94/2")
    assert (kind(), kind(catalog="none")) == ("photoobj", "image")


@pytest.mark.parametrize("hdus", [[], [fits.BinTableHDU.from_columns([fits.Column("ROWC", "5E")])]])
def test_an_empty_photoobj_leaves_the_sources_to_the_image(frame_path, hdus):
    write_hdus(frame_path.with_name(PHOTOOBJ), *hdus)
    [frame] = read(frame_path)
    assert frame.info.mask_kind == "image"
    assert "photoObj is empty" in frame.info.warnings


def test_an_unreadable_photoobj_fails_the_frame_until_it_is_mended(frame_path):
    catalog = write_object(frame_path.parent)
    whole = catalog.read_bytes()
    catalog.write_bytes(whole[:3000])
    with pytest.raises(InputError, match=f"{PHOTOOBJ} is truncated") as error:
        read(frame_path)
    assert error.value.cause == "unreadable catalogue"
    catalog.write_bytes(whole)
    assert masked_box(read(frame_path)[0].mask) == square(15)


def test_a_trail_catalogued_as_bright_one_band_objects_survives(tmp_path):
    sky = Sky((200, 300)).with_trail((0, 100), (299, 100), peak=100)
    path = write_frame(tmp_path, sky, PLACE, scan=SCAN)
    for mag, masked in ((16, False), (20, True)):
        write_photoobj(tmp_path, [], PLACE, scan=SCAN, chains=sky.trails, chain_mag=mag)
        assert read(path)[0].mask[100].any() == masked


@pytest.mark.parametrize("band", "ugriz")
def test_the_real_catalogues_mask_lies_on_the_stars(real_data, band):
    path = real_data / "sdss" / f"frame-{band}-000094-1-0012.fits.bz2"
    [frame] = read(path)
    assert np.array_equal(frame.image, fits.getdata(path))
    assert np.mean(frame.mask > 0) < 0.15
    assert np.mean(frame.mask[frame.image > 30 * np.median(np.abs(frame.image))] > 0) > 0.75
    x, y, mag = frame.objects[:, :3].T
    offsets = []
    for index in np.flatnonzero((mag > 15) & (mag < 18.5) & (abs(x - 1024) < 1000) & (abs(y - 744) < 730)):
        rows, columns = np.mgrid[-4:5, -4:5] + np.rint([y[index], x[index]]).astype(int)[:, None, None]
        light = frame.image[rows, columns] ** 2
        offsets.append((np.average(columns, weights=light) - x[index], np.average(rows, weights=light) - y[index]))
    assert math.hypot(*np.median(offsets, axis=0)) < 0.25  # the wrong origin would give 0.7


@pytest.fixture
def real_field(real_data):
    """The r frame of field 94-1-12 and its photoObj."""
    return real_data / "sdss" / "frame-r-000094-1-0012.fits.bz2", real_data / "sdss" / "photoObj-000094-1-0012.fits"


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("keep_header", [True, False])
def test_a_cut_out_keeps_its_mask_and_its_times(real_field, tmp_path, keep_header):
    path, catalog = real_field
    [whole], header = read(path), fits.getheader(path)
    cut = Cutout2D(whole.image, (1299.5, 999.5), (600, 800), wcs=WCS(header))  # from column 900 and row 700
    header = header if keep_header else fits.Header()
    header.update(cut.wcs.to_header())
    fits.writeto(tmp_path / path.stem, cut.data, header, output_verify="ignore")
    [part] = read(tmp_path / path.stem, catalog=catalog)
    masked, wanted = part.mask > 0, whole.mask[cut.slices_original] > 0
    assert (masked & wanted).sum() > 0.9 * (masked | wanted).sum()
    if keep_header:
        assert part.info.window(0, 100) == pytest.approx(whole.info.window(700, 800), abs=1e-9)
        lists = [
            sdss_frames_crossed(
                Detection.of(Trail(x, y, x + 700, y + 500, 4, 100, 1, "faint"), frame.info), EventParams()
            )
            for frame, x, y in ((part, 0, 0), (whole, 900, 700))
        ]
        assert len(set(lists[0]) & set(lists[1])) > 0.9 * len({*lists[0], *lists[1]})


def test_a_binned_frame_is_masked_through_its_wcs_and_warns_of_its_times(real_field, tmp_path):
    path, catalog = real_field
    [whole], header = read(path), fits.getheader(path)
    header.update({key: 2 * header[key] for key in ("CD1_1", "CD1_2", "CD2_1", "CD2_2")}, CRPIX1=513, CRPIX2=373)
    fits.writeto(tmp_path / path.stem, whole.image[::2, ::2], header, output_verify="ignore")
    [binned] = read(tmp_path / path.stem, catalog=catalog)
    assert np.mean(binned.mask[binned.image > 1] > 0) > 0.75
    assert binned.info.window(5, 6) == pytest.approx(whole.info.window(0, 1488), abs=1e-9)
    assert "the whole frame's time" in binned.info.warnings


@pytest.mark.parametrize("peak_sigma", [1, 5])
def test_a_trail_that_a_real_catalogue_lists_as_a_chain_is_found_whole(real_field, tmp_path, peak_sigma):
    path, catalog = real_field
    pixels, header = fits.getdata(path, header=True)
    image, truth = add_trail(pixels.astype(np.float32), (0, 300), (2047, 1150), peak=0.027 * peak_sigma)
    fits.writeto(tmp_path / path.stem, image, header, output_verify="ignore")
    pieces = write_photoobj(tmp_path / "pieces", [], Place("r"), chains=[truth], chain_mag=(19, 22), chain_step_px=15)
    needed = ["COLC", "ROWC", "PSFMAG", "PETROTH90", "NOBSERVE", "NDETECT"]
    tables = [Table({name: fits.getdata(file, 1)[name] for name in needed}) for file in (catalog, pieces)]
    vstack(tables).write(tmp_path / catalog.name)
    on_trail = np.linspace([300, 0], [1150, 2047], 500).round().astype(int)
    assert read(tmp_path / path.stem)[0].mask[*on_trail.T].mean() > 0.9 * CATALOG_OBJECT

    ingest_files(tmp_path / path.stem, tmp_path / "sky.zarr", jobs=1)
    detect_store(tmp_path / "sky.zarr", jobs=1)
    [row] = trail_table(tmp_path / "sky.zarr")
    assert [row[name] for name in ("x1", "y1", "x2", "y2")] == pytest.approx([0, 300, 2047, 1150], abs=3)
    assert row["flux"] == pytest.approx(truth.flux, rel=0.1)
