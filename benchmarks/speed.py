"""Time lfda-stream beside lfd 2.0 on a folder of SDSS frames (simulated ones by default). Run it with `make bench`.

The commands run as a user would run them. The cost of a frame is the slope of CPU time against the number of
frames, so start-up is given apart. The peer and a bare bz2 are timed in between, to share the machine's moods.
"""

import argparse
import bz2
import importlib.util
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

COMMAND = [sys.executable, "-m", "lfda_stream"]
CALL = f"import runpy, sys, pathlib; runpy.run_path({__file__!r})[sys.argv[1]](pathlib.Path(sys.argv[2]))"
CODECS = ("zstd", "pcodec", "compact")


@dataclass
class Cost:
    cpu_s: float
    wall_s: float
    peak_mb: float  # of the largest process


def run(*words: object, command: list[str] = COMMAND) -> Cost:
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen([*command, *map(str, words)], stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        log.seek(0)
        if status:
            sys.exit(log.read())
    peak_mb = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Cost(usage.ru_utime + usage.ru_stime, time.perf_counter() - start, peak_mb)


def simulate(folder: Path) -> None:
    from lfda_stream.simulate import Place, Run

    places = [Place(band, 3, field) for field in range(17, 25) for band in "ugriz"]
    Run(seed=0).with_object(Place("r", 3, 20), at=(1000, 700), angle_deg=80, peak=3).write(
        folder, places, compress=True
    )


def repeat(frames: list[Path], laps: int, folder: Path) -> list[Path]:
    """Folders that each hold the frames and their catalogues, as if exposed again a day later."""
    folders = [folder / f"{lap:03}" for lap in range(laps)]
    for each in folders:
        each.mkdir(parents=True)
        for catalog in frames[0].parent.glob("photoObj-*"):
            (each / catalog.name).symlink_to(catalog.resolve())

    def copy(frame: Path) -> None:
        data = bz2.decompress(frame.read_bytes())
        at = data.index(b"TAI     =")
        tai, rest = float(data[at + 9 : at + 80].split(b"/")[0]), bz2.compress(data[at + 80 :])
        for lap, each in enumerate(folders):  # bz2 streams may follow each other, so the pixels are packed once
            card = f"TAI     = {tai + 86400 * lap:20.2f}".ljust(80).encode()
            (each / frame.name).write_bytes(bz2.compress(data[:at] + card) + rest)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(copy, frames))
    return folders


def megabytes(paths: Iterable[Path]) -> float:
    return sum(path.stat().st_size for path in paths if path.is_file()) / 1e6


def peer_seconds(peer: Path, store: Path) -> float:
    """The peer's bright pass and, if that finds nothing, its dim pass, with its own defaults."""
    import cv2
    import numpy as np

    from lfda_stream import open_store

    cv2.setNumThreads(1)
    spec = importlib.util.spec_from_file_location("peer", peer / "lfd/detecttrails/processfield.py")
    lfd = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(lfd)
    shared = {"lwTresh": 5, "thetaTresh": 0.15, "lineSetTresh": 0.15, "nlinesInSet": 3, "minAreaRectMinLen": 1}
    shared |= {"contoursMode": cv2.RETR_LIST, "contoursMethod": cv2.CHAIN_APPROX_NONE, "houghMethod": 20}
    bright = shared | {"dilateKernel": np.ones((4, 4), "u1"), "dro": 25, "debug": False}
    dim = bright | {"minFlux": 0.02, "addFlux": 0.5, "dro": 20}
    dim |= {"erodeKernel": np.ones((3, 3), "u1"), "dilateKernel": np.ones((9, 9), "u1")}
    hough_lines = cv2.HoughLines
    # It expects the shape that OpenCV 4 gave the lines.
    cv2.HoughLines = lambda *args: None if (lines := hough_lines(*args)) is None else lines.reshape(-1, 1, 2)
    frames, seconds = open_store(store), []
    for index in range(frames.sizes["frame"]):
        image = np.where(frames["mask"][index].values, np.float32(0), frames["image"][index].values)
        start = time.process_time()
        _ = lfd.process_field_bright(image, **bright)[0] or lfd.process_field_dim(image, **dim)
        seconds.append(time.process_time() - start)
    cv2.HoughLines = hough_lines
    return statistics.mean(seconds)


def bz2_seconds(frames: list[Path]) -> float:
    packed = [frame.read_bytes() for frame in frames]
    start = time.process_time()
    for data in packed:
        bz2.decompress(data)
    return (time.process_time() - start) / len(frames)


def pipeline(inputs: list[Path], store: Path, jobs: int) -> dict[str, Cost]:
    shutil.rmtree(store, ignore_errors=True)
    costs = {"ingest": run("ingest", *inputs, "-o", store, "-j", jobs)}
    stored = json.loads(subprocess.check_output([*COMMAND, "status", store, "--json"]))["frames"]["ingested"]
    assert stored == sum(len(list(each.glob("frame-*"))) if each.is_dir() else 1 for each in inputs), stored
    return costs | {method: run("detect", store, "--method", method, "-j", jobs) for method in ("paper", "full")}


