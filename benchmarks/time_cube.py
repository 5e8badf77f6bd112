"""Time the search and the following in time cubes that have a trail in every third plane."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

from lfda_stream import detect_store, ingest_files
from lfda_stream.simulate import Place, Scan, Sky

SHAPE = (128, 256)


def write_cube(path, planes):
    rng = np.random.default_rng(0)
    skies = [Sky(SHAPE, seed=plane) for plane in range(planes)]
    for plane in range(0, planes, 3):
        skies[plane] = skies[plane].with_trail((0, rng.uniform(10, 118)), (255, rng.uniform(10, 118)), peak=10)
    cards = Scan().wcs_cards(Place()) | {"DATE-OBS": "2024-01-01T00:00:00", "EXPTIME": 0.04, "FPS": 25}
    fits.writeto(path, np.array([sky.image for sky in skies]), fits.Header(cards))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("planes", type=int, nargs="*", default=[200, 2000])
    print(f"{'planes':>7} {'trails':>7} {'search, s':>10} {'following, s':>13} {'ms a plane':>11}")
    for planes in parser.parse_args().planes:
        with tempfile.TemporaryDirectory() as scratch:
            cube, store = Path(scratch, "cube.fits"), Path(scratch, "cube.zarr")
            write_cube(cube, planes)
            ingest_files(cube, store, jobs=1)
            started = time.process_time()
            detect_store(store, shard=0, jobs=1)
            searched = time.process_time()
            trails = detect_store(store, jobs=1).trails
            following = time.process_time() - searched
            print(
                f"{planes:7} {trails:7} {searched - started:10.1f} {following:13.1f} {1000 * following / planes:11.1f}"
            )


if __name__ == "__main__":
    main()
