"""Time and memory for one very large image with three trails, beside SDSS-sized frames of the same simulated sky.

python benchmarks/large_image.py [SIDE]
"""

import csv
import sys
import tempfile
from pathlib import Path

from speed import run

SMALL_FRAMES, SMALL_PIXELS = 30, 1489 * 2048


def simulate(folder: Path, side: int) -> None:
    from astropy.io import fits

    from lfda_stream.simulate import Sky

    last = side - 1
    sky = Sky((side, side)).with_stars().with_galaxies()
    sky = sky.with_trail((0, 0.1 * last), (last, 0.7 * last), peak=0.3)
    sky = sky.with_trail((0.6 * last, 0), (0.3 * last, last), peak=20)
    sky = sky.with_trail((0.1 * last, 0.8 * last), (0.5 * last, 0.95 * last), peak=1, defocus_px=14)
    for name in ("large", "small", "one"):
        (folder / name).mkdir()
    fits.writeto(folder / "large/sky.fits", sky.image)
    for seed in range(SMALL_FRAMES + 1):
        image = Sky(seed=seed).with_stars().with_galaxies().image
        fits.writeto(folder / ("small" if seed else "one") / f"{seed}.fits", image)


def main(side: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        run("--simulate", scratch, side, command=[sys.executable, __file__])
        costs = {}
        for name in ("one", "small", "large"):
            store, table = f"{scratch}/{name}.zarr", f"{scratch}/{name}.csv"
            stored = run("ingest", f"{scratch}/{name}", "-o", store, "-j", 1)
            costs[name] = (stored, run("detect", store, "-o", table, "-j", 1))
        both = run("detect", store, "--overwrite", "-j", 2)
        with Path(table).open() as file:
            rows = list(csv.DictReader(file))
    for step, one, small, large in zip(("ingest", "detect"), *costs.values(), strict=True):
        each = (small.cpu_s - one.cpu_s) / (SMALL_FRAMES - 1)
        relative = (large.cpu_s - one.cpu_s + each) / side**2 / (each / SMALL_PIXELS)
        print(f"{step}: {large.cpu_s:.1f} s, {relative:.2f} x a small frame's time a pixel; {large.peak_mb:.0f} MB")
    print(f"detect with two cores: {both.wall_s:.1f} s against {large.wall_s:.1f} s; {both.peak_mb:.0f} MB")
    print(f"{len(rows)} rows:", *(f"{float(row['length_px']):.0f} px" for row in rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--simulate"]:
        simulate(Path(sys.argv[2]), int(sys.argv[3]))
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 10_000)
