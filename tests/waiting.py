"""Waiting for what another process or thread does."""

import time

PATIENCE_S = 120


def wait_for(condition):
    end = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < end, "it never came about"
        time.sleep(0.02)
