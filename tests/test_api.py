"""What is promised for good. A change may add to these lists; it may not take from them, or reorder arguments."""

import csv
import dataclasses
import inspect
import re
import shutil
import zlib

import pytest
import xarray
from astropy.io import fits

import lfda_stream
from lfda_stream.cli import cli
from lfda_stream.store.result_sets import Results
from lfda_stream.store.root import Store
from tests.commands import lfda, rows, searched, small_sky, tables, write_frames, write_image

# Positional arguments, then keyword-only ones.
SIGNATURES = {
    "Params": ("", "mask bright dim faint events"),
    "Trail": (
        "x1 y1 x2 y2 fwhm_px snr flux found_by flags rejected_by profile light_curve bow_px confidence ra1 dec1 "
        "ra2 dec2 t1_s t2_s",
        "",
    ),
    "detect_store": ("store", "method params name shard keep overwrite jobs progress"),
    "find_trails": ("array mask params", "method nanomaggies rejected wcs"),
    "frame_table": ("store", "name"),
    "identify_store": ("store orbits", "site name unseen progress"),
    "ingest_files": (
        "inputs store",
        "catalog catalog_columns hdu ignore flags run camcol band field params codec shard_size plan jobs progress "
        "utc_offset formats",
    ),
    "measure_completeness": ("store", "peaks widths lengths trials band method params name seed jobs progress"),
    "open_store": ("store", "shape run"),
    "stages": ("source frame", "mask params"),
    "trail_table": ("store", "name rejected"),
    "verify_store": ("store", "repair jobs progress"),
    "watch_folder": (
        "folder store",
        "table on_trail on_message stop method params name keep overwrite catalog catalog_columns hdu ignore flags run "
        "camcol band field codec shard_size jobs progress utc_offset formats",
    ),
}
OPTIONS = {
    "ingest": "-o --catalog --catalog-columns --hdu --run --camcol --band --field --codec --shard-size --plan --shard "
    "--ignore --flags --config --set -j --utc-offset --formats",
    "detect": "-o --method --name --shard --keep --overwrite --config --set -j --catalog --catalog-columns --hdu "
    "--flags --ignore --utc-offset --formats",
    "watch": "-o --table --overwrite --method --name --keep --catalog --catalog-columns --hdu --flags --ignore --run "
    "--camcol --band --field --codec --shard-size --config --set -j --utc-offset --formats",
    "verify": "--repair -j",
    "params": "--config --set",
    "status": "--json",
    "identify": "--orbits --site --name -o --unseen --overwrite",
    "trails": "-o --overwrite --name --all --verdicts --complete",
    "frames": "-o --overwrite --name",
    "crossed": "-o --overwrite --name --list --root",
    "pbs": "-o --scheduler --submit --table --queue --account --walltime --memory --cores --throttle --max-array "
    "--setup --directive --method --name --keep --overwrite --config --set",
    "demo": "-j",
    "show": "-o --overwrite --name --config --set",
    "report": "-o --name --all --limit --skip -j",
    "masks": "-o --overwrite --name --grow --verdicts",
    "completeness": "-o --plot --peak --width --length --trials --band --seed --method --name --config --set -j "
    "--overwrite",
}
COLUMNS = (
    "trail_id frame_id source hdu run camcol field band x1 y1 x2 y2 ra1 dec1 ra2 dec2 mjd_start mjd_end length_px "
    "fwhm_px snr flux mag_per_arcsec found_by flags event_id kind distance_km distance_err_km distance_min_km fit_chi2 "
    "blink_period_px plane rejected_by bow_px confidence norad_id satellite range_km time_offset_s "
    "elements_age_days miss_arcsec apparent_mag possible_ids mjd1 mjd2 speed_px_s"
)


def test_the_public_names():
    assert sorted(lfda_stream.__all__) == sorted([*SIGNATURES, "InputError"])
    assert issubclass(lfda_stream.InputError, ValueError)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments(name):
    positional, keywords = (names.split() for names in SIGNATURES[name])
    arguments = list(inspect.signature(getattr(lfda_stream, name)).parameters)
    assert arguments[: len(positional)] == positional
    assert set(keywords) <= set(arguments)


@pytest.mark.parametrize("command", OPTIONS)
def test_options(command):
    assert set(OPTIONS[command].split()) <= {word for option in cli.commands[command].params for word in option.opts}


