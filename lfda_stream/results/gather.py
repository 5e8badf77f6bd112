"""From the results of all shards to one list of trails, linked into events."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.frame import SECONDS_PER_DAY
from lfda_stream.core.params import EventParams
from lfda_stream.core.wording import count, shard_list
from lfda_stream.events.classify import Classification
from lfda_stream.events.detection import Detection, Identity
from lfda_stream.results.same_pixels import demote_repeats
from lfda_stream.results.status import Caveats, open_files_line
from lfda_stream.search.trail import Trail
from lfda_stream.store.amendments import amended, read_amendments
from lfda_stream.store.repeats import NO_SHARD, FirstCopies
from lfda_stream.store.result_sets import Results, SavedStep, digest, is_intact


@dataclass
class Searches:
    """The saved blind search of each shard, before any following, and the shards that have none."""

    results: Results
    steps: dict[int, SavedStep] = field(default_factory=dict)
    mjd_ranges: dict[int, list[float]] = field(default_factory=dict)
    unsearched: list[int] = field(default_factory=list)

    @classmethod
    def read(cls, results: Results) -> "Searches":
        """Return the searches of a result set. Each shard is looked at, so no index can disagree with them."""
        searches = cls(results)
        for shard in results.store.shards():
            try:
                summary = results.store.summary(shard)
            except InputError:
                summary = None  # `detect` and `status` name the damage
            if summary and (step := results.search_of(shard, summary)):
                searches.steps[shard], searches.mjd_ranges[shard] = step, summary.mjd_range
            else:
                searches.unsearched.append(shard)
        return searches

    def detections(self, *, rejected: bool = False) -> list[Detection]:
        """Return what was found, in the table's order. Trails that stay on the same pixels are demoted."""
        steps = list(self.steps.values())
        detections = _in_order(_read(steps, self.results, rejected))
        if self.results.method != "paper":
            detections = demote_repeats(detections, steps, self.results.params.faint.min_confidence)
        return [found for found in detections if rejected or not found.trail.rejected_by]


@dataclass(frozen=True)
class Leads:
    """The trails that may lead through one shard's frames."""

    shard: int
    trails: list[Detection]
    inputs_digest: str  # changes if the shard or these trails do, and only then must the shard be followed again


def assign_leads(results: Results, searches: Searches, trails: Sequence[Detection]) -> Iterator[Leads]:
    """Yield for each searched shard the trails exposed at about its time. The paper's method follows nothing."""
    placed = [found for found in trails if math.isfinite(found.info.mjd_start + sum(found.sky_ends))]
    if results.method == "paper" or not placed:
        return
    starts, ends = np.array([found.info.window(found.trail.y1, found.trail.y2) for found in placed]).T
    by_time = np.argsort(starts)
    sorted_starts, longest = starts[by_time], np.nanmax(ends - starts, initial=0)
    gap = results.params.events.max_gap_s / SECONDS_PER_DAY
    for shard, times in searches.mjd_ranges.items():
        if times:
            first, last = np.searchsorted(sorted_starts, [times[0] - gap - longest, times[1] + gap])
            near = [placed[index] for index in np.sort(by_time[first:last]) if ends[index] >= times[0] - gap]
            if near:
                yield Leads(
                    shard,
                    near,
                    digest([searches.steps[shard].inputs_digest, [(d.trail_id, d.trail.snr) for d in near]]),
                )


@dataclass
class Gathered:
    """All that one set of results holds so far."""

    results: Results
    detections: list[Detection]  # in the table's order, without their curves
    counts: Counter[str]  # of the frames with each outcome
    failures: list[Failure]  # of the search; `status` has those of the ingest too
    unsearched: list[int]
    unfollowed: list[int]
    steps: dict[int, list[SavedStep]]  # of each searched shard: its search, and then any following

    @property
    def trails(self) -> list[Detection]:
        """The accepted candidates."""
        return [found for found in self.detections if not found.trail.rejected_by]

    @property
    def missing(self) -> str:
        """Which shards are still to do, and how many files are in none yet, in words; empty if there are none."""
        parts = {"searched": self.unsearched, "followed": self.unfollowed}
        total = count(len(self.results.store.shards()), "shard")
        phrases = [f"{len(s):,} of {total} not {verb} ({shard_list(s)})" for verb, s in parts.items() if s]
        if files := self.results.store.open_files():
            phrases.append(open_files_line(files))
        return "; ".join(phrases)

    @property
    def caveats(self) -> Caveats:
        """What else a user should know of these results."""
        return Caveats.of(self.results, (steps[0] for steps in self.steps.values()))

    def linked_with(self, more: Iterable[Detection] = ()) -> list[Detection]:
        """Return its detections and `more`, in the table's order, with their events and satellites' names."""
        linked = _linked(_in_order([*self.detections, *more]), self.results.params.events)
        return _with_names(linked, self.results, {shard: steps[0].inputs_digest for shard, steps in self.steps.items()})

    def with_curves(self, detections: Sequence[Detection]) -> list[Detection]:
        """Return these detections with the profile and the light curve of each trail, read from the store."""
        wanted = {found.trail_id for found in detections}
        steps = (step for shard in {found.shard for found in detections} for step in self.steps[shard])
        whole = {d.trail_id: d.trail for step in steps for d in step.detections(curves=True) if d.trail_id in wanted}
        return [_with_curves_of(whole.get(found.trail_id, found.trail), found) for found in detections]


