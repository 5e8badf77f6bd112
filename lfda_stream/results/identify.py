"""Naming the satellites of a store's trails, from orbital elements that the user has."""

import contextlib
import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from lfda_stream.core import coordinates, wording
from lfda_stream.core.coordinates import Site
from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.frame import FrameInfo
from lfda_stream.core.urls import user_path
from lfda_stream.core.wording import count
from lfda_stream.core.workers import Progress, counted, no_progress, ticker
from lfda_stream.events.detection import Detection
from lfda_stream.events.orbits.catalogue import MAX_AGE_DAYS, Catalogue, Reading
from lfda_stream.events.orbits.crossings import crossings, limits
from lfda_stream.events.orbits.matching import Match, matches, name_event
from lfda_stream.events.orbits.passes import Ephemeris, Observer
from lfda_stream.instruments.sites import parse_site, site_of
from lfda_stream.results.gather import Gathered, gather
from lfda_stream.results.table_columns import UNSEEN_COLUMNS, Row, frame_values, make_row, values_of
from lfda_stream.results.table_files import to_astropy
from lfda_stream.store.documents import Damaged
from lfda_stream.store.result_sets import Found, Outcome, Results
from lfda_stream.store.root import Store, StrPath
from lfda_stream.store.shard import StoredFrame, read_shard

if TYPE_CHECKING:
    from astropy.table import Table

_REMEDIES = {
    "a WCS": "Solve them, with astrometry.net say, and ingest them again.",
    "a time": "Give their headers a DATE-OBS and an EXPTIME, and ingest them again.",
    "a site": "Give --site LAT,LON,HEIGHT_M, unless they were taken from space.",
    "elements": f"Give --orbits some from within {MAX_AGE_DAYS:g} days of them; the nearer the better.",
}
_BELOW_HORIZON = (
    "the field was below the horizon. Check the time, and that the longitude counts east; --site overrides it"
)
_CROSSING_COLUMNS = (
    "norad_id satellite range_km time_offset_s elements_age_days time_error_s x1 y1 x2 y2 speed_arcsec_s"
)


@dataclass
class IdentifySummary:
    """What was named. ``print`` it for the summary that the command shows.

    Attributes
    ----------
    trails, named, ambiguous : int
        All trails, those with a name, and those that several objects fit.
    lacking : dict
        How many frames were left out for lack of ``a WCS``, ``a time``, ``a site`` or ``elements``.
    failures : list of Failure
        The files and records that could not be read, each with its ``path``, ``cause`` and ``message``.
    unseen : astropy.table.Table
        If asked for: the sunlit objects that crossed a frame and left no row.
    """

    objects: int = 0
    trails: int = 0
    named: int = 0
    ambiguous: int = 0
    clock_doubts: int = 0
    lacking: Counter[str] = field(default_factory=Counter)
    warnings: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    failures: list[Failure] = field(default_factory=list)
    unseen_rows: list[Row] = field(default_factory=list)

    @property
    def unseen(self) -> "Table":
        """The table of the sunlit objects that crossed a frame and left no trail."""
        return to_astropy(UNSEEN_COLUMNS, self.unseen_rows)

    def __str__(self) -> str:
        lines = list(wording.warning_lines(self.warnings))
        lines += [f"Left out {count(n, 'frame')} without {what}. {_REMEDIES[what]}" for what, n in self.lacking.items()]
        lines.append(f"Named {self.named:,} of {count(self.trails, 'trail')}, from {count(self.objects, 'object')}.")
        if self.ambiguous:
            lines.append(f"Several objects fit {count(self.ambiguous, 'trail')}, left unnamed: see possible_ids.")
        if self.clock_doubts:
            lines.append(
                f"The object of {count(self.clock_doubts, 'trail')} passed outside the exposure: check the clock."
            )
        return "\n".join(lines)