def test_the_examples_of_the_docs_run(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NCPUS", "1")
    write_frames(tmp_path / "frames", 1)
    page, names = (request.config.rootpath / "docs/python.md").read_text(), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert len(names["trails"]) == names["red"].sizes["frame"] == 1
    assert all(f"`{name}" in page for name in lfda_stream.__all__)


class TestFormat1:
    """format1.tar.gz was written by version 1.0, and must never be made anew.

    Shard 0 has an SDSS frame with a trail and a catalogue, and a file that failed. Shard 1, in pcodec, has 16-bit
    pixels. Shard 2 is only planned.
    """

    @pytest.fixture
    def store(self, request, tmp_path):
        shutil.unpack_archive(request.path.parent / "store" / "format1.tar.gz", tmp_path, filter="data")
        return tmp_path / "sky.zarr"

    def test_pixels_and_masks(self, store):
        sdss, other = (lfda_stream.open_store(store, shape=shape) for shape in [(48, 160), (20, 30)])
        assert zlib.crc32(sdss.image.values) == 2938412830
        assert zlib.crc32(sdss.mask.values) == 62190381
        assert other.image.values.ravel().tolist() == list(range(60000, 60600))
        plain = xarray.open_zarr(store, group="shards/00000/48x160", consolidated=False, chunks=None)
        assert (plain.image.values == sdss.image.values).all()

    def test_results(self, store):
        [trail] = rows("trails", store)
        assert list(trail)[: len(COLUMNS.split())] == COLUMNS.split()
        assert [float(trail[end]) for end in ("x1", "y1", "x2", "y2")] == pytest.approx([0, 10, 159, 38], abs=1)
        assert [frame["outcome"] for frame in rows("frames", store)] == ["trails", "skipped"]
        status = lfda("status", store).stdout
        assert "Ingested: 2 shards, 2 frames; 1 file failed" in status
        assert "Searched: 2 shards, 2 frames" in status

    def test_detect_adds_to_it_and_says_which_results_are_older(self, store, tmp_path):
        [old] = rows("trails", store)
        write_image(tmp_path / "new.fits", small_sky(1, trail=True).image)
        lfda("ingest", tmp_path / "new.fits", "-o", store)
        as_made = ["--set", "faint.min_snr=7.0"]
        for said in (lfda("detect", store, *as_made).stderr, lfda("status", store).stdout):
            assert "2 frames come from an older search" in said
            assert f"lfda-stream detect {store} --overwrite" in said
        assert [row for row in rows("trails", store) if row["source"] != "new.fits"] == [old]
        assert len(rows("trails", store)) == 2
        assert "older" not in lfda("detect", store, "--overwrite").stderr

    def test_a_default_of_its_release_is_no_choice_of_its_user(self, store):
        as_made = Results.open(Store.open(store))
        for min_snr, chosen in ((7.5, {}), (9.0, {"faint.min_snr": 9.0})):
            params = as_made.params.replace({"faint.min_snr": min_snr})
            assert dataclasses.replace(as_made, params=params).chosen_params() == chosen

    def test_it_is_sound_and_a_repair_changes_no_row(self, store):
        before = tables(store)
        for options in ([], ["--repair"], []):
            lfda("verify", store, *options)
        assert tables(store) == before

    def test_the_files_that_it_wrote_count_as_ours(self, store, request, tmp_path):
        shutil.unpack_archive(request.path.parent / "results" / "written-by-1.0.tar.gz", tmp_path, filter="data")
        assert len(list(tmp_path.glob("*.fits"))) == 4
        lfda("masks", store, "-o", tmp_path)
        for command in ("trails", "frames", "crossed"):
            lfda(command, store, "-o", tmp_path / f"{command}.fits")
        assert [fits.getval(path, "LFDASEAL") != "" for path in tmp_path.glob("*.fits")] == [True] * 4

    def test_it_can_be_searched_again(self, store):
        lfda("detect", store, "--name", "again", "--set", "mask.margin_px=3")
        assert len(rows("trails", store, "--name", "again")) == 1


class TestFormat2:
    """format2.tar.gz was written by version 2.0, with the tables that it gave, and must never be made anew.

    Shard 0 has an SDSS frame, a file that failed, and a frame with a named satellite and a rejected candidate.
    A `watch` of /data/night was killed after one frame with a trail, which is in its open shard.
    """

    @pytest.fixture
    def store(self, request, tmp_path):
        shutil.unpack_archive(request.path.parent / "store" / "format2.tar.gz", tmp_path, filter="data")
        return tmp_path / "sky.zarr"

    def assert_has_table(self, store, name, *command):
        """Later releases may add columns."""
        with (store.parent / name).open(newline="") as file:
            expected = list(csv.DictReader(file))
        assert [dict(list(row.items())[: len(expected[0])]) for row in rows(*command)] == expected

    def test_pixels_and_masks(self, store):
        sdss, other = (lfda_stream.open_store(store, shape=shape) for shape in [(48, 160), (96, 200)])
        assert [zlib.crc32(sky.image[0].values) for sky in (sdss, other)] == [2446133187, 1314100722]
        assert [zlib.crc32(sky.mask[0].values) for sky in (sdss, other)] == [120118501, 402453911]

    def test_results_and_names(self, store):
        self.assert_has_table(store, "trails.csv", "trails", store, "--all")
        self.assert_has_table(store, "frames.csv", "frames", store)
        with pytest.warns(UserWarning, match="in no shard yet"):
            assert lfda_stream.trail_table(store)["satellite"].tolist() == ["EXAMPLE 1"]
        lfda("verify", store)

    def test_its_open_shard_becomes_a_shard(self, store):
        assert "1 file of `watch` in no shard yet" in lfda("status", store).stdout
        assert "Searched 0 frames" in lfda("detect", store).stderr
        self.assert_has_table(store, "trails-after-watch.csv", "trails", store, "--all")
        assert zlib.crc32(lfda_stream.open_store(store, shape=(96, 200)).image[1].values) == 109003080

    def test_ingest_and_detect_add_to_it(self, store, tmp_path):
        [old] = rows("trails", store)
        searched(write_image(tmp_path / "new.fits", small_sky(1, trail=True).image), store)
        by_source = {row["source"]: row for row in rows("trails", store)}
        assert (len(by_source), by_source["named.fits"], "new.fits" in by_source) == (3, old, True)
