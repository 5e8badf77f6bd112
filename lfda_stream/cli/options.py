"""The arguments and options that several commands share, as decorators, and the reading of their values."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lfda_stream.core.errors import InputError
from lfda_stream.core.params import METHODS, Params
from lfda_stream.core.urls import user_path

if TYPE_CHECKING:
    from lfda_stream.store.result_sets import Results

Command = Callable[..., None]


class _UserPath(click.ParamType):
    """A path on the command line. It is not checked here, because the code that opens it gives better messages."""

    name = "path"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        """Return the path with ``~`` expanded, also where the shell leaves it, as in ``--output=~/sky.zarr``."""
        if value == "":
            self.fail("the path is empty. Is a shell variable unset?", param, ctx)
        return user_path(value)


PATH = _UserPath()
_OUTPUT_NAMES = ("output", "table", "unseen", "listing", "plot")  # the options that name something to write

store = click.argument("store", type=PATH)
target_store = click.option("-o", "--output", "store", type=PATH, required=True, metavar="STORE", help="The store.")
codec = click.option(
    "--codec",
    type=click.Choice(["zstd", "pcodec", "compact"]),
    default="zstd",
    show_default=True,
    help="All are lossless. compact is the smallest, and only this package reads it.",
)
jobs = click.option("-j", "--jobs", type=click.IntRange(min=1), metavar="N", help="Workers.  [default: all cores]")
name = click.option("--name", metavar="NAME", help="The set of results.  [default: the only one there is, else full]")
new_name = click.option("--name", metavar="NAME", help="The name to keep the results under.  [default: the method]")
method = click.option(
    "--method",
    type=click.Choice(METHODS, case_sensitive=False),
    default="full",
    show_default=True,
    help="paper: the bright and dim passes alone, without the faint pass, classification or following.",
)
keep = click.option(
    "--keep",
    type=click.Choice(["all", "trails"], case_sensitive=False),
    default="all",
    show_default=True,
    help="trails: once a shard is searched, only the frames with a trail keep their pixels.",
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace a file that lfda-stream did not write.")
config = click.option("--config", type=PATH, metavar="FILE.toml", help="Parameters, as `params` prints them.")
settings = click.option(
    "--set", "settings", multiple=True, metavar="NAME=VALUE", help="One parameter, such as dim.min_flux=0.02."
)


_READING_OPTIONS = {
    "--catalog": ("PATH|URL|none", "Objects to mask: a file or a folder.  [default: SDSS photoObj]"),
    "--catalog-columns": ("MAP", "Its column names, as in ra=RAJ2000,dec=DEJ2000,mag=Gmag."),
    "--hdu": ("LIST", "HDUs by number or name, as in 1,3-5,SCI.  [default: all of the sky]"),
    "--flags": ("none|all|BITS", "The flags of bad pixels, by value, as in 1,4,512.  [default: the known ones]"),
    "--ignore": ("FILE", "Pixels that are never sky: a mask (FITS, PNG or BMP) or DS9 regions."),
    "--utc-offset": ("HOURS", "The time zone of pictures and videos that give none, as in 0, -5 or +05:30."),
    "--formats": ("LIST", "Of fits,jpeg,png,tiff,video, to take from folders.  [default: FITS, else the rest]"),
}
READING_OPTION_NAMES = [flag.strip("-").replace("-", "_") for flag in _READING_OPTIONS]


def reading_options(command: Command) -> Command:
    """Add the options that say how files are read and masked, such as ``--hdu`` and ``--catalog``."""
    for flag, (metavar, text) in reversed(_READING_OPTIONS.items()):
        command = click.option(flag, type=PATH if flag == "--ignore" else str, metavar=metavar, help=text)(command)
    return command


_SDSS_OPTIONS = {
    "--run": "Only these SDSS runs, as in 94,1000-1100.",
    "--camcol": "Only these camera columns.",
    "--band": "Only these bands, as in g,r.",
    "--field": "Only these fields.",
}


def sdss_selection(command: Command) -> Command:
    """Add the options that select SDSS frames, such as ``--run``. One that is not given has the value None."""
    for flag, text in reversed(_SDSS_OPTIONS.items()):
        command = click.option(flag, multiple=True, metavar="LIST", help=text, callback=_none_if_empty)(command)
    return command


def _none_if_empty(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> tuple[str, ...] | None:
    return values or None


def shard_size(default: int) -> Callable[[Command], Command]:
    """Return the decorator that adds ``--shard-size`` with this default."""
    kind, text = click.IntRange(min=1), "Most files in a shard."
    return click.option("--shard-size", type=kind, default=default, metavar="N", show_default=True, help=text)


def read_params(config: Path | None, settings: tuple[str, ...], base: Params | None = None) -> Params:
    """Return the parameters of the ``--config`` file, changed by each ``--set``.

    Without such a file, the changes apply to `base`, or else to the defaults.
    """
    params = Params.from_toml(config) if config else base or Params()
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, such as dim.min_flux=0.02, not '{setting}'.")
        params = params.replace({key.strip(): value})
    return params


def parameters(command: Command) -> Command:
    """Add ``--config`` and ``--set`` to a command, which receives them as one argument, `params`."""

    @functools.wraps(command)
    def with_params(config: Path | None, settings: tuple[str, ...], **others: Any) -> None:
        command(params=read_params(config, settings), **others)

    return config(settings(with_params))


def check_outputs(*outputs: Path | None, overwrite: bool, store: Path | None = None, **how: str) -> None:
    """Raise an `InputError` if the running command's `outputs` would replace one of its inputs, or a user's file.

    Every other path on the command line counts as an input, and so do the files of `store`. `how` has any further
    arguments of `own_files.check_outputs`.
    """
    from lfda_stream.results import own_files

    given = click.get_current_context().params
    values = [value for name, value in given.items() if name not in _OUTPUT_NAMES]
    words = [word for value in values for word in (value if isinstance(value, tuple) else [value])]
    lists = [word[1:] for word in given.get("sources", ()) if word.startswith("@")]
    inputs = [word for word in [*words, store] if isinstance(word, Path)]
    inputs += [user_path(word) for word in [*lists, given.get("catalog")] if word]
    own_files.check_outputs(list(filter(None, outputs)), inputs, overwrite=overwrite, **how)


def open_results(store: Path | str, name: str | None) -> "Results":
    """Return the set of results that a command's STORE and ``--name`` stand for."""
    from lfda_stream.store.result_sets import Results
    from lfda_stream.store.root import Store

    return Results.open(Store.open(store), name)
