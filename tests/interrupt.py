"""Runs lfda-stream and, when its progress reaches a given step, does it harm: python interrupt.py HARM STEP ARGS..."""

import multiprocessing
import os
import signal
import sys

from lfda_stream.cli import console, main

HARMS = {
    "ctrl-c": lambda: os.killpg(0, signal.SIGINT),  # a terminal signals the workers too
    "terminate": lambda: os.killpg(0, signal.SIGTERM),
    "hang-up": lambda: os.killpg(0, signal.SIGHUP),
    "kill-9": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "dead-worker": lambda: os.kill(multiprocessing.active_children()[0].pid, signal.SIGKILL),
}

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts background jobs with it ignored
    harm, step = HARMS[sys.argv.pop(1)], int(sys.argv.pop(1))
    console._Lines.__call__ = lambda self, activity, done, total: done == step and harm()
    main()
