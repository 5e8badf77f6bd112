"""A store's results as tables."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from lfda_stream.events.detection import Detection
from lfda_stream.results.gather import Gathered, gather
from lfda_stream.results.table_columns import (
    FRAME_COLUMNS,
    TRAIL_COLUMNS,
    Row,
    frame_values,
    make_row,
    trail_row,
    values_of,
)
from lfda_stream.results.table_files import to_astropy, write_table
from lfda_stream.store.repeats import unique_frames
from lfda_stream.store.result_sets import Outcome, Results, result_names
from lfda_stream.store.root import Store, StrPath
from lfda_stream.store.shard import StoredFrame

if TYPE_CHECKING:
    from astropy.table import Table


def trail_table(store: StrPath, *, name: str | None = None, rejected: bool = False) -> "Table":
    """Return the table of ``lfda-stream trails``, with a row for each trail. Warn if some shards are not searched.

    Parameters
    ----------
    store : path
        A store that `detect_store` has searched.
    name : str, optional
        The set of results; by default the only one there is, else ``full``.
    rejected : bool
        Add the rejected candidates, which have a ``rejected_by``.

    Returns
    -------
    astropy.table.Table
        With units, and with unknown values masked.

    Examples
    --------
    >>> import lfda_stream
    >>> trails = lfda_stream.trail_table("sky.zarr")
    >>> len(trails), trails["length_px"].unit
    (1, Unit("pix"))
    """
    gathered = gather(Results.open(Store.open(store), name), rejected=rejected)
    if gathered.missing:
        warnings.warn(f"The table is partial: {gathered.missing}.", stacklevel=2)
    for line in gathered.caveats.lost_names_lines():
        warnings.warn(line, stacklevel=2)
    return to_astropy(TRAIL_COLUMNS, map(trail_row, gathered.detections))


def frame_table(store: StrPath, *, name: str | None = None) -> "Table":
    """Return the table of ``lfda-stream frames``: each frame's outcome, time, noise, seeing and unmasked area.

    Parameters
    ----------
    store : path
        A store that `ingest_files` made.
    name : str, optional
        The set of results; by default the only one there is, else ``full``.

    Returns
    -------
    astropy.table.Table
        With units, and with unknown values masked.

    Examples
    --------
    >>> import lfda_stream
    >>> lfda_stream.frame_table("sky.zarr")["outcome"].tolist()
    ['trails', 'none']
    """
    opened = Store.open(store)
    if absent := opened.absent():
        warnings.warn(f"The table is partial: {absent}.", stacklevel=2)
    return to_astropy(FRAME_COLUMNS, frame_rows(opened, gather_if_any(opened, name)))


def trail_rows(detections: Iterable[Detection], verdicts: dict[str, str]) -> Iterator[Row]:
    """Return each trail's row, with the ``course`` that a region file needs and the user's ``verdict``."""
    return (trail_row(d) | {"course": d.course, "verdict": verdicts.get(d.trail_id)} for d in detections)


def write_trail_table(path: Path, detections: Iterable[Detection]) -> None:
    """Write the table of trails to a file."""
    write_table(path, TRAIL_COLUMNS, trail_rows(detections, {}))


def gather_if_any(store: Store, name: str | None) -> Gathered | None:
    """Return the results that `name` means, or None if no name is given and the store has no results."""
    return gather(Results.open(store, name), linked=False) if name or result_names(store) else None


def frame_rows(store: Store, gathered: Gathered | None) -> Iterator[Row]:
    """Yield a row for each stored frame, reading one shard at a time."""
    trails = Counter(found.frame_id for found in gathered.trails) if gathered else Counter[str]()
    for shard, frames in unique_frames(store):
        steps = gathered.steps.get(shard, []) if gathered else []
        outcomes = {done.frame_id: done for step in steps for done in step.outcomes()}
        yield from (_frame_row(frame, outcomes.get(frame.frame_id), trails[frame.frame_id]) for frame in frames)


def _frame_row(frame: StoredFrame, outcome: Outcome | None, trails: int) -> Row:
    """Return the row of a frame that has so many trails. `outcome` is None if it has not been searched."""
    info = frame.info
    values = frame_values(frame.frame_id, info) | values_of(info, "ra dec height width mask_kind path")
    values["outcome"] = "not searched"
    values["mjd_start"], values["mjd_end"] = info.window(0, info.height - 1)
    if outcome:
        values |= values_of(outcome, "outcome reason noise seeing_px unmasked_px")
        values |= {"trails": trails, "flags": "|".join(outcome.flags)}
        if outcome.outcome in ("trails", "none"):  # other frames may have added a trail, or taken one away
            values["outcome"] = "trails" if trails else "none"
        values["seeing_arcsec"] = outcome.seeing_px * info.pixel_scale
        values["unmasked_deg2"] = outcome.unmasked_px * (info.pixel_scale / 3600) ** 2
    return make_row(FRAME_COLUMNS, values)