def gather(results: Results, *, rejected: bool = False, linked: bool = True) -> Gathered:
    """Return the trails of all shards, `linked` into events. `rejected` adds the rejected candidates."""
    searches = Searches.read(results)
    detections = searches.detections(rejected=rejected)
    blind = [found for found in detections if not found.trail.rejected_by]
    steps, unfollowed = defaultdict(list, {shard: [step] for shard, step in searches.steps.items()}), []
    for leads in assign_leads(results, searches, blind):
        if step := results.step(leads.shard, "follow", leads.inputs_digest):
            steps[leads.shard].append(step)
            detections += _read([step], results, rejected)
        else:
            unfollowed.append(leads.shard)
    detections = _in_order(detections)
    counts = sum((Counter(step.counts) for step in searches.steps.values()), Counter[str]())
    gained = len({found.frame_id for found in detections if not found.trail.rejected_by}) - counts["trails"]
    counts.update(trails=gained, none=-gained)  # by following, less what other frames took away
    failures = [failure for done in steps.values() for step in done for failure in step.failures]
    gathered = Gathered(results, detections, +counts, failures, searches.unsearched, unfollowed, dict(steps))
    return replace(gathered, detections=gathered.linked_with()) if linked else gathered


def _read(steps: Iterable[SavedStep], results: Results, rejected: bool) -> Iterator[Detection]:
    """Yield the detections of some steps, with any time or WCS that their frames have been given since."""
    amendments = read_amendments(results.store)
    for found in (found for step in steps for found in step.detections(rejected=rejected)):
        if found.frame_id in amendments:
            info = amended(found.frame_id, found.info, amendments)
            found = replace(found, info=info, sky_ends=Detection.of(found.trail, info).sky_ends)
        yield found


def _with_curves_of(stored: Trail, found: Detection) -> Detection:
    return replace(found, trail=replace(found.trail, profile=stored.profile, light_curve=stored.light_curve))


def _in_order(detections: Iterable[Detection]) -> list[Detection]:
    """Return the detections sorted and without duplicates, which two simultaneous ingests of one frame can make."""
    unique: dict[str, Detection] = {}
    first = FirstCopies()
    for found in sorted(detections, key=lambda found: (found.shard == NO_SHARD, found.shard)):
        if first.passes(found.frame_id, found.shard, found.info):
            unique.setdefault(found.trail_id, found)
    return sorted(unique.values(), key=lambda found: found.order)


def _linked(detections: list[Detection], params: EventParams) -> list[Detection]:
    """Return the detections with the `event_id` of each trail, which is the id of its event's first piece."""
    from lfda_stream.events.link import link

    trails = [found for found in detections if not found.trail.rejected_by]
    if not trails:
        return detections
    links = link(trails, params)
    trails = _with_kinds_of_events(trails, links.event.tolist())
    joined = {
        found.trail_id: replace(_as_fixed(found) if fixed else found, event_id=trails[first].trail_id)
        for found, first, fixed in zip(trails, links.event, links.fixed, strict=True)
    }
    return [joined.get(found.trail_id, found) for found in detections]


def _with_kinds_of_events(trails: list[Detection], events: list[int]) -> list[Detection]:
    """Return the trails with one kind for all the timed pieces of an event, since one piece shows only a part of it."""
    from lfda_stream.events.motion_links import kind_of_event

    pieces = defaultdict[int, list[Detection]](list)
    for found, event in zip(trails, events, strict=True):
        pieces[event] += [found] if math.isfinite(found.trail.t1_s) else []
    kinds = {event: kind_of_event(timed) for event, timed in pieces.items() if len(timed) > 1}
    return [
        replace(found, classification=replace(found.classification, kind=kinds[event])) if event in kinds else found
        for found, event in zip(trails, events, strict=True)
    ]


def _with_names(detections: list[Detection], results: Results, stamps: dict[int, str]) -> list[Detection]:
    """Return the detections with the satellites that `identify` saved, unless a shard's stamp has changed since.

    A piece that has joined a named event since then gets that name too.
    """
    shards = sorted(stamps.keys() & {found.shard for found in detections})
    steps = filter(None, (results.step(shard, "names", stamps[shard]) for shard in shards))
    named = (found for step in steps if is_intact(step.path) for found in step.detections())  # `Caveats` has the rest
    stored = {(found.trail_id, found.trail.line): found.identity for found in named}
    if not stored:
        return detections
    own = [stored.get((found.trail_id, found.trail.line)) if found.event_id else None for found in detections]
    shared = {
        found.event_id: Identity(norad_id=identity.norad_id, satellite=identity.satellite)
        for found, identity in zip(detections, own, strict=True)
        if identity and identity.is_named
    }
    return [
        replace(found, identity=identity or shared.get(found.event_id, found.identity))
        for found, identity in zip(detections, own, strict=True)
    ]


def _as_fixed(found: Detection) -> Detection:
    """Return a detection marked as fixed on the sky, and so as neither a satellite nor a meteor."""
    return replace(found, fixed=True, classification=Classification())


K = TypeVar("K")


def by_shard(trails: Iterable[Detection]) -> dict[int, list[Detection]]:
    """Return the trails grouped by their shard, so that each shard need be read only once."""
    return _grouped(trails, lambda found: found.shard)


def by_frame(trails: Iterable[Detection]) -> dict[str, list[Detection]]:
    """Return the trails grouped by their frame's id."""
    return _grouped(trails, lambda found: found.frame_id)


def _grouped(trails: Iterable[Detection], key: Callable[[Detection], K]) -> dict[K, list[Detection]]:
    groups: dict[K, list[Detection]] = {}
    for found in trails:
        groups.setdefault(key(found), []).append(found)
    return groups
