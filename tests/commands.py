"""Running lfda-stream as a user does, on a few small simulated frames."""

import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from lfda_stream.cli import cli
from lfda_stream.simulate import Place, Sky, Source, write_frame, write_photoobj

SHAPE = (128, 512)
PROGRAM = [sys.executable, "-m", "lfda_stream"]


def lfda(*words, status=0):
    """Run a command in this process, with one worker unless -j is given, and check its exit status if one is."""
    result = CliRunner().invoke(cli, [str(word) for word in words], env={"NCPUS": "1"}, catch_exceptions=False)
    assert status in (result.exit_code, None), result.output
    return result


def run(command, **options):
    """Run a command line in a session of its own, so that a signal to its group does not reach the tests."""
    words = [os.fspath(word) if isinstance(word, Path) else str(word) for word in command]
    return subprocess.run(words, capture_output=True, text=True, timeout=600, start_new_session=True, **options)


def rows(*words):
    """The rows that a command prints."""
    return list(csv.DictReader(io.StringIO(lfda(*words).stdout)))


def small_sky(seed, *, trail=False):
    places = np.random.default_rng(seed).uniform(10, np.array(SHAPE) - 10, (12, 2))
    sky = Sky(SHAPE, seed=seed).with_sources([Source(x, y, flux=10) for y, x in places])
    return sky.with_trail((0, 30 + seed % 9), (511, 100), peak=50) if trail else sky


def write_frames(folder, count, *, compress=False):
    """Fields 11, 12, ... in r, with catalogues. The first, and every third after it, has a trail."""
    paths = []
    for number in range(count):
        sky, place = small_sky(number, trail=number % 3 == 0), Place("r", 1, 11 + number)
        write_photoobj(folder, sky.sources, place)
        paths.append(write_frame(folder, sky, place, compress=compress))
    return paths


def write_image(path, pixels, **cards):
    """A plain FITS image of no particular telescope."""
    from astropy.io import fits

    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        fits.PrimaryHDU(pixels, fits.Header(cards)).writeto(file)
    return path


def searched(inputs, store, *ingest_options):
    """Ingest and search, and give the two tables as text."""
    lfda("ingest", inputs, "-o", store, *ingest_options)
    lfda("detect", store)
    return tables(store)


def tables(store):
    return lfda("trails", store, "--all").stdout, lfda("frames", store).stdout


def leftovers(store):
    return list(Path(store).rglob(".tmp*"))


def flip_a_bit(path, place=0.05, bit=0):
    content = bytearray(path.read_bytes())
    content[int(place * (len(content) - 1))] ^= 1 << bit
    path.write_bytes(content)


DAMAGES = {
    "lost": Path.unlink,
    "emptied": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-40]),
    "changed": flip_a_bit,
}


def as_format_1(store):
    """Take from a store's plan and shards what format 2 added: checksums, spares and a few attributes."""
    for spare in store.glob("shards/*/spare.zip"):
        spare.unlink()
    for path in store.rglob("zarr.json"):
        document = json.loads(path.read_bytes())
        added = {"checksum", "shards", "has_spare", "repeated", "without_sky", "digests", "repeated_shards"}
        if path.parent.parent.name == "plan":
            added.add("stamp")
        attributes = {key: value for key, value in document.get("attributes", {}).items() if key not in added}
        if path.parent == store:
            attributes["lfda_stream_format"] = 1
        path.write_text(json.dumps(document | {"attributes": attributes}))
