"""How well, and how fast, satellites are named from a real catalogue of elements.

python benchmarks/naming.py ELEMENTS                  the share of trails named rightly, and of random lines named
python benchmarks/naming.py ELEMENTS --frames 1000    the time and memory of `identify`
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from astropy.io import fits

from lfda_stream import Params, Trail, ingest_files
from lfda_stream.core import coordinates
from lfda_stream.core.coordinates import Site
from lfda_stream.core.frame import FrameInfo
from lfda_stream.events.arcs import unit
from lfda_stream.events.detection import Detection, to_detections
from lfda_stream.events.orbits.catalogue import KINDS, Catalogue, Reading, errors_of, kinds_of
from lfda_stream.events.orbits.matching import matches, name_event
from lfda_stream.events.orbits.passes import Ephemeris, Observer
from lfda_stream.instruments.header import format_card
from lfda_stream.store.result_sets import Found, Outcome, Results
from lfda_stream.store.root import Store
from lfda_stream.store.shard import read_shard

SIDE = 2000
CAMERAS = [(0.4, 54), (1.0, 30), (2.0, 120), (8.0, 10)]  # arcsec a pixel, and seconds
PARAMS = Params()


def wcs_of(centre, scale):
    ra, dec = map(float, coordinates.to_degrees(centre))
    cards = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": ra,
        "CRVAL2": dec,
        "CRPIX1": SIDE / 2,
        "CRPIX2": SIDE / 2,
    }
    return cards | {"CD1_1": -scale / 3600, "CD1_2": 0.0, "CD2_1": 0.0, "CD2_2": scale / 3600}


def dark_observer(rng, first_mjd):
    """Anywhere between 45 degrees south and 55 north, with the Sun over 10 degrees down, within three days."""
    while True:
        observer = Observer(Site(rng.uniform(-45, 55), rng.uniform(-180, 180), 1000), first_mjd + rng.uniform(0, 3))
        if observer.sunlit_km(observer.zenith * (6371 + 70)) < 0:
            return observer


def true_path(rng, catalogue, observer, row, seconds):
    """ICRS directions of an object that is off its elements along its track, across it, and in height."""
    across, along = errors_of(catalogue, np.array([row]), observer.mjd)
    late_km, *aside_km = (
        rng.choice([-1, 1]) * e.median[0] * math.exp(rng.normal(0, e.spread[0])) for e in (along, across, across)
    )
    speed = np.linalg.norm(catalogue.states(np.array([row]), observer.mjd, np.zeros(1))[1])
    position, velocity = catalogue.states(np.full(seconds.size, row), observer.mjd, seconds - late_km / speed)
    position += aside_km[0] * unit(np.cross(position, velocity)) + aside_km[1] * unit(position)
    return observer.to_icrs(unit(position - observer.state(seconds)[0]))


def trail_between(rng, start, end, at_edge):
    x1, y1, x2, y2 = np.array([*start, *end]) + rng.normal(0, 0.3, 4)
    return Trail(x1, y1, x2, y2, 3.5, 30.0, 1.0, "faint", ("end_at_edge",) if at_edge else ())


def detection_of_an_object(rng, catalogue, observer, kind):
    """A sunlit object of one kind, over 25 degrees up, in a frame that it crosses; None if it leaves under 30 px."""
    rows, positions, _ = catalogue.all_states(observer.mjd)
    high = unit(positions - observer.state(np.zeros(1))[0]) @ observer.zenith > math.sin(math.radians(25))
    rows = rows[high & (observer.sunlit_km(positions) > 0)]
    if not (rows := rows[kinds_of(catalogue, rows) == kind]).size:
        return None
    row = rng.choice(rows)
    scale, exposure_s = CAMERAS[rng.integers(len(CAMERAS))]
    opened_s = -rng.uniform(0, exposure_s)
    here, soon = true_path(
        np.random.default_rng(seed := rng.integers(2**32)), catalogue, observer, row, np.array([0, 0.01])
    )
    crossing_s = 0.01 * 1.5 * math.radians(SIDE * scale / 3600) / coordinates.angle_between(here, soon)
    seconds = np.linspace(max(opened_s, -crossing_s), min(opened_s + exposure_s, crossing_s), 300)
    centre = unit(here + rng.uniform(-0.25, 0.25, 3) * math.radians(SIDE * scale / 3600))
    wcs = "".join(format_card(*card) for card in wcs_of(centre, scale).items())
    path = true_path(np.random.default_rng(seed), catalogue, observer, row, seconds)
    pixels = np.column_stack(coordinates.vectors_to_pixel(wcs, path))
    inside = ((pixels >= 0) & (pixels < SIDE)).all(1)
    if inside.sum() < 2 or math.dist(*pixels[inside][[0, -1]]) < 30:
        return None
    start = observer.mjd + (opened_s + rng.normal(0, 0.3)) / 86400
    times = {"mjd_start": start, "mjd_end": start + exposure_s / 86400}
    info = FrameInfo(source="", path="", height=SIDE, width=SIDE, wcs=wcs, pixel_scale=scale, **times)
    return row, Detection.of(trail_between(rng, *pixels[inside][[0, -1]], not inside.all()), info)


def random_line(rng, info):
    """Half of them cross the frame."""
    start, end = rng.uniform(0, SIDE, (2, 2))
    if at_edge := rng.random() < 0.5:
        axis = rng.integers(2)
        start[axis], end[axis] = 0, SIDE - 1
    return Detection.of(trail_between(rng, start, end, at_edge), info)


def accuracy(catalogue, trials, seed):
    rng, ephemeris, tally = np.random.default_rng(seed), Ephemeris(catalogue), Counter()
    while tally["all", "trails"] < trials:
        observer = dark_observer(rng, np.median(catalogue.epoch_mjd))
        if not (drawn := detection_of_an_object(rng, catalogue, observer, tally["all", "trails"] % len(KINDS))):
            continue
        row, detection = drawn
        [named] = name_event([matches(detection, observer.site, ephemeris, PARAMS.events)])
        wrong = "wrong" if named.is_named else "ambiguous" if named.possible_ids else "unnamed"
        for kind in ("all", KINDS[kinds_of(catalogue, np.array([row]))[0]]):
            tally.update([(kind, "trails"), (kind, "right" if named.norad_id == catalogue.norad_id[row] else wrong)])
        # The same frame is among the satellites, and so a harder test than a random place; only its own is left out.
        others = matches(random_line(rng, detection.info), observer.site, ephemeris, PARAMS.events)
        tally["random"] += name_event([[m for m in others if m.identity.norad_id != catalogue.norad_id[row]]])[
            0
        ].is_named
    for kind in ("all", *KINDS):
        shares = (
            f"{tally[kind, what] / max(tally[kind, 'trails'], 1):.1%} {what}"
            for what in ("right", "wrong", "ambiguous", "unnamed")
        )
        print(f"{kind:14}{tally[kind, 'trails']:6} trails:", ", ".join(shares))
    print(f"{tally['random']} of {trials} random lines got a name")


def store_of(folder, catalogue, frames):
    """Tiny frames of one degree, five minutes apart so that none shares its propagation, and a line put into each."""
    rng, hdus = np.random.default_rng(0), []
    for number in range(frames):
        mjd = np.median(catalogue.epoch_mjd) + (number % 5000 - 2500) * 300 / 86400 + number // 5000 * 0.5
        observer = Observer(Site(30, 0), mjd)
        cards = wcs_of(observer.to_icrs(unit(observer.zenith + rng.uniform(-0.4, 0.4, 3))), 90) | {
            "CRPIX1": 20,
            "CRPIX2": 20,
        }
        cards |= {"MJD-OBS": mjd, "EXPTIME": 30, "SITELAT": "30.0000", "SITELONG": "0.0001", "SITEELEV": 0}
        hdus.append(fits.ImageHDU(rng.normal(size=(40, 40)).astype("f4"), fits.Header(cards)))
    for first in range(0, frames, 500):
        fits.HDUList([fits.PrimaryHDU(), *hdus[first : first + 500]]).writeto(folder / f"{first}.fits")
    ingest_files(folder, folder / "store", shard_size=1)
    results = Results(Store.open(folder / "store"), "full", "full", PARAMS).claimed()
    for shard in results.store.shards():
        found = Found()
        for frame in read_shard(results.store, shard):
            trail = trail_between(rng, (0, rng.uniform(0, 39)), (39, rng.uniform(0, 39)), True)
            found.outcomes.append(Outcome(frame_id=frame.frame_id, outcome="trails", noise=1.0))
            found.detections += to_detections([trail], frame.frame_id, shard, frame.info, 3.0, PARAMS.events)
        results.write_step(shard, "search", results.store.summary(shard).stamp, found)
    return results.store.path


def speed(catalogue, elements, frames, unseen):
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "lfda_stream",
            "identify",
            store_of(Path(folder), catalogue, frames),
            "--orbits",
            elements,
        ]
        began = time.monotonic()
        process = subprocess.Popen([*command, *(["--unseen", f"{folder}/unseen.csv"] if unseen else [])])
        usage = os.wait4(process.pid, 0)[2]
    cpu_s, wall_s = usage.ru_utime + usage.ru_stime, time.monotonic() - began
    print(f"{frames} frames: {wall_s:.0f} s, {cpu_s:.0f} s of CPU, {usage.ru_maxrss / 1000:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("elements", type=Path)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--frames", type=int)
    parser.add_argument("--unseen", action="store_true")
    args = parser.parse_args()
    reading = Reading()
    reading.add([args.elements])
    catalogue = Catalogue(np.frombuffer(reading.numbers), reading.names)
    print(f"{catalogue.objects:,} objects, {len(reading.failures)} failures")
    if args.frames:
        speed(catalogue, args.elements, args.frames, args.unseen)
    else:
        accuracy(catalogue, args.trials, args.seed)


if __name__ == "__main__":
    main()
