"""The commands for looking at results: demo, show, report, masks and completeness."""

import math
import sys
from pathlib import Path
from typing import Any

import click

from lfda_stream.cli import options
from lfda_stream.cli.console import SOME_FAILED, finish, say, show_progress
from lfda_stream.cli.table_commands import check_table
from lfda_stream.core.errors import displayed
from lfda_stream.core.params import METHODS

_folder_option = click.option(
    "-o", "--output", type=options.PATH, required=True, metavar="DIR", help="The folder to write."
)


class _NumberList(click.ParamType):
    """An option's value that is a list of numbers, separated by commas or spaces."""

    name = "list"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[float]:
        """Return the numbers in `value`. The word ``full`` stands for infinity."""
        words = value.lower().replace(",", " ").split()
        try:
            return [math.inf if word == "full" else float(word) for word in words]
        except ValueError:
            self.fail(f"'{value}' is not a list of numbers such as 0.2,0.5,1.", param, ctx)


@click.command()
@click.argument("folder", type=options.PATH, default="demo", metavar="[DIR]")
@options.jobs
def demo(folder: Path, jobs: int | None) -> None:
    """Simulate a few SDSS frames, search them, and compare with what was put in."""
    from lfda_stream.cli.demo import run_demo

    with show_progress() as progress:
        done = run_demo(folder, jobs=jobs, progress=progress)
    click.echo("\n".join(["", *done.lines]))
    finish(f"The frames, their store and the table are in {folder}.", done.failures)
    click.echo(displayed(f"Open the report in a browser: {done.report.absolute()}"))


@click.command()
@click.argument("source", type=options.PATH, metavar="STORE|FILE")
@click.argument("frame", required=False)
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    default="show.png",
    show_default=True,
    metavar="FIGURE",
    help="Its extension picks the format.",
)
@options.name
@options.config
@options.settings
@options.overwrite
def show(
    source: Path,
    frame: str | None,
    output: Path,
    overwrite: bool,
    name: str | None,
    config: Path | None,
    settings: tuple[str, ...],
) -> None:
    """Draw every stage of one frame's search, with the lines that it accepted and rejected.

    FRAME is a frame_id, or a part of a file's name that fits one frame. The search is run again by the full method,
    with the parameters of the store's results unless --config or --set change them.
    """
    from lfda_stream.review.frame_lookup import search_settings
    from lfda_stream.review.plots import check_figure_target, save_figure
    from lfda_stream.review.show import show_frame
    from lfda_stream.search.compiling import compile_once
    from lfda_stream.store.root import Store

    check_figure_target(output)
    options.check_outputs(output, overwrite=overwrite)
    results = None if source.is_file() else search_settings(Store.open(source), name)
    params = options.read_params(config, settings, results.params if results else None)
    with show_progress() as progress:
        compile_once(progress)
    figure, candidates, skipped = show_frame(source, frame, params, results)
    save_figure(figure, output)
    if not candidates:
        click.echo(f"This frame is not searched: {skipped}." if skipped else "No line came near the threshold.")
    for trail in candidates:
        click.echo(repr(trail).strip("<>").replace("Trail", "Line" if trail.rejected_by else "Trail", 1))
    say(f"Wrote {output}")


@click.command()
@options.store
@_folder_option
@options.name
@click.option("--all", "rejected", is_flag=True, help="Add the rejected candidates, after the trails.")
@click.option(
    "--limit",
    type=click.IntRange(min=0),
    default=2000,
    show_default=True,
    metavar="N",
    help="Draw pictures of the N trails of highest S/N. The others are only listed.",
)
@click.option("--skip", type=click.IntRange(min=0), default=0, metavar="N", help="Leave out the N of highest S/N.")
@options.jobs
def report(
    store: Path, output: Path, name: str | None, rejected: bool, limit: int, skip: int, jobs: int | None
) -> None:
    """Write a web page on which to look through the trails and mark them real or false."""
    from lfda_stream.results.gather import gather
    from lfda_stream.review.report import write_report

    gathered = gather(options.open_results(store, name), rejected=rejected)
    with show_progress() as progress:
        written = write_report(gathered, output, limit=limit, skip=skip, jobs=jobs, progress=progress)
    finish("\n".join([*written.notes, f"Wrote {written.path.absolute()}"]), written.failures)