def identify_store(
    store: StrPath,
    orbits: StrPath | Iterable[StrPath],
    *,
    site: str | Sequence[float] | None = None,
    name: str | None = None,
    unseen: bool = False,
    progress: Progress = no_progress,
) -> IdentifySummary:
    """Name the satellites that drew a store's trails, and keep the names in it for `trail_table`.

    Parameters
    ----------
    store : path
        A store that `detect_store` has searched.
    orbits : path or list of paths
        Files or folders of two- or three-line elements, or of OMM as CSV, JSON, XML or KVN; plain or gzipped.
    site : (latitude, longitude, height), optional
        Degrees north, degrees east and metres. By default, that of each frame's header or instrument.
    name : str, optional
        The set of results; by default the only one there is, else ``full``.
    unseen : bool
        Also list, in the summary's ``unseen``, the sunlit objects that crossed a frame and left no row.
    progress : callable, optional
        Called with what is being done, how much is done, and of how much.

    Returns
    -------
    IdentifySummary
        A bad record is listed in its ``failures``; only what stops all naming raises an `InputError`.

    Examples
    --------
    >>> import lfda_stream
    >>> lfda_stream.identify_store("dusk.zarr", "orbits.csv").named
    1
    >>> lfda_stream.trail_table("dusk.zarr")["satellite"].tolist()
    ['EXAMPLE 1']
    """
    given_site = None if site is None else parse_site(site)
    results, summary = Results.open(Store.open(store), name), IdentifySummary()
    ephemeris = Ephemeris(_read_catalogue([orbits] if isinstance(orbits, str | os.PathLike) else orbits, summary))
    results.store.upgrade()
    gathered = gather(results)
    if gathered.missing:
        summary.warnings[f"the results are partial: {gathered.missing}"].append(results.name)
    sites = dict(_sites(gathered, given_site, ephemeris.catalogue, summary))
    trails = _named(gathered, sites, ephemeris, progress)
    _record(gathered, trails, {found.shard for found in trails if found.frame_id in sites})
    summary.trails, summary.named = len(trails), sum(found.identity.is_named for found in trails)
    summary.ambiguous, summary.clock_doubts = (
        sum(flag in d.flags for d in trails) for flag in ("ambiguous", "clock_doubt")
    )
    if unseen:
        summary.unseen_rows = list(_unseen(gathered, trails, sites, ephemeris, progress))
    return summary


def _read_catalogue(paths: Iterable[StrPath], summary: IdentifySummary) -> Catalogue:
    """Return the elements in some files and note their faults in `summary`. Raise an `InputError` if there is none."""
    reading = Reading()
    reading.add(map(user_path, paths))
    if not reading.names:
        reasons = [failure.message for failure in reading.failures[:5]] or ["Give files of them, or their folder."]
        raise InputError(" ".join(["No orbital elements were read.", *reasons]))
    catalogue = Catalogue(np.frombuffer(reading.numbers), reading.names)
    summary.objects, summary.failures = catalogue.objects, reading.failures
    if reading.skipped:
        summary.warnings["skipped, as it holds no orbital elements"] = reading.skipped
    return catalogue


def _searched(gathered: Gathered, shard: int, *, headers: bool) -> list[tuple[StoredFrame, Outcome]]:
    """Return a shard's searched frames with their outcomes, in the order of time."""
    outcomes = {
        done.frame_id: done for done in gathered.steps[shard][0].outcomes() if done.outcome in ("trails", "none")
    }
    frames = [
        frame for frame in read_shard(gathered.results.store, shard, headers=headers) if frame.frame_id in outcomes
    ]
    return [
        (frame, outcomes[frame.frame_id]) for frame in sorted(frames, key=lambda f: np.nan_to_num(f.info.mjd_start))
    ]


def _sites(
    gathered: Gathered, given: Site | None, catalogue: Catalogue, summary: IdentifySummary
) -> Iterator[tuple[str, Site]]:
    """Yield the id and site of each frame that has all that naming needs, and count the others in `summary`."""
    epochs = np.unique(catalogue.epoch_mjd.round(2))
    for shard in gathered.steps:
        try:
            frames = _searched(gathered, shard, headers=given is None)
        except InputError as error:
            summary.failures.append(gathered.results.store.shard_failure(shard, error))
            continue
        for frame, _ in frames:
            info, site = frame.info, given or site_of(frame.info)
            has = {"a WCS": bool(info.wcs), "a time": math.isfinite(info.mjd_start), "a site": site is not None}
            has["elements"] = not np.abs(epochs - info.mjd_start).min() > MAX_AGE_DAYS
            summary.lacking.update(what for what, known in has.items() if not known)
            if site and all(has.values()):
                if _is_below_horizon(info, site):
                    summary.warnings[_BELOW_HORIZON].append(info.source)
                yield frame.frame_id, site


