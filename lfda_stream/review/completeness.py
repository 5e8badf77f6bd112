"""Completeness: the fraction of trails that the search finds, measured by adding trails to a store's own frames."""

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
from lfda_stream.results.table_columns import COMPLETENESS_COLUMNS, Row, make_row
from lfda_stream.review.frame_lookup import search_settings
from lfda_stream.search.compiling import compile_once
from lfda_stream.search.trail import Findings
from lfda_stream.simulate.trails import add_trail
from lfda_stream.store.result_sets import Results
from lfda_stream.store.root import Store, StrPath
from lfda_stream.store.shard import StoredFrame, read_shard

DEFAULT_PEAKS = (0.1, 0.15, 0.2, 0.3, 0.5, 1.0, 2.0, 5.0)  # in sigma of one pixel
DIMS = ("fwhm_px", "length_px", "peak")
DEFAULT_FWHM_PX = 3.5  # SDSS's usual seeing
_PLACING_TRIES = 1000


def measure_completeness(
    store: StrPath,
    *,
    peaks: Iterable[float] = DEFAULT_PEAKS,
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
    """Measure the fraction of trails that the search finds, by adding simulated ones to a store's frames.

    Every combination of peak, width and length is tried `trials` times, on random lines in random frames. Each trail is
    added to a copy of its frame, which is then searched. The store is only read.

    Parameters
    ----------
    store : str or path
        A store that `ingest_files` has filled.
    peaks : list of float, optional
        The trails' peak brightness, in units of the noise of one pixel. By default, eight values from 0.1 to 5.
    widths : list of float, optional
        The FWHM of their Gaussian cross-sections, in pixels. By default, 3.5.
    lengths : list of float, optional
        Their lengths, in pixels. The default, ``inf``, runs from edge to edge, over at least half of the frame's
        shorter side.
    trials : int, optional
        The number of trails for each combination. Each goes into a different frame, as far as there are enough.
    band : str, optional
        Use only frames of this band.
    method : {"full", "paper"}, optional
        The method of the search. By default, that of the results `name`, or "full" in a store without results.
    params : Params, optional
        The parameters of the search. By default, those of the results `name`, or ``Params()`` in a store without
        results.
    name : str, optional
        The set of results whose search is repeated. By default, the one named as `method`, or the only one there is, or
        else "full".
    seed : int, optional
        Chooses the frames and the lines. One seed gives the same ones, whatever the method and parameters.
    jobs : int, optional
        The number of worker processes. By default, one for each core.
    progress : callable, optional
        Called as ``progress(activity, done, total)`` while the work goes on.

    Returns
    -------
    xarray.Dataset
        These variables, along the dimensions ``(fwhm_px, length_px, peak)``:

        - ``injected``, ``recovered``: the numbers of trails added and found. A trail is found if a detection runs
        within one FWHM (at least 5 px) of it, over half of its length or more.
        - ``share``: the fraction that was found.
        - ``low``, ``high``: the ends of that fraction's 68% Wilson interval.
        - ``mag_per_arcsec``: the median magnitude of one arcsecond of the trails, or NaN without a calibration.

        Its attributes are ``method``, ``params`` (as TOML), ``seed``, and ``failures``, which has a message for each
        frame that could not be read or searched.

    Raises
    ------
    InputError
        If a value is out of range, the store has no such frames, or no trail could be added to any of them.

    Examples
    --------
    A trail of 20 sigma is found in both of two frames, and one of 0.001 sigma in neither:

    >>> import lfda_stream as lfda
    >>> completeness = lfda.measure_completeness("sky.zarr", peaks=[0.001, 20], trials=2)
    >>> completeness["share"].squeeze().values.tolist()
    [0.0, 1.0]
    """
    opened = Store.open(store)
    grid = {
        "fwhm_px": _checked_axis(widths, "width", 1, 1000),
        "length_px": _checked_axis(lengths, "length", 10, math.inf),
    }
    grid["peak"] = _checked_axis(peaks, "peak", 1e-3, 1e9)
    if trials < 1 or seed < 0:
        raise InputError(f"Give at least 1 trial and a seed of 0 or more, not {trials} and {seed}.")
    results = search_settings(opened, name, method, params)
    frames = _random_frames(opened, trials, band, seed)
    cases = list(itertools.product(*grid.values()))
    tasks = [_Trial(frames[number % len(frames)], results, cases, (seed, number)) for number in range(trials)]
    compile_once(progress)
    done = list(counted(run_tasks(_run_trial, tasks, count_jobs(jobs)), ticker(progress, "Injecting", trials)))
    failures = sorted({outcome.message for outcome in done if isinstance(outcome, Failure)})
    outcomes = np.array([outcome for outcome in done if not isinstance(outcome, Failure)])
    if not np.isfinite(outcomes).any():
        otherwise = "The frames are blank, or too small for such trails. Try a shorter length."
        reason = failures[0] if failures else otherwise
        raise InputError(f"No trail could be added to the frames of {store}. {reason}")
    attributes = {"method": results.method, "params": results.params.to_toml(), "seed": seed, "failures": failures}
    return _count_recovered(outcomes, grid).assign_attrs(attributes)


def completeness_rows(completeness: xr.Dataset) -> list[Row]:
    """Return the result of `measure_completeness` as rows of its table. An edge-to-edge length is left empty."""
    return [make_row(COMPLETENESS_COLUMNS, row) for row in completeness.to_dataframe().reset_index().to_dict("records")]  # type: ignore[arg-type]


def wilson_interval(recovered: Vector, injected: Vector) -> tuple[Vector, Vector]:
    """Return the low and high ends of the 68% Wilson interval of the fraction ``recovered / injected``.

    Unlike the binomial standard error, it does not shrink to nothing at fractions of 0 and 1.
    """
    half = np.sqrt(recovered * (injected - recovered) / injected + 0.25)
    return (recovered + 0.5 - half) / (injected + 1), (recovered + 0.5 + half) / (injected + 1)


@dataclass(frozen=True)
class _Trial:
    """A worker's task: one frame, to which each trail of `cases` is added in turn."""

    frame: StoredFrame
    results: Results  # gives the method and parameters of the search
    cases: Sequence[tuple[float, ...]]  # each trail's FWHM in px, length in px and peak in sigma
    seed: tuple[int, int]  # the user's seed and the trial's number

    @property
    def path(self) -> str:
        """The input file to name if the trial fails."""
        return self.frame.info.path


def _checked_axis(values: Iterable[float], what: str, low: float, high: float) -> list[float]:
    """Return the distinct `values` in rising order. Raises InputError unless all lie from `low` to `high`."""
    numbers = np.array(values if np.isscalar(values) else list(values), float, ndmin=1)
    axis = sorted(set(numbers.tolist()))
    if not axis or not all(low <= value <= high for value in axis):
        raise InputError(f"Each {what} must lie between {low:g} and {high:g}, not {axis}.")
    return axis


def _random_frames(store: Store, count: int, band: str | None, seed: int) -> list[StoredFrame]:
    """Return up to `count` different frames of the store, at random. Only the shards that hold them are read."""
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
    """Return a row for each case: 1 or 0 for whether the trail was found, and its magnitude per arcsecond.

    Both are NaN if the trail could not be added, because the frame is blank or too small.
    """
    frame = trial.frame.load(trial.results.params.mask)
    noise = _search(frame, signal := frame.signal, trial.results).noise
    outcomes = np.full((len(trial.cases), 2), np.nan)
    for outcome, (fwhm_px, length_px, peak) in zip(outcomes, trial.cases, strict=True):
        if noise > 0 and (ends := _random_ends(np.random.default_rng(trial.seed), frame.info.shape, length_px)):
            image, truth = add_trail(signal, *ends, peak=peak * noise, seeing_px=fwhm_px)
            recovered = any(map(truth.matches, _search(frame, image, trial.results).trails))
            outcome[:] = recovered, frame.info.mag_per_arcsec(truth.flux, truth.length_px)
    return outcomes


def _search(frame: Frame, image: Image, results: Results) -> Findings:
    """Search `image`, which is the frame's own or a copy with a trail added, as ingest and detect would have."""
    from lfda_stream.image.masking import source_mask
    from lfda_stream.search.image_search import search_image

    mask = frame.mask
    if frame.info.mask_kind == "image":  # the ingest would have looked for sources with the trail already there
        sources = source_mask(image, mask & INVALID != 0)
        mask = (mask & ~np.uint8(IMAGE_SOURCE)) | (sources * np.uint8(IMAGE_SOURCE))
    return search_image(image, mask, results.params, method=results.method, nanomaggies=frame.info.nanomaggies)


def _random_ends(rng: np.random.Generator, shape: tuple[int, int], length_px: float) -> tuple[Point, Point] | None:
    """Return the ends of a trail on a random line that has room for it, or None if no such line turns up.

    A trail of infinite length gets ends far outside the frame.
    """
    centre, radius = ((shape[1] - 1) / 2, (shape[0] - 1) / 2), math.hypot(*shape) / 2
    for _ in range(_PLACING_TRIES):
        angle = rng.uniform(0, 180)
        point, direction = step(centre, heading(angle + 90), rng.uniform(-radius, radius)), heading(angle)
        first, last = span_inside(shape, point, direction)
        if math.isinf(length_px) and last - first >= min(shape) / 2:
            return step(point, direction, -2 * radius), step(point, direction, 2 * radius)
        if last - first >= length_px:
            start = rng.uniform(first, last - length_px)
            return step(point, direction, start), step(point, direction, start + length_px)
    return None


def _count_recovered(outcomes: Vector, grid: dict[str, list[float]]) -> xr.Dataset:
    """Return the Dataset of `measure_completeness`, from the output of `_run_trial` for every trial."""
    found, magnitudes = np.moveaxis(outcomes, -1, 0).reshape(2, len(outcomes), *map(len, grid.values()))
    injected, recovered = np.isfinite(found).sum(0), (found == 1).sum(0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # what was never tried stays NaN
        low, high = wilson_interval(recovered, injected)
        values = {"injected": injected, "recovered": recovered, "share": recovered / injected, "low": low, "high": high}
        values["mag_per_arcsec"] = np.nanmedian(magnitudes, axis=0)
    return xr.Dataset({name: (DIMS, value) for name, value in values.items()}, coords=grid)
