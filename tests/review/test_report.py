import csv
import io
import json
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from lfda_stream import detect_store, ingest_files
from lfda_stream.review import report as report_module
from lfda_stream.simulate import Sky, write_frame

HOSTILE = "<img src=x onerror=alert(1)>.fits"
ROWS = "#trails tbody tr"


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("there is no chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    """A fresh offline tab. Any console error, dialog or request for more than a local file fails the test."""
    context = browser.new_context(offline=True, viewport={"width": 1400, "height": 900})
    tab, trouble = context.new_page(), []
    tab.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    tab.on("pageerror", lambda error: trouble.append(error))
    tab.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    tab.on("request", lambda request: request.url.startswith(("file:", "blob:")) or trouble.append(request.url))
    yield tab
    context.close()
    assert trouble == []


@pytest.fixture(scope="module")
def report(store, command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("a report #1")
    command("report", store, "-o", folder, "-j", 1)
    return folder / "index.html"


def column(page, name):
    return page.locator(f"{ROWS} td.{name}")


def test_filter_mark_reload_export_and_join(page, report, store, command, tmp_path):
    page.goto(report.as_uri())
    expect(page.locator(ROWS)).to_have_count(5)
    page.keyboard.press("r")
    page.keyboard.press("ArrowDown")
    page.keyboard.press("f")
    page.fill("#search", "=1+1")
    expect(column(page, "source")).to_have_text(["=1+1.fits"])
    page.keyboard.press("Enter")
    page.keyboard.press("r")

    page.reload()
    expect(column(page, "verdict")).to_have_text(["real", "", "false", "", "real"])
    page.select_option("#verdict", "unmarked")
    expect(page.locator(ROWS)).to_have_count(2)
    with page.expect_download() as download:
        page.click("#export")
    download.value.save_as(tmp_path / "verdicts.csv")

    assert ",real,'=1+1.fits," in (tmp_path / "verdicts.csv").read_text()
    table = csv.DictReader(io.StringIO(command("trails", store, "--verdicts", tmp_path / "verdicts.csv").stdout))
    assert {row["source"]: row["verdict"] for row in table if row["verdict"]} == {
        "frame-g-000001-1-0030.fits": "real",
        "frame-i-000001-2-0011.fits": "false",
        "'=1+1.fits": "real",
    }


def test_a_mark_can_be_taken_back_and_typing_in_the_filter_marks_nothing(page, report):
    page.goto(report.as_uri())
    for key in "fku/fr":
        page.keyboard.press(key)
    expect(page.locator("#search")).to_have_value("fr")
    expect(page.locator("#marked")).to_have_text("0 marked")


def test_names_of_files_stay_text(page, report):
    page.goto(report.as_uri())
    page.get_by_role("cell", name=HOSTILE).click()
    expect(page.locator("#source")).to_have_text(HOSTILE)
    page.click(".failures summary")
    expect(page.locator(".failures li")).to_contain_text("<b>broken.fits")
    expect(page.locator("img[onerror], b")).to_have_count(0)


def test_a_meteor_is_shown_with_its_pictures_fit_and_distance(page, report):
    page.goto(report.as_uri())
    page.select_option("#kind", "meteor")
    expect(page.locator("#numbers")).to_contain_text("km")
    expect(page.locator("#profile polyline.defocus")).to_be_visible()
    expect(page.locator("#light-curve circle").first).to_be_visible()
    expect(page.locator("#frame img")).to_have_js_property("naturalWidth", 600)
    expect(page.locator("#strip img")).not_to_have_js_property("naturalWidth", 0)


def test_the_pieces_of_an_event_stand_together_and_lead_to_each_other(page, report):
    page.goto(report.as_uri())
    expect(column(page, "event")).to_have_text(["1", "2", "2", "3", "4"])
    page.keyboard.press("j")
    page.locator("#pieces button").last.click()
    expect(page.locator("#source")).to_have_text("frame-i-000001-2-0011.fits")


def test_columns_sort_both_ways(page, report):
    page.goto(report.as_uri())
    for first in ("=1+1.fits", "frame-g-000001-1-0030.fits"):
        page.get_by_role("button", name="S/N", exact=False).first.click()
        expect(column(page, "source").first).to_have_text(first)


def test_limits_say_what_they_left_out(page, store, command, tmp_path, monkeypatch):
    monkeypatch.setattr(report_module, "MAX_REPORT_ROWS", 3)
    said = command("report", store, "-o", tmp_path, "--skip", 1, "--limit", 1).stderr
    page.goto((tmp_path / "index.html").as_uri())
    for words in ("left out the 1 trail of highest", "1 trail of lowest S/N", "left out for 3", "--skip 2"):
        assert words in said
        expect(page.locator("#notes")).to_contain_text(words)
    page.keyboard.press("j")
    expect(page.locator("#no-pictures")).to_contain_text("limit")
    assert len(list(tmp_path.glob("pictures/*.jpg"))) == 2


def test_of_50000_trails_only_a_page_is_laid_out_and_only_one_is_loaded(page, report, tmp_path):
    folder = shutil.copytree(report.parent, tmp_path / "large")
    data = json.loads((folder / "trails.js").read_text().removeprefix("const REPORT = ").rstrip(";\n"))
    model = dict(zip(data["columns"], data["rows"][0], strict=True))
    changes = ({"trail_id": f"t{n}.", "event_id": f"e{n // 2}", "no_pictures": "left out"} for n in range(1, 50_000))
    data["rows"][1:] = [list((model | change).values()) for change in changes]
    (folder / "trails.js").write_text(f"const REPORT = {json.dumps(data)};")
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto((folder / "index.html").as_uri())
    page.click("#next-page")
    expect(page.locator("#count")).to_have_text("51\N{EN DASH}100 of 50,000")
    expect(page.locator(ROWS)).to_have_count(50)
    page.fill("#search", "t49999.")
    expect(page.locator(ROWS)).to_have_count(1)
    assert sum("/pictures/" in url for url in requested) <= 3


def test_a_store_without_trails_gives_a_page_that_says_so(page, command, tmp_path):
    ingest_files(write_frame(tmp_path, Sky((100, 100))), tmp_path / "sky.zarr", jobs=1)
    detect_store(tmp_path / "sky.zarr", jobs=1)
    command("report", tmp_path / "sky.zarr", "-o", tmp_path / "report")
    page.goto((tmp_path / "report" / "index.html").as_uri())
    page.keyboard.press("j")
    page.keyboard.press("r")
    expect(page.locator("#count")).to_have_text("No trails")


def test_lost_pixels_are_named_and_the_other_trails_are_drawn(own_store, command, tmp_path):
    for chunk in own_store.glob("shards/00001/*/image/c.*"):
        chunk.unlink()
    result = command("report", own_store, "-o", tmp_path / "report", "-j", 1, status=1)
    lost = result.stderr.count("error: ")
    assert 0 < lost < 5
    assert len(list(tmp_path.glob("report/pictures/strip-*"))) == 5 - lost
    assert (tmp_path / "report" / "trails.js").read_text().count("damaged") == lost


def test_a_report_replaces_a_report_and_nothing_else(store, report, command, tmp_path):
    earlier = shutil.copytree(report.parent, tmp_path / "earlier")
    command("report", store, "-o", earlier, "--limit", 0)
    assert list(earlier.glob("pictures/*")) == []

    (tmp_path / "index.html").write_text("my home page")
    assert "is not a report" in command("report", store, "-o", tmp_path, status=2).stderr
    assert (tmp_path / "index.html").read_text() == "my home page"
