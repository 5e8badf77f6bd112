"""The demo: a few simulated SDSS frames, taken through the real ingest, search and report."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lfda_stream.core import atomic
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.core.params import METHODS
from lfda_stream.core.wording import count
from lfda_stream.core.workers import Progress, counted, no_progress, ticker
from lfda_stream.detect import detect_store
from lfda_stream.events.detection import Detection
from lfda_stream.ingest import ingest_files
from lfda_stream.instruments import sdss
from lfda_stream.instruments.dates import to_utc
from lfda_stream.results.gather import Gathered, gather
from lfda_stream.results.identify import identify_store
from lfda_stream.results.table_columns import TRAIL_COLUMNS, trail_row
from lfda_stream.results.table_files import write_table
from lfda_stream.review import pictures
from lfda_stream.review.plots import save_figure
from lfda_stream.review.report import distance_in_words, write_report
from lfda_stream.review.stage_figure import draw_guide_lines, draw_picture
from lfda_stream.simulate import Place, Run, Sky, write_frame, write_photoobj
from lfda_stream.simulate.satellites import elements_through, write_elements
from lfda_stream.simulate.sdss_run import archive_pixels
from lfda_stream.store.result_sets import Results, result_names
from lfda_stream.store.root import Store, has_plan

ABOUT = """This folder was made by `lfda-stream demo`, which writes it anew when it is run again.
Frames and results that you add to its store are kept.

frames/      simulated SDSS frames and their photoObj catalogues
sky.zarr     their store, with the results `full` and `paper`
orbits.csv   made-up orbital elements of the first satellite
trails.csv   the trails that the full method found
report/      open index.html in a browser
demo.png     three of the trails
"""
_DUSK_TAI = 53491.125 * 86400  # TAI seconds: dusk on 30 April 2005 at Apache Point; field high, satellite sunlit


@dataclass(frozen=True)
class DemoFrame:
    """One simulated frame of the demo, with the truth about what was put into it."""

    label: str  # what was put in, in a few words
    run: Run  # the simulated SDSS scan, with the objects that cross it
    place: Place  # the frame's band, camera column and field
    sky: Sky  # its pixels, with the true sources and trails
    pictured: bool = False  # whether demo.png shows it


@dataclass(frozen=True)
class Demo:
    """The outcome of the demo, for the command to print."""

    lines: list[str]  # a text table of what was put in and what each method found
    report: Path  # the report's index.html
    failures: list[Failure]


def run_demo(folder: Path, *, jobs: int | None = None, progress: Progress = no_progress) -> Demo:
    """Simulate frames in `folder`, search them by both methods and name a satellite.

    It writes the files that `ABOUT` lists, and returns a comparison of what was found with what was put in.
    """
    _prepare_folder(folder)
    demo_frames = list(_demo_frames())
    tick = ticker(progress, "Simulating", len(demo_frames))
    paths = [_write_files(frame, folder / "frames") for frame in counted(demo_frames, tick)]
    store = folder / "sky.zarr"
    _clear_store(store, paths)
    failures = ingest_files(paths, store, jobs=jobs, progress=progress).failures
    for method in ("paper", "full"):
        failures += detect_store(store, method=method, jobs=jobs, progress=progress).failures
    failures += identify_store(store, _write_orbit(demo_frames[0].run, folder / "orbits.csv"), name="full").failures
    paper, full = (gather(Results.open(Store.open(store), method)) for method in ("paper", "full"))
    write_table(folder / "trails.csv", TRAIL_COLUMNS, map(trail_row, full.detections))
    frames = {path.name: frame for path, frame in zip(paths, demo_frames, strict=True)}
    save_figure(_demo_figure(frames, full), folder / "demo.png")
    report = write_report(full, folder / "report", jobs=jobs, progress=progress)
    return Demo(list(_comparison_lines(frames, paper, full)), report.path, failures + report.failures)


def _prepare_folder(folder: Path) -> None:
    """Create the demo's folder and its note. Raises InputError if the folder holds anything but an earlier demo."""
    about = folder / "about-this-demo.txt"
    if folder.exists() and not about.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not a demo. Give a new or empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    about.write_text(ABOUT)


def _clear_store(path: Path, demo_files: Sequence[Path]) -> None:
    """Delete an earlier demo's store, unless the user has added frames or results to it.

    Another version of the package may have simulated other pixels under the same file names.
    """
    if not has_plan(path):
        return
    store = Store.open(path)
    stored = {file for shard in store.shards() for file in store.plan(shard).paths}
    only_ours = stored <= {str(file.absolute()) for file in demo_files} and not store.open_files()
    if only_ours and set(result_names(store)) <= set(METHODS):
        atomic.discard(path, path.parent)


def _demo_frames() -> Iterator[DemoFrame]:
    """Yield the six frames: a satellite in two bands, a meteor, a faint and a blinking satellite, and artefacts."""
    first, second = Place("r", 3, 20), Place("i", 3, 18)
    run = Run(run=1, start_tai=_DUSK_TAI).with_object(first, at=(1000, 700), angle_deg=70, peak=40, distance_km=800)
    yield DemoFrame("satellite at 800 km", run, first, run.sky(first).with_bright_star((500, 1150), spike_px=250), True)
    yield DemoFrame("the same satellite", run, second, run.sky(second))

    night = Run(run=2, ra=210.0, start_tai=4.7e9)
    place = Place("g", 1, 12)
    run = night.with_object(place, at=(900, 800), angle_deg=125, peak=10, speed_deg_s=10, distance_km=100)
    yield DemoFrame("meteor at 100 km", run, place, run.sky(place).with_edge_on_galaxy((1600, 1000)), True)

    place = Place("r", 5, 40)
    run = night.with_object(place, at=(1000, 600), angle_deg=160, peak=0.4)
    yield DemoFrame("faint satellite", run, place, run.sky(place), True)

    place = Place("i", 2, 70)
    run = night.with_object(place, at=(1200, 700), angle_deg=35, peak=6, blink_period_px=120)
    yield DemoFrame("blinking satellite", run, place, run.sky(place))

    place = Place("r", 6, 100)
    artefacts = night.sky(place).with_bright_star((1400, 900), spike_px=500).with_bleed((400, 400))
    yield DemoFrame("spikes, a bad column", night, place, artefacts.with_bad_column(800).with_cosmic_rays())


