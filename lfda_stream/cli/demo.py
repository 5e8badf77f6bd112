"""A small simulated survey, taken through the real ingest, search and report."""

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
from lfda_stream.review.stage_figure import draw_picture, draw_rails
from lfda_stream.simulate import Place, Run, Sky, write_frame, write_photoobj
from lfda_stream.simulate.satellites import elements_through, write_elements
from lfda_stream.simulate.sdss_run import archive_pixels
from lfda_stream.store.result_sets import Results, result_names
from lfda_stream.store.root import Store

ABOUT = """This folder was made by `lfda-stream demo`, which writes it anew when it is run again.
Frames and results that you add to its store are kept.

frames/      simulated SDSS frames and their photoObj catalogues
sky.zarr     their store, with the results `full` and `paper`
orbits.csv   made-up orbital elements of the first satellite
trails.csv   the trails that the full method found
report/      open index.html in a browser
demo.png     three of the trails
"""
_DUSK_TAI = 53491.125 * 86400  # of 30 April 2005 at Apache Point, when the field is high and a satellite sunlit


@dataclass(frozen=True)
class Exhibit:
    """One frame of the demo, and what was put into it."""

    label: str
    run: Run
    place: Place
    sky: Sky
    pictured: bool = False


@dataclass(frozen=True)
class Demo:
    """What was found beside what was put in, and where to look next."""

    lines: list[str]
    report: Path
    failures: list[Failure]


def run_demo(folder: Path, *, jobs: int | None = None, progress: Progress = no_progress) -> Demo:
    """Simulate the frames in `folder`, search them by both methods, name a satellite, and write what they show."""
    _claim(folder)
    exhibits = list(_exhibits())
    tick = ticker(progress, "Simulating", len(exhibits))
    paths = [_write(exhibit, folder / "frames") for exhibit in counted(exhibits, tick)]
    store = folder / "sky.zarr"
    _clear_store(store, paths)
    failures = ingest_files(paths, store, jobs=jobs, progress=progress).failures
    for method in ("paper", "full"):
        failures += detect_store(store, method=method, jobs=jobs, progress=progress).failures
    failures += identify_store(store, _write_orbit(exhibits[0].run, folder / "orbits.csv"), name="full").failures
    paper, full = (gather(Results.open(Store.open(store), method)) for method in ("paper", "full"))
    write_table(folder / "trails.csv", TRAIL_COLUMNS, map(trail_row, full.detections))
    frames = {path.name: exhibit for path, exhibit in zip(paths, exhibits, strict=True)}
    save_figure(_figure(frames, full), folder / "demo.png")
    report = write_report(full, folder / "report", jobs=jobs, progress=progress)
    return Demo(list(_comparison(frames, paper, full)), report.path, failures + report.failures)


def _claim(folder: Path) -> None:
    about = folder / "about-this-demo.txt"
    if folder.exists() and not about.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not a demo. Give a new or empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    about.write_text(ABOUT)


def _clear_store(path: Path, demo_files: Sequence[Path]) -> None:
    """Another version may have simulated other frames under these names. A store that the user has added to stays."""
    if not (path / "plan").is_dir():
        return
    store = Store.open(path)
    stored = {file for shard in store.shards() for file in store.plan(shard).paths}
    only_ours = stored <= {str(file.absolute()) for file in demo_files} and not store.open_files()
    if only_ours and set(result_names(store)) <= set(METHODS):
        atomic.discard(path, path.parent)


def _exhibits() -> Iterator[Exhibit]:
    first, second = Place("r", 3, 20), Place("i", 3, 18)
    run = Run(run=1, start_tai=_DUSK_TAI).with_object(first, at=(1000, 700), angle_deg=70, peak=40, distance_km=800)
    yield Exhibit("satellite at 800 km", run, first, run.sky(first).with_bright_star((500, 1150), spike_px=250), True)
    yield Exhibit("the same satellite", run, second, run.sky(second))

    night = Run(run=2, ra=210.0, start_tai=4.7e9)
    place = Place("g", 1, 12)
    run = night.with_object(place, at=(900, 800), angle_deg=125, peak=10, speed_deg_s=10, distance_km=100)
    yield Exhibit("meteor at 100 km", run, place, run.sky(place).with_edge_on_galaxy((1600, 1000)), True)

    place = Place("r", 5, 40)
    run = night.with_object(place, at=(1000, 600), angle_deg=160, peak=0.4)
    yield Exhibit("faint satellite", run, place, run.sky(place), True)

    place = Place("i", 2, 70)
    run = night.with_object(place, at=(1200, 700), angle_deg=35, peak=6, blink_period_px=120)
    yield Exhibit("blinking satellite", run, place, run.sky(place))

    place = Place("r", 6, 100)
    look_alikes = night.sky(place).with_bright_star((1400, 900), spike_px=500).with_bleed((400, 400))
    yield Exhibit("spikes, a bad column", night, place, look_alikes.with_bad_column(800).with_cosmic_rays())


