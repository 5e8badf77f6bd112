"""A quick `watch` in a process of its own. A fork server imports this, so that each start finds the kernels loaded."""

import signal
import threading

from lfda_stream import watch_folder
from lfda_stream.search.compiling import warm_up
from lfda_stream.watch import arrivals, intake

warm_up()


def watch(folder, store, log, looks, unread):
    """Watch until SIGTERM. `looks` counts the looks at the folder, and `unread` the files that then still waited."""
    arrivals.QUIET_S, intake.POLL_S = 0.04, 0.005
    poll, stop = intake.Intake.poll, threading.Event()

    def counted_poll(self):
        poll(self)
        unread.value = len(self._arrivals.waiting)
        looks.value += 1

    intake.Intake.poll = counted_poll
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    with log.open("a", buffering=1) as file:
        watch_folder(folder, store, on_message=lambda line: file.write(f"{line}\n"), stop=stop, shard_size=3, jobs=1)
