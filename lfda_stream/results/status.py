"""How far a store has got, and what has failed."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from lfda_stream.core import wording
from lfda_stream.core.errors import InputError
from lfda_stream.core.failures import Failure
from lfda_stream.core.wording import count
from lfda_stream.store.result_sets import Results, result_names
from lfda_stream.store.root import ShardSummary, Store

_MOST_EXAMPLES = 5


@dataclass
class SearchStatus:
    """The state of one set of results, with the outcomes of its blind search."""

    method: str
    shards: int = 0
    outcomes: Counter[str] = field(default_factory=Counter)
    failures: list[Failure] = field(default_factory=list)
    unsearched: list[int] = field(default_factory=list)
    unfollowed: list[int] = field(default_factory=list)  # handed trails on a cluster, and not yet followed

    def add(self, results: Results, shard: int, summary: ShardSummary | None) -> None:
        """Count a shard, whose ingest ended with `summary`."""
        if not (summary and (step := results.step(shard, "search", summary.stamp))):
            self.unsearched.append(shard)
            return
        self.shards += 1
        self.outcomes.update(step.counts)
        self.failures += step.failures
        if followed := results.step(shard, "follow"):
            self.failures += followed.failures
        elif results.step(shard, "leads"):
            self.unfollowed.append(shard)


@dataclass
class Status:
    """The state of a store."""

    store: str
    shards: int = 0
    files: int = 0
    frames: int = 0
    not_ingested: list[int] = field(default_factory=list)
    masks: Counter[str] = field(default_factory=Counter)
    warnings: dict[str, list[str]] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)  # of the ingest, and not tried again since
    searches: dict[str, SearchStatus] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        """What ``status --json`` prints."""
        ingested = self.shards - len(self.not_ingested)
        return {
            "store": self.store,
            "shards": {"planned": self.shards, "ingested": ingested, "not_ingested": self.not_ingested},
            "files": {"planned": self.files, "failed": len(self.failures)},
            "frames": {"ingested": self.frames, "masks": self.masks},
            "failures": _grouped(self.failures),
            "warnings": self.warnings,
            "results": {
                name: {
                    "method": search.method,
                    "shards": {
                        "searched": search.shards,
                        "not_searched": search.unsearched,
                        "not_followed": search.unfollowed,
                    },
                    "frames": {"searched": search.outcomes.total()} | {k: search.outcomes[k] for k in wording.OUTCOMES},
                    "failures": _grouped(search.failures),
                }
                for name, search in self.searches.items()
            },
        }

    def __str__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        yield self.store
        yield f"Planned:  {count(self.shards, 'shard')}, {count(self.files, 'file')}"
        ingested = count(self.shards - len(self.not_ingested), "shard")
        yield f"Ingested: {ingested}, {count(self.frames, 'frame')}; {count(len(self.failures), 'file')} failed"
        yield from _indented(wording.mask_lines(self.masks))
        yield from _indented(wording.warning_lines(self.warnings))
        yield from _to_do(self.not_ingested)
        yield from _failure_lines(self.failures)
        for name, search in self.searches.items():
            done = f"{count(search.shards, 'shard')}, {count(search.outcomes.total(), 'frame')}"
            yield f"Searched: {done}, as '{name}' (method {search.method})"
            yield from _indented(wording.outcome_lines(search.outcomes))
            yield from _to_do(search.unsearched)
            yield from _to_do(search.unfollowed, "follow")
            yield from _failure_lines(search.failures)
        if not self.searches:
            yield "Searched: 0 shards, 0 frames"


def read_status(store: Store) -> Status:
    """Look at every shard's plan, summary and results."""
    sets = [Results.open(store, name) for name in result_names(store)]
    status = Status(str(store.path), searches={results.name: SearchStatus(results.method) for results in sets})
    failures: dict[str, Failure] = {}
    for shard in store.shards():
        plan = store.plan(shard)
        status.shards += 1
        status.files += len(plan.paths) - len(plan.retries)
        for path in plan.retries:
            failures.pop(path, None)
        try:
            summary = store.summary(shard)
        except InputError as error:
            summary, where = None, str(store.shard_path(shard))
            failures[where] = Failure.from_error(where, error)
        if summary is None:
            status.not_ingested.append(shard)
        else:
            status.frames += summary.frames
            status.masks.update(summary.masks)
            failures |= {failure.path: failure for failure in summary.failures}
            for warning, sources in summary.warnings.items():
                status.warnings.setdefault(warning, []).extend(sources)
        for results in sets:
            status.searches[results.name].add(results, shard, summary)
    status.failures = list(failures.values())
    return status


def _grouped(failures: list[Failure]) -> dict[str, list[dict[str, str]]]:
    return {
        cause: [{"path": failure.path, "message": failure.message} for failure in group]
        for cause, group in wording.by_cause(failures).items()
    }


def _indented(lines: Iterator[str]) -> Iterator[str]:
    return (f"  {line}" for line in lines)


def _to_do(shards: list[int], verb: str = "do") -> Iterator[str]:
    if shards:
        yield f"  Shards still to {verb}: {wording.shard_list(shards)}"


def _failure_lines(failures: list[Failure]) -> Iterator[str]:
    for cause, group in wording.by_cause(failures).items():
        yield f"  Failed, {cause}: {len(group):,}"
        yield from (f"    {failure.message}" for failure in group[:_MOST_EXAMPLES])
        if len(group) > _MOST_EXAMPLES:
            yield f"    ... and {len(group) - _MOST_EXAMPLES:,} more, which --json lists"