def _write(exhibit: Exhibit, folder: Path) -> Path:
    write_photoobj(folder, exhibit.sky.sources, exhibit.place, scan=exhibit.run)
    return write_frame(folder, archive_pixels(exhibit.sky), exhibit.place, scan=exhibit.run)


def _write_orbit(run: Run, path: Path) -> Path:
    [mover] = run.movers
    mjd = to_utc(mover.tai / SECONDS_PER_DAY, "TAI")
    return write_elements(
        path, {"DEMOSAT": elements_through(sdss.SITE, mjd, mover.position, mover.direction, 800, 99999)}
    )


def _match(name: str, exhibit: Exhibit, trails: Sequence[Detection]) -> Detection | None:
    in_frame = (found for found in trails if found.info.source == name)
    return next((found for found in in_frame for truth in exhibit.sky.trails if truth.matches(found.trail)), None)


def _comparison(frames: dict[str, Exhibit], paper: Gathered, full: Gathered) -> Iterator[str]:
    line = "{:<17}{:<22}{:>5}{:>6}  |  {:<8}{:<8}{:>5}{:>6}{:>8}{:>7}  {}".format
    yield line("", "put in", "", "", "paper", "full", "", "", "", "", "").rstrip()
    yield line("frame", "what", "sigma", "FWHM", "method", "method", "S/N", "FWHM", "off, px", "event", "kind")
    events = list(dict.fromkeys(found.event_id for found in full.trails))
    for name, exhibit in frames.items():
        frame, truths = name.removeprefix("frame-").removesuffix(".fits.bz2"), exhibit.sky.trails
        if not truths:
            rows = (count(sum(d.info.source == name for d in results.trails), "row") for results in (paper, full))
            yield line(frame, exhibit.label, "", "", *rows, *[""] * 5).rstrip()
            continue
        by_paper, found = (_match(name, exhibit, results.trails) for results in (paper, full))
        put_in = frame, exhibit.label, f"{truths[0].peak / exhibit.sky.noise:.2g}", f"{truths[0].fwhm_px:.1f}"
        measured = [""] * 5
        if found:
            numbers = f"{found.trail.snr:.0f}", f"{found.trail.fwhm_px:.1f}", f"{truths[0].offset_px(found.trail):.2f}"
            measured = [*numbers, str(events.index(found.event_id) + 1), _kind(found)]
        yield line(*put_in, *("found" if match else "missed" for match in (by_paper, found)), *measured).rstrip()
    matched = sum(_match(name, exhibit, full.trails) is not None for name, exhibit in frames.items())
    total = sum(len(exhibit.sky.trails) for exhibit in frames.values())
    others = count(sum(found.info.source in frames for found in full.trails) - matched, "other row")
    yield f"\nThe full method found {matched} of {total} trails, and gave {others}."


def _kind(found: Detection) -> str:
    period = found.classification.blink_period_px
    blinks = f"blinks every {period:.0f} px" if math.isfinite(period) else None
    kind = found.identity.satellite or found.classification.kind
    return ", ".join(filter(None, [kind, distance_in_words(trail_row(found)), blinks]))


def _figure(frames: dict[str, Exhibit], full: Gathered) -> Figure:
    shown = {name: exhibit for name, exhibit in frames.items() if exhibit.pictured}
    figure = Figure(figsize=(9.6, 3.1), dpi=100, layout="constrained")
    columns = figure.subplots(2, len(shown), height_ratios=[5.5, 1], subplot_kw={"xticks": [], "yticks": []}).T
    for (above, below), (name, exhibit) in zip(columns, shown.items(), strict=True):
        sky = exhibit.sky
        levelled = pictures.level_sky(sky.image, np.zeros(sky.shape, np.uint8))
        title = f"{exhibit.label}, {sky.trails[0].peak / sky.noise:.2g} sigma"
        draw_picture(above, pictures.frame_picture(levelled, 512), sky.shape, title)
        above.set_aspect("auto")
        if found := _match(name, exhibit, full.trails):
            draw_rails(above, found.trail, sky.shape)
            below.imshow(pictures.strip_picture(levelled, found.trail), cmap="gray", aspect="auto", vmin=0, vmax=255)
        below.set_xlabel(f"found: S/N {found.trail.snr:.0f}, {_kind(found)}" if found else "missed", fontsize=9)
    return figure
