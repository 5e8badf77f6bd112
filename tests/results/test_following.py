"""Linking and following through a store, on a simulated run with the real camera's layout and timing."""

import shutil

import pytest

from lfda_stream.simulate import Place, Run, Scan, Sky, write_frame
from tests.commands import lfda, rows, tables
from tests.servers import serving

# Bright enough in r for a blind search, and too faint for one in the noisier z band.
RUN = (
    Run(seed=3)
    .with_object(Place("r", 3, 20), at=(1000, 700), angle_deg=85, peak=0.7)
    .with_object(Place("r", 3, 20), at=(500, 700), angle_deg=10, peak=2)
)
BRIGHT, FAINT, FAR = [Place("r", 3, 19), Place("r", 3, 20)], Place("z", 3, 14), Place("r", 6, 28)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    RUN.write(folder, [*BRIGHT, FAINT, FAR], compress=False)
    return folder


@pytest.fixture(scope="module")
def local(archive, tmp_path_factory):
    store = tmp_path_factory.mktemp("local")
    lfda("ingest", archive, "-o", store)
    lfda("detect", store)
    return store


def place(row):
    return Place(row["band"], int(row["camcol"]), int(row["field"]))


def test_a_piece_too_faint_for_the_blind_search_joins_its_event(local):
    trails = rows("trails", local)
    [followed] = [row for row in trails if row["found_by"] == "follow"]
    assert place(followed) == FAINT
    assert {place(row) for row in trails if row["event_id"] == followed["event_id"]} == {*BRIGHT, FAINT}
    assert (len(trails), len({row["event_id"] for row in trails})) == (4, 2)
    assert {place(row): row["outcome"] for row in rows("frames", local)}[FAINT] == "trails"


def test_the_steps_of_a_cluster_give_the_same_table_even_after_a_lost_element(archive, local, tmp_path):
    lfda("ingest", archive, "-o", tmp_path, "--plan", "--shard-size", 1)
    for shards in ([0, 1, 3], [2]):
        for shard in shards:
            lfda("detect", tmp_path, "--shard", shard, "--keep", "trails")
        assert "not followed" in lfda("trails", tmp_path, "--complete", status=1).stderr
        lfda("follow", tmp_path, "--hand-out")
        assert "Shards still to follow" in lfda("status", tmp_path).stdout
        for part in range(2):
            lfda("follow", tmp_path, "--part", part, "--parts", 2)
    assert "still to" not in lfda("status", tmp_path).stdout
    lfda("trails", tmp_path, "--complete")
    assert tables(tmp_path) == tables(local)


def test_following_reads_only_the_frames_on_a_path(local, tmp_path):
    store = shutil.copytree(local, tmp_path / "copy")
    (store / "results/full/00000.follow.zip").unlink()
    (store / "shards/00000/1489x2048/image/c.3.0.0").unlink()  # of FAR
    lfda("detect", store)
    assert tables(store) == tables(local)


def test_the_frames_that_were_never_ingested_are_listed(local):
    listed = {place(row) for row in rows("crossed", local)}
    assert listed >= set(RUN.crossed()) - {*BRIGHT, FAINT}
    assert listed.isdisjoint([*BRIGHT, FAINT, FAR])


def test_the_real_u_and_z_trails_are_one_event(real_data, tmp_path):
    lfda("ingest", real_data / "sdss" / "frame-[uz]-001035-6-0017*", "-o", tmp_path, "--shard-size", 1)
    lfda("detect", tmp_path)
    first, second = rows("trails", tmp_path)
    assert first["event_id"] == second["event_id"] == first["trail_id"]


def test_a_stretch_of_sky_that_is_lit_on_two_nights_is_fixed_and_of_no_kind(tmp_path):
    sky = Sky((400, 500)).with_stars(60).with_trail((0, 50), (499, 330), peak=10)
    for night in (1, 2):
        write_frame(tmp_path, sky, scan=Scan(run=night, start_tai=4.6e9 + 86_400 * night), compress=False)
    lfda("ingest", tmp_path, "-o", tmp_path / "sky.zarr")
    lfda("detect", tmp_path / "sky.zarr")
    trails = rows("trails", tmp_path / "sky.zarr")
    assert [("fixed" in row["flags"], row["kind"]) for row in trails] == [(True, "unknown")] * 2


def test_following_a_trail_across_the_camera_is_two_commands(archive, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    [first] = archive.glob("frame-r-*-3-0020.fits")
    store, listing = tmp_path / "store", tmp_path / "more.txt"
    with serving(archive) as server:
        lfda("ingest", f"{server.url}/{first.name}", "-o", store)
        lfda("detect", store)
        lfda("crossed", store, "-o", listing)
        wanted = [row["source"] for row in rows("crossed", store)]
        assert listing.read_text().split("\n")[1:-1] == [f"{server.url}/{name[:-4]}" for name in wanted]
        lfda("ingest", f"@{listing}", "-o", store, status=1)  # most of them were not simulated
    assert {place(row) for row in rows("frames", store)} == {*BRIGHT, FAINT}
    lfda("crossed", store, "--list", listing, "--root", "https://a:b@sdss.test/root/")
    assert listing.read_text().split("\n")[1].startswith("https://sdss.test/root/frames/301/")
    listing.write_text("my own list")
    assert "would be lost" in lfda("crossed", store, "--list", listing, status=2).stderr
