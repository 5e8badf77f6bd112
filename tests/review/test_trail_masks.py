import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from lfda_stream import detect_store, find_trails, ingest_files, trail_table
from lfda_stream.results.masks import trail_mask
from lfda_stream.search.trail import Trail
from lfda_stream.simulate import Sky, add_trail

METEOR = "frame-g-000001-1-0030"


def test_each_frame_with_a_trail_gets_a_mask_that_holds_its_light_and_its_wcs(store, skies, command, tmp_path):
    command("masks", store, "-o", tmp_path)
    masks = {fits.getval(path, "SOURCE"): fits.getdata(path) for path in tmp_path.iterdir()}
    assert masks.keys() == skies.keys() - {"empty.fits"}
    for name, mask in masks.items():
        [truth] = skies[name].trails
        ends = (truth.x1, truth.y1), (truth.x2, truth.y2)
        light, _ = add_trail(np.zeros(mask.shape), *ends, peak=1, seeing_px=truth.fwhm_px)
        assert light[mask == 1].sum() > 0.96 * light.sum()
        assert mask.sum() < 3.5 * truth.fwhm_px * truth.length_px

    [row] = (row for row in trail_table(store) if row["source"] == f"{METEOR}.fits")
    wcs = WCS(fits.getheader(tmp_path / f"{METEOR}.mask.fits"), fix=False)
    assert wcs.pixel_to_world_values(row["x1"], row["y1"]) == pytest.approx((row["ra1"], row["dec1"]), abs=1e-6)


def test_a_mask_stops_at_the_ends_and_grows_on_request():
    trail = Trail(50, 40, 150, 40, fwhm_px=4, snr=20, flux=1, found_by="faint")
    for grow_px, reach in ((0, 4), (3, 7)):
        ys, xs = np.nonzero(trail_mask((100, 200), [trail], grow_px))
        assert (ys.min(), ys.max(), xs.min(), xs.max()) == (40 - reach, 40 + reach, 50 - reach, 150 + reach)


def test_the_wings_of_a_bright_trail_are_masked_too():
    sky = Sky((300, 500)).with_trail((0, 150), (499, 160), peak=300, wings=True)
    mask = trail_mask(sky.shape, find_trails(sky))
    assert mask[155 + 9, 250] == mask[155 - 9, 250] == 1


def test_trails_marked_false_are_left_out_and_older_masks_are_pointed_out(store, command, tmp_path):
    trail_id = trail_table(store)["trail_id"][0]
    (tmp_path / "marks.csv").write_text(f"trail_id,verdict\n{trail_id},false\nmistyped,false\n")
    command("masks", store, "-o", tmp_path / "masks")
    said = command("masks", store, "-o", tmp_path / "masks", "--verdicts", tmp_path / "marks.csv").stderr
    assert "Wrote 4 masks" in said
    assert "1 older mask" in said
    assert "1 verdict, such as mistyped" in said


def test_frames_that_share_a_name_get_a_mask_each(command, tmp_path):
    for seed, night in enumerate(("monday", "tuesday")):
        (tmp_path / night).mkdir()
        hdus = [
            fits.ImageHDU(Sky((200, 300), seed=seed + n).with_trail((0, 50), (299, 150), peak=9).image) for n in (0, 9)
        ]
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / night / "étoile.fits")
    ingest_files(tmp_path, tmp_path / "sky.zarr", jobs=1)
    detect_store(tmp_path / "sky.zarr", jobs=1)
    command("masks", tmp_path / "sky.zarr", "-o", tmp_path / "masks")
    assert sorted(fits.getval(path, "SRCHDU") for path in (tmp_path / "masks").iterdir()) == [1, 1, 2, 2]


def test_a_name_that_no_header_can_hold_is_escaped(command, tmp_path):
    fits.writeto(tmp_path / f"星'\n{'x' * 90}.fits", Sky((200, 300)).with_trail((0, 50), (299, 150), peak=9).image)
    ingest_files(tmp_path, tmp_path / "sky.zarr", jobs=1)
    detect_store(tmp_path / "sky.zarr", jobs=1)
    command("masks", tmp_path / "sky.zarr", "-o", tmp_path / "$HOME[1]+2")
    [path] = (tmp_path / "$HOME[1]+2").iterdir()
    assert fits.getval(path, "SOURCE") == rf"\u661f'\n{'x' * 90}.fits"


def test_a_pipelines_own_mask_is_replaced_only_on_request(store, command, tmp_path):
    fits.writeto(theirs := tmp_path / f"{METEOR}.mask.fits", np.full((400, 600), 7, np.uint8))
    assert "--overwrite" in command("masks", store, "-o", tmp_path, status=2).stderr
    assert (list(tmp_path.iterdir()), fits.getdata(theirs).max()) == ([theirs], 7)
    command("masks", store, "-o", tmp_path, "--overwrite")
    assert fits.getdata(theirs).max() == 1


def test_a_mask_follows_an_arc():
    sky = Sky((400, 700)).with_shaped_trail((50, 100), (650, 200), peak=10, bow_px=55)
    light, mask = sky.image - Sky((400, 700)).image, trail_mask(sky.shape, find_trails(sky))
    assert light[mask == 1].sum() > 0.97 * light.sum()
    assert mask.sum() < 3.5 * 3.5 * 620
