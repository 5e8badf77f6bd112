"""The share of trails that the search finds, measured by adding trails to a store's own frames."""

import functools
import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from lfda_stream.core.arrays import IMAGE_SOURCE, INVALID, Image, Vector
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.frame import Frame
from lfda_stream.core.params import Params
from lfda_stream.core.workers import Progress, count_jobs, counted, no_progress, run_tasks, ticker
from lfda_stream.image.geometry import Point, heading, span_inside, step
from lfda_stream.results.table_columns import Column, Row, make_row
from lfda_stream.review.frame_lookup import search_settings
from lfda_stream.search.compiling import compile_once
from lfda_stream.search.trail import Findings
from lfda_stream.simulate.trails import add_trail
from lfda_stream.store.result_sets import Results
from lfda_stream.store.root import Store, StrPath
from lfda_stream.store.shard import StoredFrame, read_shard

PEAKS = (0.1, 0.15, 0.2, 0.3, 0.5, 1.0, 2.0, 5.0)
DIMS = ("fwhm_px", "length_px", "peak")
DEFAULT_FWHM_PX = 3.5  # SDSS's usual seeing
PLACING_TRIES = 1000
COLUMNS = [
    *(Column(name, float, "pix", "g") for name in ("fwhm_px", "length_px")),
    Column("peak", float, format="g"),
    Column("mag_per_arcsec", float, "mag", ".2f"),
    *(Column(name, int) for name in ("injected", "recovered")),
    *(Column(name, float, format=".3f") for name in ("share", "low", "high")),
]


def measure_completeness(
    store: StrPath,
    *,
    peaks: Iterable[float] = PEAKS,
    widths: Iterable[float] = (DEFAULT_FWHM_PX,),
    lengths: Iterable[float] = (math.inf,),
    trials: int = 20,
    band: str | None = None,
    method: str | None = None,
    params: Params | None = None,
    name: str | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress = no_progress,
) -> xr.Dataset:
    """Add trails to copies of a store's frames, search them, and count how many come back. The store is only read.

    Parameters
    ----------
    store : path
    peaks : list of float
        The trails' highest brightness, in units of the noise of one pixel.
    widths : list of float
        The FWHM of their Gaussian cross-sections, px.
    lengths : list of float
        In px. ``inf`` is from edge to edge, over at least half of the frame's shorter side.
    trials : int
        Trails for each combination of the three. Each goes into another frame, as far as there are enough.
    band : str, optional
        Take only frames of this band.
    method, params : optional
        Those of the search. By default, those of the results `name`, or the defaults in a store without results.
    name : str, optional
        A set of results; by default the only one there is, else ``full``.
    seed : int
        One seed gives the same frames and lines, whatever the method and parameters.
    jobs, progress : optional
        As for `detect_store`.

    Returns
    -------
    xarray.Dataset
        Along ``(fwhm_px, length_px, peak)``: the counts ``injected`` and ``recovered``, their ratio ``share`` with
        its 68% Wilson interval from ``low`` to ``high``, and the trails' median ``mag_per_arcsec``. A trail is
        recovered if a row runs within a FWHM (at least 5 px) of half its length or more. The attribute
        ``failures`` has a message for each frame that could not be read or searched.
    """
    opened = Store.open(store)
    grid = {"fwhm_px": _axis(widths, "width", 1, 1000), "length_px": _axis(lengths, "length", 10, math.inf)}
    grid["peak"] = _axis(peaks, "peak", 1e-3, 1e9)
    if trials < 1 or seed < 0:
        raise InputError(f"Give at least 1 trial and a seed of 0 or more, not {trials} and {seed}.")
    results = search_settings(opened, name, method, params)
    frames = itertools.cycle(_sample(opened, trials, band, seed))
    cases = list(itertools.product(*grid.values()))
    tasks = [
        _Trial(frame, results, cases, (seed, number)) for number, frame in zip(range(trials), frames, strict=False)
    ]
    compile_once(progress)
    done = list(counted(run_tasks(_run_trial, tasks, count_jobs(jobs)), ticker(progress, "Injecting", trials)))
    failures = sorted({outcome.message for outcome in done if isinstance(outcome, Failure)})
    outcomes = np.array([outcome for outcome in done if not isinstance(outcome, Failure)])
    if not np.isfinite(outcomes).any():
        reason = (
            failures[0] if failures else "The frames are blank, or too small for such trails. Try a shorter length."
        )
        raise InputError(f"No trail could be added to the frames of {store}. {reason}")
    attributes = {"method": results.method, "params": results.params.to_toml(), "seed": seed, "failures": failures}
    return _tally(outcomes, grid).assign_attrs(attributes)


def completeness_rows(completeness: xr.Dataset) -> list[Row]:
    """The rows of `COLUMNS`. A trail from edge to edge has an empty length."""
    return [make_row(COLUMNS, row) for row in completeness.to_dataframe().reset_index().to_dict("records")]  # type: ignore[arg-type]


