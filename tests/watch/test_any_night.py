"""Whatever a camera and its owner do to a watched folder, each frame is stored once or named in a warning."""

import itertools
import multiprocessing
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from astropy.io import fits
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

from lfda_stream import frame_table, ingest_files, open_store, verify_store
from lfda_stream.results.status import read_status
from lfda_stream.store.root import Store
from tests.commands import lfda, write_image
from tests.waiting import PATIENCE_S, wait_for
from tests.watch import forked_watch

NAMES = st.sampled_from(["latest.fits", "a.fits", "b.fits", "sub/a.fits"])
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload([forked_watch.__name__])


def exposure(serial):
    """Noise, with the serial number in its first pixel."""
    pixels = np.random.default_rng(serial).normal(size=(64, 96)).astype("f4")
    pixels[0, 0] = serial
    return pixels


class Night(RuleBasedStateMachine):
    """No program can know of a file that comes and goes unseen, so each change here is left for one look.

    For the same reason, nothing is destroyed while the watch is dead unless it had been copied before.
    """

    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp())
        self.folder, self.store, self.log = self.root / "night", self.root / "store", self.root / "log"
        (self.folder / "sub").mkdir(parents=True)
        self.looks, self.unread = PROCESSES.Value("i", lock=False), PROCESSES.Value("i", lock=False)
        self.serials = itertools.count(1)
        self.files = {}  # the serial number in each
        self.last_path = {}  # of each serial number
        self.unseen = set()  # the files that no watch has copied or can be watching
        self.process, self.has_ingested = None, False
        self.resume()
        self.write("a.fits")
        self.write("latest.fits")

    def let_it_look(self):
        if self.process:
            enough = self.looks.value + 2
            wait_for(lambda: self.looks.value >= enough or not self.process.is_alive())
            assert self.process.is_alive()

    def place(self, name, serial):
        self.files[name], self.last_path[serial] = serial, self.folder / name
        self.unseen |= set() if self.process else {name}
        self.let_it_look()

    @rule(name=NAMES)
    def write(self, name):
        if name not in self.unseen:
            write_image(self.folder / name, exposure(serial := next(self.serials)))
            self.place(name, serial)

    @rule(name=NAMES)
    def write_with_a_pause(self, name):
        if name not in self.unseen:
            content = write_image(self.root / "whole", exposure(serial := next(self.serials))).read_bytes()
            (self.folder / name).write_bytes(content[:9000])
            time.sleep(0.1)
            with (self.folder / name).open("ab") as file:
                file.write(content[9000:])
            self.place(name, serial)

    @rule(old=NAMES, new=NAMES)
    def rename(self, old, new):
        if old in self.files and old != new and new not in self.unseen:
            (self.folder / old).replace(self.folder / new)
            self.unseen.discard(old)
            self.place(new, self.files.pop(old))

    @rule(name=NAMES)
    def solve(self, name):
        if name in self.files:
            fits.setval(self.folder / name, "SOLVED", value=time.time())
            self.place(name, self.files[name])

    @rule(name=NAMES)
    def delete(self, name):
        if name in self.files and name not in self.unseen:
            (self.folder / name).unlink()
            del self.files[name]
            self.let_it_look()

    @rule(seconds=st.sampled_from([0.02, 0.06, 0.3]))
    def pause(self, seconds):
        time.sleep(seconds)

    @precondition(lambda self: self.process)
    @rule()
    def kill(self):
        self.unseen = set(self.files) if self.unread.value else set()
        self.process.kill()
        self.process.join()
        self.process = None

    @precondition(lambda self: not self.process)
    @rule()
    def resume(self):
        places = self.folder, self.store, self.log
        self.process = PROCESSES.Process(target=forked_watch.watch, args=(*places, self.looks, self.unread))
        self.process.start()
        self.let_it_look()
        self.unseen = set()

    @precondition(lambda self: self.files and not self.has_ingested)
    @rule()
    def ingest(self):
        self.has_ingested = True
        ingest_files(self.folder, self.store, jobs=1)

    def teardown(self):
        try:
            self.end_the_night()
            self.check()
        finally:
            if self.process:
                self.process.kill()
            shutil.rmtree(self.root)

    def end_the_night(self):
        if not self.process:
            self.resume()
        self.write("last.fits")
        wait_for(lambda: not self.unread.value and not list(self.store.glob(".watch/*/inbox/*")))
        self.process.terminate()
        self.process.join(PATIENCE_S)
        assert self.process.exitcode == 0

    def check(self):
        stored = Counter(open_store(self.store).image.values[:, 0, 0].astype(int).tolist())
        assert set(stored.values()) == {1}
        # Two commands that store one frame at the same moment both keep it, and it is only listed once.
        assert self.has_ingested or read_status(Store.open(self.store)).frames == len(stored)
        assert set(self.files.values()) <= stored.keys()
        missed = Counter(path for serial, path in self.last_path.items() if serial not in stored)
        for path, number in missed.items():
            assert self.log.read_text().count(f"warning: {path} was") >= number
        assert frame_table(self.store)["outcome"].tolist() == ["none"] * len(stored)
        assert not verify_store(self.store, jobs=1).failures
        lfda("trails", self.store, "--complete")


# The watch runs in real time, so a failure need not recur, and cannot be shrunk.
Night.TestCase.settings = settings(max_examples=12, stateful_step_count=25, phases=[Phase.generate])
TestNight = Night.TestCase
