"""Messages and progress, which go to stderr."""

import contextlib
import sys
import time
from collections.abc import Iterator, Sequence
from datetime import timedelta

import click

from lfda_stream.core.errors import Failure, displayed
from lfda_stream.core.workers import Progress

SOME_FAILED = 1
_SECONDS_BETWEEN_LINES = 10


def say(message: object) -> None:
    """Tell the user something."""
    click.echo(displayed(message), err=True)


def finish(summary: object, failures: Sequence[Failure]) -> None:
    """Name each failure, give the summary, and set the exit status."""
    for failure in failures:
        say(f"error: {failure.message}")
    say(summary)
    if failures:
        sys.exit(SOME_FAILED)


def show_progress() -> contextlib.AbstractContextManager[Progress]:
    """A bar on a terminal, and a plain line now and then in a log."""
    return _bars() if sys.stderr.isatty() else contextlib.nullcontext(_Lines())


def progress_lines() -> Progress:
    """Plain lines on a terminal too, for a command that prints others between them."""
    return _Lines()


class _Lines:
    def __init__(self) -> None:
        self._started = self._last = time.monotonic()

    def __call__(self, activity: str, done: int, total: int) -> None:
        now = time.monotonic()
        if done == 0:
            self._started = now
        if done in (0, total) or now - self._last >= _SECONDS_BETWEEN_LINES:
            left = timedelta(seconds=round((now - self._started) * (total - done) / max(done, 1)))
            say(f"{activity}: {done:,} of {total:,}" + (f", {left} left" if 0 < done < total else ""))
            self._last = now


@contextlib.contextmanager
def _bars() -> Iterator[Progress]:
    from rich import console, progress

    columns = "{task.description}", progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as display:
        bar = display.add_task("Starting", total=None)

        def update(activity: str, done: int, total: int) -> None:
            (display.update if done else display.reset)(bar, description=activity, completed=done, total=total)

        yield update
