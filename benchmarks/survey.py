"""The bookkeeping of a survey: the time and memory of `ingest --plan`, `status` and `trails`, at two sizes.

    python benchmarks/survey.py [--files 1000000]

The planned files do not exist. Each shard gets the summary and the results that a search of it would leave, with a
trail in every 50th frame, but no pixels: these commands read none.
"""

import argparse
import itertools
import math
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from lfda_stream import Params, detect_store, ingest_files
from lfda_stream.events.detection import to_detections
from lfda_stream.instruments.sdss import SdssName, parse_name
from lfda_stream.results.gather import Searches, assign_leads, gather
from lfda_stream.simulate import Sky, write_frame
from lfda_stream.store.result_sets import Found, Outcome, Results
from lfda_stream.store.root import ShardSummary, Store

FIELDS_IN_RUN, FRAMES_FOR_A_TRAIL, FIELD_DAYS = 400, 50, 35.8 / 86400
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=sys.stderr, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def names(count):
    places = (
        (run, *rest) for run in itertools.count(1) for rest in itertools.product(range(1, 7), range(FIELDS_IN_RUN))
    )
    return itertools.islice((SdssName(*place, band) for place in places for band in "ugriz"), count)


def timed(*words):
    """Wall time and peak memory of one command, which a fresh Python starts: a child inherits its parent's peak."""
    started = time.perf_counter()
    command = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "lfda_stream", *map(os.fspath, words)]
    peak = int(subprocess.run(command, check=True, capture_output=True).stdout)
    return time.perf_counter() - started, peak / (1e6 if sys.platform == "darwin" else 1e3)


def real_detection(folder):
    frame = write_frame(folder, Sky().with_stars().with_trail((0, 100), (2047, 1300), peak=3), compress=False)
    ingest_files(frame, folder / "one.zarr", jobs=1)
    detect_store(folder / "one.zarr", jobs=1)
    gathered = gather(Results.open(Store.open(folder / "one.zarr")))
    return gathered.with_curves(gathered.trails)[0]


def moved(model, name, shard):
    """The model trail in another frame: a night for each run, and a strip of sky for each camera column."""
    days = name.run + name.field * FIELD_DAYS
    ra, dec = (name.field * 0.15 + name.run * 7) % 360, name.camcol * 0.42 + name.run % 60
    cards = [model.info.wcs[at : at + 80] for at in range(0, len(model.info.wcs), 80)]
    changed = {"CRVAL1  ": ra, "CRVAL2  ": dec}
    wcs = "".join(f"{card[:8]}= {changed[card[:8]]:20.9f}".ljust(80) if card[:8] in changed else card for card in cards)
    times = {"mjd_start": model.info.mjd_start + days, "mjd_end": model.info.mjd_end + days}
    info = replace(model.info, source=name.file_name, wcs=wcs, ra=ra, dec=dec, **times, **name._asdict())
    [found] = to_detections([model.trail], name.file_name, shard, info, math.nan, Params().events)  # no seeing, no fit
    return found


def fill(store, model):
    """Give every planned shard the records of a finished one."""
    results = Results(store, "full", "full", Params()).claimed()
    for shard in store.shards():
        frames = [parse_name(Path(path).name) for path in store.plan(shard).paths]
        trails = [moved(model, name, shard) for name in frames[::FRAMES_FOR_A_TRAIL]]
        times = sorted(found.info.mjd_start for found in trails)
        summary = ShardSummary(groups={"1489x2048": len(frames)}, mjd_range=[times[0], times[-1]])
        summary.files = [[3_000_000, time.time_ns(), 2**31]] * len(frames)
        store.add_group(store.shard_path(shard), vars(summary))
        outcomes = [Outcome(frame_id=name.file_name, outcome="none", noise=math.pi) for name in frames]
        results.write_step(shard, "search", summary.stamp, Found(outcomes, trails))
    searches = Searches.read(results)
    for leads in assign_leads(results, searches, searches.detections()):
        results.write_step(leads.shard, "follow", leads.inputs_digest, Found())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--files", type=int, default=1_000_000)
    largest = parser.parse_args().files
    print(f"{'files':>10} {'shards':>7} {'trails':>7}  {'command':14} {'seconds':>8} {'MB':>6}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        model = real_detection(folder)
        for files in (largest // 10, largest):
            listing, store, table = folder / "list.txt", folder / f"{files}.zarr", folder / "trails.csv"
            with listing.open("w") as file:
                file.writelines(f"/archive/frames/301/{n.run}/{n.camcol}/{n.file_name}\n" for n in names(files))
            figures = {"ingest --plan": timed("ingest", f"@{listing}", "-o", store, "--plan")}
            figures["the same again"] = timed("ingest", f"@{listing}", "-o", store, "--plan")
            fill(Store.open(store), model)
            figures |= {"status": timed("status", store), "trails": timed("trails", store, "--complete", "-o", table)}
            shards, trails = len(Store.open(store).shards()), len(table.read_text().splitlines()) - 1
            for command, (seconds, megabytes) in figures.items():
                print(f"{files:10,} {shards:7,} {trails:7,}  {command:14} {seconds:8.1f} {megabytes:6.0f}", flush=True)


if __name__ == "__main__":
    main()