def _is_below_horizon(info: FrameInfo, site: Site) -> bool:
    observer = Observer(site, info.mjd_start)
    return bool(observer.to_teme(coordinates.to_vectors(info.ra, info.dec)) @ observer.zenith < 0)


def _named(gathered: Gathered, sites: dict[str, Site], ephemeris: Ephemeris, progress: Progress) -> list[Detection]:
    """Return every trail with its identity. An event whose frames these elements do not cover keeps its old name."""
    events: dict[str, list[Detection]] = defaultdict(list)
    for found in gathered.trails:
        events[found.event_id].append(found)
    in_time = sorted(events.values(), key=lambda pieces: np.nan_to_num(pieces[0].info.mjd_start))
    trails = []
    for pieces in counted(in_time, ticker(progress, "Naming", len(in_time))):
        if any(found.frame_id in sites for found in pieces):
            identities = name_event([_matches(found, sites, ephemeris, gathered.results) for found in pieces])
            pieces = [replace(found, identity=one) for found, one in zip(pieces, identities, strict=True)]
        trails += pieces
    return trails


def _matches(found: Detection, sites: dict[str, Site], ephemeris: Ephemeris, results: Results) -> list[Match]:
    """Return the catalogued objects that fit a trail; none for a meteor or a line that is fixed on the sky."""
    no_satellite = found.fixed or found.classification.kind == "meteor"
    if no_satellite or found.frame_id not in sites or not math.isfinite(sum(found.sky_ends)):
        return []
    return matches(found, sites[found.frame_id], ephemeris, results.params.events)


def _record(gathered: Gathered, trails: Sequence[Detection], covered: set[int]) -> None:
    """Save the trails that have a name or possible names, in place of those saved before.

    Names that were lost stay so, and are warned of, unless these elements `covered` a trail of their shard.
    """
    results, by_shard = gathered.results, defaultdict(list)
    for found in trails:
        if found.identity.is_named or found.identity.possible_ids:
            by_shard[found.shard].append(found)
    lost = set(results.shards_with_lost_names())
    for shard, steps in gathered.steps.items():
        is_due = shard in covered if shard in lost else by_shard[shard] or results.has_step(shard, "names")
        if is_due:
            results.write_step(shard, "names", steps[0].inputs_digest, Found(detections=by_shard[shard]))


def _unseen(
    gathered: Gathered, trails: Sequence[Detection], sites: dict[str, Site], ephemeris: Ephemeris, progress: Progress
) -> Iterator[Row]:
    """Yield a row for each sunlit object that crossed a frame and fits none of its trails."""
    seen = {(d.frame_id, str(n)) for d in trails for n in (d.identity.norad_id, *d.identity.possible_ids.split("|"))}
    unnamed = Counter(found.frame_id for found in trails if not found.identity.is_named)
    tick = ticker(progress, "Looking for the unseen", len(sites))
    for shard in gathered.steps:
        with contextlib.suppress(Damaged):  # `_sites` has named it
            usable = [pair for pair in _searched(gathered, shard, headers=False) if pair[0].frame_id in sites]
            for frame, outcome in counted(usable, tick):
                facts = frame_values(frame.frame_id, frame.info) | {"unnamed_trails": unnamed[frame.frame_id]}
                for crossing in crossings(frame.info, sites[frame.frame_id], ephemeris):
                    if (frame.frame_id, str(crossing.norad_id)) not in seen:
                        limit = limits(
                            crossing, frame.info, outcome.noise, outcome.seeing_px, gathered.results.params.faint
                        )
                        yield make_row(UNSEEN_COLUMNS, facts | values_of(crossing, _CROSSING_COLUMNS) | limit)
