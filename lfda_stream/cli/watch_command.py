"""The watch command."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from lfda_stream.cli import options
from lfda_stream.cli.console import SOME_FAILED, progress_lines, say
from lfda_stream.core.failures import displayed


@click.command()
@click.argument("folder", type=options.PATH)
@options.target_store
@click.option("--table", type=options.PATH, metavar="TABLE", help="A .csv, .ecsv, .fits or .reg to keep current.")
@options.overwrite
@options.method
@options.new_name
@options.keep
@options.reading
@options.selecting
@options.codec
@options.shard_size(50)
@options.parameters
@options.jobs
def watch(folder: Path, store: Path, **choices: Any) -> None:
    """Ingest and search a folder's files as they arrive.

    It prints a line for each trail. Ctrl-C ends it; run again, it goes on where it was.
    """
    from lfda_stream.watch import watch_folder

    with _stopping_gently() as stop:
        choices |= {"on_trail": _print, "on_message": say, "progress": progress_lines(), "stop": stop}
        summary = watch_folder(folder, store, **choices)
    say(summary)
    if summary.failures:
        sys.exit(SOME_FAILED)


@contextlib.contextmanager
def _stopping_gently() -> Iterator[threading.Event]:
    """The first Ctrl-C lets the file in hand be finished. A second one interrupts it."""
    stop = threading.Event()

    def ask_to_stop(number: int, frame: object) -> None:
        signal.signal(number, signal.default_int_handler)
        stop.set()

    before = {number: signal.signal(number, ask_to_stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _print(row: dict[str, Any]) -> None:
    place = "".join(f", {name} {row[name]}" for name in ("hdu", "plane") if row[name])
    ends = f"({row['x1']:.0f}, {row['y1']:.0f}) to ({row['x2']:.0f}, {row['y2']:.0f})"
    numbers = {"S/N": row["snr"], "FWHM": row["fwhm_px"], "confidence": row["confidence"]}
    known = "".join(
        f", {name} {value:.{2 if value <= 1 else 1}f}" for name, value in numbers.items() if value is not None
    )
    click.echo(displayed(f"{row['source']}{place}: {ends}{known}  {row['trail_id']}").replace("\n", "\\n"))