def wilson_interval(recovered: Vector, injected: Vector) -> tuple[Vector, Vector]:
    """The 68% interval of a share, which unlike its standard error does not vanish at 0 and 1."""
    half = np.sqrt(recovered * (injected - recovered) / injected + 0.25)
    return (recovered + 0.5 - half) / (injected + 1), (recovered + 0.5 + half) / (injected + 1)


@dataclass(frozen=True)
class _Trial:
    """One frame, into which each (FWHM, length, peak) of `cases` goes in turn."""

    frame: StoredFrame
    results: Results
    cases: Sequence[tuple[float, ...]]
    seed: tuple[int, int]

    @property
    def path(self) -> str:
        return self.frame.info.path


def _axis(values: Iterable[float], what: str, low: float, high: float) -> list[float]:
    axis = sorted(set(np.atleast_1d(np.array(values if np.isscalar(values) else list(values), float)).tolist()))
    if not axis or not all(low <= value <= high for value in axis):
        raise InputError(f"Each {what} must lie between {low:g} and {high:g}, not {axis}.")
    return axis


def _sample(store: Store, count: int, band: str | None, seed: int) -> list[StoredFrame]:
    """Frames at random. Only the shards that they fall into are read."""
    sizes = [summary.frames if (summary := store.summary(shard)) else 0 for shard in store.shards()]
    starts = np.cumsum([0, *sizes])
    frames_of = functools.lru_cache(64)(functools.partial(read_shard, store, headers=False))

    def frame_at(position: int) -> StoredFrame:
        shard = int(np.searchsorted(starts, position, side="right")) - 1
        return frames_of(shard)[position - starts[shard]]

    shuffled = map(frame_at, np.random.default_rng(seed).permutation(starts[-1]))
    sample = list(itertools.islice((frame for frame in shuffled if band in (None, frame.info.band)), count))
    if not sample:
        raise InputError(f"{store.path} holds no frames{f' of band {band}' if band else ''}. See `lfda-stream frames`.")
    return sample


def _run_trial(trial: _Trial) -> Vector:
    """For each case, whether it was recovered and its magnitude; NaN where it could not be tried."""
    frame = trial.frame.load(trial.results.params.mask)
    noise = _search(frame, frame.image, trial.results).noise
    outcomes = np.full((len(trial.cases), 2), np.nan)
    for outcome, (fwhm_px, length_px, peak) in zip(outcomes, trial.cases, strict=True):
        if noise > 0 and (ends := _place(np.random.default_rng(trial.seed), frame.info.shape, length_px)):
            image, truth = add_trail(frame.image, *ends, peak=peak * noise, seeing_px=fwhm_px)
            recovered = any(map(truth.matches, _search(frame, image, trial.results).trails))
            outcome[:] = recovered, frame.info.mag_per_arcsec(truth.flux, truth.length_px)
    return outcomes


def _search(frame: Frame, image: Image, results: Results) -> Findings:
    from lfda_stream.image.masking import source_mask
    from lfda_stream.search.image_search import search_image

    mask = frame.mask
    if frame.info.mask_kind == "image":  # the ingest would have looked for sources with the trail already there
        mask = mask & ~np.uint8(IMAGE_SOURCE) | source_mask(image, mask & INVALID != 0) * np.uint8(IMAGE_SOURCE)
    return search_image(image, mask, results.params, method=results.method, nanomaggies=frame.info.nanomaggies)


def _place(rng: np.random.Generator, shape: tuple[int, int], length_px: float) -> tuple[Point, Point] | None:
    """The ends of a trail on a line of any direction and offset that has room for it."""
    centre, radius = ((shape[1] - 1) / 2, (shape[0] - 1) / 2), math.hypot(*shape) / 2
    for _ in range(PLACING_TRIES):
        angle = rng.uniform(0, 180)
        point, direction = step(centre, heading(angle + 90), rng.uniform(-radius, radius)), heading(angle)
        first, last = span_inside(shape, point, direction)
        if math.isinf(length_px) and last - first >= min(shape) / 2:
            return step(point, direction, -2 * radius), step(point, direction, 2 * radius)
        if last - first >= length_px:
            start = rng.uniform(first, last - length_px)
            return step(point, direction, start), step(point, direction, start + length_px)
    return None


def _tally(outcomes: Vector, grid: dict[str, list[float]]) -> xr.Dataset:
    found, magnitudes = np.moveaxis(outcomes, -1, 0).reshape(2, len(outcomes), *map(len, grid.values()))
    injected, recovered = np.isfinite(found).sum(0), (found == 1).sum(0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # what was never tried stays NaN
        low, high = wilson_interval(recovered, injected)
        values = {"injected": injected, "recovered": recovered, "share": recovered / injected, "low": low, "high": high}
        values["mag_per_arcsec"] = np.nanmedian(magnitudes, axis=0)
    return xr.Dataset({name: (DIMS, value) for name, value in values.items()}, coords=grid)
