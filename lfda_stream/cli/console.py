"""Messages and progress for the user. They go to stderr, which leaves stdout free for tables."""

import contextlib
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from datetime import timedelta

import click

from lfda_stream.core.errors import Failure, displayed
from lfda_stream.core.workers import Progress

SOME_FAILED = 1  # the exit status of a command that finished, although some inputs failed
_SECONDS_BETWEEN_LINES = 10


def say(message: object) -> None:
    """Print a message to stderr, with any control characters escaped."""
    click.echo(displayed(message), err=True)


def finish(summary: object, failures: Sequence[Failure]) -> None:
    """Print each failure and then the summary, and exit with `SOME_FAILED` if there was a failure."""
    for failure in failures:
        say(f"error: {failure.message}")
    say(summary)
    if failures:
        sys.exit(SOME_FAILED)


def ending_signals() -> list[signal.Signals]:
    """Return the signals besides Ctrl-C that end a command: a scheduler's and, without nohup, a closed terminal's."""
    return [signal.SIGTERM] if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN else [signal.SIGTERM, signal.SIGHUP]


def show_progress() -> contextlib.AbstractContextManager[Progress]:
    """Return a context that yields a `Progress` callback: a bar on a terminal, or else an occasional plain line."""
    return _bars() if sys.stderr.isatty() else contextlib.nullcontext(_Lines())


def progress_lines() -> Progress:
    """Return a `Progress` callback that prints plain lines, for a command whose other output would break a bar."""
    return _Lines()


class _Lines:
    """A `Progress` callback that prints a line at an activity's start and end, and every ten seconds between."""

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
    """Yield a `Progress` callback that draws a bar, which disappears when the block ends."""
    from rich import console, progress

    columns = "{task.description}", progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as display:
        bar = display.add_task("Starting", total=None)

        def update(activity: str, done: int, total: int) -> None:
            (display.update if done else display.reset)(bar, description=activity, completed=done, total=total)

        yield update