def _write_files(frame: DemoFrame, folder: Path) -> Path:
    """Write a frame's FITS file and its photoObj catalogue, and return the path of the former."""
    write_photoobj(folder, frame.sky.sources, frame.place, scan=frame.run)
    return write_frame(folder, archive_pixels(frame.sky), frame.place, scan=frame.run)


def _write_orbit(run: Run, path: Path) -> Path:
    """Write orbital elements that fit the one satellite of `run`, at 800 km and with the made-up NORAD id 99999."""
    [mover] = run.movers
    mjd = to_utc(mover.tai / SECONDS_PER_DAY, "TAI")
    elements = elements_through(sdss.SITE, mjd, mover.position, mover.direction, 800, 99999)
    return write_elements(path, {"DEMOSAT": elements})


def _recovered_trail(name: str, frame: DemoFrame, trails: Sequence[Detection]) -> Detection | None:
    """Return the detection that matches a trail that was put into the frame with this file `name`, or None."""
    in_frame = (found for found in trails if found.info.source == name)
    return next((found for found in in_frame for truth in frame.sky.trails if truth.matches(found.trail)), None)


def _comparison_lines(frames: dict[str, DemoFrame], paper: Gathered, full: Gathered) -> Iterator[str]:
    """Yield the lines of a text table that compares each frame's true trail with what the two methods found."""
    line = "{:<17}{:<22}{:>5}{:>6}  |  {:<8}{:<8}{:>5}{:>6}{:>8}{:>7}  {}".format
    yield line("", "put in", "", "", "paper", "full", "", "", "", "", "").rstrip()
    yield line("frame", "what", "sigma", "FWHM", "method", "method", "S/N", "FWHM", "off, px", "event", "kind")
    events = list(dict.fromkeys(found.event_id for found in full.trails))
    for name, frame in frames.items():
        stem, truths = name.removeprefix("frame-").removesuffix(".fits.bz2"), frame.sky.trails
        if not truths:
            rows = (count(sum(d.info.source == name for d in results.trails), "row") for results in (paper, full))
            yield line(stem, frame.label, "", "", *rows, *[""] * 5).rstrip()
            continue
        by_paper, found = (_recovered_trail(name, frame, results.trails) for results in (paper, full))
        put_in = stem, frame.label, f"{truths[0].peak / frame.sky.noise:.2g}", f"{truths[0].fwhm_px:.1f}"
        measured = [""] * 5
        if found:
            numbers = f"{found.trail.snr:.0f}", f"{found.trail.fwhm_px:.1f}", f"{truths[0].offset_px(found.trail):.2f}"
            measured = [*numbers, str(events.index(found.event_id) + 1), _describe_object(found)]
        yield line(*put_in, *("found" if match else "missed" for match in (by_paper, found)), *measured).rstrip()
    matched = sum(_recovered_trail(name, frame, full.trails) is not None for name, frame in frames.items())
    total = sum(len(frame.sky.trails) for frame in frames.values())
    others = count(sum(found.info.source in frames for found in full.trails) - matched, "other row")
    yield f"\nThe full method found {matched} of {total} trails, and gave {others}."


def _describe_object(found: Detection) -> str:
    """Return a trail's satellite name or kind, followed by its distance and blink period where they are known."""
    period = found.classification.blink_period_px
    blinks = f"blinks every {period:.0f} px" if math.isfinite(period) else None
    kind = found.identity.satellite or found.classification.kind
    return ", ".join(filter(None, [kind, distance_in_words(trail_row(found)), blinks]))


def _demo_figure(frames: dict[str, DemoFrame], full: Gathered) -> Figure:
    """Return the figure for demo.png: the pictured frames, each above a straightened cutout of its trail."""
    shown = {name: frame for name, frame in frames.items() if frame.pictured}
    figure = Figure(figsize=(9.6, 3.1), dpi=100, layout="constrained")
    columns = figure.subplots(2, len(shown), height_ratios=[5.5, 1], subplot_kw={"xticks": [], "yticks": []}).T
    for (above, below), (name, frame) in zip(columns, shown.items(), strict=True):
        sky = frame.sky
        flat = pictures.subtract_sky(sky.image, np.zeros(sky.shape, np.uint8))
        title = f"{frame.label}, {sky.trails[0].peak / sky.noise:.2g} sigma"
        draw_picture(above, pictures.frame_picture(flat, 512), sky.shape, title)
        above.set_aspect("auto")
        if found := _recovered_trail(name, frame, full.trails):
            draw_guide_lines(above, found.trail, sky.shape)
            below.imshow(pictures.strip_picture(flat, found.trail), cmap="gray", aspect="auto", vmin=0, vmax=255)
        below.set_xlabel(
            f"found: S/N {found.trail.snr:.0f}, {_describe_object(found)}" if found else "missed", fontsize=9
        )
    return figure
