"""The ``lfda-stream`` command line: its arguments, progress display and exit status.

Each command imports what it needs when it runs, so that ``--help`` does not wait for numpy, astropy or numba.
"""

import contextlib
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Any, NoReturn

import click

from lfda_stream.cli import cluster_commands, review_commands, store_commands, table_commands
from lfda_stream.cli.console import ending_signals, say
from lfda_stream.core import kernel_cache, logins
from lfda_stream.core.errors import DISK_FULL, InputError
from lfda_stream.core.version import __version__
from lfda_stream.core.workers import hold_threads_to_one

COULD_NOT_START = 2  # an exit status
_WORDS = "lfda_stream.words"  # the key of the command line's words in click's `Context.meta`


class _Commands(click.Group):
    """The group of all commands, which turns errors that the user can correct into messages without a traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        """Return the commands' names in the order in which they are used, and not alphabetically."""
        return list(self.commands)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Note the words as they were typed, since an error that quotes a misplaced URL must hide its secrets."""
        ctx.meta[_WORDS] = list(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        """Run a command. On bad input, an interruption or an error of the system, print a message and exit."""
        try:
            return super().invoke(ctx)
        except click.ClickException as error:
            error.message = logins.hide_secrets(error.message, ctx.meta[_WORDS])  # type: ignore[misc]
            raise
        except InputError as error:
            _exit_with_message(logins.hide_secrets(f"error: {error}", ctx.meta[_WORDS]))
        except KeyboardInterrupt:
            _exit_with_message("Interrupted. Run the same command again to finish.", 128 + signal.SIGINT)
        except BrokenPipeError:
            raise  # click ends quietly when the reader of the output has gone
        except OSError as error:
            remedy = "Make room" if error.errno in DISK_FULL else "Check the path and its permissions"
            where = f" ({error.filename})" if error.filename else ""
            where = logins.hide_secrets(where, ctx.meta[_WORDS])
            _exit_with_message(f"error: {error.strerror or error}{where}. {remedy}, then run the same command again.")


def _exit_with_message(message: str, status: int = COULD_NOT_START) -> NoReturn:
    say(message)
    sys.exit(status)


@click.group(
    cls=_Commands,
    commands=[
        *store_commands.COMMANDS,
        *table_commands.COMMANDS,
        *cluster_commands.COMMANDS,
        *review_commands.COMMANDS,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="lfda-stream")
def cli() -> None:
    """Find satellite and meteor trails in sky-survey images.

    \b
      lfda-stream ingest frames/ -o sky.zarr
      lfda-stream detect sky.zarr -o trails.csv

    Exit status: 0, all done; 1, done, but some inputs failed; 2, could not start or go on.
    """


def main() -> None:
    """Run the ``lfda-stream`` program, after setting up this process's threads, signals and kernel cache."""
    hold_threads_to_one()
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    for number in ending_signals():  # each unwinds as Ctrl-C does, which ends the workers and removes half-built work
        signal.signal(number, signal.default_int_handler)
    warnings.filterwarnings("ignore", "A worker stopped")  # joblib renews a worker that a large image has made grow
    shared = os.environ.get(kernel_cache.SHARED_VARIABLE)
    with kernel_cache.private_copy(Path(shared)) if shared else contextlib.nullcontext():
        cli(prog_name="lfda-stream")