@click.command()
@options.store
@_folder_option
@options.name
@click.option("--grow", type=click.IntRange(0, 1000), default=0, metavar="PX", help="Widen the masks on each side.")
@click.option("--verdicts", type=options.PATH, metavar="FILE", help="Leave out the trails marked false in the report.")
@options.overwrite
def masks(store: Path, output: Path, overwrite: bool, name: str | None, grow: int, verdicts: Path | None) -> None:
    """Write a FITS mask, with the frame's WCS, for each frame that has trails."""
    from lfda_stream.core.wording import count
    from lfda_stream.results.gather import gather
    from lfda_stream.results.masks import write_masks
    from lfda_stream.results.verdicts import read_verdicts

    marks = read_verdicts(verdicts) if verdicts else {}
    gathered = gather(options.open_results(store, name))
    trails = [found for found in gathered.trails if marks.get(found.trail_id) != "false"]
    with show_progress() as progress:
        paths = write_masks(gathered, trails, output, grow_px=grow, overwrite=overwrite, progress=progress)
    if gathered.missing:
        say(f"warning: the results are partial: {gathered.missing}.")
    if gathered.failures:
        failed = count(len(gathered.failures), "frame")
        say(f"warning: {failed} could not be searched. `lfda-stream status` names them.")
    for line in gathered.caveats.lines():
        say(f"warning: {line}")
    if unmatched := sorted(marks.keys() - {found.trail_id for found in gathered.trails}):
        say(f"warning: no trail has the trail_id of {count(len(unmatched), 'verdict')}, such as {unmatched[0]}.")
    if stale := sorted(set(output.glob("*.mask.fits")) - set(paths)):
        say(f"warning: {output} also holds {count(len(stale), 'older mask')}, such as {stale[0].name}.")
    left_out = f", leaving out {len(gathered.trails) - len(trails):,} marked false" if verdicts else ""
    say(f"Wrote {count(len(paths), 'mask')} of {count(len(trails), 'trail')} to {output}{left_out}.")


@click.command()
@options.store
@click.option("-o", "--output", type=options.PATH, metavar="TABLE", help="Also write the table: .csv, .ecsv or .fits.")
@click.option("--plot", type=options.PATH, metavar="FIGURE", help="[default: TABLE as .png, else completeness.png]")
@click.option("--peak", "peaks", type=_NumberList(), help="In sigma of a pixel.  [default: eight, from 0.1 to 5]")
@click.option("--width", "widths", type=_NumberList(), help="FWHM in px.  [default: 3.5]")
@click.option("--length", "lengths", type=_NumberList(), help="In px; full is from edge to edge.  [default: full]")
@click.option("--trials", type=click.IntRange(min=1), metavar="N", help="Trails of each sort.  [default: 20]")
@click.option("--band", help="Take only frames of this band.")
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="Picks the frames and the lines.  [default: 0]")
@click.option("--method", type=click.Choice(METHODS, case_sensitive=False), help="[default: the results']")
@options.name
@options.config
@options.settings
@options.overwrite
@options.jobs
def completeness(
    store: Path, output: Path | None, plot: Path | None, config: Path | None, settings: tuple[str, ...], **chosen: Any
) -> None:
    """Add trails to copies of the store's frames, and measure the fraction that is found.

    The search has the parameters of the store's results, unless --config or --set change them.
    A LIST is numbers between commas, and each combination is tried.
    """
    from lfda_stream.results.table_columns import COMPLETENESS_COLUMNS
    from lfda_stream.results.table_files import write_csv, write_table
    from lfda_stream.review.completeness import completeness_rows, measure_completeness
    from lfda_stream.review.frame_lookup import search_settings
    from lfda_stream.review.plots import check_figure_target, completeness_figure, save_figure
    from lfda_stream.store.root import Store

    check_table(output, regions=False)
    options.check_outputs(output, plot, overwrite=chosen.pop("overwrite"))
    if plot is None:
        plot = output.with_suffix(".png") if output else Path("completeness.png")
        options.check_outputs(plot, overwrite=False, remedy="Name the figure with --plot")
    check_figure_target(plot)
    search = search_settings(Store.open(store), chosen["name"], chosen["method"])
    params = options.read_params(config, settings, search.params)
    with show_progress() as progress:
        given = {key: value for key, value in chosen.items() if value is not None}
        measured = measure_completeness(store, params=params, progress=progress, **given)
    write_csv(sys.stdout, COMPLETENESS_COLUMNS, completeness_rows(measured))
    if output:
        write_table(output, COMPLETENESS_COLUMNS, completeness_rows(measured))
    save_figure(completeness_figure(measured), plot)
    for message in measured.failures:
        say(f"error: {message}")
    say(f"Wrote {f'{output} and ' if output else ''}{plot}")
    if measured.failures:
        sys.exit(SOME_FAILED)


COMMANDS = [demo, show, report, masks, completeness]