def write_mosaics(folder: Path) -> None:
    from astropy.io import fits

    from lfda_stream.simulate import Sky

    image = Sky((4096, 2048)).with_stars().with_galaxies().image
    for count in (2, 30):
        detectors = (fits.ImageHDU(image + number) for number in range(count))
        fits.HDUList([fits.PrimaryHDU(), *detectors]).writeto(folder / f"mosaic{count}.fits")


def mosaic_gains(scratch: Path) -> tuple[float, float]:
    """For the whole command, and without its start-up, which is timed on a file of two HDUs."""

    def seconds(count: int, jobs: int) -> float:
        shutil.rmtree(scratch / "mosaic", ignore_errors=True)
        return run("ingest", scratch / f"mosaic{count}.fits", "-o", scratch / "mosaic", "-j", jobs).wall_s

    run("write_mosaics", scratch, command=[sys.executable, "-c", CALL])
    laps = [[seconds(count, jobs) for count in (30, 2) for jobs in (1, 2)] for _ in range(3)]
    one, two, start_of_one, start_of_two = map(statistics.median, zip(*laps, strict=True))
    return one / two, (one - start_of_one) / (two - start_of_two)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, help="frame-*.fits.bz2, with any photoObj files beside them")
    parser.add_argument("--peer", type=Path, required=True, help="where lfd 2.0 is installed")
    parser.add_argument("--quick", action="store_true", help="leave out the runs with two workers and of 400 frames")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if not args.folder:
            # In a process of its own: a child's peak memory counts its parent's at the start.
            run("simulate", scratch / "simulated", command=[sys.executable, "-c", CALL])
        frames = sorted((args.folder or scratch / "simulated").glob("frame-*.fits.bz2"))
        if not frames:
            sys.exit(f"{args.folder} holds no frame-*.fits.bz2. Name a folder of SDSS frames.")
        measure(frames, scratch, args.peer, args.quick)


def measure(frames: list[Path], scratch: Path, peer: Path, quick: bool) -> None:
    store, few = scratch / "sky.zarr", len(frames)
    laps = max(2, math.ceil((80 if quick else 200) / few))
    many, folders = laps * few, repeat(frames, laps if quick else 2 * laps, scratch / "laps")
    inputs = {1: frames[:1], few: folders[:1], many: folders[:laps]}
    pipeline(inputs[1], store, 1)  # compiles the kernels
    one = pipeline(inputs[1], store, 1)
    help_s = min(run("--help").wall_s for _ in range(5))
    unpack = [bz2_seconds(frames)]
    large = pipeline(inputs[many], store, 1)
    if not quick:
        two = pipeline(inputs[many], store, 2)
        largest = pipeline(folders, store, 1)
    for codec in CODECS:
        run("ingest", *inputs[few], "-o", scratch / codec, "--codec", codec)
    sizes = {codec: megabytes((scratch / codec).rglob("*")) / megabytes(frames) for codec in CODECS}
    from_compact = run("detect", scratch / "compact", "-j", 1)
    small = pipeline(inputs[few], store, 1)
    unpack.append(bz2_seconds(frames))
    bare_s, passes_s = statistics.mean(unpack), peer_seconds(peer, store)

    print(f"{few} frames. The peer takes {passes_s:.3f} s a frame for its passes, and {bare_s:.3f} s for bz2")
    seconds = {step: (large[step].cpu_s - small[step].cpu_s) / (many - few) for step in large}
    first_pass = seconds["ingest"] + seconds["full"]
    print(f"first pass {first_pass:.3f} s a frame, {(passes_s + bare_s) / first_pass:.2f} x the peer")
    for step, each in seconds.items():
        against = f"{each / bare_s:.2f} of bz2" if step == "ingest" else f"{(passes_s + bare_s) / each:.1f} x the peer"
        line = f"{step:7}{each:.3f} s a frame, {against}; start-up {small[step].cpu_s - few * each:.1f} s"
        line += f"; {small[step].peak_mb:.0f} MB for {few} frames"
        if not quick:
            line += f", {largest[step].peak_mb:.0f} MB for {2 * many}"
            line += f"; two workers {large[step].wall_s / two[step].wall_s:.2f} x on {many}"
        print(line)
    print("store over bz2:", ", ".join(f"{codec} {size:.2f}" for codec, size in sizes.items()))
    print(f"detect from compact takes {from_compact.cpu_s / small['full'].cpu_s:.2f} x as long")
    if not quick:
        whole, without_start = mosaic_gains(scratch)
        print(f"one file of 30 large HDUs: two workers {whole:.2f} x, and {without_start:.2f} x without start-up")
    print(
        f"--help {help_s:.2f} s; one frame through ingest and detect {one['ingest'].wall_s + one['full'].wall_s:.1f} s"
    )


if __name__ == "__main__":
    main()
