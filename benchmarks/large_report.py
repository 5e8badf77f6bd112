"""Time the writing of a report of many trails, and its page in headless Chromium.

Usage: python benchmarks/large_report.py [TRAILS]
"""

import contextlib
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from playwright.sync_api import sync_playwright

from lfda_stream import detect_store, ingest_files
from lfda_stream.results.gather import gather
from lfda_stream.review.report import write_report
from lfda_stream.simulate import Sky, write_frame
from lfda_stream.store.result_sets import Results
from lfda_stream.store.root import Store


@contextlib.contextmanager
def timed(what):
    start = time.perf_counter()
    yield
    print(f"{what}: {time.perf_counter() - start:.2f} s")


def many_trails(folder, count):
    """The results of one frame, with its trail repeated under other ids and at lower S/N."""
    store = folder / "sky.zarr"
    ingest_files(write_frame(folder, Sky().with_stars().with_trail((0, 100), (2047, 900), peak=5)), store, jobs=1)
    detect_store(store, jobs=1)
    gathered = gather(Results.open(Store.open(store)))
    [found] = gathered.trails
    gathered.detections += [
        replace(found, trail_id=f"trail-{n}", event_id=f"event-{n // 2}", trail=replace(found.trail, snr=7 + n % 97))
        for n in range(1, count)
    ]
    return gathered


def main(count=50_000):
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        gathered = many_trails(Path(scratch), count)
        with timed(f"write the list of {count:,} trails"):
            report = write_report(gathered, Path(scratch) / "report", limit=1, jobs=1)
        print(f"its size: {(report.path.parent / 'trails.js').stat().st_size / 1e6:.1f} MB")
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        with timed("open"):
            page.goto(report.path.as_uri())
        with timed("sort"):
            page.dispatch_event("th.number", "click")
        with timed("filter"):
            page.fill("#search", "trail-1")
        with timed("mark 100 trails"):
            for _ in range(100):
                page.dispatch_event("body", "keydown", {"key": "r"})
        print(page.inner_text("#count"), page.inner_text("#marked"), sep="; ")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
