"""Time an ingest through a slow server on loopback against one from disk, and `watch` over a long night.

python -m benchmarks.streaming url FOLDER       real SDSS frames, flat and in a tree, with 200 ms before each answer
python -m benchmarks.streaming watch FOLDER     the delay of each of those frames' rows
python -m benchmarks.streaming night            1,000 small frames, one at a time
"""

import argparse
import contextlib
import shutil
import signal
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.speed import COMMAND, run
from lfda_stream.instruments.sdss import parse_name
from lfda_stream.simulate import Place, write_frame
from tests.commands import small_sky
from tests.servers import serving


def as_tree(folder, root):
    for path in folder.glob("*.fits*"):
        name = parse_name(path.name.replace("photoObj", "frame-r"))
        place = root / ("frames/301" if path.name.startswith("frame") else "301") / str(name.run) / str(name.camcol)
        place.mkdir(parents=True, exist_ok=True)
        (place / path.name).symlink_to(path.resolve())
    return root


def time_urls(folder, scratch):
    def seconds(source):
        shutil.rmtree(scratch / "store", ignore_errors=True)
        return run("ingest", source, "-o", scratch / "store").wall_s

    seconds(folder)
    for layout, root, below in (("flat", folder, ""), ("tree", as_tree(folder, scratch / "tree"), "frames/301/")):
        with serving(root) as server:
            server.delay_s = 0.2
            pairs = [(seconds(root / below), seconds(f"{server.url}/{below}")) for _ in range(5)]
        disk, web = map(statistics.median, zip(*pairs, strict=True))
        print(f"{layout}: {disk:.1f} s from disk, {web:.1f} s through the server, {web / disk:.2f} times")


@contextlib.contextmanager
def watching(scratch):
    (scratch / "night").mkdir()
    words = [*COMMAND, "watch", scratch / "night", "-o", scratch / "store", "--table", scratch / "trails.csv"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "Watching" in line)
        try:
            yield process
        finally:
            process.send_signal(signal.SIGTERM)
            process.communicate()


def delays_of(frame, process, scratch):
    """From a frame's arrival until its trail is printed, and until the table has its row."""
    shutil.copy(frame, scratch / "night")
    start = time.perf_counter()
    next(line for line in process.stdout if frame.name in line)
    printed = time.perf_counter() - start
    while frame.name not in (scratch / "trails.csv").read_text():
        time.sleep(0.01)
    return printed, time.perf_counter() - start


def time_real_frames(folder, scratch):
    from astropy.io import fits

    from lfda_stream.image.scene import Scene
    from lfda_stream.simulate import Sky

    delays = []
    with watching(scratch) as process:
        for number, path in enumerate(sorted(folder.glob("frame-*"))):
            image, name = fits.getdata(path).astype("f4"), parse_name(path.name)
            sky = Sky.of(image, noise=Scene(image).noise, seeing_px=3.5)
            sky = sky.with_trail((0, 20 * number), (2047, 1400), peak=20)
            frame = write_frame(scratch, sky.image, Place(name.band, 1, 20 * number))
            delays.append(delays_of(frame, process, scratch)[1])
    print(f"median {statistics.median(delays):.2f} s; slowest", *(f"{delay:.2f}" for delay in sorted(delays)[-3:]))


def time_night(scratch, count=1000, stretch=200):
    delays = []
    with watching(scratch) as process:
        for number in range(count):
            sky = small_sky(number).with_trail((0, 10 + number % 97), (511, 115 - number % 89), peak=50)
            frame = write_frame(scratch, sky.image, Place("r", 1, 9 * number), compress=False)
            delays.append(delays_of(frame, process, scratch))
            if len(delays) % stretch == 0:
                line_s, row_s = map(statistics.mean, zip(*delays[-stretch:], strict=True))
                megabytes = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * 4096 / 1e6
                print(f"to {len(delays)}: {line_s:.2f} s to the line, {row_s:.2f} s to the row, {megabytes:.0f} MB")
    print(f"{sum(path.is_file() for path in (scratch / 'store').rglob('*')) / count:.2f} files a frame")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["url", "watch", "night"])
    parser.add_argument("folder", nargs="?", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if args.what == "night":
            time_night(Path(scratch))
        else:
            (time_urls if args.what == "url" else time_real_frames)(args.folder, Path(scratch))


if __name__ == "__main__":
    main()
